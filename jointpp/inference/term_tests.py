"""One test for each term of the model, and the effective number of parameters."""

from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd
import scipy
import torch
from torch import Tensor

from jointpp.inference.uncertainty import Uncertainty
from jointpp.model.terms.effects import Effect
from jointpp.model.terms.memory import GapCurve
from jointpp.model.terms.parameters import Key, Orthonormal
from jointpp.model.terms.smooth import Smooth

_DIRECTIONS = {1: 4, 2: 5}  # by dimension: the smoothest functions of a curve, which its test looks along


class Test(NamedTuple):
    """A chi-squared statistic with its degrees of freedom. The p-value allows for a small number of subjects."""

    statistic: float
    df: int
    p_value: float

    @classmethod
    @torch.no_grad()
    def of(cls, vector: Tensor, variances: list[Tensor], freedom: int) -> "Test":
        """Test that a vector's mean is zero, by whichever of these estimates of its variance is the most cautious."""
        statistic, df = min(_quadratic(vector, variance) for variance in variances), len(vector)
        return cls(statistic, df, float(scipy.stats.f.sf(statistic / df, df, max(freedom + 1 - df, 1))))


Tests = dict[tuple[str, Effect], Test]  # by the name of the part, and the term


def table_of_tests(tests: Tests) -> pd.DataFrame:
    """Return the tests as a table, indexed by the names of the part and of the term."""
    rows = [(part, term.name(other for side, other in tests if side == part)) for part, term in tests]
    return pd.DataFrame(tests.values(), pd.MultiIndex.from_tuples(rows, names=["side", "term"]), Test._fields)


class Tester(NamedTuple):
    """A fit's parameters with both estimates of their covariance, and its smoothing, for this many subjects."""

    sandwich: Uncertainty
    observed: Uncertainty
    smoothing: Mapping[str, float]
    subjects: int

    @torch.no_grad()
    def of_terms(self, of_curves: Tests) -> Tests:
        """Return every term's test. Those of the effects that are curves are given."""
        tests: Tests = {}
        for part in self.sandwich.model.parts:
            for term in part.each_term():
                if term.effects:
                    tests |= self._of_effects((part.name, term.name))
                elif isinstance(term, Smooth | GapCurve):
                    tests[part.name, term.effect] = self.of_penalised((part.name, term.name))
            tests |= {key: test for key, test in of_curves.items() if key[0] == part.name}
        return tests

    @torch.no_grad()
    def of_penalised(self, key: Key, dimension: int = 1) -> Test:
        """Test that a penalised curve is zero by its score, which smoothing does not shrink as it does the curve.

        With the penalty's Hessian S, the curve's coefficients c have the precision P = information + S. At the maximum
        their score is S c, so at c = 0 it is P c. Its variance is taken both from the model and from the subjects,
        since the second alone is too bold for a small group.
        """
        penalty = self.sandwich.model.declared()[key].penalty
        assert penalty is not None
        robust, plain = self.sandwich.changes[key], self.observed.changes[key]
        inverse_root = torch.linalg.inv(torch.linalg.qr(plain, mode="r").R)
        precision, first = inverse_root @ inverse_root.T, slice(_DIRECTIONS[dimension])
        hessian, pulled = (
            (2 * self.subjects * self.smoothing[penalty.name] * penalty.roughness).diag(),
            robust @ precision,
        )
        variances = [(total - hessian)[first, first] for total in (precision, pulled.T @ pulled)]
        return Test.of((precision @ self.sandwich.centre[key])[first], variances, self.sandwich.freedom)

    @torch.no_grad()
    def effective_parameters(self) -> float:
        """Return the number of parameters, less the share of each that a roughness penalty decides."""
        count = float(len(self.observed.root))
        for key, declared in self.observed.model.declared().items():
            for penalty in declared.penalties:
                changes = self.observed.changes[key]
                curvature = penalty.of(changes.movedim(0, 1).flatten(1))
                if isinstance(declared, Orthonormal):  # whose columns shrink as they turn, to stay of unit length
                    frame = self.observed.centre[key]
                    curvature -= (changes @ (frame.T * penalty.roughness @ frame) * changes).sum()
                count -= float(curvature) * 2 * self.subjects * penalty.weight(self.smoothing, self.subjects)
        return count

    def _of_effects(self, key: Key) -> Tests:
        term, tests = self.sandwich.model.terms[key], {}
        for whole in dict.fromkeys(effect.term for effect in term.effects):
            tested = torch.tensor([effect.term == whole for effect in term.effects]) & term.estimable()
            if tested.any():
                values, changes = self.sandwich.centre[key][tested], self.sandwich.changes[key][:, tested]
                tests[key[0], whole] = Test.of(values, [changes.T @ changes], self.sandwich.freedom)
        return tests


def _quadratic(vector: Tensor, variance: Tensor) -> float:
    scale = variance.diagonal().clamp(min=1e-300).rsqrt()
    values, axes = torch.linalg.eigh(scale[:, None] * variance * scale)
    kept = values > 1e-10 * values.max()
    return float(((scale * vector @ axes)[kept] ** 2 / values[kept]).sum())

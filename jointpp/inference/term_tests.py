"""One test for each term of the model, and the effective number of parameters."""

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import NamedTuple

import pandas as pd
import scipy
import torch
from torch import Tensor

from jointpp.data.cells import as_text
from jointpp.inference.quantities import effects_of
from jointpp.inference.uncertainty import Uncertainty
from jointpp.model.covariates import categories
from jointpp.model.joint import JointModel
from jointpp.model.parts.part import Part
from jointpp.model.terms.effects import Effect, Factor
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
    def of(cls, vector: Tensor, variances: list[Tensor], freedom: float) -> "Test":
        """Test that a vector's mean is zero, by whichever of these estimates of its variance is the most cautious."""
        statistic, df = min(_quadratic(vector, variance) for variance in variances), len(vector)
        return cls(statistic, df, float(scipy.stats.f.sf(statistic / df, df, max(freedom + 1 - df, 1))))


Tests = dict[tuple[str, Effect], Test]  # by the name of the part, and the term


def table_of_tests(tests: Tests) -> pd.DataFrame:
    """Return the tests as a table, indexed by the names of the part and of the term."""
    rows = [(part, term.name(other for side, other in tests if side == part)) for part, term in tests]
    return pd.DataFrame(tests.values(), pd.MultiIndex.from_tuples(rows, names=["side", "term"]), Test._fields)


class Tester(NamedTuple):
    """A fit's parameters with their covariance by some method and by the curvature, and its smoothing and size."""

    sandwich: Uncertainty
    observed: Uncertainty
    smoothing: Mapping[str, float]
    subjects: float
    point: Sequence[str]  # the names of the point's columns

    @torch.no_grad()
    def of_terms(self, known: Tests, differences_only: bool = False) -> Tests:
        """Return every term's test, unless it is among those that are `known` from a refit.

        A term with a slope for every level of a category, such as arm:day alone, says both that there are slopes and
        that they differ. Only the second is tested if `differences_only`, or if a smooth mean holds the common slope.
        """
        tests: Tests = {}
        for part in self.sandwich.model.parts:
            of_terms = (
                [term.effect] if isinstance(term, Smooth | GapCurve) else term.effects for term in part.each_term()
            )
            wholes = [effect.term for effects in of_terms for effect in effects]
            for whole in dict.fromkeys(wholes):
                if (test := known.get((part.name, whole)) or self._of_term(part, whole, differences_only)) is not None:
                    tests[part.name, whole] = test
            tests |= {key: test for key, test in known.items() if key[0] == part.name}
        return tests

    def _of_term(self, part: Part, whole: Effect, differences_only: bool) -> Test | None:
        """Test a term after all the others, but for those that contain it: a type II test."""
        if whole.role in ("smooth", "gap"):
            terms = (
                term for term in part.each_term() if isinstance(term, Smooth | GapCurve) and term.effect.term == whole
            )
            return self.of_penalised([(part.name, term.name) for term in terms])
        values, changes = effects_of([part], self.sandwich.centre), effects_of([part], self.sandwich.changes)
        is_known = ~values.isnan()
        if not (is_tested := is_known & torch.tensor([effect.term == whole for effect in part.effects]).bool()).any():
            return None
        hypothesis = torch.eye(len(values)).to(values)[is_tested]
        if differences_only or part.mean.smooth:
            tested = list(compress(part.effects, is_tested))
            hypothesis = (
                _between_levels(tested, self.sandwich.model, self.point, differences_only).to(values) @ hypothesis
            )
        # What the containing terms' estimates say of this one's is taken out, as if they had been left out of the fit.
        model = effects_of([part], self.observed.changes).nan_to_num(0)
        is_higher = is_known & torch.tensor([effect.contains(whole) for effect in part.effects])
        scale = model[:, is_higher].norm(dim=0)
        slopes = torch.linalg.pinv(model[:, is_higher] / scale) @ model @ hypothesis.T
        hypothesis[:, is_higher] -= slopes.T / scale
        changes = changes.nan_to_num(0) @ hypothesis.T
        return Test.of(hypothesis @ values.nan_to_num(0), [changes.T @ changes], self.sandwich.freedom.of_all(changes))

    @torch.no_grad()
    def of_penalised(self, keys: list[Key], dimension: int = 1) -> Test:
        """Test that some penalised curves are zero by their score, which smoothing does not shrink as it does them.

        With the penalty's Hessian S, the curves' coefficients c have the precision P = information + S. At the maximum
        their score is S c, so at c = 0 it is P c. Its variance is taken both from the model and from the subjects,
        since the second alone is too bold for a small group.
        """
        penalties = [self.sandwich.model.declared()[key].penalties[0] for key in keys]
        robust, plain = (torch.cat([one.changes[key] for key in keys], dim=1) for one in (self.sandwich, self.observed))
        inverse_root = torch.linalg.inv(torch.linalg.qr(plain, mode="r").R)
        precision = inverse_root @ inverse_root.T
        hessian = torch.cat([2 * self.subjects * self.smoothing[one.name] * one.roughness for one in penalties]).diag()
        first = torch.cat([torch.arange(len(one.roughness)) < _DIRECTIONS[dimension] for one in penalties])
        pulled, scores = robust @ precision, precision @ torch.cat([self.sandwich.centre[key] for key in keys])
        variances = [(total - hessian)[first][:, first] for total in (precision, pulled.T @ pulled)]
        return Test.of(scores[first], variances, self.sandwich.freedom.overall)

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


def _between_levels(effects: list[Effect], model: JointModel, point: Sequence[str], always: bool) -> Tensor:
    """Return combinations of a term's effects that take differences along each category that has all its levels there.

    Unless that is `always` wanted, it is done only where the rest of the term is a function of the point.
    """
    rows, references = dict(zip(effects, torch.eye(len(effects)), strict=True)), categories(model)
    for at, (variable, _) in enumerate(effects[0].factors):
        others = {column for column in effects[0].columns if column != variable.column}
        if variable.column not in references or not others or not (always or others <= set(point)):
            continue
        first = Factor(variable, as_text(references[variable.column][0]))
        base = {one: one._replace(factors=(*one.factors[:at], first, *one.factors[at + 1 :])) for one in rows}
        if all(reference in rows for reference in base.values()) and (
            later := [one for one in rows if base[one] != one]
        ):
            rows = {effect: rows[effect] - rows[base[effect]] for effect in later}
    return torch.stack(list(rows.values()))


def _quadratic(vector: Tensor, variance: Tensor) -> float:
    scale = variance.diagonal().clamp(min=1e-300).rsqrt()
    values, axes = torch.linalg.eigh(scale[:, None] * variance * scale)
    kept = values > 1e-10 * values.max()
    return float(((scale * vector @ axes)[kept] ** 2 / values[kept]).sum())

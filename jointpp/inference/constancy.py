"""Is an effect that is a curve really a constant?

The fitted curve cannot say, since smoothing may have flattened it, and the basis may be too coarse where most of the
data lie. So the model is fitted again with a few unpenalised polynomials in place of each curve, and those are tested.
They are polynomials in the ranks of the points, which gives every stretch attention in proportion to its data.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from jointpp.data.events import Events
from jointpp.fitting.estimation.objective import Objective
from jointpp.fitting.estimation.optimise import maximise
from jointpp.inference.covariance import covariances
from jointpp.inference.term_tests import Test, Tests
from jointpp.model.joint import JointModel
from jointpp.model.parts.support import thinned
from jointpp.model.terms.columns import Columns, Product, Sites, Source, as_tensor
from jointpp.model.terms.derived import Picked
from jointpp.model.terms.effects import Effect
from jointpp.model.terms.linear import Linear
from jointpp.model.terms.parameters import Key, unflatten

_DEGREES = {1: 4, 2: 2}  # by dimension
_KNOTS = 21  # between which the rank is taken as linear in the point


class Constancy(NamedTuple):
    """The test of each curve, by its name, and those of all the curves of one covariate, by part and term."""

    curves: dict[str, Test]
    terms: Tests


@dataclass(frozen=True)
class RankPolynomials(Columns):
    """Legendre's polynomials of these `degrees` in each coordinate's rank, which has the `ranks` at the `knots`."""

    knots: tuple[tuple[float, ...], ...]
    ranks: tuple[tuple[float, ...], ...]
    degrees: tuple[tuple[int, ...], ...]
    source = Source.POINT

    @classmethod
    def of(cls, points: np.ndarray) -> "RankPolynomials":
        """Return as many polynomials as these points can tell apart, without the constant."""
        axes = np.sort(thinned(points).reshape(-1, points.ndim), axis=0).T
        knots = [np.unique(np.quantile(axis, np.linspace(0, 1, _KNOTS), method="nearest")) for axis in axes]
        ranks = [
            (axis.searchsorted(at) + axis.searchsorted(at, "right")) / len(axis) - 1
            for axis, at in zip(axes, knots, strict=True)
        ]
        degrees = [
            powers for powers in product(*(range(len(at)) for at in knots)) if 0 < sum(powers) <= _DEGREES[points.ndim]
        ]
        return cls(tuple(map(tuple, knots)), tuple(map(tuple, ranks)), tuple(degrees))

    @property
    def width(self) -> int:
        return len(self.degrees)

    def at(self, sites: Sites) -> Tensor:
        axes = zip(
            sites.points.reshape(-1, len(self.knots)).T, self.knots, self.ranks, np.transpose(self.degrees), strict=True
        )
        each = [
            np.polynomial.legendre.legvander(np.interp(x, at, ranks), max(degrees))[:, degrees]
            for x, at, ranks, degrees in axes
        ]
        return as_tensor(np.prod(each, axis=0))


def constancy_tests(objective: Objective, events: Events, freedom: float) -> Constancy:
    """Return the Wald tests of a refit. They are NaN if that does not converge."""
    model, names, terms = objective.model.copy(), dict[str, Key](), defaultdict[tuple[str, Effect], list[Key]](list)
    for part in model.parts:
        for name, curve in part.effect_curves.items():
            polynomials = RankPolynomials.of(part.observed(events).points)
            subject = Product((Picked(curve.by, (curve.position,)),), (0.0,))
            point = Product((polynomials,), (0.0,) * polynomials.width)
            in_its_place = Linear(curve.name, [subject], [point], (), [curve.spread / 2] * polynomials.width)
            part.terms[part.each_term().index(curve)] = in_its_place
            names[name] = part.name, curve.name
            terms[part.name, curve.whole_term(events.labels.point)].append(names[name])
    if not names:
        return Constancy({}, {})
    arguments = model.intensity, model.by_response(model.responses), model.latent, model.independent
    model = JointModel(*arguments, outcomes=model.outcomes, terminals=model.terminals)
    model.cholesky.data.copy_(objective.model.cholesky)
    unpenalised = replace(objective, model=model, batches=model.batches(events), remembered=None)
    converged = maximise(unpenalised, tolerance=1e-3).converged
    with torch.no_grad():
        values = model.values()
    found = covariances(unpenalised, freedom)[0] if converged else None

    def test(keys: list[Key]) -> Test:
        estimates = torch.cat([values[key] for key in keys])
        if found is None:
            return Test(np.nan, len(estimates), np.nan)
        changes = (
            torch.cat([unflatten(found.roots[method], values)[key] for key in keys], dim=1)
            for method in (found.default, "observed")
        )
        return Test.of(estimates, [root.T @ root for root in changes], freedom)

    return Constancy(
        {name: test([key]) for name, key in names.items()}, {term: test(keys) for term, keys in terms.items()}
    )

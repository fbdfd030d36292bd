"""A penalised smooth function of a covariate, written s(x) in a formula."""

from collections.abc import Sequence
from typing import cast

import numpy as np
from torch import Tensor

from jointpp.model.terms.columns import Product, as_tensor
from jointpp.model.terms.derived import FUNCTIONS, Combined, Splines, Transformed
from jointpp.model.terms.effects import Effect
from jointpp.model.terms.linear import Linear
from jointpp.model.terms.parameters import Parameter, Penalty
from jointpp.model.terms.term import Names, PooledFit

_RANGE = 2.0  # how far a smooth's coefficients typically range, for a curve that varies as much as the predictor
_FIRST_FREE = 3  # the number of its smoothest functions that a smooth's first smoothing leaves nearly free


class Smooth(Linear):
    """The `splines` of a column with a penalty on their curvature, perhaps times one other column. `effect` says which.

    `subject` and `point` are as for `Linear`, and `spread` is the root mean square of that other column, or else 1.

    The smooths by a category multiply uncorrelated contrasts between its levels and share one smoothing, so that the
    reference level does not matter. `reported_weights` turns them into the reference's curve and the differences.
    """

    def __init__(
        self, effect: Effect, subject: Sequence[Product], point: Sequence[Product], splines: Splines, spread: float
    ) -> None:
        super().__init__(effect.name(), subject, point, (), [spread] * splines.width)
        self.effect, self.splines, self.spread = effect, splines, spread

    def parameter(self, names: Names, spread: float) -> Parameter:
        spline = self.splines.spline
        scale = _RANGE * spread * spline.domain.measure**0.5 / self.spread
        shared = self.contrast is not None and len(self.contrast.weights) > 1
        name = self.effect.term.name() if shared else self.name
        return Parameter(self.coefficients, scale, Penalty(f"{names.mean}:{name}", spline.roughness[1:]))

    @property
    def contrast(self) -> Combined | None:
        """The contrast between a category's levels that the splines multiply, if they do."""
        factors = (factor for side in (*self.subject, *self.point) for factor in side.factors)
        return next((factor for factor in factors if isinstance(factor, Combined)), None)

    def first_smoothing(self, pooled: PooledFit) -> float:
        spline = self.splines.spline
        information = pooled.information * self.spread**2 / spline.domain.measure
        return information / float(spline.roughness[min(_FIRST_FREE + 2, spline.size - 1)]) / (2 * pooled.subjects)

    def along_range(self, count: int) -> tuple[np.ndarray, Tensor]:
        """Return values of the variable that span the data, before any transformation, and the splines at them."""
        values, inner = self.splines.spline.domain.grid(count), self.splines.columns
        plain = FUNCTIONS[inner.function][1](values) if isinstance(inner, Transformed) else values
        return plain, self.splines.of(as_tensor(values[:, None]))


def reported_weights(smooth: Smooth, smooths: Sequence[Smooth]) -> dict[str, float]:
    """Return how much of each of a part's smooths, by name, is in the curve that is reported for one of them."""
    same = [other for other in smooths if other.contrast and other.effect.factors[0] == smooth.effect.factors[0]]
    if len(smooth.effect.factors) == 1:
        return {smooth.name: 1.0} | {other.name: cast(Combined, other.contrast).constant for other in same}
    if not (same := [other for other in same if other.effect.term == smooth.effect.term]):
        return {smooth.name: 1.0}
    return {other.name: cast(Combined, other.contrast).weights[same.index(smooth)] for other in same}

"""A penalised smooth function of a covariate, written s(x) in a formula."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from jointpp.model.terms.columns import Product, as_tensor
from jointpp.model.terms.derived import FUNCTIONS, Splines, Transformed
from jointpp.model.terms.effects import Effect
from jointpp.model.terms.linear import Linear
from jointpp.model.terms.parameters import Parameter, Penalty
from jointpp.model.terms.term import Names, PooledFit

_RANGE = 2.0  # how far a smooth's coefficients typically range, for a curve that varies as much as the predictor
_FIRST_FREE = 3  # the number of its smoothest functions that a smooth's first smoothing leaves nearly free


class Smooth(Linear):
    """The `splines` of a column with a penalty on their curvature, perhaps times one other column. `effect` says which.

    `subject` and `point` are as for `Linear`, and `spread` is the root mean square of that other column, or else 1.
    """

    def __init__(
        self, effect: Effect, subject: Sequence[Product], point: Sequence[Product], splines: Splines, spread: float
    ) -> None:
        super().__init__(effect.name(), subject, point, (), [spread] * splines.width)
        self.effect, self.splines, self.spread = effect, splines, spread

    def parameter(self, names: Names, spread: float) -> Parameter:
        spline = self.splines.spline
        scale = _RANGE * spread * spline.domain.measure**0.5 / self.spread
        return Parameter(self.coefficients, scale, Penalty(f"{names.mean}:{self.name}", spline.roughness[1:]))

    def first_smoothing(self, pooled: PooledFit) -> float:
        spline = self.splines.spline
        information = pooled.information * self.spread**2 / spline.domain.measure
        return information / float(spline.roughness[min(_FIRST_FREE + 2, spline.size - 1)]) / (2 * pooled.subjects)

    def along_range(self, count: int) -> tuple[np.ndarray, Tensor]:
        """Return values of the variable that span the data, before any transformation, and the splines at them."""
        values, inner = self.splines.spline.domain.grid(count), self.splines.columns
        plain = FUNCTIONS[inner.function][1](values) if isinstance(inner, Transformed) else values
        return plain, self.splines.of(as_tensor(values[:, None]))

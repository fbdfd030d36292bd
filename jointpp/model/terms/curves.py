"""Terms that are penalised curves in the model's basis: a part's mean, and an effect that changes with the point."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from jointpp.model.basis import Basis
from jointpp.model.terms.columns import ONE, BasisFunctions, Columns, Constant
from jointpp.model.terms.effects import Effect
from jointpp.model.terms.parameters import Parameter, Penalty
from jointpp.model.terms.term import Block, Names, PooledFit, PredictorOf, Term, zeros

_LEVELLING = 3.0  # the prior sd of a surface about its average, in standard deviations of the response
_STIFFER = 3.0  # an effect curve starts with this multiple of the smoothing that suits the mean


class Mean(Term):
    """The mean of a part's predictor at average covariates: a smooth curve such as μ or ν, or else a constant.

    A mean that `may_plunge` is that of a log rate, which can fall as far as it likes where there are no events.

    A surface that `levels_off` has a prior on its departure from its own average. A penalty on curvature alone lets it
    swing as far as it likes away from the data, if that helps it to follow detail which the basis is too coarse for.
    """

    name = "mean"

    def __init__(self, basis: Basis, smooth: bool = True, may_plunge: bool = False, levels_off: bool = False) -> None:
        super().__init__()
        self.basis, self.smooth, self.may_plunge, self.levels_off = basis, smooth, may_plunge, levels_off
        self.functions: Columns = BasisFunctions(basis) if smooth else Constant(basis.domain.measure**-0.5)
        self.coefficients = zeros(self.functions.width)

    @property
    def roughness(self) -> Tensor:
        """The penalty of each of the mean's functions."""
        return self.basis.roughness[: self.functions.width]

    def set_level(self, level: float) -> None:
        """Make the mean this constant."""
        self.coefficients.data.copy_(level * self.basis.one[: self.functions.width])

    def scale(self, spread: float) -> float:
        """Return how far the coefficients typically range, for a predictor that varies by `spread`."""
        plunge = float(self.coefficients.detach()[1:].norm()) / 2 if self.may_plunge else 0.0
        return spread * math.sqrt(self.basis.domain.measure) + plunge

    def parameter(self, names: Names, spread: float) -> Parameter:
        penalty = Penalty(names.mean, self.roughness) if self.smooth else None
        prior = None
        if self.levels_off and self.smooth and self.basis.size > 1:
            # Each function's share of the prior variance falls as one over its rank, as a Matérn field's would.
            rank = torch.arange(self.basis.size).to(self.roughness)
            variance = (_LEVELLING * spread) ** 2 * self.basis.domain.measure / (1 / rank[1:]).sum()
            prior = Penalty(names.levelling, rank / variance, prior=True)
        return Parameter(self.coefficients, self.scale(spread), penalty, prior=prior)

    def blocks(self, coefficients: Tensor, predictor_of: PredictorOf) -> Iterator[Block]:
        yield Block((ONE,), (self.functions,), coefficients)

    def at_zero(self, coefficients: Tensor) -> Tensor:
        return coefficients[..., 0] / math.sqrt(self.basis.domain.measure)


class EffectCurve(Term):
    """How the effect of one of the subject's columns departs from its average, as a smooth function of the point.

    The average itself is the ordinary linear `effect`. The column is number `position` among the columns `by`, and has
    the standard deviation `spread`. `data_mean` is the mean of the basis over the part's data, where the curve
    averages zero.

    A category has as many of these terms as it has columns. So that its reference level does not matter, they share one
    smoothing, and each multiplies a combination of the columns, with these `weights`. These are uncorrelated.
    """

    def __init__(
        self,
        basis: Basis,
        effect: Effect,
        by: Columns,
        position: int,
        spread: float,
        data_mean: Sequence[float],
        weights: Sequence[float] | None = None,
    ) -> None:
        super().__init__()
        self.basis, self.effect, self.by, self.position = basis, effect, by, position
        self.spread, self.data_mean, self.weights = spread, basis.tensor(data_mean), weights
        self.name = f"curve of {effect.name()}"
        self.coefficients = zeros(basis.size - 1)

    def parameter(self, names: Names, spread: float) -> Parameter:
        scale = spread * math.sqrt(self.basis.domain.measure) / self.spread
        name = self.curve_name(names) if self.weights is None else f"{names.mean}:{self.effect.term.name()}"
        return Parameter(self.coefficients, scale, Penalty(name, self.basis.roughness[1:]))

    def blocks(self, coefficients: Tensor, predictor_of: PredictorOf) -> Iterator[Block]:
        curve = pad(coefficients, (1, 0))
        centred = curve - curve @ self.data_mean * self.basis.one
        weights = np.eye(self.by.width)[self.position] if self.weights is None else self.weights
        yield Block((self.by,), (BasisFunctions(self.basis),), torch.outer(curve.new_tensor(weights), centred))

    def first_smoothing(self, pooled: PooledFit) -> float:
        return _STIFFER * pooled.smoothing * self.spread**2

    def curve_name(self, names: Names) -> str:
        """Return what the curve of the `effect` is called in a part with these names, such as "nu:arm[b]"."""
        return f"{names.mean}:{self.effect.name()}"

    def whole_term(self, point: Sequence[str]) -> Effect:
        """Return the term that has this curve for every level of its covariate, given the point's columns."""
        return Effect.of(*point, *self.effect.columns, role="curve")

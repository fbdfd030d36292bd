"""The mean and the quantiles of a new observation, whose predictor is only known as a mixture of normals."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from jointpp.model.families.family import Family

_NODES = 41  # over each normal
_REACH = 5.0  # standard deviations, beyond which a normal is left out
_TABLE = 256  # predictors at which a distribution function is tabulated
_LARGEST_COUNT = 2.0**50

Cdf = Callable[[Tensor, Tensor], Tensor]  # response, predictor → the chance of at most that response


class Mixture(NamedTuple):
    """Mixtures of J normals. Each field has, or broadcasts to, the shape (subjects, J, points)."""

    weight: Tensor
    mean: Tensor
    variance: Tensor

    def nodes(self) -> tuple[Tensor, Tensor]:
        """Return evenly spaced values of each normal and their probabilities: (subjects, points, nodes)."""
        z = torch.linspace(-_REACH, _REACH, _NODES).to(self.mean)
        values = (self.mean[..., None] + self.variance[..., None].sqrt() * z).movedim(1, 2).flatten(2)
        return values, (self.weight * (-z * z / 2).softmax(0)).flatten(1)[:, None].expand_as(values)

    def quantile(self, probability: float, noise_variance: Tensor | float = 0.0) -> Tensor:
        """Return a quantile of each mixture plus Gaussian noise, by bisection between the normals' own quantiles."""
        sd = (self.variance + noise_variance).clamp(min=1e-300).sqrt()
        low, high = (self.mean + sd * torch.special.ndtri(sd.new_tensor(probability))).aminmax(dim=1)
        for _ in range(30 if sd.shape[1] > 1 else 0):
            middle = (low + high) / 2
            below = (self.weight * torch.special.ndtr((middle[:, None] - self.mean) / sd)).sum(1) < probability
            low, high = middle.where(below, low), high.where(below, middle)
        return (low + high) / 2


def limits_and_mean(family: Family, predictor: Mixture, tail: float, columns: Sequence[float] = ()) -> list[Tensor]:
    """Return the lower limit, the upper limit and the mean of a new observation, or nothing without a `cdf`.

    The observation has these values of the columns that the family reads. Successes come as shares of their trials.
    """
    if (noise := family.noise_sd()) is not None:
        limits = [predictor.quantile(share, noise**2) for share in (tail, 1 - tail)]
        return [*limits, (predictor.weight * predictor.mean).sum(1)]
    if not family.has_cdf():
        return []
    quantile = _whole_quantile if family.takes_whole_numbers() else _tabulated_quantile
    values, weights = predictor.nodes()

    def cdf(response: Tensor, at: Tensor) -> Tensor:
        return cast(Tensor, family.cdf(*torch.broadcast_tensors(response, at), *map(at.new_tensor, columns)))

    return [
        *(quantile(cdf, predictor, share) / family.out_of(columns) for share in (tail, 1 - tail)),
        (weights * family.mean(values)).sum(-1),
    ]


def _whole_quantile(cdf: Cdf, predictor: Mixture, probability: float) -> Tensor:
    """Find a count's quantile exactly, by doubling and then bisection on the whole numbers."""
    values, weights = predictor.nodes()
    low, high = values.new_full(values.shape[:-1], -1), values.new_full(values.shape[:-1], torch.inf)
    while (open_ := (high - low > 1) & (low < _LARGEST_COUNT)).any():
        tried = torch.where(high.isinf(), 2 * low + 2, ((low + high) / 2).floor())[open_]
        below = (weights[open_] * cdf(tried[:, None], values[open_])).sum(-1) < probability
        low[open_], high[open_] = tried.where(below, low[open_]), high[open_].where(below, tried)
    return high


def _tabulated_quantile(cdf: Cdf, predictor: Mixture, probability: float) -> Tensor:
    """Find a quantile from a table of the distribution function, which may be costly, as Tweedie's is.

    The table's predictors are evenly spaced, and its responses are the quantiles at each of those predictors.
    """
    sd = predictor.variance.clamp(min=1e-200).sqrt()
    low, high = float((predictor.mean - _REACH * sd).min()), float((predictor.mean + _REACH * sd).max())
    grid = torch.linspace(low, high + 1e-9 * (1 + abs(high)), _TABLE, dtype=sd.dtype, device=sd.device)
    responses = _conditional_quantiles(cdf, grid, probability)
    table = cdf(responses, grid[:, None])

    # Linear interpolation in the predictor has weights that are second differences of E max(predictor - node, 0).
    z = (predictor.mean[..., None] - grid) / sd[..., None]
    ramps = sd[..., None] * ((-z * z / 2).exp() / math.sqrt(2 * math.pi) + z * torch.special.ndtr(z))
    above = (predictor.weight[..., None] * -ramps.diff()).sum(1) / (grid[1] - grid[0])
    mixed = -pad(pad(above, (1, 0), value=1.0), (0, 1)).diff() @ table

    upper = (mixed < probability).sum(-1, keepdim=True).clamp(max=_TABLE - 1)
    lower = (upper - 1).clamp(min=0)
    before, after = mixed.gather(-1, lower), mixed.gather(-1, upper)
    share = ((probability - before) / (after - before)).nan_to_num(1).clamp(0, 1)
    # Where nothing lies between two responses, as between two grades, the quantile is the higher one.
    halfway = (responses + responses.roll(-1)) / 2
    share = share.where((cdf(halfway, grid) > table.diagonal())[lower], 1)
    return responses[lower].lerp(responses[upper], share)[..., 0]


def _conditional_quantiles(cdf: Cdf, predictors: Tensor, probability: float) -> Tensor:
    """Return the response's quantile at each predictor, by bisection on all the floating-point numbers in order."""

    def number(rank: Tensor) -> Tensor:
        return rank.abs().view(torch.float64) * rank.sign()

    high = torch.full_like(predictors, 1e150).view(torch.int64)
    low = -high
    for _ in range(64):
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        below = ~(cdf(number(middle), predictors) >= probability)
        low, high = middle.where(below, low), high.where(below, middle)
    return number(high)

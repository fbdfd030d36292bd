"""Families with a log link for amounts, such as costs and catches."""

import math
from typing import final

import numpy as np
import torch
from torch import Tensor, nn

from jointpp.engine.rows import Derivatives
from jointpp.errors import check_between
from jointpp.model.families.family import Family, scalar

_TERMS = 41  # of a Tweedie series
_POWERS = (1.05, 1.99)  # beyond these the distribution is all but a lattice, or all but the gamma distribution


@final
class Gamma(Family):
    """Positive amounts with mean m = exp(predictor) and variance m² / shape.

    Parameters
    ----------
    shape : float, default 1.0
        The shape to simulate with. A fit estimates it.
    """

    holds, predictor_words, mean_words, ratio_words = "positive numbers", "the log mean of {}", "mean of {}", "mean {}"
    log_link = True

    def __init__(self, shape: float = 1.0) -> None:
        super().__init__()
        self.log_shape = nn.Parameter(scalar(math.log(check_between("shape", shape, 0, math.inf))))

    @property
    def shape(self) -> float:
        """The current value of the shape."""
        return self.log_shape.exp().item()

    def log_density(self, response: Tensor, predictor: Tensor) -> Tensor:
        return Gamma.forward(self, predictor, response, torch.ones_like(response)).value.where(response > 0, -math.inf)

    def mean(self, predictor: Tensor) -> Tensor:
        return predictor.exp()

    def cdf(self, response: Tensor, predictor: Tensor) -> Tensor:
        return torch.special.gammainc(predictor.new_tensor(self.shape), self.shape * response.relu() / predictor.exp())

    def sample(self, predictor: Tensor, rng: np.random.Generator) -> Tensor:
        relative = rng.gamma(self.shape, 1 / self.shape, predictor.shape).clip(min=1e-300)
        return predictor.exp() * predictor.new_tensor(relative)

    def estimates(self) -> dict[str, Tensor]:
        return {"shape": self.log_shape.exp()}

    def initialise(self, responses: Tensor) -> tuple[float, float]:
        logs = responses[responses > 0].log()
        spread = float(logs.std().nan_to_num(1).clamp(1e-6, 2)) if len(logs) > 1 else 1.0
        self.log_shape.data.fill_(-2 * math.log(spread / 2))
        return float(responses.mean().log()), spread

    def extremes(self, responses: np.ndarray) -> list[float]:
        return []

    def forward(self, predictor: Tensor, response: Tensor, weight: Tensor) -> Derivatives:
        shape, logged = self.log_shape.exp(), response.log()
        constant = shape * self.log_shape - shape.lgamma() - logged
        pull = weight * shape * (logged - predictor).exp()
        value = weight * (constant + shape * (logged - predictor)) - pull
        return Derivatives(value, pull - weight * shape, -pull, pull)


@final
class Tweedie(Family):
    """Amounts that may be exactly zero, with mean m = exp(predictor) and variance dispersion · m ** power.

    An amount is the sum of a Poisson number of gamma variables, as a catch is of shoals.

    Parameters
    ----------
    power : float, optional
        A power between 1 and 2 to hold fixed. By default it is estimated, between 1.05 and 1.99.
    dispersion : float, default 1.0
        The dispersion to simulate with. A fit estimates it.
    """

    holds, log_link = "numbers from 0", True
    predictor_words, mean_words, ratio_words = Gamma.predictor_words, Gamma.mean_words, Gamma.ratio_words
    log_unit: Tensor

    def __init__(self, power: float | None = None, dispersion: float = 1.0) -> None:
        super().__init__()
        self.power = power if power is None else check_between("power", power, 1, 2)
        # The dispersion is trained in units of the mean response, where it hardly changes with the power.
        self.log_dispersion = nn.Parameter(scalar(math.log(check_between("dispersion", dispersion, 0, math.inf))))
        self.register_buffer("log_unit", scalar(0.0))
        if power is None:
            self.angle = nn.Parameter(scalar(math.pi / 4))  # the sine makes both ends of the range stationary points

    @property
    def dispersion(self) -> float:
        """The current value of the dispersion."""
        return self._power_and_dispersion()[1].item()

    def log_density(self, response: Tensor, predictor: Tensor) -> Tensor:
        return Tweedie.forward(self, predictor, response, torch.ones_like(response)).value.where(
            response >= 0, -math.inf
        )

    def mean(self, predictor: Tensor) -> Tensor:
        return predictor.exp()

    @torch.no_grad()
    def cdf(self, response: Tensor, predictor: Tensor) -> Tensor:
        count, shape, scale = self._compound(predictor)
        counts, _ = _around(count, count.sqrt(), least=0)
        chances = (torch.xlogy(counts, count[..., None]) - (counts + 1).lgamma()).softmax(-1)
        below = torch.special.gammainc(counts * shape, (response.relu() / scale)[..., None]).where(counts > 0, 1)
        return (chances * below).sum(-1) * (response >= 0)

    @torch.no_grad()
    def sample(self, predictor: Tensor, rng: np.random.Generator) -> Tensor:
        count, shape, scale = (tensor.cpu().numpy() for tensor in self._compound(predictor))
        return predictor.new_tensor(rng.gamma(rng.poisson(count.clip(max=1e15)) * shape, scale))

    def estimates(self) -> dict[str, Tensor]:
        power, dispersion = self._power_and_dispersion()
        return {"dispersion": dispersion} | ({"power": power} if self.power is None else {})

    def initialise(self, responses: Tensor) -> tuple[float, float]:
        self.log_unit.copy_(responses.abs().mean().log())
        self.log_dispersion.data.copy_((responses.var() / responses.abs().mean() ** 2).clamp(max=4).log())
        if self.power is None:
            self.angle.data.fill_(math.pi / 4)
        return float(self.log_unit), 1.0

    def cautions(self) -> list[str]:
        if self.power is not None or self._power_and_dispersion()[0] > _POWERS[0] + 0.005:
            return []
        return [
            "The Tweedie power is at its lower bound, where the density is a row of spikes. Its standard error and "
            "the AIC then mean nothing. For counts use Poisson() or NegativeBinomial(), and otherwise give the power."
        ]

    def extremes(self, responses: np.ndarray) -> list[float]:
        return [0.0]

    def forward(self, predictor: Tensor, response: Tensor, weight: Tensor) -> Derivatives:
        power, dispersion = self._power_and_dispersion()
        a, b = 1 - power, 2 - power
        falling = weight * response / dispersion * (a * predictor).exp()
        rising = weight / dispersion * (b * predictor).exp()
        value = falling / a - rising / b + weight * _log_series(response, power, dispersion)
        return Derivatives(value, falling - rising, a * falling - b * rising, a * a * falling - b * b * rising)

    def _power_and_dispersion(self) -> tuple[Tensor, Tensor]:
        if self.power is None:
            power = _POWERS[0] + (_POWERS[1] - _POWERS[0]) * self.angle.sin() ** 2
        else:
            power = torch.full_like(self.log_unit, self.power)
        return power, (self.log_dispersion + (2 - power) * self.log_unit).exp()

    def _compound(self, predictor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the mean number of gamma variables, their shape and their scale."""
        power, dispersion = self._power_and_dispersion()
        count = ((2 - power) * predictor).exp() / (dispersion * (2 - power))
        return count, (2 - power) / (power - 1), dispersion * (power - 1) * ((power - 1) * predictor).exp()


def _log_series(response: Tensor, power: Tensor, dispersion: Tensor) -> Tensor:
    """Return the part of Tweedie's log density that does not depend on the mean (Dunn and Smyth, 2005)."""
    logged, shape = response.where(response > 0, 1).log(), (2 - power) / (power - 1)
    slope = shape * (logged - (power - 1).log()) - (1 + shape) * dispersion.log() - (2 - power).log()
    peak = (((2 - power) * logged).exp() / (dispersion * (2 - power))).detach()
    counts, stride = _around(peak, (peak * (power.detach() - 1)).sqrt(), least=1)
    terms = counts * slope[..., None] - (counts + 1).lgamma() - (counts * shape).lgamma()
    return (terms.logsumexp(-1) + stride.log() - logged) * (response > 0)


def _around(peak: Tensor, sd: Tensor, least: int) -> tuple[Tensor, Tensor]:
    """Return evenly spaced whole numbers that span a bell-shaped series, along a new last axis, and their spacing.

    The terms vary so smoothly that a sum over a wide bell can skip most of them without error.
    """
    first = (peak - 8 * sd - 2).floor().clamp(min=least)
    stride = ((peak + 8 * sd + 2 - first) / (_TERMS - 1)).ceil().clamp(min=1)
    return first[..., None] + stride[..., None] * torch.arange(_TERMS).to(peak), stride

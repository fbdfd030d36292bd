"""Families for yes/no answers, successes and counts, with their derivatives in closed form."""

import math
from typing import final

import numpy as np
import torch
from scipy import special
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from jointpp.engine.rows import Derivatives
from jointpp.errors import InputError
from jointpp.model.families.family import TRIALS, Family

_LEAST_DISPERSION = 1e-4  # below this the log gamma functions cancel badly, and the counts are Poisson's anyway
_LARGE_COUNT = 1e4  # from which two terms of Stirling's series are exact to rounding
_LARGEST_MEAN = 1e15  # that NumPy can draw from


@final
class Bernoulli(Family):
    """1 with probability 1 / (1 + exp(-predictor)), and otherwise 0."""

    closed_form, holds, predictor_words, mean_words = True, "0 or 1", "the log odds of {}", "probability of {}"
    ratio_words = "odds of {}"

    def log_density(self, response: Tensor, predictor: Tensor) -> Tensor:
        return logsigmoid((2 * response - 1) * predictor).where((response == 0) | (response == 1), -math.inf)

    def mean(self, predictor: Tensor) -> Tensor:
        return predictor.sigmoid()

    def cdf(self, response: Tensor, predictor: Tensor) -> Tensor:
        return torch.where(response >= 1, 1.0, (-predictor).sigmoid() * (response >= 0))

    def sample(self, predictor: Tensor, rng: np.random.Generator) -> Tensor:
        return (predictor.new_tensor(rng.random(predictor.shape)) < predictor.sigmoid()).to(predictor)

    def initialise(self, responses: Tensor) -> tuple[float, float]:
        return float(responses.mean().logit(1e-6)), 2.0

    def forward(self, predictor: Tensor, response: Tensor, weight: Tensor) -> Derivatives:
        return logistic(predictor, weight * response, weight * (1 - response), 0.0)


@final
class Binomial(Family):
    """Successes out of the `trials` that the events were read with, each with probability 1 / (1 + exp(-predictor)).

    Means and predictions are proportions.
    """

    closed_form, reads, holds = True, (TRIALS,), "whole numbers from 0 to the trials"
    predictor_words, mean_words, ratio_words = "the log odds of {}", "proportion of {}", "odds of {}"

    def log_density(self, response: Tensor, predictor: Tensor, trials: Tensor) -> Tensor:
        value = (
            _ways(response, trials) + response * logsigmoid(predictor) + (trials - response) * logsigmoid(-predictor)
        )
        return _of_counts(response, value.where(response <= trials, -math.inf))

    def mean(self, predictor: Tensor) -> Tensor:
        return predictor.sigmoid()

    def cdf(self, response: Tensor, predictor: Tensor, trials: Tensor) -> Tensor:
        successes, chance, count = (x.detach().cpu().numpy() for x in (response.floor(), predictor.sigmoid(), trials))
        below = special.betainc((count - successes).clip(min=1), successes.clip(min=0) + 1, 1 - chance)
        return predictor.new_tensor(np.where(successes >= count, 1, below * (successes >= 0)))

    def sample(self, predictor: Tensor, rng: np.random.Generator, trials: Tensor) -> Tensor:
        return predictor.new_tensor(
            rng.binomial(trials.long().cpu().numpy(), predictor.detach().sigmoid().cpu().numpy())
        )

    def initialise(self, responses: Tensor, trials: Tensor) -> tuple[float, float]:
        return float((responses.sum() / trials.sum()).logit(1e-6)), 2.0

    def extremes(self, responses: np.ndarray) -> list[float]:
        return [0.0, 1.0]

    def forward(self, predictor: Tensor, response: Tensor, weight: Tensor, trials: Tensor) -> Derivatives:
        return logistic(predictor, weight * response, weight * (trials - response), weight * _ways(response, trials))


@final
class Poisson(Family):
    """Counts with mean exp(predictor)."""

    closed_form, holds, predictor_words, mean_words = True, "whole numbers from 0", "the log mean of {}", "mean of {}"
    ratio_words, log_link = "mean {}", True

    def log_density(self, response: Tensor, predictor: Tensor) -> Tensor:
        return _of_counts(response, response * predictor - predictor.exp() - (response + 1).lgamma())

    def mean(self, predictor: Tensor) -> Tensor:
        return predictor.exp()

    def cdf(self, response: Tensor, predictor: Tensor) -> Tensor:
        return torch.special.gammaincc(response.clamp(min=0) + 1, predictor.exp()) * (response >= 0)

    def sample(self, predictor: Tensor, rng: np.random.Generator) -> Tensor:
        return _poisson(predictor.exp(), rng)

    def initialise(self, responses: Tensor) -> tuple[float, float]:
        return _typical_log_count(responses)

    def extremes(self, responses: np.ndarray) -> list[float]:
        return [0.0]

    def forward(self, predictor: Tensor, response: Tensor, weight: Tensor) -> Derivatives:
        # Measured from the saturated model, the value is not the small difference of huge numbers.
        count = weight * response
        base = count.clamp(min=1)
        excess, saturated = predictor - base.log(), count * base.log() - base - (count + 1).lgamma()
        grown = base * excess.expm1()
        mean = weight * predictor.exp()
        return Derivatives(weight * (count * excess - grown + saturated), count - mean, -mean, -mean)


@final
class NegativeBinomial(Family):
    """Counts with mean m = exp(predictor) and variance m + dispersion · m².

    Parameters
    ----------
    dispersion : float, default 0.5
        The dispersion to simulate with. A fit estimates it.
    """

    holds, predictor_words, mean_words = Poisson.holds, Poisson.predictor_words, Poisson.mean_words
    ratio_words, log_link = Poisson.ratio_words, True

    def __init__(self, dispersion: float = 0.5) -> None:
        super().__init__()
        if isinstance(dispersion, bool) or not isinstance(dispersion, int | float) or not 0 <= dispersion < math.inf:
            raise InputError(f"dispersion must be a non-negative number; got {dispersion!r}.")
        # As a square, Poisson counts are an ordinary stationary point, which an optimiser can settle on.
        self.root = nn.Parameter(torch.tensor(max(dispersion - _LEAST_DISPERSION, 0) ** 0.5, dtype=torch.float64))

    @property
    def dispersion(self) -> float:
        """The current value of the dispersion."""
        return 1 / self._size().item()

    def log_density(self, response: Tensor, predictor: Tensor) -> Tensor:
        size = self._size()
        odds = predictor - size.log()
        return _of_counts(response, self._ways(response) + response * logsigmoid(odds) + size * logsigmoid(-odds))

    def mean(self, predictor: Tensor) -> Tensor:
        return predictor.exp()

    def cdf(self, response: Tensor, predictor: Tensor) -> Tensor:
        size = 1 / self.dispersion
        counts, failure = (x.detach().cpu().numpy() for x in (response, (math.log(size) - predictor).sigmoid()))
        return predictor.new_tensor(special.betainc(size, counts.clip(min=0) + 1, failure) * (counts >= 0))

    def sample(self, predictor: Tensor, rng: np.random.Generator) -> Tensor:
        frailty = rng.gamma(1 / self.dispersion, self.dispersion, predictor.shape)
        return _poisson(predictor.exp() * predictor.new_tensor(frailty), rng)

    def estimates(self) -> dict[str, Tensor]:
        return {"dispersion": 1 / self._size()}

    def initialise(self, responses: Tensor) -> tuple[float, float]:
        self.root.data.fill_(0.7)
        return _typical_log_count(responses)

    def extremes(self, responses: np.ndarray) -> list[float]:
        return [0.0]

    def forward(self, predictor: Tensor, response: Tensor, weight: Tensor) -> Derivatives:
        size = self._size()
        return logistic(predictor - size.log(), weight * response, weight * size, weight * self._ways(response))

    def _size(self) -> Tensor:
        return 1 / (_LEAST_DISPERSION + self.root**2)

    def _ways(self, response: Tensor) -> Tensor:
        """Return the log of the binomial coefficient, by Stirling's series where the log gammas would cancel."""
        size = self._size()
        upper, lower = response + size, response + 1
        series = (response + 0.5) * ((size - 1) / lower).log1p() + (size - 1) * (upper.log() - 1)
        series = series + (1 / upper - 1 / lower) / 12
        return series.where(response > _LARGE_COUNT, upper.lgamma() - lower.lgamma()) - size.lgamma()


def logistic(
    odds: Tensor, successes: Tensor | float, failures: Tensor | float, constant: Tensor | float
) -> Derivatives:
    """Return constant + successes · log p + failures · log(1 - p), and its derivatives in the log odds."""
    p, q = odds.sigmoid(), (-odds).sigmoid()
    trials, size = successes + failures, odds.abs()
    value = constant + trials * (-size).exp().log1p().neg() + (successes * (odds - size) - failures * (odds + size)) / 2
    second = -trials * p * q
    return Derivatives(value, successes * q - failures * p, second, second * (q - p))


def _ways(successes: Tensor, trials: Tensor) -> Tensor:
    """Return the log of the binomial coefficient."""
    return (trials + 1).lgamma() - (successes + 1).lgamma() - (trials - successes + 1).lgamma()


def _of_counts(response: Tensor, log_density: Tensor) -> Tensor:
    return log_density.where((response >= 0) & (response == response.round()), -math.inf)


def _typical_log_count(responses: Tensor) -> tuple[float, float]:
    return float(responses.mean().clamp(min=1e-6).log()), 1.0


def _poisson(mean: Tensor, rng: np.random.Generator) -> Tensor:
    return mean.new_tensor(rng.poisson(mean.detach().clamp(max=_LARGEST_MEAN).cpu().numpy()))

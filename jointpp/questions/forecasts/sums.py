"""What the responses at each subject's coming events will add up to, in the units of the data."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from jointpp.data.labels import in_data_units
from jointpp.errors import InputError
from jointpp.inference.outcomes import expected_value
from jointpp.model.parts.process import MOST_EVENTS
from jointpp.model.parts.response import Response
from jointpp.questions.forecasts.coming import Coming

_REPEATS = 4  # sums for each draw of the coefficients
_MOST_VALUES = 100  # that are drawn for one sum. A sum of more is near enough Normal to be scaled up from these.


class Summand(NamedTuple):
    """A response that is added up, its transform, and the share of the events at which it is recorded."""

    part: Response
    transform: str | None
    recorded: float = 1.0

    @property
    def is_exponential(self) -> bool:
        """Whether the mean in the data's units grows like the exponential of the predictor."""
        low, high = self.part.family.mean_range()
        return self.transform is not None or (-math.inf < low and high == math.inf)

    def check(self) -> None:
        """Refuse a response whose values have no mean that is known."""
        if self.transform is not None and self.part.family.noise_sd() is None:
            raise InputError(
                f"Under {type(self.part.family).__name__} noise and transform={self.transform!r}, the mean in the "
                "data's units is infinite or unknown. Use Normal noise, or fit the values as they are with Gamma()."
            )

    def means(self, predictors: Tensor, variances: Tensor) -> Tensor:
        """Return the expected value at an event, whose predictor has this further variance."""
        if self.transform is None and not self.part.random_intercepts:
            return self.part.family.mean(predictors) * self.part.family.out_of(self.part.usual_columns)
        means = expected_value(self.part, predictors, variances, self.transform)
        return means * self.part.family.out_of(self.part.usual_columns)

    def values(self, predictors: Tensor, variances: Tensor, rng: np.random.Generator) -> np.ndarray:
        """Draw a value for each predictor, on the scale that is modelled."""
        predictors = predictors + variances.sqrt() * predictors.new_tensor(rng.standard_normal(len(predictors)))
        columns = map(self.part.basis.tensor, self.part.columns_like(None, np.full(len(predictors), -1)))
        return self.part.family.sample(predictors, rng, *columns).cpu().numpy().astype(float)


def sum_rows(coming: Coming, at: int, summand: Summand, tail: float) -> np.ndarray:
    """Return the expected sums of one of the responses, and limits for the sums themselves: (subjects, 3).

    A draw's rate and its values come from the same scores, which allows for their correlation.
    """
    predictors, variances = coming.predictors[at], coming.variances[at]
    expected = (coming.masses * summand.means(predictors, variances)).sum(-1).cpu().numpy() * summand.recorded
    if coming.readings is None:
        subjects = zip(coming.masses, predictors, variances, expected, strict=True)
        sums = [_poisson_sums(*subject, summand) for subject in subjects]
    else:
        sums = [_simulated_sums(coming.masses[0], predictors[0], variances[0], coming.readings[at], summand)]
    limits = np.quantile(sums, [tail, 1 - tail], axis=1, method="inverted_cdf")
    return np.column_stack([expected.mean(1) * coming.correction, *limits])


def _poisson_sums(
    masses: Tensor, predictors: Tensor, variances: Tensor, expected: np.ndarray, summand: Summand
) -> np.ndarray:
    """Draw one subject's events among the nodes, and a value for each, and return a few sums for each draw."""
    rng, cumulative = np.random.default_rng(0), masses.cumsum(1).cpu().numpy()
    totals = np.maximum(cumulative[:, -1], 1e-300)
    counts = rng.poisson((totals * summand.recorded).clip(max=1e4 * MOST_EVENTS), (_REPEATS, len(totals)))
    drawn = counts.clip(max=_MOST_VALUES)
    case = np.arange(drawn.size).repeat(drawn.ravel())
    # Each draw's shares rise from its own number to the next, so one search places all the events.
    draw, shares = case % len(totals), cumulative / totals[:, None] + np.arange(len(totals))[:, None]
    nodes = np.searchsorted(shares.ravel(), draw + rng.random(len(draw))) - draw * masses.shape[1]
    values = in_data_units(summand.values(predictors[draw, nodes], variances[draw, nodes], rng), summand.transform)
    sums, mean = np.bincount(case, values, drawn.size).reshape(drawn.shape), expected / (totals * summand.recorded)
    return np.where(
        counts > drawn, counts * mean + np.sqrt(counts / _MOST_VALUES) * (sums - drawn * mean), sums
    ).ravel()


def _simulated_sums(
    happened: Tensor, predictors: Tensor, variances: Tensor, readings: np.ndarray, summand: Summand
) -> np.ndarray:
    """Return each draw's sum. A reading that the simulation drew is kept, since the later events followed it."""
    rng, is_event = np.random.default_rng(0), happened.cpu().numpy() > 0
    known = readings * summand.part.family.out_of(summand.part.usual_columns)
    values = np.where(np.isnan(known), summand.values(predictors[happened > 0], variances[happened > 0], rng), known)
    values = in_data_units(values, summand.transform) * (rng.random(len(values)) < summand.recorded)
    return np.bincount(is_event.nonzero()[0], values, len(is_event))

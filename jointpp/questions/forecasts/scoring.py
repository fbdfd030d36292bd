"""What the scoring of any forecast needs: folds, weights for censoring and sampling, and errors from the units."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from jointpp.data.events import Events
from jointpp.data.sampling import Sampling
from jointpp.data.survival import likely_times
from jointpp.errors import InputError, some
from jointpp.fitting.estimation.canonical import align
from jointpp.fitting.estimation.objective import Objective
from jointpp.fitting.estimation.refit import refit, report_failures, warm_start
from jointpp.fitting.estimation.selection import FOLD_TOLERANCE
from jointpp.inference.uncertainty import Uncertainty
from jointpp.model.joint import JointModel
from jointpp.parallel import run_all
from jointpp.questions.record import Record

_RESAMPLES = 200  # of the units, which give the standard errors

TimePair = tuple[Any, Any]  # the end of the history, and the horizon
Forecast = Callable[[Uncertainty, Events], np.ndarray]  # which has the subjects along its last axis


class FollowUp(NamedTuple):
    """The subjects who were at risk when a history ended: how long they were followed, and how they were sampled."""

    length: np.ndarray  # from then to the end of follow-up, or to the horizon if that came first
    failed: np.ndarray  # whether a terminal event came by the horizon
    reached: np.ndarray  # whether the subject is known to have reached the horizon
    weight: np.ndarray  # by the sampling
    unit: np.ndarray  # the independent unit that the subject belongs to

    @classmethod
    def of(cls, model: JointModel, events: Events, until: Any, horizon: Any) -> tuple["FollowUp", np.ndarray]:
        """Return the follow-up between two times on the subjects' clocks, and which subjects it is of."""
        entry, end = events.at_risk.entry, likely_times(events.event_free_until, events.at_risk.exit)
        failed, at_risk = model.ended(events) & (end <= horizon), (entry <= until) & (until < end)
        # Dates on different clocks give lengths that differ by rounding alone.
        length = ((end.clip(max=horizon) - until) / np.maximum(horizon - until, 1e-300)).round(10)
        return cls(length, failed, ~failed & (end >= horizon), *Sampling.of(events)).only(at_risk), at_risk

    def only(self, which: np.ndarray) -> "FollowUp":
        """Return the subjects that a mask or an array of positions picks."""
        return FollowUp(*(field[which] for field in self))

    def weights(self, counts: np.ndarray) -> np.ndarray:
        """Return each subject's count over its chance of being uncensored until its end, or 0 if it was censored."""
        times, position = np.unique(self.length, return_inverse=True)
        known = self.failed | self.reached
        censored, leaving = (np.bincount(position, counts * which) for which in (~known, True))
        # An event comes just before any censoring at the same time.
        at_risk = counts.sum() - np.cumsum(leaving) + censored + np.bincount(position, counts * self.reached)
        uncensored = np.append(1, np.cumprod(1 - censored / np.maximum(at_risk, 1e-300)))[: len(times)]
        return counts * known / np.maximum(uncensored[position], 1e-300)

    def errors(self, measures: Callable[[np.ndarray], Any]) -> np.ndarray:
        """Return the standard errors of some measures of the subjects' counts, from resampling the units."""
        sampling, rng = Sampling(self.weight, np.unique(self.unit, return_inverse=True)[1]), np.random.default_rng(0)
        units = sampling.unit_count
        with np.errstate(invalid="ignore"):  # a resample may have no subject of some kind
            resampled = [measures(self.weight * sampling.resampled(rng)) for _ in range(_RESAMPLES)]
        return np.nanstd(resampled, axis=0) * (np.sqrt(units / (units - 1)) if units > 1 else np.nan)


class Scored(Protocol):
    """Some subjects' forecasts, beside what became of them."""

    @property
    def follow_up(self) -> FollowUp: ...

    def measures(self, counts: np.ndarray) -> dict[str, float]:
        """Return each score by name, counting the subjects so many times."""

    def totals(self) -> dict[str, float]:
        """Return the figures that follow the scores, and have no error."""

    def calibration(self) -> np.ndarray:
        """Return, for groups with like forecasts, the mean forecast and the mean outcome with its 95% limits."""


def time_pairs(history_until: Sequence[Any], horizon: Sequence[Any]) -> list[TimePair]:
    """Return every pair of an end of history and a later horizon."""
    if not (pairs := [pair for pair in product(history_until, horizon) if pair[0] < pair[1]]):
        raise InputError(
            f"horizon is the time to reach, so it must be later than history_until; got {some(horizon)} and "
            f"{some(history_until)}."
        )
    return list(dict.fromkeys(pairs))


def in_folds(forecast: Forecast, uncertainty: Uncertainty, record: Record, events: Events, folds: Any) -> np.ndarray:
    """Forecast from the fit itself, or from refits at its smoothing that leave each subject's fold out."""
    if folds is None:
        return forecast(uncertainty, events)
    objective = Objective.of(uncertainty.model, events, record.smoothing, record.weak_prior)
    task = partial(_held_out, forecast, uncertainty, objective, warm_start(objective), events)
    held_out = objective.sampling.folds(folds, 0)
    results = run_all(task, held_out, 1, "fold")
    report_failures(sum(not converged for converged, _ in results), len(results), "folds")
    return np.concatenate([found for _, found in results], axis=-1)[..., np.argsort(np.concatenate(held_out))]


def _held_out(
    forecast: Forecast, uncertainty: Uncertainty, objective: Objective, warm: Any, events: Events, fold: Sequence[int]
) -> tuple[bool, np.ndarray]:
    refitted, maximum = refit(objective, 1.0 - np.isin(np.arange(len(events)), fold), warm, FOLD_TOLERANCE)
    align(refitted.model, uncertainty.model)  # so that the whole fit's covariance of the parameters can serve for it
    without = Uncertainty(refitted.model, uncertainty.root, uncertainty.freedom)
    return maximum.converged, forecast(without, events.select(events.subjects[fold]))


def score_table(found: Mapping[TimePair, Scored]) -> pd.DataFrame:
    """Return each pair's measures, with standard errors from resampling the units while their forecasts stay."""
    return pd.DataFrame(
        map(_score_row, found.values()), pd.MultiIndex.from_tuples(list(found), names=["history_until", "horizon"])
    )


def _score_row(scored: Scored) -> dict[str, float]:
    row, follow_up = dict[str, float](), scored.follow_up
    errors = follow_up.errors(lambda counts: list(scored.measures(counts).values()))
    for (name, value), error in zip(scored.measures(follow_up.weight).items(), errors, strict=True):
        row |= {name: value, f"{name}_se": error}
    return row | {"at_risk": len(follow_up.length)} | scored.totals()

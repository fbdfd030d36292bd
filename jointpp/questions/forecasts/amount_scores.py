"""How well `expected_events` and `expected_sums` forecast, beside carrying each subject's past rate forward."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from jointpp.data.at_risk import AtRisk
from jointpp.data.events import Events
from jointpp.data.labels import as_instants, in_data_units
from jointpp.errors import InputError, counted
from jointpp.inference.uncertainty import Uncertainty
from jointpp.model.parts.response import Response
from jointpp.questions.forecasts.amounts import amounts, check_has_rate
from jointpp.questions.forecasts.periods import warn_of_reach
from jointpp.questions.forecasts.scoring import FollowUp, TimePair, in_folds
from jointpp.questions.forecasts.sums import Summand
from jointpp.questions.forecasts.survival_scores import MOST_GROUPS
from jointpp.questions.means import transform_to_undo
from jointpp.questions.new_subjects import known_at
from jointpp.questions.record import Record

_SUBJECTS_A_GROUP = 20  # on average, in a calibration plot


class Amounts(NamedTuple):
    """Forecast counts or sums, beside the actual ones. Of a subject who was censored, only a part is known."""

    follow_up: FollowUp
    actual: np.ndarray
    by_past_rate: np.ndarray
    expected: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def measures(self, counts: np.ndarray) -> dict[str, float]:
        """Return the errors and the coverage of the 95% limits, counting the subjects so many times."""
        return {
            "rmse": np.sqrt(self._mean((self.expected - self.actual) ** 2, counts)),
            "bias": self._mean(self.expected - self.actual, counts),
            "coverage": self._mean((self.lower <= self.actual) & (self.actual <= self.upper), counts),
            "rmse_past_rate": np.sqrt(self._mean((self.by_past_rate - self.actual) ** 2, counts)),
        }

    def _mean(self, values: np.ndarray, counts: np.ndarray) -> float:
        weights = self.follow_up.weights(counts)
        return weights @ values / weights.sum()

    def totals(self) -> dict[str, float]:
        weight = self.follow_up.weight
        return {"mean_expected": self._mean(self.expected, weight), "mean_actual": self._mean(self.actual, weight)}

    def calibration(self) -> np.ndarray:
        """Return the groups' mean forecasts, and their actual means with 95% limits. Each expects as much in all."""
        follow_up, order, group = self.follow_up, np.argsort(self.expected), np.empty(len(self.actual), dtype=int)
        weights = follow_up.weights(follow_up.weight)
        sizes, count = (
            (weights * np.abs(self.expected))[order],
            np.clip(len(order) // _SUBJECTS_A_GROUP, 2, MOST_GROUPS),
        )
        group[order] = (count * (sizes.cumsum() - sizes / 2) / max(sizes.sum(), 1e-300)).clip(max=count - 1)
        groups = np.unique(group[weights > 0])

        def means(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
            weights = follow_up.weights(counts)
            return np.bincount(group, weights * values)[groups] / np.bincount(group, weights)[groups]

        units = np.array([len(np.unique(follow_up.unit[(group == one) & (weights > 0)])) for one in groups])
        errors = follow_up.errors(partial(means, self.actual - self.expected))
        actual, reach = means(self.actual, follow_up.weight), scipy.stats.t.ppf(0.975, units - 1) * errors
        return np.array([means(self.expected, follow_up.weight), actual, actual - reach, actual + reach])


def moments(times: Any, events: Events, name: str) -> list[Any]:
    """Return an argument's times as numbers, or as dates if each subject's clock shows another time at them."""
    labels = events.labels
    if events.origins is not None and (instants := as_instants(times, name, labels.zone)).dtype.kind == "M":
        dates = pd.DatetimeIndex(instants.ravel())
        return list(dates if labels.zone is None else dates.tz_localize("UTC").tz_convert(labels.zone))
    return labels.times(times, name).ravel().tolist()


def scored_amounts(
    uncertainty: Uncertainty, record: Record, events: Events, pairs: list[TimePair], folds: Any, parts: list[Response]
) -> list[dict[TimePair, Amounts]]:
    """Forecast the sum of each of these responses for each pair of times, or without any the counts."""
    check_has_rate(model := uncertainty.model, "validate with of='intensity' or of='response'")
    clocks = [(events.clock_times(until), events.clock_times(horizon)) for until, horizon in pairs]
    followed = [FollowUp.of(model, events, *times) for times in clocks]
    for pair, (follow_up, at_risk) in zip(pairs, followed, strict=True):
        if not follow_up.reached.any():
            raise InputError(
                f"Of {counted(int(at_risk.sum()), 'subject')} at risk at {pair[0]}, none was followed until {pair[1]}. "
                "Choose other times, or give as events= a reading that goes on for longer."
            )
    spans = [np.column_stack(times)[at_risk] for times, (_, at_risk) in zip(clocks, followed, strict=True)]
    warn_of_reach(model, record, AtRisk.of(np.concatenate(spans)), [*model.processes, *parts])

    times, owner = events.points[events.random], events.owner[events.random]
    values = [_at_events(events, part) for part in parts]
    for part in (part for part, column in zip(parts, values, strict=True) if np.isnan(column).all()):
        raise InputError(f"These events have no {part.column(events.labels)!r} at any unscheduled event to score.")
    summands = [
        Summand(part, transform_to_undo(part, events.labels, True), float(np.mean(~np.isnan(column))))
        for part, column in zip(parts, values, strict=True)
    ]
    forecasts = in_folds(partial(_forecasts, record, pairs, summands), uncertainty, record, events, folds)
    found: list[dict[TimePair, Amounts]] = []
    for at, column in enumerate(values or [np.ones(len(times))]):
        found.append({})
        for pair, (until, horizon), (follow_up, at_risk), forecast in zip(
            pairs, clocks, followed, forecasts, strict=True
        ):
            past, by_horizon = (
                np.bincount(owner, np.nan_to_num(column) * (times <= limit[owner]), len(events))[at_risk]
                for limit in (until, horizon)
            )
            watched = events.at_risk.between(events.at_risk.entry, until).lengths[at_risk]
            overall = np.average(past, weights=follow_up.weight) / max(
                np.average(watched, weights=follow_up.weight), 1e-300
            )
            rates = np.divide(past, watched, out=np.full(len(past), overall), where=watched > 0)
            by_past_rate = rates * events.at_risk.between(until, horizon).lengths[at_risk]
            found[-1][pair] = Amounts(follow_up, by_horizon - past, by_past_rate, *forecast[at][:, at_risk])
    return found


def _at_events(events: Events, part: Response) -> np.ndarray:
    """Return a response at each unscheduled event, in the data's units. Repeated measurements count as their mean."""
    values = in_data_units(
        events.only(part.column(events.labels)).responses, transform_to_undo(part, events.labels, True)
    )
    return pd.Series(values).groupby(np.cumsum(events.visits)).mean().to_numpy()[events.random[events.visits]]


def _forecasts(
    record: Record, pairs: list[TimePair], summands: list[Summand], uncertainty: Uncertainty, events: Events
) -> np.ndarray:
    """Return the forecasts with their limits, (pairs, summands, 3, subjects), or NaN for those who were not at risk."""
    model, (start, end) = uncertainty.model, events.spans().T
    responses = {part.name: part for part in model.responses}  # which a fold has fitted again
    summands = [summand._replace(part=responses[summand.part.name]) for summand in summands]
    found = np.full((len(pairs), max(len(summands), 1), 3, len(events)), np.nan)
    for table, pair in zip(found, pairs, strict=True):
        until, horizon = map(events.clock_times, pair)
        if (at_risk := (start <= until) & (until < end)).any():
            history = known_at(model, events.select(events.subjects[at_risk]), pair[0])
            periods = events.at_risk.between(until, horizon)[at_risk]
            table[..., at_risk] = amounts(uncertainty, record, history, periods, summands, 0.95).swapaxes(1, 2)
    return found

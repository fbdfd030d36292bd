"""How well `survival` forecasts: the time-dependent AUC and the Brier score, with censoring allowed for by weights."""

from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from jointpp.data.events import Events
from jointpp.data.sampling import Sampling
from jointpp.data.survival import likely_times
from jointpp.errors import InputError, counted, some, warn
from jointpp.fitting.estimation.canonical import align
from jointpp.fitting.estimation.objective import Objective
from jointpp.fitting.estimation.refit import refit, report_failures, warm_start
from jointpp.fitting.estimation.selection import FOLD_TOLERANCE
from jointpp.inference.uncertainty import Uncertainty
from jointpp.parallel import run_all
from jointpp.questions.forecasts.survival import survival
from jointpp.questions.new_subjects import known_at

_RESAMPLES = 200  # of the subjects, which give the standard errors
_MEASURES = ("auc", "brier", "brier_kaplan_meier")

TimePairs = list[tuple[float, float]]  # of the end of the history and the horizon


class Forecasts(NamedTuple):
    """The subjects who were at risk when a history ended, with their forecasts and what became of them."""

    survival: np.ndarray  # the forecast chance of reaching the horizon
    end: np.ndarray  # of follow-up, or the horizon if that came first
    failed: np.ndarray  # whether a terminal event came by the horizon
    reached: np.ndarray  # whether the subject is known to have reached the horizon
    weight: np.ndarray  # by the sampling
    unit: np.ndarray  # the independent unit that the subject belongs to

    def weights(self, counts: np.ndarray) -> np.ndarray:
        """Return each subject's count over its chance of being uncensored until its end, or 0 if it was censored."""
        times, position = np.unique(self.end, return_inverse=True)
        known = self.failed | self.reached
        censored, leaving = (np.bincount(position, counts * own) for own in (~known, True))
        # An event comes just before any censoring at the same time.
        at_risk = counts.sum() - np.cumsum(leaving) + censored + np.bincount(position, counts * self.reached)
        uncensored = np.append(1, np.cumprod(1 - censored / np.maximum(at_risk, 1e-300)))[: len(times)]
        return counts * known / np.maximum(uncensored[position], 1e-300)

    def measures(self, counts: np.ndarray) -> tuple[float, float, float]:
        """Return the AUC, the Brier score and that of Kaplan and Meier's estimate, counting subjects so many times."""
        weights, rank = self.weights(counts) / counts.sum(), np.unique(self.survival, return_inverse=True)[1]
        cases, controls = (np.bincount(rank, weights * own) for own in (self.failed, self.reached))
        pairs = cases.sum() * controls.sum()
        auc = controls @ (np.cumsum(cases) - cases / 2) / pairs if pairs else np.nan
        return auc, weights @ (self.reached - self.survival) ** 2, weights @ (self.reached - controls.sum()) ** 2

    def calibration(self, groups: int) -> np.ndarray:
        """Return, for groups in order of risk, the mean forecast risk and Kaplan and Meier's with its 95% limits."""
        rows = []
        for members in np.array_split(np.argsort(-self.survival), groups):
            group = Forecasts(*(field[members] for field in self))
            weights = group.weights(group.weight) / group.weight.sum()
            risk, effective = min(weights @ group.failed, 1), weights.sum() ** 2 / max(weights @ weights, 1e-300)
            cases, others = risk * effective, (1 - risk) * effective
            lower, upper = scipy.stats.beta.ppf([0.025, 0.975], cases + 0.5, others + 0.5)  # Jeffreys's interval
            rows.append(
                (1 - np.average(group.survival, weights=group.weight), risk, min(lower, risk), max(upper, risk))
            )
        return np.transpose(rows)


def time_pairs(history_until: np.ndarray, horizon: np.ndarray) -> TimePairs:
    """Return every pair of an end of history and a later horizon."""
    if not (pairs := [pair for pair in product(history_until.tolist(), horizon.tolist()) if pair[0] < pair[1]]):
        raise InputError(
            f"horizon is the time to reach, so it must be later than history_until; got {some(horizon)} and "
            f"{some(history_until)}."
        )
    return list(dict.fromkeys(pairs))


def forecasts(
    uncertainty: Uncertainty, criterion: tuple[dict[str, float], bool], events: Events, pairs: TimePairs, folds: Any
) -> dict[tuple[float, float], Forecasts]:
    """Forecast for each pair of times, from the fit itself or from refits that leave each subject's fold out.

    The refits use the fit's own `criterion`, which is its smoothing and whether it had the weak prior.
    """
    model = uncertainty.model
    if not model.terminals or events.terminal is None:
        raise InputError("validate needs a fit, and events, that were read with terminal=.")
    _warn_of_intervals(events, pairs)
    if folds is None:
        chances = _chances(uncertainty, events, pairs)
    else:
        objective = Objective.of(model, events, *criterion)
        task = partial(_held_out, uncertainty, objective, warm_start(objective), events, pairs)
        held_out = objective.sampling.folds(folds, 0)
        results, chances = run_all(task, held_out, 1, "Folds"), np.empty((len(pairs), len(events)))
        report_failures(sum(not converged for converged, _ in results), len(results), "folds")
        for subjects, (_, own) in zip(held_out, results, strict=True):
            chances[:, np.sort(subjects)] = own
    end, found = likely_times(events.event_free_until, events.at_risk.exit), {}
    for (until, horizon), own in zip(pairs, chances, strict=True):
        failed, at_risk = model.ended(events) & (end <= horizon), ~np.isnan(own) & (end > until)
        found[until, horizon] = Forecasts(
            *(
                x[at_risk]
                for x in (own, end.clip(max=horizon), failed, ~failed & (end >= horizon), *Sampling.of(events))
            )
        )
        if not (found[until, horizon].failed.any() and found[until, horizon].reached.any()):
            raise InputError(
                f"Of {counted(int(at_risk.sum()), 'subject')} at risk at {until:g}, {failed[at_risk].sum()} had a "
                f"terminal event by {horizon:g} and {found[until, horizon].reached.sum()} were followed that long. "
                "Forecasts can be judged only with some of each. Choose other times."
            )
    return found


def _warn_of_intervals(events: Events, pairs: TimePairs) -> None:
    """Warn of events that are only known within an interval which holds one of these times."""
    times = np.unique(pairs)
    if (is_split := (events.event_free_until[:, None] < times) & (times < events.at_risk.exit[:, None])).any():
        warn(
            f"The terminal events of {counted(int(is_split.any(1).sum()), 'subject')} may have come before or after "
            f"{some(f'{time:g}' for time in times[is_split.any(0)])}. Each is scored at some time within its interval, "
            "which makes the forecasts look a little worse. If visits are on a schedule, choose times from that."
        )


def validation_table(found: dict[tuple[float, float], Forecasts]) -> pd.DataFrame:
    """Return each pair's measures, with standard errors from resampling the units while their forecasts stay."""
    rows = []
    for own in found.values():
        n, rng = len(own.end), np.random.default_rng(0)
        sampling = Sampling(own.weight, np.unique(own.unit, return_inverse=True)[1])
        resampled = [own.measures(own.weight * sampling.resampled(rng)) for _ in range(_RESAMPLES)]
        row: dict[str, float] = {}
        for name, value, se in zip(_MEASURES, own.measures(own.weight), np.nanstd(resampled, axis=0), strict=True):
            row |= {name: value, f"{name}_se": se}
        rows.append(row | {"at_risk": n, "terminal_events": int(own.failed.sum())})
    return pd.DataFrame(rows, pd.MultiIndex.from_tuples(list(found), names=["history_until", "horizon"]))


def _chances(uncertainty: Uncertainty, events: Events, pairs: TimePairs) -> np.ndarray:
    """Return each subject's forecast for each pair, (pairs, subjects), or NaN if it was not at risk."""
    (start, end), chances = events.spans().T, np.full((len(pairs), len(events)), np.nan)
    for until in dict.fromkeys(until for until, _ in pairs):
        rows = [at for at, pair in enumerate(pairs) if pair[0] == until]
        if (at_risk := (start <= until) & (until < end)).any():
            history = known_at(uncertainty.model, events.select(events.subjects[at_risk]), until)
            table = survival(uncertainty, history, np.array([pairs[at][1] for at in rows]), 0.95)
            chances[np.ix_(rows, at_risk)] = table.survival.to_numpy().reshape(-1, len(rows)).T
    return chances


def _held_out(
    uncertainty: Uncertainty, objective: Objective, warm: Any, events: Events, pairs: TimePairs, fold: Sequence[int]
) -> tuple[bool, np.ndarray]:
    refitted, maximum = refit(objective, 1.0 - np.isin(np.arange(len(events)), fold), warm, FOLD_TOLERANCE)
    align(refitted.model, uncertainty.model)  # so that the whole fit's covariance of the parameters can serve for it
    without = Uncertainty(refitted.model, uncertainty.root, uncertainty.freedom)
    return maximum.converged, _chances(without, events.select(events.subjects[fold]), pairs)

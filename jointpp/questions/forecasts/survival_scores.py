"""How well `survival` forecasts: the time-dependent AUC and the Brier score, with censoring allowed for by weights."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy

from jointpp.data.events import Events
from jointpp.errors import InputError, counted, some, warn
from jointpp.inference.uncertainty import Uncertainty
from jointpp.questions.forecasts.cox import cox_chances
from jointpp.questions.forecasts.scoring import FollowUp, TimePair, in_folds
from jointpp.questions.forecasts.survival import survival
from jointpp.questions.new_subjects import known_at
from jointpp.questions.record import Record

_EVENTS_A_GROUP, MOST_GROUPS = 8, 10  # in a calibration plot


class Chances(NamedTuple):
    """The forecast chances of reaching the horizon, beside what became of the subjects."""

    follow_up: FollowUp
    survival: np.ndarray
    by_cox: np.ndarray | None = None

    def measures(self, counts: np.ndarray) -> dict[str, float]:
        """Return the AUC, the Brier score and that of Kaplan and Meier's estimate, counting subjects so many times."""
        weights, reached = self.follow_up.weights(counts) / counts.sum(), self.follow_up.reached
        of_all = weights @ (reached - weights @ reached) ** 2
        scores = self._scores(self.survival, weights) | {"brier_kaplan_meier": of_all}
        for name, score in ({} if self.by_cox is None else self._scores(self.by_cox, weights)).items():
            scores |= {f"{name}_cox": score, f"{name}_difference": scores[name] - score}
        return scores

    def _scores(self, chances: np.ndarray, weights: np.ndarray) -> dict[str, float]:
        rank, reached = np.unique(chances, return_inverse=True)[1], self.follow_up.reached
        cases, controls = (np.bincount(rank, weights * which) for which in (self.follow_up.failed, reached))
        pairs = cases.sum() * controls.sum()
        auc = controls @ (np.cumsum(cases) - cases / 2) / pairs if pairs else np.nan
        return {"auc": auc, "brier": weights @ (reached - chances) ** 2}

    def totals(self) -> dict[str, float]:
        return {"terminal_events": int(self.follow_up.failed.sum())}

    def calibration(self) -> np.ndarray:
        """Return, for groups in order of risk, the mean forecast risk and Kaplan and Meier's with its 95% limits."""
        groups = int(np.clip(self.follow_up.failed.sum() // _EVENTS_A_GROUP, 2, MOST_GROUPS))
        rows = []
        for members in np.array_split(np.argsort(-self.survival), groups):
            group = self.follow_up.only(members)
            weights = group.weights(group.weight)
            risk, effective = _risk(group, group.weight), weights.sum() ** 2 / max(weights @ weights, 1e-300)
            if len(np.unique(group.unit)) < len(members) and (error := group.errors(partial(_risk, group))) > 0:
                effective = min(effective, risk * (1 - risk) / error**2)
            cases, others = risk * effective, (1 - risk) * effective
            lower, upper = scipy.stats.beta.ppf([0.025, 0.975], cases + 0.5, others + 0.5)  # Jeffreys's interval
            forecast = 1 - np.average(self.survival[members], weights=group.weight)
            rows.append((forecast, risk, min(lower, risk), max(upper, risk)))
        return np.transpose(rows)


def _risk(group: FollowUp, counts: np.ndarray) -> float:
    """Return Kaplan and Meier's estimate of the risk by the horizon."""
    return min(group.weights(counts) @ group.failed / counts.sum(), 1)


def scored_chances(
    uncertainty: Uncertainty, record: Record, events: Events, pairs: list[TimePair], folds: Any, for_cox: Events | None
) -> dict[TimePair, Chances]:
    """Forecast survival for each pair of times, and also by a Cox model if there are subjects to fit that to."""
    model, found = uncertainty.model, {}
    if not model.terminals or events.terminal is None:
        raise InputError("validate needs a fit, and events, that were read with terminal=, or else of='intensity'.")
    _warn_of_intervals(events, pairs)
    forecasts = in_folds(partial(_chances, pairs), uncertainty, record, events, folds)
    for (until, horizon), chances in zip(pairs, forecasts, strict=True):
        follow_up, at_risk = FollowUp.of(model, events, until, horizon)
        if not (follow_up.failed.any() and follow_up.reached.any()):
            raise InputError(
                f"Of {counted(int(at_risk.sum()), 'subject')} at risk at {until:g}, {follow_up.failed.sum()} had a "
                f"terminal event by {horizon:g} and {follow_up.reached.sum()} were followed that long. "
                "Forecasts can be judged only with some of each. Choose other times."
            )
        by_cox = None if for_cox is None else cox_chances(model, for_cox, events, (until, horizon), folds)[at_risk]
        found[until, horizon] = Chances(follow_up, chances[at_risk], by_cox)
    return found


def _warn_of_intervals(events: Events, pairs: list[TimePair]) -> None:
    """Warn of events that are only known within an interval which holds one of these times."""
    times: np.ndarray = np.unique(pairs)
    if (is_split := (events.event_free_until[:, None] < times) & (times < events.at_risk.exit[:, None])).any():
        warn(
            f"The terminal events of {counted(int(is_split.any(1).sum()), 'subject')} may have come before or after "
            f"{some(f'{time:g}' for time in times[is_split.any(0)])}. Each is scored at some time within its interval, "
            "which makes the forecasts look a little worse. If visits are on a schedule, choose times from that."
        )


def _chances(pairs: list[TimePair], uncertainty: Uncertainty, events: Events) -> np.ndarray:
    """Return each subject's forecast for each pair, (pairs, subjects), or NaN if it was not at risk."""
    (start, end), chances = events.spans().T, np.full((len(pairs), len(events)), np.nan)
    for until in dict.fromkeys(until for until, _ in pairs):
        rows = [at for at, pair in enumerate(pairs) if pair[0] == until]
        if (at_risk := (start <= until) & (until < end)).any():
            history = known_at(uncertainty.model, events.select(events.subjects[at_risk]), until)
            table = survival(uncertainty, history, np.array([pairs[at][1] for at in rows]), 0.95)
            chances[np.ix_(rows, at_risk)] = table.survival.to_numpy().reshape(-1, len(rows)).T
    return chances

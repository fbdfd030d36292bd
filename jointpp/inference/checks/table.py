"""All the checks that apply to a fit."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from jointpp.data.events import Events
from jointpp.engine.rows import skewed
from jointpp.fitting.estimation.objective import Objective
from jointpp.fitting.specification.calls import arguments_as_code
from jointpp.inference.checks import dispersion, normality, timing
from jointpp.inference.checks.approximation import approximation
from jointpp.inference.checks.departure import LEVEL, Completed, Departure
from jointpp.inference.checks.remedies import remedy_arguments
from jointpp.inference.doubts import Doubt, Result, among_results, do_not_report
from jointpp.model.joint import JointModel

# Larger data are sampled. With this many, any departure that is large enough to matter is plain.
_SUBJECTS, _EVENTS = 4000, 100_000
# What each check puts in doubt, unless the departure that it found says otherwise.
SPOILS = {
    **dict.fromkeys(("gaps", "rate", "clustering", "counts"), (Result.ASSOCIATION, Result.RATE)),
    "last": (Result.ASSOCIATION, Result.MEANS, Result.RATE),
    "follow_up": (Result.MEANS, Result.EFFECTS),
    "scores": (Result.ASSOCIATION, Result.BETWEEN_RESPONSES, Result.VARIANCES),
    "residuals": (Result.VARIANCES, Result.LIMITS),
    "approximation": (Result.VARIANCES, Result.EFFECTS, Result.HAZARDS),
}
_TOO_SMALL = "Nothing. The departure is real, but too small to be worth acting on."


class Verdict(NamedTuple):
    """What one check says of a fit. One that failed has advice, the results that it spoils, and perhaps a remedy."""

    statistic: float
    p_value: float
    passed: bool
    advice: str = ""
    shared_advice: str = ""  # the same without any subject's id
    spoils: tuple[Result, ...] = ()
    remedy: dict[str, Any] | None = None  # arguments for `Fit.refit`

    @classmethod
    def of(cls, check: str, found: Departure, model: JointModel) -> "Verdict":
        """Return the verdict on a departure that the check with this name found."""
        if not found.failed:
            return cls(float(found.statistic), float(found.p_value), True)
        usable = ((remedy for remedy in choice if remedy_arguments(model, [remedy])) for choice in found.choices())
        remedy = remedy_arguments(model, filter(None, (next(remedies, None) for remedies in usable)))
        advice, spoils = found.named_advice or found.advice, among_results(found.spoils or SPOILS[check], model)
        return cls(float(found.statistic), float(found.p_value), False, advice, found.advice, spoils, remedy)


@torch.no_grad()
def run_checks(objective: Objective, events: Events) -> dict[str, Departure]:
    """Return what each check that applies to this model finds."""
    # A stream of its own: that of a small seed may be the very one that a user's data were simulated from.
    model, batches, rng = objective.model, objective.batches, np.random.default_rng(list(b"checks"))
    if (size := min(_SUBJECTS, max(len(events) * _EVENTS // len(events.owner), 100))) < len(events):
        events = events.select(rng.choice(events.subjects, size, replace=False))
        batches = model.batches(events)
    data = Completed.of(model, events, batches, rng)
    in_time, random = events.domain.dimension == 1, model.intensity is not None
    departures = {
        "gaps": timing.gaps(data, rng) if in_time and random else None,
        "last": timing.last(data) if in_time and random else None,
        "follow_up": timing.follow_up(data) if in_time else None,
        "rate": timing.rate(data) if in_time and random else None,
        "clustering": dispersion.clustering(data) if random and not in_time else None,
        "counts": dispersion.counts(data) if random and len(events) > 1 else None,
        "scores": normality.scores(data),
        "residuals": normality.residuals(data, rng),
        "approximation": approximation(model, events, skewed(batches, model.slots()), rng),
    }
    return {name: found for name, found in departures.items() if found is not None}


def check_table(verdicts: Mapping[str, Verdict]) -> pd.DataFrame:
    """Return the table of `Fit.checks`."""
    rows = []
    for statistic, p_value, passed, advice, _, spoils, remedy in verdicts.values():
        affects = do_not_report(spoils) if not passed else _TOO_SMALL if p_value < LEVEL else ""
        rows.append([statistic, p_value, passed, advice, affects, remedy])
    columns = {"statistic": float, "p_value": float, "passed": bool, "advice": str, "affects": str, "remedy": object}
    return pd.DataFrame(rows, pd.Index(list(verdicts), name="check"), list(columns)).astype(columns)


def failed_checks(verdicts: Mapping[str, Verdict]) -> list[Doubt]:
    """Return a doubt for each failed check. Checks that have one remedy share one doubt."""
    groups = defaultdict[str, list[str]](list)
    for name, verdict in verdicts.items():
        if not verdict.passed:
            groups[arguments_as_code(verdict.remedy) if verdict.remedy else name].append(name)
    doubts = []
    for names in groups.values():
        problem = f"The {' and '.join(names)} {'checks' if len(names) > 1 else 'check'} failed."
        results = tuple(dict.fromkeys(result for name in names for result in verdicts[name].spoils))
        doubts.append(Doubt("check", problem, verdicts[names[0]].advice, results, tuple(names)))
    return doubts

"""All the checks that apply to a fit."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from jointpp.data.events import Events
from jointpp.engine.rows import skewed
from jointpp.fitting.estimation.objective import Objective
from jointpp.inference.checks import dispersion, normality, timing
from jointpp.inference.checks.approximation import approximation
from jointpp.inference.checks.consequences import SPOILS, TOO_SMALL, among_results, in_words
from jointpp.inference.checks.finding import LEVEL, Completed, Finding
from jointpp.inference.checks.remedies import remedy_arguments
from jointpp.model.joint import JointModel

# Larger data are sampled. With this many, any departure that is large enough to matter is plain.
_SUBJECTS, _EVENTS = 4000, 100_000
COLUMNS = ["statistic", "p_value", "passed", "advice", "affects", "remedy"]


@torch.no_grad()
def run_checks(objective: Objective, events: Events) -> dict[str, Finding]:
    """Return what each check that applies to this model finds."""
    # A stream of its own: that of a small seed may be the very one that a user's data were simulated from.
    model, batches, rng = objective.model, objective.batches, np.random.default_rng(list(b"checks"))
    if (size := min(_SUBJECTS, max(len(events) * _EVENTS // len(events.owner), 100))) < len(events):
        events = events.select(rng.choice(events.subjects, size, replace=False))
        batches = model.batches(events)
    data = Completed.of(model, events, batches, rng)
    in_time, random = events.domain.dimension == 1, model.intensity is not None
    findings = {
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
    return {name: found for name, found in findings.items() if found is not None}


def check_table(model: JointModel, findings: Mapping[str, Finding]) -> pd.DataFrame:
    """Return the findings as the table of `Fit.checks`."""
    rows = {}
    for name, found in findings.items():
        rows[name] = [
            float(found.statistic),
            float(found.p_value),
            not found.failed,
            found.advice if found.failed else "",
        ]
        if found.failed:
            firsts = (next((one for one in own if remedy_arguments(model, [one])), None) for own in found.choices())
            spoiled = among_results(found.spoils or SPOILS[name], model)
            rows[name] += [in_words(spoiled), remedy_arguments(model, filter(None, firsts))]
    return as_table(rows)


def as_table(rows: Mapping[str, Sequence[Any]]) -> pd.DataFrame:
    """Return a table of checks. A row that ends at its advice has the check's usual consequences."""

    def completed(name: str, row: Sequence[Any]) -> list[Any]:
        usual = in_words(SPOILS[name]) if not row[2] else TOO_SMALL if row[1] < LEVEL else ""
        return [*row, usual, None][: len(COLUMNS)]

    table = pd.DataFrame([completed(*row) for row in rows.items()], pd.Index(list(rows), name="check"), COLUMNS)
    return table.astype({"statistic": float, "p_value": float, "passed": bool, "remedy": object})

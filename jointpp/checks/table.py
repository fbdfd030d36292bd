"""All the checks that apply to a fit."""

import numpy as np
import pandas as pd
import torch

from jointpp.checks import dispersion, normality, timing
from jointpp.checks.approximation import approximation
from jointpp.checks.finding import Completed
from jointpp.data.events import Events
from jointpp.engine.rows import skewed
from jointpp.estimation.objective import Objective

# Larger data are sampled. With this many, any departure that is large enough to matter is plain.
_SUBJECTS, _EVENTS = 4000, 100_000
COLUMNS = ["statistic", "p_value", "passed", "advice"]


@torch.no_grad()
def run_checks(objective: Objective, events: Events) -> pd.DataFrame:
    # A stream of its own: that of a small seed may be the very one that a user's data were simulated from.
    model, batches, rng = objective.model, objective.batches, np.random.default_rng(list(b"checks"))
    if (size := min(_SUBJECTS, max(len(events) * _EVENTS // len(events.owner), 100))) < len(events):
        events = events.select(rng.choice(events.subjects, size, replace=False))
        batches = model.batches(events)
    data = Completed.of(model, events, model.posterior(batches), rng)
    in_time, random = events.domain.dimension == 1, model.intensity is not None
    findings = {
        "gaps": timing.gaps(data, rng) if in_time and random else None,
        "last": timing.last(data) if in_time and random else None,
        "follow_up": timing.follow_up(data) if in_time else None,
        "rate": timing.rate(data) if in_time and random else None,
        "clustering": dispersion.clustering(data) if random and not in_time else None,
        "counts": dispersion.counts(data) if random else None,
        "scores": normality.scores(data),
        "residuals": normality.residuals(data, rng),
        "approximation": approximation(model, events, skewed(batches, model.slots()), rng),
    }
    rows = {
        name: [float(found.statistic), float(found.p_value), not found.failed, found.advice if found.failed else ""]
        for name, found in findings.items()
        if found is not None
    }
    return as_table(rows)


def as_table(rows: dict[str, list[object]]) -> pd.DataFrame:
    return pd.DataFrame(rows.values(), pd.Index(list(rows), name="check"), COLUMNS).astype({"passed": bool})

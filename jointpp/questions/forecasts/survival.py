"""Each subject's chance of reaching a time without a terminal event, given its history."""

import numpy as np
import pandas as pd
import torch

from jointpp.data.events import Events
from jointpp.errors import InputError, check_fraction
from jointpp.inference.outcomes import cell_edges, incidences
from jointpp.inference.uncertainty import Uncertainty
from jointpp.limits import check_memory
from jointpp.questions.forecasts.futures import futures

_POINTS = 512  # forecast at once


@torch.no_grad()
def survival(uncertainty: Uncertainty, events: Events, points: np.ndarray, level: float) -> pd.DataFrame:
    """Return a row for each subject and point, given that the subject reached the end of its history."""
    model, tail = uncertainty.model, (1 - check_fraction("level", level)) / 2
    if not model.terminals:
        raise InputError("survival needs a fit to events that were read with terminal=.")
    names = ["survival", "survival_lower", "survival_upper", *(part.names.of("incidence") for part in model.terminals)]
    request = f"The survival of {len(events):,} subjects at {len(points):,} points"
    check_memory(request, 4.0 * (len(names) + 2) * len(events) * len(points), "Select fewer.")

    table, ended = np.empty((len(names), len(events), len(points))), model.ended(events)
    living = np.flatnonzero(~ended)
    for first in range(0, len(points) if len(living) else 0, _POINTS):
        times = points[first : first + _POINTS]
        edges = cell_edges(model, times)
        edges = np.append(min(events.spans()[:, 1].min(), edges[0]), edges)
        for group in futures(uncertainty, events.select(events.subjects[living]), len(edges) * len(model.terminals)):
            ahead = edges[min(np.searchsorted(edges, group.known_until.min(), side="right"), len(edges) - 1) - 1 :]
            by_cause = incidences(group.hazards(ahead))[..., np.searchsorted(ahead, times)].cpu().numpy()
            alive = (1 - by_cause.sum(0)).clip(0, 1)
            rows = [alive.mean(1), *np.quantile(alive, [tail, 1 - tail], axis=1), *by_cause.mean(2)]
            table[:, living[group.subjects], first : first + _POINTS] = rows

    happened: np.ndarray = np.array(
        [part.ended(events)[:, None] & (points >= events.spans()[:, 1:]) for part in model.terminals]
    )
    table[:3, ended], table[3:, ended] = happened[:, ended].sum(0) == 0, happened[:, ended]
    table[:, (events.event_free_until[:, None] < points) & (points < events.spans()[:, 1:])] = np.nan  # not recorded
    keys = {"subject": events.subjects.repeat(len(points)), "point": np.tile(points, len(events))}
    return pd.DataFrame(keys | {name: values.ravel() for name, values in zip(names, table, strict=True)})

"""What the fitted subjects' follow-up would look like if the model were true, for comparing with the data."""

from typing import NamedTuple

import numpy as np
import torch

from jointpp.data.events import Events
from jointpp.model.joint import JointModel
from jointpp.model.simulation.draw import draw_subjects, follow_subjects, is_sequential

REPLICATES = 19  # so that the data are the most extreme of all at any one place with a chance of one in ten


class Replicates(NamedTuple):
    """Simulated follow-up. Each field has a row for each simulation and a column for each subject."""

    counts: np.ndarray  # of unscheduled events
    ends: np.ndarray = np.empty(0)  # of follow-up, if it can end early
    ended: np.ndarray = np.empty(0)  # whether that end was a terminal event
    last_seen: np.ndarray = np.empty(0)  # when the subject was last known to be free of it


@torch.no_grad()
def replicates(model: JointModel, events: Events, seed: int) -> Replicates:
    """Simulate the follow-up of these subjects, with their windows and covariates, several times."""
    rng = np.random.default_rng(seed)
    if not is_sequential(model, events):
        return Replicates(np.stack([rng.poisson(draw_subjects(model, events, rng)[2]) for _ in range(REPLICATES)]))
    rows = []
    for _ in range(REPLICATES):
        (visits, ends, causes, last_seen), _ = follow_subjects(model, events, draw_subjects(model, events, rng)[1], rng)
        rows.append((np.bincount(visits.path[~visits.scheduled], minlength=len(events)), ends, causes >= 0, last_seen))
    return Replicates(*map(np.stack, zip(*rows, strict=True)))

"""A smaller problem on which to compare starts and settle the smoothing: fewer subjects, or the smoothest functions."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from jointpp.data.events import Events
from jointpp.data.sampling import Sampling
from jointpp.model.basis import Basis
from jointpp.model.joint import JointModel

# The more a subject costs, the fewer the pilot takes.
_SUBJECTS, _SUBJECTS_IN_A_LARGE_BASIS, _SUBJECTS_WITH_MANY_SCORES = 1200, 600, 300
_MANY_SCORES = 12
_OBSERVED = 200  # subjects that each part should have in the sample
_WORTH = 2.5  # how many times smaller a sample must be
_UNUSUAL = 10  # subjects at each covariate's furthest values, so that no rare category is missed
LARGE_BASIS, _FUNCTIONS = 80, 45


def pilot_subjects(model: JointModel, events: Events) -> Events:
    """Return a fixed random sample of the subjects, or all of them if they are few.

    Those with a rare outcome have a higher chance, and weigh less in proportion.
    """
    size = _SUBJECTS_IN_A_LARGE_BASIS if model.basis.size > LARGE_BASIS else _SUBJECTS
    if len(model.score_names) >= _MANY_SCORES:
        size = _SUBJECTS_WITH_MANY_SCORES
    if len(events) < _WORTH * size:
        return events
    places = np.full(len(events), float(size))  # a subject is taken if it is among so many first in a random order
    for owners in (np.unique(part.observed(events).owner) for part in model.parts):
        places[owners] = np.maximum(places[owners], min(_OBSERVED / len(owners), 1) * len(events))
    order = np.random.default_rng(0).permutation(len(events))
    design = events.design(model.layout.regressors.covariates)[order]
    unusual = np.argsort(-np.abs(design - design.mean(0)), axis=0, kind="stable")[:_UNUSUAL]
    taken = order[np.union1d(np.flatnonzero(np.arange(len(events)) < places[order]), unusual)]
    weights = pd.Series(Sampling.of(events).weights * size / places, events.subjects)
    return replace(events, sampling_weights=weights).select(events.subjects[taken])


def pilot_basis(basis: Basis, components: int) -> Basis:
    """Return the smoothest functions of a large basis, or else the basis itself."""
    return basis.smoothest(_FUNCTIONS) if basis.size > LARGE_BASIS and components < _FUNCTIONS else basis


@torch.no_grad()
def carry_over(pilot: JointModel, model: JointModel) -> None:
    """Give a model the pilot's values. The basis functions that the pilot lacked start at zero."""
    for small, large in zip(pilot.values().values(), model.declared().values(), strict=True):
        value = torch.zeros_like(large.value())
        value[tuple(map(slice, small.shape))] = small
        large.assign(value)

"""A smaller problem on which to compare starts and settle the smoothing: fewer subjects, or the smoothest functions."""

import numpy as np
import torch
from torch.nn.functional import pad

from jointpp.basis import Basis
from jointpp.data.events import Events
from jointpp.model.joint import JointModel
from jointpp.model.unknowns import Orthonormal

_SUBJECTS, _SUBJECTS_IN_A_LARGE_BASIS = 1200, 600
_OBSERVATIONS = 200  # that each part should have in the sample
_WORTH = 2.5  # how many times smaller a sample must be
_UNUSUAL = 10  # subjects at each covariate's furthest values, so that no rare category is missed
LARGE_BASIS, _FUNCTIONS = 80, 45


def pilot_subjects(model: JointModel, events: Events) -> Events:
    """A fixed random sample, or all the events if they are few."""
    size = _SUBJECTS_IN_A_LARGE_BASIS if model.basis.size > LARGE_BASIS else _SUBJECTS
    if len(events) < _WORTH * size:
        return events
    rarest = min(len(np.unique(part.observations(events)[0])) for part in model.parts)
    if len(events) < _WORTH * (size := max(size, _OBSERVATIONS * len(events) // rarest)):
        return events
    order = np.random.default_rng(0).permutation(len(events))
    design = events.design(model.intensity.covariates)[order]
    unusual = np.argsort(-np.abs(design - design.mean(0)), axis=0, kind="stable")[:_UNUSUAL]
    return events.select(events.subjects[order[np.union1d(np.arange(size), unusual)]])


def pilot_basis(basis: Basis, components: int) -> Basis:
    return basis.smoothest(_FUNCTIONS) if basis.size > LARGE_BASIS and components < _FUNCTIONS else basis


@torch.no_grad()
def carry_over(pilot: JointModel, model: JointModel) -> None:
    """Give a model the pilot's curves. The functions that the pilot lacked start at zero."""
    for small, large in zip(pilot.unknowns(), model.unknowns(), strict=True):
        value = small.value()
        if isinstance(large, Orthonormal):
            large.frame.move_to(pad(value, (0, 0, 0, large.frame.size - len(value))))
        else:
            missing = large.parameter.numel() - value.numel()
            large.parameter.copy_(pad(value, (0, missing)) if missing else value)
    model.intensity.refinement.copy_(pilot.intensity.refinement)

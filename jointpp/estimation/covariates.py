"""Preparing a model's covariates: their centres, which effects are curves, and which the data can estimate."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy import linalg

from jointpp.data.covariates import check_estimable, coding_of, column_names
from jointpp.data.events import Events
from jointpp.errors import InputError, check_choice, some
from jointpp.model.joint import JointModel
from jointpp.model.part import Part
from jointpp.model.varying import Varying, unrecorded

_LEAST_FOR_A_CURVE = 10  # subjects in a group


def prepare_covariates(model: JointModel, events: Events, curved: Sequence[str]) -> None:
    """For started parts."""
    check_estimable(events.covariates)
    _centre(model, events)
    if curved:
        _add_curves(model, events, curved)
    if events.varying is not None:
        _add_varying(model, events)


def _centre(model: JointModel, events: Events) -> None:
    """Find the effects that are estimable, and centre the covariates at their average.

    A category from which some part has no data is left out of that average, or its mean would not be known there.
    """
    design, usual = events.design(model.intensity.covariates), np.ones(len(events), dtype=bool)
    standard = np.column_stack([usual, (design - design.mean(0)) / design.std(0)])
    for part in model.parts if design.size else []:
        owner = part.observations(events)[0]
        for rows in part.informing(events):
            informing = np.bincount(owner[rows], minlength=len(events)) > 0
            unknown = _undetermined(standard[informing])
            part.estimable &= torch.as_tensor(~unknown[1:])
            if unknown.any() and (usual & informing).any():
                usual &= informing
    centre = design[usual].mean(0)
    for part in model.parts:
        part.covariate_centre.copy_(model.basis.tensor(centre))
        part.covariate_spread.copy_(model.basis.tensor(design - centre).square().mean(0).sqrt())


def _add_curves(model: JointModel, events: Events, curved: Sequence[str]) -> None:
    coding = {covariate.name: covariate for covariate in events.coding}
    for name in curved:
        if events.varying is not None and name in events.varying:
            raise InputError(f"effect_curves needs covariates that are constant within a subject, and {name!r} varies.")
        if not coding:
            raise InputError(f"effect_curves names {name!r}, but the events have no covariates. Read them with it.")
        check_choice("effect_curves", name, coding)
    columns = [column for name in coding if name in curved for column in coding[name].columns]
    for part in (model.intensity, *model.responses):
        informing = np.unique(part.observations(events)[0])
        for name in curved:
            sizes = events.covariates[name].iloc[informing].value_counts()
            smallest = sizes.sum() - sizes.max() if coding[name].levels is None else sizes.min()
            if smallest < _LEAST_FOR_A_CURVE:
                raise InputError(
                    f"effect_curves needs {_LEAST_FOR_A_CURVE} subjects with data in each group, but for the "
                    f"{part.name} one of {name!r} has {smallest}. Merge it with another, or leave that effect constant."
                )
        gram = part.gram(events)
        part.add_effect_curves(columns, gram[0] / gram[0, 0] / model.measure**0.5)


def _add_varying(model: JointModel, events: Events) -> None:
    assert events.varying is not None
    if constant := [name for name, column in events.varying.items() if column.nunique() < 2]:
        raise InputError(f"The varying covariate {some(map(repr, constant))} has under two values. Leave it out.")
    coding = coding_of(events.varying)
    recorded = events.states(coding)
    centre, spread = np.nanmean(recorded, axis=0), np.nanstd(recorded, axis=0)
    if not spread.all():
        raise InputError(f"No visit has {some(np.array(column_names(coding))[spread == 0])}. Remove that category.")
    for part in model.parts:
        part.varying = Varying(coding, centre.tolist(), spread.tolist(), [True] * len(coding), [True] * len(centre))
        known, estimable = _known_levels(part, events), _estimable(part, events)
        part.vary(Varying(coding, centre.tolist(), spread.tolist(), known, estimable).to(part.mean.device))


def _known_levels(part: Part, events: Events) -> list[bool]:
    """A level is estimated if its state occurs, and is not just the same as one that has a level already."""
    assert part.varying is not None
    states, others = part.exposed_states(events)
    columns = np.column_stack([np.ones(len(states)), others, unrecorded(states, part.varying.coding)])
    ranks = [np.linalg.matrix_rank(columns[:, :end].T @ columns[:, :end]) for end in range(1, columns.shape[1] + 1)]
    return (np.diff(ranks) > 0)[others.shape[1] :].tolist()


def _estimable(part: Part, events: Events) -> list[bool]:
    """Also marks the constant covariates that the varying ones only repeat."""
    assert part.varying is not None
    (owner, times), varying, count = part.observations(events), part.varying, len(part.effects)
    scales = np.append(varying.spread, np.ones(len(varying.coding)))
    own = varying.design(part.states(events)) / scales
    constant = events.design(part.covariates) - part.covariate_centre.cpu().numpy()
    constant = (constant / part.covariate_spread.cpu().numpy())[owner]
    columns = np.column_stack([np.ones(len(owner)), (times - times.mean()) / events.domain.measure, constant, own])
    unknown = np.any([_undetermined(columns[rows]) for rows in part.informing(events)], axis=0)
    of_varying = unknown[2 + count :][: len(varying.names)]
    if unknown[1] and of_varying.any() and np.ptp(times):
        raise InputError(
            f"The varying covariate {some(np.array(varying.names)[of_varying])} only repeats time and the other "
            "covariates, so its effect cannot be told from the mean curve. Leave one of them out."
        )
    part.estimable &= torch.as_tensor(~unknown[2 : 2 + count])
    return (~of_varying).tolist()


def _undetermined(columns: np.ndarray) -> np.ndarray:
    """Which columns' coefficients these rows leave open."""
    return np.linalg.norm(linalg.null_space(columns.T @ columns, rcond=1e-12), axis=1) > 1e-6

"""The terms for covariates: their centres, which effects are curves, and which effects the data can estimate."""

from collections.abc import Mapping, Sequence

import numpy as np

from jointpp.data.covariates import Covariate, check_estimable, coding_of, column_names
from jointpp.data.events import Events
from jointpp.errors import InputError, check_choice, some
from jointpp.model.part import Part
from jointpp.model.support import gram
from jointpp.specification.estimable import distinct_states, informing, undetermined
from jointpp.specification.settings import Settings
from jointpp.terms.columns import CovariateColumns, NotYetKnown, Product
from jointpp.terms.curves import EffectCurve
from jointpp.terms.design import Design, by_covariate
from jointpp.terms.linear import Levels, Linear
from jointpp.terms.term import Term

_LEAST_FOR_A_CURVE = 10  # subjects in a group


def add_effects(
    parts: list[Part], with_curves: list[Part], events: Events, settings: Settings, memory: Mapping[Part, list[Term]]
) -> None:
    """Give every part the effects of every covariate, and then any terms of `memory`."""
    table = events.covariates.drop(columns=list({name for part in parts for name in part.reads}))
    check_estimable(table)
    coding = coding_of(table)
    coded = events.design(coding)
    determined, centre = _determined_and_centre(parts, events, coded)
    spreads = np.sqrt(np.mean((coded - centre) ** 2, axis=0))
    for part in parts:
        effects = Linear.of_covariates(coding, centre.tolist(), spreads.tolist())
        effects.determined = determined[part].tolist()
        part.terms.extend([effects] if coding else [])
        if settings.effect_curves and part in with_curves:
            part.terms.extend(_curves(part, events, coding, effects, settings.effect_curves))
        if events.varying is not None:
            remembered = [state for term in memory.get(part, []) for state in getattr(term, "states", ())]
            part.terms.extend(_varying(part, events, effects, (coded - centre) / spreads, remembered))
        part.terms.extend(memory.get(part, []))


def _groups(coding: Sequence[Covariate]) -> list[str]:
    return [own.name for own in coding for _ in own.columns]


def _determined_and_centre(
    parts: list[Part], events: Events, coded: np.ndarray
) -> tuple[dict[Part, np.ndarray], np.ndarray]:
    """Return which of the subjects' columns have estimable effects on each part, and the columns' averages.

    A category from which some part has no data is left out of the averages, or its mean would not be known there.
    """
    usual = np.ones(len(events), dtype=bool)
    standard = np.column_stack([usual, (coded - coded.mean(0)) / coded.std(0)])
    determined = {part: np.ones(coded.shape[1], dtype=bool) for part in parts}
    for part in parts if coded.size else []:
        data = part.observed(events)
        for rows in informing(part.family, data):
            subjects = np.bincount(data.owner[rows], minlength=len(events)) > 0
            unknown = undetermined(standard[subjects])
            determined[part] &= ~unknown[1:]
            if unknown.any() and (usual & subjects).any():
                usual &= subjects
    return determined, coded[usual].mean(0)


def _curves(
    part: Part, events: Events, coding: Sequence[Covariate], effects: Linear, curved: Sequence[str]
) -> list[Term]:
    data = part.observed(events)
    for name in curved:
        if events.varying is not None and name in events.varying:
            raise InputError(f"effect_curves needs covariates that are constant within a subject, and {name!r} varies.")
        if not coding:
            raise InputError(f"effect_curves names {name!r}, but the events have no covariates. Read them with it.")
        check_choice("effect_curves", name, [own.name for own in coding])
        column = events.covariates[name]
        sizes = column.iloc[np.unique(data.owner)].value_counts()
        smallest = sizes.min() if column.dtype == "category" else sizes.sum() - sizes.max()
        if smallest < _LEAST_FOR_A_CURVE:
            raise InputError(
                f"effect_curves needs {_LEAST_FOR_A_CURVE} subjects with data in each group, but for the "
                f"{part.name} one of {name!r} has {smallest}. Merge it with another, or leave that effect constant."
            )
    products = gram(part.basis, data.points)
    data_mean = (products[0] / products[0, 0] / part.basis.domain.measure**0.5).tolist()
    labels = [label for covariate in coding if covariate.name in curved for label in covariate.columns]
    return [EffectCurve.of(effects, label, part.basis, data_mean) for label in labels]


def _varying(part: Part, events: Events, constant: Linear, standard: np.ndarray, remembered: list) -> list[Term]:
    assert events.varying is not None
    if single := [name for name, column in events.varying.items() if column.nunique() < 2]:
        raise InputError(f"The varying covariate {some(map(repr, single))} has under two values. Leave it out.")
    coding = coding_of(events.varying)
    recorded, names = events.states(coding), np.array(column_names(coding))
    centre, spreads = np.nanmean(recorded, axis=0), np.nanstd(recorded, axis=0)
    if not spreads.all():
        raise InputError(f"No visit has {some(names[spreads == 0])}. Remove that category.")
    centres = [tuple(own[0].tolist()) for own in by_covariate(centre[None], coding).values()]
    plain = [CovariateColumns(own, average) for own, average in zip(coding, centres, strict=True)]
    columns, states = [Product((own,), own.average or ()) for own in plain], [NotYetKnown(own) for own in plain]
    design = Design(part.basis, [*columns, *states, *remembered], coding)
    occur = distinct_states([*remembered, *states], part.exposed_sites(events, design))[len(remembered) :]

    data, count = part.observed(events), standard.shape[1]
    own = design.at(part.sites(events, data, design), [*columns, *states]).numpy()
    own /= np.append(spreads, np.ones(len(coding)))
    times = (data.points - data.points.mean()) / events.domain.measure
    matrix = np.column_stack([np.ones(len(own)), times, standard[data.owner], own])
    unknown = np.any([undetermined(matrix[rows]) for rows in informing(part.family, data)], axis=0)
    of_varying = unknown[2 + count :][: len(names)]
    if unknown[1] and of_varying.any() and np.ptp(times):
        raise InputError(
            f"The varying covariate {some(names[of_varying])} only repeats time and the other "
            "covariates, so its effect cannot be told from the mean curve. Leave one of them out."
        )
    constant.determined = (np.array(constant.determined, dtype=bool) & ~unknown[2 : 2 + count]).tolist()
    effects = Linear("varying", (), columns, names.tolist(), _groups(coding), spreads, ~of_varying, few_subjects=True)
    return [effects, Levels("unrecorded", states, occur)]

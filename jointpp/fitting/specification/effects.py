"""From each part's formula to its terms, with their columns centred and scaled to suit the data."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jointpp.data.covariates import check_estimable
from jointpp.data.events import Events
from jointpp.data.sampling import Sampling
from jointpp.errors import InputError, some
from jointpp.fitting.specification.coding import (
    Coded,
    coded_terms,
    has_smooth_mean,
    is_effect_curve,
    uncorrelated_contrasts,
)
from jointpp.fitting.specification.estimable import Estimability, Sides, distinct_states, usual_subjects
from jointpp.fitting.specification.flares import coded_flares, flare_terms
from jointpp.fitting.specification.formulas import default_formula, only_groupings, stated_formulas, with_effect_curves
from jointpp.fitting.specification.groups import random_intercepts
from jointpp.fitting.specification.settings import Settings
from jointpp.fitting.specification.variables import Variables, known_average
from jointpp.model.parts.part import Part
from jointpp.model.parts.support import gram
from jointpp.model.terms.columns import (
    Columns,
    CovariateColumns,
    NotYetKnown,
    Product,
    Source,
    products,
    varying_columns,
)
from jointpp.model.terms.curves import EffectCurve, Mean
from jointpp.model.terms.design import Design
from jointpp.model.terms.effects import Effect
from jointpp.model.terms.flares import UNPLANNED
from jointpp.model.terms.linear import Levels, Linear, Offset
from jointpp.model.terms.smooth import Smooth
from jointpp.model.terms.term import Term

_LEAST_FOR_A_CURVE = 10  # subjects in a group


def add_effects(parts: list[Part], events: Events, settings: Settings, memory: Mapping[Part, list[Term]]) -> None:
    """Give every part that has been started the terms of its formula, and then any terms of `memory`."""
    variables = Variables(events, {name for part in parts for name in (*part.reads, *part.family.reads)})
    stated = stated_formulas(settings.formula, parts, variables)
    for name in (groupings := only_groupings(stated.values())):
        variables.allow_new_levels(name)
    if len(stated) < len(parts):
        check_estimable(events.covariates[[name for name, _ in variables.coding if name not in groupings]])
    formulas, coded = {}, {}
    for part in parts:
        formula = stated[part] if part in stated else default_formula(part, variables, groupings)
        formulas[part] = with_effect_curves(
            formula, settings.effect_curves if part.names.score_symbol else (), variables
        )
        _choose_mean(part, has_smooth_mean(formulas[part], variables, part.mean.smooth))
        coded[part] = coded_terms(formulas[part], variables, part)
        _check_varying(coded[part], events)

    usual = usual_subjects(coded, variables)
    for part in parts:
        sides = [(_centred(term.subject, variables, usual), _centred(term.point, variables)) for term in coded[part]]
        states = _unrecorded(coded[part])
        curves = [term.by for term in formulas[part].terms if is_effect_curve(term, variables)]
        assumed = [settings.assumed.term(variables)] if settings.assumed and settings.assumed.part == part.name else []
        flares = coded_flares(part, variables, False if assumed else settings.flares)
        shifts = [(_centred(term.subject, variables, usual), (UNPLANNED,)) for term in flares]
        known = Estimability.of(
            part, coded[part] + flares, [*sides, *shifts], states, variables, curves, part in stated
        )
        effects, others = _terms(coded[part], sides, known, variables)
        part.terms.extend([effects] if effects.effects else [])
        part.terms.extend(curve for name in curves for curve in _curves(part, variables, effects, str(name)))
        part.terms.extend([*others, *assumed, *flare_terms(part, flares, shifts, known[len(sides) :])])
        part.terms.extend(
            random_intercepts(term, part, variables) for term in formulas[part].terms if term.kind == "random"
        )
        if states:
            remembered = [state for term in memory.get(part, []) for state in getattr(term, "states", ())]
            sites = part.exposed_sites(events, Design(part.basis, [*states, *remembered], variables.varying))
            occur = distinct_states([*remembered, *states], sites)[len(remembered) :]
            part.terms.append(Levels("unrecorded", states, occur))
        part.terms.extend(memory.get(part, []))


def _choose_mean(part: Part, smooth: bool) -> None:
    if smooth != part.mean.smooth:
        mean = Mean(part.basis, smooth, part.mean.may_plunge)
        mean.coefficients.data[0] = part.mean.coefficients[0]
        part.terms[0] = mean


def _centred(factors: Sequence[Columns], variables: Variables, rows: np.ndarray | None = None) -> tuple[Product, ...]:
    """Return the product of these factors less its average over these subjects or all the visits, in a tuple."""
    if not factors:
        return ()
    values = np.asarray(
        products([factor.at(variables.visits if rows is None else variables.subjects) for factor in factors])
    )
    if rows is None:
        return (Product(tuple(factors), known_average(values)),)
    weights = Sampling.of(variables.events).weights[rows]
    return (Product(tuple(factors), tuple(np.average(values[rows], axis=0, weights=weights).tolist())),)


def _varying_columns(coded: Sequence[Coded]) -> list[CovariateColumns]:
    return varying_columns(factor for term in coded for factor in term.point)


def _unrecorded(coded: Sequence[Coded]) -> list[Columns]:
    """Return an indicator, for each varying covariate, of the times before it is first recorded."""
    return [NotYetKnown(columns) for columns in _varying_columns(coded)]


def _check_varying(coded: Sequence[Coded], events: Events) -> None:
    for covariate in (columns.covariate for columns in _varying_columns(coded)):
        recorded = np.vstack([events.states([covariate]), events.initial_states([covariate])])
        recorded = np.vstack([recorded, events.changed_states([covariate])[2]])
        recorded = recorded[~np.isnan(recorded).any(1)]
        if not len(recorded) or not (spreads := np.ptp(recorded, axis=0)).any():
            raise InputError(f"The varying covariate {covariate.name!r} has under two values. Leave it out.")
        if not spreads.all():
            raise InputError(f"No visit has {some(np.array(covariate.columns)[spreads == 0])}. Remove that category.")


def _terms(
    coded: list[Coded], sides: Sequence[Sides], known: list[Estimability], variables: Variables
) -> tuple[Linear, list[Term]]:
    """Return the effects of the subject's columns as one term, and then the others. The varying effects are one too."""
    linear: dict[str, list[int]] = {"effects": []}
    others = list[Term]()
    for at, (entry, (subject, point)) in enumerate(zip(coded, sides, strict=True)):
        if entry.term.kind == "offset":
            others.append(Offset(str(entry.term), subject, point))
        elif entry.splines is not None:
            by = [factor for factor in (*entry.subject, *entry.point) if factor is not entry.splines]
            spread = float(np.sqrt(np.nanmean(variables.values(by[0]) ** 2))) if by else 1.0
            others.append(Smooth(entry.effects[0], subject, point, entry.splines, spread))
        else:
            name = "effects"
            if point:
                is_varying = not subject and point[0].source == Source.VISIT
                name = "varying" if is_varying else f"effects of {[str(variable) for variable in entry.term.variables]}"
            linear.setdefault(name, []).append(at)
    effects, *rest = (
        Linear(
            name,
            [side for at in members for side in sides[at][0]],
            [side for at in members for side in sides[at][1]],
            [effect for at in members for effect in coded[at].effects],
            [spread for at in members for spread in known[at].spreads],
            [determined for at in members for determined in known[at].determined],
        )
        for name, members in linear.items()
    )
    return effects, [*rest, *others]


def _curves(part: Part, variables: Variables, effects: Linear, name: str) -> Iterator[Term]:
    """Yield a curve around each of a covariate's effects."""
    data, column = part.observed(variables.events), variables.events.covariates[name]
    sizes = column.iloc[np.unique(data.owner)].value_counts()
    smallest = sizes.min() if column.dtype == "category" else sizes.sum() - sizes.max()
    if smallest < _LEAST_FOR_A_CURVE:
        raise InputError(
            f"An effect that is a curve needs {_LEAST_FOR_A_CURVE} subjects with data in each group, but for the "
            f"{part.name} one of {name!r} has {smallest}. Merge it with another, or leave that effect constant."
        )
    inner = gram(part.basis, data.points)
    data_mean = (inner[0] / inner[0, 0] / part.basis.domain.measure**0.5).tolist()
    places = [(columns, position) for columns in effects.subject for position in range(columns.width)]
    for effect, (by, position), spread in zip(effects.effects, places, effects.spreads, strict=True):
        if effect.term == Effect.of(name) and by.width == 1:
            yield EffectCurve(part.basis, effect, by, position, spread, data_mean)
        elif effect.term == Effect.of(name):
            weights = uncorrelated_contrasts(variables.values(by))[position].tolist()
            yield EffectCurve(part.basis, effect, by, position, 1.0, data_mean, weights)

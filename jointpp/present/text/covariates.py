"""What the user's own covariates do, in sentences: the first thing that a reader looks for."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from jointpp.data.covariates import Covariate
from jointpp.inference.checks.consequences import EFFECTS, HAZARDS, RATE
from jointpp.inference.smooths import smooth_terms
from jointpp.model.parts.part import Part
from jointpp.present.text.units import Units, listing, number, p_phrase
from jointpp.questions.population import covariates_in, named_in
from jointpp.questions.results import Results

LOG_WAIT_SD = math.pi / math.sqrt(6)  # of an exponential time, which gives a log rate or hazard its scale
_MODERATE = 0.3  # the size that is assumed of a clear finding which no single number describes


class Finding(NamedTuple):
    """One sentence, with the kind of result that it rests on.

    Its size is the change, in standard deviations, that goes with one standard deviation of the predictor.
    """

    size: float
    sentence: str
    rests_on: str


def by_covariate(fit: Results) -> dict[str, list[Finding]]:
    """Return the clear findings on each covariate, the largest first."""
    if not fit.converged or not fit.solution.has_cohort:
        return {}
    tests, estimated = fit.term_tests(), named_in(fit.model, offsets=False)
    return {
        name: sorted((own for part in fit.model.parts for own in _of_one(fit, covariate, part, tests)), reverse=True)
        for name, covariate in covariates_in(fit.model).items()
        if name in estimated
    }


def nothing_clear(fit: Results, names: list[str]) -> Finding:
    """Return the sentence that these covariates have no clear effect."""
    rows = fit.solution.overall_effects.index.get_level_values("side")
    outcomes = [Units.of(part, fit.labels).subject() for part in fit.model.parts if part.name in rows]
    return Finding(0.0, f"There is no clear effect of {listing(names, 'or')} on {listing(outcomes, 'or')}.", EFFECTS)


def _of_one(fit: Results, covariate: Covariate, part: Part, tests: pd.DataFrame) -> Iterator[Finding]:
    model, name, units = fit.model, covariate.name, Units.of(part, fit.labels)
    kind = HAZARDS if part in model.terminals else RATE if part is model.intensity else EFFECTS
    terms = tests.p_value.get(part.name, pd.Series(dtype=float))
    curved = [term for (side, _), term in smooth_terms(model).items() if side == part.name and term.variable == name]
    if plain := [term for term in curved if ":" not in term.name]:
        if (p_value := terms[plain[0].name]) < 0.05:
            curve = fit.smooths().estimate.xs(part.name).xs(plain[0].name)
            peak = f"is highest where {name} is about {number(curve.idxmax())}"
            sentence = (
                f"{units.subject(capital=True)} depends on {name} along a curve, and {peak} ({p_phrase(p_value)})."
            )
            yield Finding(max(curve.std() / part.spread, _MODERATE), sentence, kind)
        return

    modifiers = {other: terms[term] for term in terms.index if (other := _modifier(term, name, fit.labels.point))}
    for other, p_value in modifiers.items():
        if p_value < 0.05:
            yield Finding(
                _MODERATE * (1 - p_value),  # so that the clearest comes first
                f"The effect of {name} on {units.subject()} changes with {other} ({p_phrase(p_value)}).",
                kind,
            )
    table, t = fit.solution.overall_effects, fit.solution.uncertainty().critical(0.95)
    clear = [(effect, row) for (side, effect), row in table[table.p_value < 0.05].iterrows() if side == part.name]
    if len(covariate.columns) > 1 and terms.get(name, 1) < 0.05 and not dict(clear).keys() & covariate.columns:
        sentence = f"{units.subject(capital=True)} differs between the levels of {name} ({p_phrase(terms[name])})."
        yield Finding(_MODERATE, sentence, kind)
    interacts = bool(modifiers) or any(name in term.split(":") for term in terms.index if ":" in term)
    for effect, row in clear:
        if change := _change(fit, covariate, effect):
            words, step, sd = change
            how = " on average" * interacts + ", counting what goes through the links" * bool(part.links)
            sentence = (
                f"With {words}, {units.subject()} is {units.changed(step * row.estimate, step * t * row.se, how)}."
            )
            yield Finding(
                abs(row.estimate) * sd / (part.spread if part in model.measured else LOG_WAIT_SD), sentence, kind
            )


def _modifier(term: str, name: str, point: tuple[str, ...]) -> str | None:
    """Return what a term of a formula lets the effect of this covariate change with, if it is such a term."""
    if (smooth := re.fullmatch(r"s\((.*), by=(.*)\)", term)) is not None:
        return smooth[1].replace(", ", " and ") if smooth[2] == name else None
    factors = [re.sub(r"^\w+\((.*)\)$", r"\1", factor) for factor in term.split(":")]
    first = next((factor for factor in factors if factor not in point), None)  # so that each is told of once
    return listing([own for own in factors if own != name], "and") if len(factors) > 1 and first == name else None


def _change(fit: Results, covariate: Covariate, effect: str) -> tuple[str, float, float] | None:
    """Return words for a round change in a covariate, its size in units of one of its effects, and a typical size."""
    name, cohort = covariate.name, fit.solution.cohort
    if covariate.levels is not None:
        if effect not in covariate.columns:
            return None
        return (
            f"{name} = {covariate.levels[1 + covariate.columns.index(effect)]} rather than {covariate.levels[0]}",
            1,
            0.5,
        )
    if effect == f"log({name})":
        return f"{name} twice as high", math.log(2), math.log(2)
    if effect in (f"sqrt({name})", f"log1p({name})"):
        return f"{effect} higher by 1", 1, 0.5
    if effect != name:
        return None
    if name in cohort.binary:
        return f"{name} = 1 rather than 0", 1, 0.5
    step, words = Units(name, False).step(cohort.spreads[name])
    return words, step, cohort.spreads[name]

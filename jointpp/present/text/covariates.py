"""What the user's own covariates do, in sentences: the first thing that a reader looks for."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from jointpp.data.covariates import Covariate
from jointpp.inference.doubts import Result
from jointpp.inference.term_tests import Tests
from jointpp.model.covariates import covariates_in, covariates_with_effects
from jointpp.model.parts.part import Part
from jointpp.model.parts.process import Process
from jointpp.model.terms.effects import Effect, Factor
from jointpp.present.text.units import Units, listing, number, p_phrase
from jointpp.questions.results import Results

LOG_WAIT_SD = math.pi / math.sqrt(6)  # of an exponential time, which gives a log rate or hazard its scale
_MODERATE = 0.3  # the size that is assumed of a clear finding which no single number describes


class Finding(NamedTuple):
    """One sentence, with the kind of result that it rests on.

    Its size is the change, in standard deviations, that goes with one standard deviation of the predictor.
    """

    size: float
    sentence: str
    rests_on: Result


def by_covariate(fit: Results) -> dict[str, list[Finding]]:
    """Return the clear findings on each covariate, the largest first."""
    if not fit.converged or fit.solution.cohort is None:
        return {}
    tests, estimated = fit.solution.term_tests(), covariates_with_effects(fit.model)
    return {
        name: sorted(
            (found for part in fit.model.parts for found in _of_one(fit, covariate, part, tests)), reverse=True
        )
        for name, covariate in covariates_in(fit.model).items()
        if name in estimated
    }


def nothing_clear(fit: Results, names: list[str]) -> Finding:
    """Return the sentence that these covariates have no clear effect."""
    rows = fit.solution.overall_effects.index.get_level_values("side")
    outcomes = [Units.of(part, fit.labels).subject() for part in fit.model.parts if part.name in rows]
    return Finding(
        0.0, f"There is no clear effect of {listing(names, 'or')} on {listing(outcomes, 'or')}.", Result.EFFECTS
    )


def _of_one(fit: Results, covariate: Covariate, part: Part, tests: Tests) -> Iterator[Finding]:
    name, units, kind = covariate.name, Units.of(part, fit.labels), Result.effects_on(part)
    terms = {term: test.p_value for (side, term), test in tests.items() if side == part.name}
    for smooth in (smooth for smooth in part.smooths if smooth.effect.columns == (name,)):
        if (p_value := terms[smooth.effect]) < 0.05:
            curve = fit.smooths().estimate.xs(part.name).xs(smooth.name)
            peak = f"is highest where {name} is about {number(curve.idxmax())}"
            sentence = f"{units.subject(True)} depends on {name} along a curve, and {peak} ({p_phrase(p_value)})."
            yield Finding(max(curve.std() / part.spread, _MODERATE), sentence, kind)
        return
    interactions = [term for term in terms if len(term.factors) > 1 and name in term.columns]
    for term in interactions:
        first = next((column for column in term.columns if column not in fit.labels.point), None)
        if first == name and terms[term] < 0.05:  # so that each is told of once
            others = listing([column for column in term.columns if column != name], "and")
            sentence = f"The effect of {name} on {units.subject()} changes with {others} ({p_phrase(terms[term])})."
            yield Finding(_MODERATE * (1 - terms[term]), sentence, kind)  # the clearest comes first
    table = fit.solution.overall_effects
    table = table[(table.index.get_level_values("side") == part.name) & (table.p_value < 0.05)]
    clear = [row for row in table.itertuples() if row.effect.columns == (name,)]
    if len(covariate.columns) > 1 and (p_value := terms.get(Effect.of(name), 1)) < 0.05 and not clear:
        yield Finding(
            _MODERATE, f"{units.subject(True)} differs between the levels of {name} ({p_phrase(p_value)}).", kind
        )
    how = (" on average" if interactions else "") + (", counting what goes through the links" if part.links else "")
    for row in clear:
        words, step, sd = _change(fit, covariate, row.effect.factors[0])
        change = units.changed(step * row.estimate, step * (row.upper - row.estimate), how)
        size = abs(row.estimate) * sd / (LOG_WAIT_SD if isinstance(part, Process) else part.spread)
        yield Finding(size, f"With {words}, {units.subject()} is {change}.", kind)


def _change(fit: Results, covariate: Covariate, factor: Factor) -> tuple[str, float, float]:
    """Return words for a round change in a covariate, its size in units of this factor, and a typical size."""
    name, cohort = covariate.name, fit.solution.known_cohort()
    if covariate.levels is not None:
        return f"{name} = {factor.level} rather than {covariate.levels[0]}", 1, 0.5
    if factor.variable.function == "log":
        return f"{name} twice as high", math.log(2), math.log(2)
    if factor.variable.function is not None:
        return f"{factor.variable} higher by 1", 1, 0.5
    if name in cohort.binary:
        return f"{name} = 1 rather than 0", 1, 0.5
    step, words = Units(name, False).step(cohort.spreads[name])
    return words, step, cohort.spreads[name]

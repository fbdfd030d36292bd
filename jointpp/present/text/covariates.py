"""What the user's own covariates do, in sentences: the first thing that a reader looks for."""

import math
from collections.abc import Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

from jointpp.inference.doubts import Result
from jointpp.inference.separation import Separated
from jointpp.model.covariates import covariates_with_effects
from jointpp.model.joint import JointModel
from jointpp.model.parts.part import Part
from jointpp.model.terms.effects import Effect, Factor
from jointpp.present.text.comparisons import Values, comparisons
from jointpp.present.text.units import Finding, Units, listing, number, p_phrase
from jointpp.questions.means import why_no_mean
from jointpp.questions.results import Results
from jointpp.questions.solution import Solution

_MODERATE = 0.3  # the size that is assumed of a clear finding which no single number describes
_MOST_LEVELS = 8  # of a category whose levels are compared one by one
_found = WeakKeyDictionary[Solution, dict[str, list[Finding]]]()  # since the summary and the report ask again


def outcomes(model: JointModel) -> list[Part]:
    """Return the parts in the order of their interest. The rate comes last, unless nothing was measured."""
    rate = list(filter(None, [model.intensity]))
    return [*model.measured, *model.terminals, *rate] if model.measured else [*rate, *model.terminals]


def in_order(fit: Results) -> list[str]:
    """Return the covariates that have effects, in the order in which they were read."""
    names, read = covariates_with_effects(fit.model), list(fit.solution.record.groups)
    if any(covariate.name not in read for covariate in fit.model.layout.regressors.covariates):
        return names  # since some saved fits list only the numeric ones
    return list(dict.fromkeys([*(name for name in read if name in names), *names]))


def moved_by(fit: Results, name: str) -> list[Part]:
    """Return those of the `outcomes` that a covariate can move, whether directly or through a link."""
    rows = fit.solution.overall_effects.effect.items()
    sides = {side for (side, _), effect in rows if name in effect.columns}
    return [part for part in outcomes(fit.model) if part.name in sides]


def by_covariate(fit: Results) -> dict[str, list[Finding]]:
    """Return the clear findings on each covariate, in the order of the `outcomes`."""
    if not fit.converged or fit.solution.cohort is None:
        return {}
    if fit.solution not in _found:
        finder, parts = _Finder(fit), outcomes(fit.model)
        _found[fit.solution] = {
            name: [finding._replace(about=(name, part.name)) for part in parts for finding in finder.of(name, part)]
            for name in in_order(fit)
        }
    return _found[fit.solution]


def nothing_clear(fit: Results, names: list[str], part: Part | None = None) -> Finding:
    """Return the sentence that these covariates have no clear effect, on one part or on any."""
    tested = {side for side, _ in [*fit.solution.overall_effects.index, *fit.solution.term_tests()]}
    parts = [part] if part else [one for one in outcomes(fit.model) if one.name in tested]
    words = [Units.of(one, fit.labels).subject() for one in parts]
    sentence = f"There is no clear effect of {listing(names, 'or')} on {listing(words, 'or')}."
    return Finding(0.0, sentence, Result.effects_on(parts[0]) if parts else Result.EFFECTS)


class _Finder:
    def __init__(self, fit: Results) -> None:
        self.fit = fit
        self.tests, self.differences = (
            {
                key: test
                for key, test in fit.solution.term_tests(differences_only=only).items()
                if key[1].role != "unplanned"
            }
            for only in (False, True)
        )

    def of(self, name: str, part: Part) -> Iterator[Finding]:
        """Yield the clear findings on one covariate and one part, with any that has a number first."""
        fit, units, kind = self.fit, Units.of(part, self.fit.labels), Result.effects_on(part)
        terms = {
            term: test.p_value
            for (side, term), test in self.differences.items()
            if side == part.name and name in term.columns
        }
        if not terms and not part.links:
            return
        for smooth in (smooth for smooth in part.smooths if smooth.effect.columns == (name,)):
            if terms[smooth.effect.term] < 0.05:
                curve = fit.smooths().estimate.xs(part.name).xs(smooth.name)
                evidence = self._evidence(part, smooth.effect.term)
                peak = f"is highest where {name} is about {number(curve.idxmax())}{evidence}"
                sentence = f"{units.subject(True)} depends on {name} along a curve, and {peak}."
                yield Finding(max(curve.std() / part.spread, _MODERATE), sentence, kind)
            return
        values, main = Values.of(fit, name), [term for term in terms if term.columns == (name,)]
        separated = [
            one for one in fit.solution.separation.effects if one.part == part.name and one.effect.columns == (name,)
        ]
        found = [self._separated(values, part, one) for one in separated if one.p_value < 0.05]
        # Many comparisons with a reference level would find something by chance, unless the whole category matters.
        matters = any(
            name in term.columns and test.p_value < 0.05
            for (side, term), test in self.tests.items()
            if side == part.name or part.links
        )
        if not found and (len(values.values) == 2 or (matters and len(values.values) <= _MOST_LEVELS)):
            is_of_means = not (part.ends_follow_up or why_no_mean(fit.model, part))
            found = (
                self._contrasts(values, part)
                if is_of_means
                else list(self._effects(values, part, len(terms) > len(main)))
            )
        yield from sorted(found, reverse=True)
        for term in (term for term, p_value in terms.items() if p_value < 0.05):
            if others := [column for column in term.columns if column != name]:
                if name == next(
                    column for column in term.columns if column not in fit.labels.point
                ):  # and so only once
                    sentence = f"The effect of {name} on {units.subject()} changes with {listing(others, 'and')}"
                    yield Finding(_MODERATE * (1 - terms[term]), f"{sentence}{self._evidence(part, term)}.", kind)
            elif not found:
                how = f"depends on {term.name()}" if values.step else f"differs between the levels of {name}"
                how += ", with the links held fixed" if part.links else ""
                lead = f"On average, {units.subject()}" if len(terms) > len(main) else units.subject(True)
                yield Finding(_MODERATE, f"{lead} {how}{self._evidence(part, term)}.", kind)

    def _evidence(self, part: Part, term: Effect) -> str:
        """Return the p-value of a term, if `term_tests` has it."""
        test = self.differences[part.name, term]
        return f" ({p_phrase(test.p_value)})" if test == self.tests[part.name, term] else ""

    def _contrasts(self, values: Values, part: Part) -> list[Finding]:
        """Return the clear contrasts at the last time that is well observed, or else those over the whole domain."""
        for point in dict.fromkeys([self.fit.solution.record.last_times.get(part.name), None]):
            if clear := list(comparisons(self.fit, values, part, point)):
                return clear
        return []

    def _effects(self, values: Values, part: Part, interacts: bool) -> Iterator[Finding]:
        """Yield the clear effects on a hazard, or on the typical subject where there is no population mean."""
        if interacts and not (part.links or part.ends_follow_up):  # for which no table has the average effect
            return
        units, how = Units.of(part, self.fit.labels), " on average over the follow-up" if interacts else ""
        linked = (self.fit.model.part(link.source) for link in part.links)
        sources = dict.fromkeys(Units.of(source, self.fit.labels).subject() for source in linked)
        for change in (change for change in changed_by(self.fit, values, part) if change.p_value < 0.05):
            sentence = f"With {change.words}, {units.subject()} is {units.changed(change.size, change.limits, how)}"
            sentence += f", counting what goes through {listing(list(sources), 'and')}." if sources else "."
            yield Finding(abs(change.size) * values.typical / units.scale(part), sentence, Result.effects_on(part))

    def _separated(self, values: Values, part: Part, effect: Separated) -> Finding:
        units, (words, step) = Units.of(part, self.fit.labels), _change(values, effect.effect.factors[0])
        sentence = f"With {words}, {units.subject()} is too much {'higher' if effect.sign > 0 else 'lower'} to estimate"
        if effect.sign * effect.limit > 0:
            sentence += f": at the one-sided 95% limit it is {units.changed(step * effect.limit)}"
        return Finding(math.inf, f"{sentence} ({p_phrase(effect.p_value)}).", Result.effects_on(part))


class Change(NamedTuple):
    """What a round change in a covariate does to a part's predictor, on average over that part's data."""

    words: str
    size: float
    limits: tuple[float, float]
    p_value: float


def changed_by(fit: Results, values: Values, part: Part) -> Iterator[Change]:
    """Yield the whole effect of a number on a part, or that of each level of a category."""
    table = fit.solution.overall_effects
    for row in table[table.index.get_level_values("side") == part.name].dropna(subset="estimate").itertuples():
        if row.effect.columns == (values.name,):
            words, step = _change(values, row.effect.factors[0])
            yield Change(words, step * row.estimate, (step * row.lower, step * row.upper), row.p_value)


def _change(values: Values, factor: Factor) -> tuple[str, float]:
    """Return words for a round change in a covariate, and its size in units of this factor."""
    if factor.level is not None:
        return f"{values.name} = {factor.level} rather than {values.values[0]}", 1
    if factor.variable.function is None:
        return values.step or values.words(), values.values[1] - values.values[0]
    return (
        (f"{values.name} twice as high", math.log(2))
        if factor.variable.function == "log"
        else (f"{factor.variable} higher by 1", 1)
    )

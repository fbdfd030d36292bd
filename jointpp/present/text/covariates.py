"""What the user's own covariates do, in sentences: the first thing that a reader looks for."""

import math
from collections.abc import Iterator
from weakref import WeakKeyDictionary

from jointpp.inference.doubts import Result
from jointpp.inference.separation import Separated
from jointpp.model.covariates import covariates_with_effects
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


def by_covariate(fit: Results) -> dict[str, list[Finding]]:
    """Return the clear findings on each covariate: on the responses, then on the hazards, and last on the rate."""
    if not fit.converged or fit.solution.cohort is None:
        return {}
    if fit.solution not in _found:
        finder, model = _Finder(fit), fit.model
        parts = [*model.measured, *model.terminals, *filter(None, [model.intensity])]
        _found[fit.solution] = {
            name: [finding for part in parts for finding in finder.of(name, part)]
            for name in covariates_with_effects(model)
        }
    return _found[fit.solution]


def nothing_clear(fit: Results, names: list[str]) -> Finding:
    """Return the sentence that these covariates have no clear effect."""
    tested = {side for side, _ in [*fit.solution.overall_effects.index, *fit.solution.term_tests()]}
    outcomes = [Units.of(part, fit.labels).subject() for part in fit.model.parts if part.name in tested]
    sentence = f"There is no clear effect of {listing(names, 'or')} on {listing(outcomes, 'or')}."
    return Finding(0.0, sentence, Result.EFFECTS)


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
                yield Finding(_MODERATE, f"{units.subject(True)} {how}{self._evidence(part, term)}.", kind)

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
        table, units = self.fit.solution.overall_effects, Units.of(part, self.fit.labels)
        how = " on average over the follow-up" if interacts else ""
        for row in table[(table.index.get_level_values("side") == part.name) & (table.p_value < 0.05)].itertuples():
            if row.effect.columns == (values.name,):
                words, step = _change(values, row.effect.factors[0])
                change = units.changed(step * row.estimate, (step * row.lower, step * row.upper), how)
                sentence = f"With {words}, {units.subject()} is {change}"
                sentence += ", counting what goes through the links." if part.links else "."
                size = abs(step * row.estimate) * values.typical / units.scale(part)
                yield Finding(size, sentence, Result.effects_on(part))

    def _separated(self, values: Values, part: Part, effect: Separated) -> Finding:
        units, (words, step) = Units.of(part, self.fit.labels), _change(values, effect.effect.factors[0])
        sentence = f"With {words}, {units.subject()} is too much {'higher' if effect.sign > 0 else 'lower'} to estimate"
        if effect.sign * effect.limit > 0:
            sentence += f": at the one-sided 95% limit it is {units.changed(step * effect.limit)}"
        return Finding(math.inf, f"{sentence} ({p_phrase(effect.p_value)}).", Result.effects_on(part))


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

"""The few things that a fit has found, each as one plain sentence with an interval.

Curves are averaged over the places where they have data, so a thin stretch decides nothing. Findings of different
kinds are ranked by size: the change, in standard deviations, that goes with one standard deviation of the predictor.
"""

import math
from collections.abc import Iterator
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jointpp.inference.curves import loadings_at
from jointpp.inference.doubts import Result
from jointpp.inference.regressions import CurveAverage
from jointpp.inference.uncertainty import Uncertainty
from jointpp.model.parts.part import Part
from jointpp.model.terms.effects import Effect
from jointpp.present.text.covariates import LOG_WAIT_SD, Finding, by_covariate, nothing_clear
from jointpp.present.text.units import Units, doubt, place, ratio
from jointpp.questions.cautions import has_faint_rate
from jointpp.questions.results import Results

_MOST, _TRIVIAL = 3, 0.1
_LEAST_SD = 0.05  # of a log rate, for subjects to differ in it at all
_LEAST_SHARE = 0.25  # of a part's data, in each half of the domain
_STRONGER = 1.5  # how much clearer a relation must be in one half, to be told of that half


class _Halves(NamedTuple):
    """Where the data are split at their median, along one axis."""

    upper: np.ndarray  # which places lie above
    words: tuple[str, str]  # for below and above


def findings(fit: Results) -> list[str]:
    """Return the largest finding on each of the most important covariates, and then the largest others."""
    others, covariates = relations(fit), by_covariate(fit)
    first = sorted((found[0] for found in covariates.values() if found), reverse=True)
    if covariates and not first:
        first = [nothing_clear(fit, list(covariates))]
    return marked(fit, [*first[: _MOST - bool(others)], *others, *_mean_of_one_survey(fit)][:_MOST])


def _mean_of_one_survey(fit: Results) -> Iterator[Finding]:
    model = fit.model
    if fit.converged and fit.counts["subjects"] == 1 and model.intensity is not None and model.intensity.links:
        for part in model.responses:
            row, mean = fit.means(of=part.name).iloc[0], part.wording(fit.labels).outcome
            middle, lower, upper = (f"{value:.3g}" for value in (row.estimate, row.lower, row.upper))
            lead = f"Corrected for how the {fit.labels.nouns} were chosen, the mean of {mean} over the whole domain"
            yield Finding(0.0, f"{lead} is {middle} (95% interval {lower} to {upper}).", Result.MEANS)


def relations(fit: Results) -> list[Finding]:
    """Return the findings on how the parts are related, the largest first."""
    if not fit.converged:
        return []
    finder = _Finder(fit, fit.solution.uncertainty())
    found = [*finder.with_events(), *finder.between_responses(), *finder.links(), *finder.readings()]
    return [finding for finding in sorted(found, reverse=True) if finding.size > _TRIVIAL]


def effect_rows(fit: Results, part: Part) -> dict[Effect, Any]:
    """Return a part's rows of `Fit.effects`, by the record of each."""
    table = fit.effects
    return dict(zip(part.effects, table[table.index.get_level_values("side") == part.name].itertuples(), strict=True))


def reading_effects(fit: Results) -> dict[str, Any]:
    """Return the row of `Fit.effects` for the last reading of each response, if the rate depends on those."""
    rows = {} if fit.model.intensity is None else effect_rows(fit, fit.model.intensity)
    return {effect.columns[0]: row for effect, row in rows.items() if effect.role == "last"}


def marked(fit: Results, found: list[Finding]) -> list[str]:
    """Return the sentences, with a mark on each that a failed check puts in doubt."""
    return [finding.sentence + doubt(fit, finding.rests_on) for finding in found]


class _Finder:
    def __init__(self, fit: Results, uncertainty: Uncertainty) -> None:
        self.fit, self.model, self.uncertainty = fit, fit.model, uncertainty
        self.shares, negligible = fit.data_share, set(fit.negligible)
        self.places = np.array(self.shares.index.tolist())
        self.varied = [part for part in self.model.parts if set(part.score_names) - negligible]
        self.responses = [part for part in self.model.responses if part in self.varied]
        self.several = len(set(self.model.score_names[self.model.sides[0]]) - negligible) > 1

    def with_events(self) -> Iterator[Finding]:
        rate = self.model.intensity
        if rate is None or rate not in self.varied or not self.responses or self.model.independent or rate.links:
            return
        if self.fit.independence_test().p_value >= 0.05:
            return
        overall = self._average(rate)
        step, words = self._units(rate).step(overall.sd)
        causes = [(overall, step, f"Subjects with {words}")]
        for halves in self._halves(rate) if self.several else ():
            low, high = (self._weights(rate, side) for side in (~halves.upper, halves.upper))
            lean = CurveAverage.of(self.uncertainty, rate, self.places, high - low).beyond(overall)
            step, words = Units(f"rate {halves.words[1]}", True).step(lean.sd)
            causes.append(
                (
                    lean,
                    step,
                    f"Among subjects with as many {self.fit.labels.nouns}, those with {words}, relative to the rest,",
                )
            )
        for part in self.responses:
            for cause, step, who in causes:
                if cause.sd > _LEAST_SD:
                    yield from self._relation(who, cause, step, part, Result.ASSOCIATION)

    def between_responses(self) -> Iterator[Finding]:
        for first, second in combinations(self.responses, 2):
            cause = self._average(first)
            step, words = self._units(first).step(cause.sd)
            yield from self._relation(f"Subjects with {words}", cause, step, second, Result.BETWEEN_RESPONSES)

    def links(self) -> Iterator[Finding]:
        for part in self.model.processes:
            for link in part.links:
                source, effect = self.model.part(link.source), effect_rows(self.fit, part)[link.effects[0]]
                faint = link.kind == "rate" and has_faint_rate(self.fit.solution.record, self.model)
                if faint or not effect.p_value < 0.05:
                    continue
                sd = self._sd(source, sloped=link.kind == "slope") or source.spread
                step, words = self._units(source).step(sd)
                lead, kind = (
                    f"Subjects with {words}{' on average so far' if link.kind == 'area' else ''} have",
                    Result.HAZARDS,
                )
                if link.kind == "slope":
                    unit = (self.fit.labels.time_unit or f"unit of {self.fit.labels.point[0]}s")[:-1]
                    step, predictor = float(f"{sd:.1g}"), source.wording(self.fit.labels).predictor
                    lead = f"Subjects with {predictor} rising faster by {step:g} per {unit} have"
                if part is self.model.intensity:
                    lead, kind = (
                        f"{'Times' if self.places.ndim == 1 else 'Places'} with {words} have",
                        Result.ASSOCIATION,
                    )
                if sum(other.source == link.source for other in part.links) > 1:
                    lead = f"With the other links held fixed, {lead[0].lower()}{lead[1:]}"
                yield self._rate_finding(lead, part, effect, step, sd, kind)

    def readings(self) -> Iterator[Finding]:
        for effect, part in zip(reading_effects(self.fit).values(), self.model.responses, strict=False):
            if effect.p_value < 0.05:
                step, words = self._units(part).step(part.spread)
                lead = f"After a reading with {words}, subjects have"
                yield self._rate_finding(lead, self.model.part("intensity"), effect, step, part.spread, Result.RATE)

    def _rate_finding(self, lead: str, part: Part, effect: pd.Series, step: float, sd: float, kind: Result) -> Finding:
        middle, lower, upper = (ratio(step * value) for value in (effect.estimate, effect.lower, effect.upper))
        sentence = f"{lead} {middle} times the {self._units(part).name} (95% interval {lower} to {upper})."
        return Finding(abs(effect.estimate) * sd / LOG_WAIT_SD, sentence, kind)

    def _relation(self, who: str, cause: CurveAverage, step: float, part: Part, kind: Result) -> Iterator[Finding]:
        """Yield how the cause goes with a response's overall level, or else with its level in one half."""
        units, options = self._units(part), [(1.0, "", self._average(part))]
        for halves in self._halves(part):
            sides = zip(halves.words, (~halves.upper, halves.upper), strict=True)
            options += [(_STRONGER, f" {where}", self._average(part, side)) for where, side in sides]
        clear = []
        for handicap, where, average in options:
            found = self.uncertainty.estimates(*average.slope_on(cause)).table(0.95, tested=True).iloc[0]
            clear += [(abs(found.estimate) / handicap, where, found)] if found.p_value < 0.05 else []
        if clear:
            _, where, found = max(clear, key=lambda option: option[0])
            change = units.changed(found.estimate * step, (found.upper - found.estimate) * step, where)
            yield Finding(abs(found.estimate) * cause.sd / part.spread, f"{who} have {units.name} {change}.", kind)

    def _halves(self, part: Part) -> Iterator[_Halves]:
        weights, labels = self._weights(part), self.fit.labels
        for name, values in zip(labels.point, self.places.reshape(len(weights), -1).T, strict=True):
            order = np.argsort(values)
            cut = place(values[order][np.searchsorted(weights[order].cumsum(), 0.5)], np.ptp(values))
            if len(labels.point) == 2:
                words = f"where {name} is below {cut}", f"where {name} is above {cut}"
            else:
                moment = f"{labels.time_unit[:-1] if labels.time_unit else name} {cut}"
                words = f"before {moment}", f"after {moment}"
            if _LEAST_SHARE < weights @ (values > float(cut)) < 1 - _LEAST_SHARE:
                yield _Halves(values > float(cut), words)

    def _weights(self, part: Part, within: np.ndarray | bool = True) -> np.ndarray:
        weights = self.shares[part.name].to_numpy() * within
        return weights / weights.sum()

    def _average(self, part: Part, within: np.ndarray | bool = True) -> CurveAverage:
        return CurveAverage.of(self.uncertainty, part, self.places, self._weights(part, within))

    def _sd(self, part: Part, sloped: bool) -> float:
        """Return the standard deviation between subjects of a part's curve, or of the curve's slope."""
        loadings = loadings_at(self.model, part, self.places).cpu().numpy()
        loadings = np.gradient(loadings, self.places, axis=0) if sloped else loadings
        return math.sqrt(self._weights(part) @ np.square(loadings).sum(1))

    def _units(self, part: Part) -> Units:
        return Units.of(part, self.fit.labels)

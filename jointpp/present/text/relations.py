"""How the parts of a model are related, in sentences. Their numbers are those of `associations` and `effects`."""

import math
from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np

from jointpp.inference.curves import loadings_at
from jointpp.inference.doubts import Result
from jointpp.model.parts.part import Part
from jointpp.model.terms.effects import Effect
from jointpp.present.text.units import LOG_WAIT_SD, Finding, Units, ratio
from jointpp.questions.associations import Association
from jointpp.questions.results import Results

_TRIVIAL = 0.1  # the size of a finding
_LEAST_SD = 0.05  # of a log rate, for subjects to differ in it at all
_STRONGER = 1.5  # how much clearer a relation must be in one half, to be told of that half


def relations(fit: Results) -> list[Finding]:
    """Return the findings on how the parts are related, the largest first."""
    found = [*between_subjects(fit), *_links(fit), *_readings(fit), *_flares(fit)] if fit.converged else []
    return [finding for finding in sorted(found, reverse=True) if finding.size > _TRIVIAL]


def effect_rows(fit: Results, part: Part) -> dict[Effect, Any]:
    """Return a part's rows of `Fit.effects`, by the record of each."""
    table = fit.effects
    return dict(zip(part.effects, table[table.index.get_level_values("side") == part.name].itertuples(), strict=True))


def reading_effects(fit: Results) -> dict[str, Any]:
    """Return the row of `Fit.effects` for the last reading of each response, if the rate depends on those."""
    rows = {} if fit.model.intensity is None else effect_rows(fit, fit.model.intensity)
    return {effect.columns[0]: row for effect, row in rows.items() if effect.role == "last"}


def held_fixed(fit: Results) -> str:
    """Return words for what the correlation of the scores leaves out, if it is only a direct relation."""
    rate = fit.model.intensity
    paths = ["the last reading"] if rate is not None and rate.design.needs_readings else []
    paths += ["what the rate follows"] if rate is not None and rate.links else []
    return f"with {' and '.join(paths)} held fixed" if paths else ""


def clear_total_relation(fit: Results) -> bool:
    """Return whether subjects' rates and responses are clearly related in all, counting what goes through memory."""
    return any(one.other is fit.model.intensity and one.row().p_value < 0.05 for one in fit.solution.associations())


def between_subjects(fit: Results) -> Iterator[Finding]:
    """Yield how each response's overall level, or else its level in one half, goes with each other part."""
    test, people = fit.solution.test, fit.labels.subject_nouns
    p_values = [row.p_value for row in reading_effects(fit).values()] + ([] if test is None else [test.p_value])
    for (part, other, lean), options in groupby(fit.solution.associations(), _regression):
        rows = [(one, row) for one in options if (row := one.row()).p_value < 0.05]
        is_rate = other is fit.model.intensity
        if not rows or (is_rate and (min(p_values, default=1) >= 0.05 or rows[0][0].sd <= _LEAST_SD)):
            continue
        one, row = max(rows, key=lambda pair: abs(pair[1].estimate) / (_STRONGER if pair[0].where else 1))
        step, words = (Units(f"rate {lean.words(fit.labels)}", True) if lean else Units.of(other, fit.labels)).step(
            one.sd
        )
        who = f"{people.capitalize()} with {words}"
        if lean:
            who = f"Among {people} with as many {fit.labels.nouns}, those with {words}, relative to the rest,"
        units, where = Units.of(part, fit.labels), f" {one.where.words(fit.labels)}" if one.where else ""
        change = units.changed(step * row.estimate, (step * row.lower, step * row.upper), where)
        kind = Result.ASSOCIATION if is_rate else Result.BETWEEN_RESPONSES
        yield Finding(abs(row.estimate) * one.sd / part.spread, f"{who} have {units.name} {change}.", kind)


def _regression(one: Association) -> tuple[Part, Part, Any]:
    return one.response, one.other, one.lean


def _links(fit: Results) -> Iterator[Finding]:
    model, labels = fit.model, fit.labels
    for part in model.processes:
        for link in part.links:
            source, effect = model.part(link.source), effect_rows(fit, part)[link.effects[0]]
            if not effect.p_value < 0.05:
                continue
            sd = _sd_between_subjects(fit, source, sloped=link.kind == "slope") or source.spread
            step, words = Units.of(source, labels).step(sd)
            if link.kind == "slope":
                step, unit = float(f"{sd:.1g}"), (labels.time_unit or f"unit of {labels.point[0]}s")[:-1]
                words = f"{source.wording(labels).predictor} rising faster by {step:g} per {unit}"
            who = labels.subject_nouns if part.ends_follow_up else "times" if len(labels.point) == 1 else "places"
            lead = f"{who} with {words}{' on average so far' if link.kind == 'area' else ''} have"
            if sum(other.source == link.source for other in part.links) > 1:
                lead = f"with the other links held fixed, {lead}"
            kind = Result.HAZARDS if part.ends_follow_up else Result.ASSOCIATION
            yield _of_rate(lead[0].upper() + lead[1:], Units.of(part, labels), effect, step, sd, kind)


def _readings(fit: Results) -> Iterator[Finding]:
    for effect, part in zip(reading_effects(fit).values(), fit.model.responses, strict=False):
        if effect.p_value < 0.05:
            step, words = Units.of(part, fit.labels).step(part.spread)
            lead, units = (
                f"After a reading with {words}, {fit.labels.subject_nouns} have",
                Units.of(fit.model.part("intensity"), fit.labels),
            )
            yield _of_rate(lead, units, effect, step, part.spread, Result.RATE)


def _flares(fit: Results) -> Iterator[Finding]:
    """Yield each clear shift at unplanned visits that is the same for all subjects."""
    for part in (part for part in fit.model.responses if len(part.flares) == 1):
        if (row := effect_rows(fit, part)[part.flares[0]]).p_value < 0.05:
            units = Units.of(part, fit.labels)
            change = units.changed(row.estimate, (row.lower, row.upper), " than at planned ones")
            sentence = f"At unplanned {fit.labels.nouns}, {units.subject()} is {change}."
            yield Finding(abs(row.estimate) / part.spread, sentence, Result.EFFECTS)


def _of_rate(lead: str, units: Units, effect: Any, step: float, sd: float, kind: Result) -> Finding:
    middle, lower, upper = (ratio(step * value) for value in (effect.estimate, effect.lower, effect.upper))
    sentence = f"{lead} {middle} times the {units.name} (95% interval {lower} to {upper})."
    return Finding(abs(effect.estimate) * sd / LOG_WAIT_SD, sentence, kind)


def _sd_between_subjects(fit: Results, part: Part, sloped: bool) -> float:
    """Return the standard deviation between subjects of a part's curve, or of the curve's slope."""
    places = np.array(fit.data_share.index.tolist())
    loadings = loadings_at(fit.model, part, places).cpu().numpy()
    loadings = np.gradient(loadings, places, axis=0) if sloped else loadings
    return math.sqrt(fit.data_share[part.name].to_numpy() @ np.square(loadings).sum(1))

"""The first screen of a report: one answer, one picture, and what that answer rests on."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from jointpp import plot
from jointpp.inference.doubts import Result
from jointpp.present.report import findings
from jointpp.present.report.answer import LIMITS, MOST_GROUPS, Answer
from jointpp.present.report.course import Course
from jointpp.present.report.observed import Split
from jointpp.present.report.pictures import Panel
from jointpp.present.report.question import Asked
from jointpp.present.report.statement import Statement, cell, written
from jointpp.present.text.comparisons import Values
from jointpp.present.text.covariates import Change, changed_by
from jointpp.present.text.findings import mean_of_one_survey
from jointpp.present.text.relations import between_subjects
from jointpp.present.text.units import Units, listing, p_phrase
from jointpp.questions.means import transform_to_undo, why_no_mean
from jointpp.questions.results import Results

_MOST_SURVEYS = 40  # whose totals make an index


class Opening(NamedTuple):
    """What a reader sees first. It has an `answer` unless the fit can give no population mean."""

    title: str
    sentence: str
    remarks: str
    panel: Panel | None
    rests_on: tuple[Result, ...]
    answer: Answer | None = None
    call: str = ""  # the Python that gives the sentence's numbers
    method: str = ""  # how those were found, unless they are the answer's
    table: pd.DataFrame | None = None  # which has them with any others of their kind


def has_answer(fit: Results, asked: Asked) -> bool:
    """Return whether the fit can give the population means that a question needs."""
    undone = transform_to_undo(asked.part, fit.labels, asked.original)
    return fit.converged and fit.solution.cohort is not None and not why_no_mean(fit.model, asked.part, undone)


def panel_of(answer: Answer) -> Panel:
    """Return the picture of an answer."""
    course = Course(answer)
    return Panel(course.draw, course.caption(), answer.rests_on, parts=answer.asked.parts)


def opening(fit: Results, asked: Asked, is_named: bool) -> Opening:
    """Return the first screen. Where no question `is_named` and there are no groups, the kind of study chooses one."""
    if not fit.converged:
        data = plot.trajectories if fit.model.responses else plot.raster
        panel = None if fit.events is None else Panel(partial(data, fit.events), "The data.")
        remarks = "Nothing below can be relied on. The first warning says what to try."
        return Opening(
            "The fit did not converge", "It gives no answer to the study's question.", remarks, panel, tuple(Result)
        )
    if not has_answer(fit, asked):
        return _of_the_typical_subject(fit, asked)
    answer = Answer(fit, asked)
    if not (is_named or asked.by) and _is_series_of_surveys(fit):
        return _of_surveys(answer)
    told = Statement(answer)
    found = Opening(told.title(), told.sentence(), told.remarks(), panel_of(answer), answer.rests_on, answer)
    found = found._replace(call=answer.call(), table=told.table())
    title, evidence = findings.headline(fit)
    if is_named or asked.by or fit.solution.test is None:
        return found
    # Without covariates, the model's own question is whether the points are informative.
    found = found._replace(title=title.rstrip("."), rests_on=(*found.rests_on, Result.ASSOCIATION))
    for finding in mean_of_one_survey(fit):
        return found._replace(remarks=f"{evidence} {finding.sentence} {found.remarks}")
    relations = [one for one in sorted(between_subjects(fit), reverse=True) if one.rests_on == Result.ASSOCIATION]
    if not relations:
        return found._replace(remarks=f"{evidence} {found.remarks}")
    return found._replace(
        sentence=relations[0].sentence,
        remarks=f"{found.sentence} {found.remarks}",
        call=f"fit.associations()  # for one unit of the log rate\n{found.call}",
        method=(
            f"We related the responses to the log rate of {fit.labels.nouns} by regressions between "
            f"{fit.labels.subject_nouns}, of curves that were averaged over all the data and over each half of them. "
            "The largest clear relation is reported, and its interval does not allow for that selection."
        ),
    )


def _is_series_of_surveys(fit: Results) -> bool:
    """Return whether the subjects are a few numbered surveys of a region, such as years, whose places were planned."""
    events, model = fit.events, fit.model
    if events is None or len(fit.labels.point) == 1 or model.intensity is not None or events.windows is not None:
        return False
    is_numbered = np.isfinite(pd.to_numeric(events.subjects.astype(str), errors="coerce")).all()
    is_amount = model.responses[0].family.mean_range() == (0, np.inf)
    return bool(is_numbered and is_amount and 1 < len(events) <= _MOST_SURVEYS and model.responses[0].scores.width)


def _of_surveys(answer: Answer) -> Opening:
    """Return the index of the last survey, beside that of the first."""
    fit, labels, label = answer.fit, answer.fit.labels, answer.asked.part.names.label
    table = fit.totals()
    table = table.xs(label) if table.index.nlevels > 1 else table
    table = table.iloc[np.argsort(pd.to_numeric(table.index.astype(str)))]
    totals = dict(zip((f"{labels.subject} {name}" for name in table.index), table[LIMITS].to_numpy(), strict=True))
    first, *_, last = (
        "{} in {name} (95% interval {} to {})".format(*written(values), name=name) for name, values in totals.items()
    )
    unit = "km²" if getattr(fit.model.basis.domain, "crs", None) else f"the units of {listing(labels.point, 'and')}"
    area = "the area that the maps cover" if fit.model.maps else "the area"
    return Opening(
        f"The total of {answer.outcome} in each {labels.subject}",
        f"The total of {answer.outcome} over the region is {last}, against {first}.",
        f"A total is the {answer.quantity} times {area}, in {unit}.",
        Panel(partial(plot.totals, fit, variable=label), f"The total in each {labels.subject}.", answer.rests_on),
        answer.rests_on,
        call="fit.totals()",
        method=f"We estimated each {labels.subject}'s total by integrating its {answer.quantity} over {area}.",
        table=pd.DataFrame({f"total of {answer.outcome}": map(cell, totals.values())}, list(totals)),
    )


def _of_the_typical_subject(fit: Results, asked: Asked) -> Opening:
    """Return the effect for a subject with given scores and a given past, since there is no population mean."""
    part, units = asked.part, Units.of(asked.part, fit.labels)
    kinds = Result.means_of(part), Result.effects_on(part)
    panel = None
    if part is fit.model.intensity or part in fit.model.responses:
        draw = (
            partial(plot.intensity, fit)
            if part is fit.model.intensity
            else partial(plot.response, fit, variable=part.names.label)
        )
        panel = Panel(draw, f"For a typical {fit.labels.subject_noun}.", kinds, len(fit.labels.point) == 2)
    title, evidence = findings.headline(fit)
    if fit.solution.cohort is None:
        how = "This file is too old to hold what population means need. Open it with load(path, events=...) for those."
        return Opening(title.rstrip("."), evidence or how, how if evidence else "", panel, (*kinds, Result.ASSOCIATION))
    reason = why_no_mean(fit.model, part)
    if asked.by and (changes := list(changed_by(fit, Values.of(fit, name := next(iter(asked.by))), part))):
        clearest = sorted(changes, key=lambda change: change.p_value)[: MOST_GROUPS - 1]
        claims = listing([_as_ratio(change) for change in changes if change in clearest], "and")
        unclear = "" if clearest[0].p_value < 0.05 else " there is no clear difference:"
        past = ["their past"] if part is fit.model.intensity and fit.solution.record.request["memory"] else []
        alike = listing([*asked.adjusted_for(fit), "their random effects", *past], "and")
        compared = f"{fit.labels.subject_nouns} who are alike in {alike}"
        if panel and not panel.wide and len(asked.groups) <= MOST_GROUPS and Split.of(fit, asked):
            panel = panel_of(Answer(fit, asked))._replace(rests_on=())
        return Opening(
            f"The effect of {name} on {units.subject()}",
            f"On average over the follow-up,{unclear} {units.subject()} is {claims}.",
            f"This compares {compared}.",
            panel,
            kinds,
            method=f"We estimated the effect of {name} as a ratio between {compared}.",
        )
    return Opening(
        title.rstrip("."),
        evidence or f"The model gives no population mean of {units.subject()}.",
        reason,
        panel,
        (*kinds, Result.ASSOCIATION),
    )


def _as_ratio(change: Change) -> str:
    """Return words for a change in a logarithm, which is the scale of every part that has no population mean."""
    middle, lower, upper = written(np.exp([change.size, *change.limits]))
    return f"{middle} times as high with {change.words} (95% interval {lower} to {upper}; {p_phrase(change.p_value)})"

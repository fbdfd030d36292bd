"""What the estimates are corrected for and what they are not, and how large an unseen shift would have to be."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
import scipy

from jointpp.data.cells import as_text
from jointpp.model.parts.part import Part
from jointpp.present.text.comparisons import Values
from jointpp.present.text.covariates import in_order
from jointpp.present.text.units import listing, number
from jointpp.questions.means import Question, why_no_mean
from jointpp.questions.results import Results
from jointpp.questions.sensitivity import answer_under, needs_refit

_FURTHEST = 10  # shift that is tried, in standard deviations of the response's predictor


def corrections(fit: Results, parts: Sequence[Part]) -> str:
    """Return one sentence on some responses, or nothing if all the points were planned."""
    model, labels, nouns = fit.model, fit.labels, fit.labels.nouns
    if (rate := model.intensity) is None or not parts:
        return ""
    names, columns = [part.name for part in parts], [part.column(labels) for part in parts]
    shifted = [part.column(labels) for part in parts if part.flares]
    followed = [part.column(labels) for part in parts if any(link.source == part.name for link in rate.links)]
    is_correlated = not model.independent and rate.scores.width and any(part.scores.width for part in parts)
    allowed = {
        f"lasting differences between {labels.subject_nouns} with more and fewer {nouns}": is_correlated,
        f"a rate of {nouns} that follows {listing(followed, 'and')}": followed,
        f"{nouns} that the last reading brings on": rate.design.needs_readings,
        "the end of follow-up": any(link.source in names for part in model.terminals for link in part.links),
        f"a shift{'' if shifted == columns else ' of ' + listing(shifted, 'and')} at unplanned {nouns}": shifted,
    }
    if len(labels.point) == 1:
        unseen, change = f"brief flares that bring {nouns} on", "with time"
    else:
        unseen, change = "a choice of places that is too local for the surface to follow", "from place to place"
    if shifted:
        missed = f"a shift that changes {change}, or planned {nouns} that were missed because of the response"
    else:
        missed = f"{unseen} (see {'flares=True' if 'planned' in fit.solution.verdicts else 'sensitivity'})"
    lead = f"Estimates for {listing(columns, 'and')} are"
    if corrected := [f"for {words}" for words, applies in allowed.items() if applies]:
        return f"{lead} corrected {listing(corrected, 'and')}, but not for {missed}."
    return f"{lead} not corrected for how the {nouns} were chosen, nor for {missed}."


def tipping_point(fit: Results, part: Part) -> str:
    """Say which difference between two groups' shifts would change the verdict on the main contrast.

    That contrast is of the first covariate of the subjects, at the point that the findings speak of. There is no
    sentence if it would take refits, as it does once any visit was planned.
    """
    model, solution = fit.model, fit.solution
    of_subjects = [covariate.name for covariate in model.layout.regressors.covariates]
    name = next((name for name in in_order(fit) if name in of_subjects), None)
    if model.intensity is None or name is None or solution.cohort is None or why_no_mean(model, part):
        return ""
    if needs_refit(solution, part.name, name):
        return ""
    values, last = Values.of(fit, name), solution.record.last_times.get(part.name)
    points = [None] if last is None else [np.array([last]), None]
    questions = [Question(point, {name: values.values[:2]}, part.name) for point in points]
    question = next((one for one in questions if _row(fit, one, 0.0).p_value < 0.05), questions[0])
    if np.isnan((row := _row(fit, question, 0.0)).p_value):
        return ""
    limits = ["lower"] if row.lower > 0 else ["upper"] if row.upper < 0 else ["upper", "lower"]
    shifts = []
    for limit in limits:
        with suppress(ValueError):  # which says that no shift within reach would do
            reach = np.sign(row[limit]) * _FURTHEST * part.spread
            shifts.append(
                scipy.optimize.brentq(lambda shift, limit=limit: _row(fit, question, shift)[limit], 0, reach, rtol=1e-3)
            )
    if not shifts:
        return ""
    words = part.wording(fit.labels)
    when = "over the domain" if question.points is None else f"at {fit.labels.moment(question.points[0])}"
    sizes = listing([f"{number(abs(shift))} {'larger' if shift > 0 else 'smaller'}" for shift in shifts], "or")
    reference, other = (f"{name} = {as_text(value)}" for value in values.values[:2])
    return (
        f"No {fit.labels.noun} was planned, so the data cannot show whether {words.predictor} is shifted at "
        f"{fit.labels.nouns}. Take the difference in {words.mean} between {other} and {reference}, {when}. Its 95% "
        f"interval would {'reach' if len(limits) == 1 else 'cease to include'} zero if that shift were {sizes} with "
        f"{other} than with {reference}."
    )


def _row(fit: Results, question: Question, difference: float) -> pd.Series:
    return answer_under(fit.solution, (0.0, difference), question, None, "auto").iloc[0]

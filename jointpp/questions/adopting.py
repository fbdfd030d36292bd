"""From a model that the user built or trained to a solution."""

import math
from dataclasses import replace
from typing import Any

from jointpp.data.events import Events
from jointpp.errors import ConvergenceWarning, InputError, warn
from jointpp.fitting.estimation.estimate import estimate_from
from jointpp.fitting.specification.adoption import adopted, beyond_fit, settings_of
from jointpp.model.joint import JointModel
from jointpp.options import check_flag
from jointpp.questions.advice import response_advice, tie_advice
from jointpp.questions.solution import Solution
from jointpp.questions.solving import solution_of


def solve_from(given: JointModel, events: Events, smoothing: Any, polish: bool) -> Solution:
    """Return the solution that `Fit.from_model` describes."""
    if not isinstance(given, JointModel):
        raise InputError(f"model must be a JointModel, such as a fit's model; got a {type(given).__name__}.")
    if not check_flag("polish", polish) and smoothing is None and given.fitting is None:
        smoothing = (0.0, 0.0, 0.0, 0.0)
    elif isinstance(smoothing, str) and (smoothing != "auto" or not polish):
        raise InputError(f"smoothing must be four numbers here, or be left out; got {smoothing!r}.")
    settings = settings_of(given, events, "auto" if smoothing is None else smoothing)
    events = events.on(given.basis.domain)
    model = adopted(given, events, settings)
    by_name = None if settings.smoothing is None else given.smoothing_by_name(settings.smoothing)
    if by_name is None and not polish and given.fitting is not None:
        by_name, settings = given.fitting.smoothing, replace(settings, smoothing_chosen_by=given.fitting.chosen_by)
    result, gain = estimate_from(model, events, by_name, settings.smoothing_chosen_by == "auto", polish)

    notes = [] if polish else [_distance(gain)]
    advice = response_advice(events, model.by_response([part.family for part in model.responses])) + tie_advice(events)
    for text in advice:
        warn(text)
    if not result.converged:
        problem = "The fit did not converge. See its summary()." if polish else f"{notes[0]} Use polish=True."
        warn(problem, ConvergenceWarning)
    solution = solution_of(result, events, settings, notes, advice)
    return solution.with_record(replace(solution.record, beyond_fit=beyond_fit(model, events)))


def _distance(gain: float) -> str:
    """Say how far from the maximum a model lies. Near one, no estimate is more than √(2 gain) errors from it."""
    if math.isnan(gain):
        return "The model was not polished, and no maximum was found near it."
    return (
        f"The model was not polished. Its penalised log-likelihood is {max(gain, 0):.2g} below the maximum, so "
        f"estimates may be off by up to about {math.sqrt(2 * max(gain, 0)):.2g} standard errors."
    )

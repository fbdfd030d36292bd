"""From checked settings to a solution, with any choice of knots, components or smoothing on the way."""

from dataclasses import replace
from typing import Any

from jointpp.data.events import Events
from jointpp.errors import ConvergenceWarning, warn
from jointpp.fitting.estimation.components import chosen_counts, component_table, counts_for_share, room_for_components
from jointpp.fitting.estimation.estimate import Estimate, estimate
from jointpp.fitting.estimation.selection import search_smoothing
from jointpp.fitting.specification.settings import Settings
from jointpp.model.joint import OTHERS
from jointpp.model.smoothing import Smoothing
from jointpp.questions.advice import flare_advice, response_advice, tie_advice
from jointpp.questions.record import Record
from jointpp.questions.solution import Solution, subject_table

_FOLDS = 5


def solve(events: Events, settings: Settings) -> Solution:
    """Fit the model that the settings describe."""
    notes, advice = list(settings.notes), response_advice(events, settings.family) + tie_advice(events)
    advice += flare_advice(events) if settings.flares else []
    for text in advice:
        warn(text)
    counts: Any = settings.components
    if isinstance(counts, str):
        counts = chosen_counts(component_table(events, settings, None, _FOLDS, settings.workers))
        notes.append(f"The numbers of components were chosen by {_FOLDS}-fold cross-validation.")
    elif isinstance(counts, float):
        largest = estimate(
            events, replace(settings, components=(min(room_for_components(events, settings), 5),) * 2)
        ).objective.model
        notes.append(f"The components hold {counts:.0%} of the variance of a fit with {largest.components}.")
        counts = counts_for_share(largest, counts)
    settings = replace(settings, components=counts)

    result = estimate(events, settings)
    if settings.smoothing_chosen_by == "cv":
        table = search_smoothing(result.objective, None, _FOLDS, settings.seed, settings.workers)
        chosen = Smoothing.of(result.objective.model, table[table.chosen].set_index("curve").smoothing.to_dict())
        result = estimate(events, replace(settings, smoothing=chosen))
    if not result.converged:
        warn("The fit did not converge. See its summary().", ConvergenceWarning)

    return solution_of(result, events, settings, notes, advice)


def solution_of(result: Estimate, events: Events, settings: Settings, notes: list[str], advice: list[str]) -> Solution:
    """Return an estimate with the facts of its fit, these notes on what was chosen, and this advice on the data."""
    model, events = result.objective.model, events.on(settings.basis.domain)
    if model.independent and not settings.independent:
        notes = [*notes, "The cross-covariance is fixed at zero, since with these components it could imitate follows."]
    if model.held:
        names = [name if owner == OTHERS else f"{owner} {name}" for owner, name in sorted(model.held)]
        notes = [*notes, f"Frozen parameters count as known, so no error allows for them: {', '.join(names)}."]
    record = Record.of(result, events, settings, notes, advice)
    solution = Solution(model, record, subject_table(model, events, result.posterior), events)
    solution.objective = result.objective
    return solution

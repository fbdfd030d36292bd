"""From checked settings to a solution, with any choice of knots, components or smoothing on the way."""

from dataclasses import replace
from typing import Any

from jointpp.data.events import Events
from jointpp.errors import ConvergenceWarning, warn
from jointpp.estimation.estimate import estimate
from jointpp.estimation.selection import chosen_counts, component_table, counts_for_share, search_smoothing
from jointpp.results.cautions import response_advice
from jointpp.results.record import Record
from jointpp.results.solution import Solution, subject_table
from jointpp.specification.settings import Settings, Smoothing

_FOLDS = 5


def solve(events: Events, settings: Settings) -> Solution:
    """Fit the model that the settings describe."""
    notes, advice = list(settings.notes), response_advice(events, settings.family)
    for text in advice:
        warn(text)
    counts: Any = settings.components
    if isinstance(counts, str):
        counts = chosen_counts(component_table(events, settings, _room(events, settings, 4), _FOLDS, settings.workers))
        notes.append(f"The numbers of components were chosen by {_FOLDS}-fold cross-validation.")
    elif isinstance(counts, float):
        largest = estimate(events, replace(settings, components=_room(events, settings, 5))).objective.model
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

    model, events = result.objective.model, events.on(settings.basis.domain)
    record = Record.of(result, events, settings, notes, advice)
    solution = Solution(model, record, subject_table(model, events, result.posterior), events)
    solution.objective = result.objective
    return solution


def _room(events: Events, settings: Settings, most: int) -> tuple[int, int]:
    """Return as many components, up to `most` on each side, as the basis and the subjects have room for."""
    parts = 1 + len(events.labels.responses)
    count = max(min(most, settings.basis.size, 2 * len(events) // (5 * parts)), 1)
    return count, count

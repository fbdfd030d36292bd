"""What `validate` is asked to score: forecasts of survival, of counts or of sums."""

from collections.abc import Mapping, Sequence
from typing import Any

from jointpp.data.events import Events, check_events
from jointpp.data.labels import Labels
from jointpp.errors import InputError, check_choice
from jointpp.model.joint import JointModel
from jointpp.model.parts.part import Part
from jointpp.parallel import computing
from jointpp.questions.digest import digest
from jointpp.questions.forecasts.amount_scores import moments, scored_amounts
from jointpp.questions.forecasts.curves import checked_points
from jointpp.questions.forecasts.scoring import Scored, TimePair, time_pairs
from jointpp.questions.forecasts.survival_scores import scored_chances
from jointpp.questions.means import parts_named
from jointpp.questions.new_subjects import history_of, on_fitted_scales, outlasts
from jointpp.questions.solution import Method, Solution


@computing("validation")
def scored_forecasts(
    solution: Solution,
    history_until: Any,
    horizon: Any,
    events: Events | None,
    folds: Any,
    of: str | None,
    method: Method,
    against: str | None = None,
) -> dict[str | None, tuple[Part, Mapping[TimePair, Scored]]]:
    """Return, for each response or else for None, the part that was forecast and its forecasts."""
    model, record = solution.model, solution.record
    events = solution.fitted_events() if events is None else events
    named = _parts_to_score(model, record.labels, of, against)
    parts, uncertainty = [part for group in named.values() for part in group], solution.uncertainty(method)
    if parts == model.terminals:
        pairs = time_pairs(
            *(checked_points(times, model, record.labels).tolist() for times in (history_until, horizon))
        )
        events = history_of(events, record, model, None)
        for_cox = None if against is None else _fitted_to(solution, events, folds)
        return {None: (parts[0], scored_chances(uncertainty, record, events, pairs, folds, for_cox))}
    check_events(events)
    is_longer = outlasts(events, model)
    events = on_fitted_scales(events, record, model) if is_longer else history_of(events, record, model, None)
    pairs = time_pairs(moments(history_until, events, "history_until"), moments(horizon, events, "horizon"))
    responses = [part for part in model.responses if part in parts]
    found = scored_amounts(uncertainty, record, events, pairs, folds, responses)
    return dict(zip(named, zip(parts, found, strict=True), strict=True))


def _parts_to_score(
    model: JointModel, labels: Labels, of: str | None, against: str | None
) -> dict[str | None, Sequence[Part]]:
    """Return the parts that `of` names, if their forecasts can be scored, and compared with any rival's."""
    if model.basis.domain.dimension != 1:
        raise InputError("validate needs points in time. In the plane, use cross_validate.")
    if of == "terminal" and not model.terminals:
        raise InputError("of='terminal' needs a fit to events that were read with terminal=.")
    if of == "response" and not model.responses:
        raise InputError("of='response' needs a response. For numbers of events, give of='intensity'.")
    if of is None and not model.processes:
        raise InputError("validate needs a rate of events or terminal=, and in this fit every point was planned.")
    named = parts_named(model, labels, ("terminal" if model.terminals else "intensity") if of is None else of)
    parts = [part for group in named.values() for part in group]
    if against is not None:
        check_choice("against", against, ("cox",))
        if parts != model.terminals:
            raise InputError("against='cox' compares forecasts of survival, and so needs of='terminal'.")
    if parts not in (model.terminals, [model.intensity]) and not any(part in parts for part in model.responses):
        raise InputError(f"validate scores 'terminal' (all causes together), 'intensity' or a response; got {of!r}.")
    return named


def _fitted_to(solution: Solution, events: Events, folds: Any) -> Events:
    """Return the subjects that the forecasts of these events were learnt from, and so that a rival must learn from."""
    is_training = folds is not None or digest(solution.model, events) == solution.record.digest
    return events if is_training else solution.fitted_events()

"""The periods that forecasts of counts and sums are for, and the model that reaches them."""

from typing import Any

import numpy as np

from jointpp.data.at_risk import AtRisk
from jointpp.data.events import Events
from jointpp.data.labels import as_instants
from jointpp.errors import InputError, warn
from jointpp.model.basis.continued import Continued
from jointpp.model.joint import JointModel
from jointpp.model.parts.part import Part
from jointpp.model.terms.columns import BasisFunctions, Coordinate
from jointpp.questions.record import Record

_OVERHANG = 0.05  # of the domain: a stretch beyond the windows that is too short to mention


def periods_asked(history: Events, record: Record, interval: Any, history_until: Any, ahead: Any) -> AtRisk | None:
    """Return each subject's period. In the plane there is none, and each subject's window is used."""
    if history.domain.dimension == 2:
        if interval is not None or ahead is not None:
            raise InputError("interval and ahead need points in time. In the plane, each subject's window is used.")
        return None
    if ahead is not None and interval is not None:
        raise InputError("Give interval or ahead, and not both. ahead counts from the end of each subject's history.")
    if ahead is not None:
        return AtRisk.of(history.spans()[:, 1:] + [0, _length(ahead, history)])
    if interval is not None:
        return AtRisk.of(_stated(interval, history))
    low, high = history.domain.bounds[0]
    starts = np.full(len(history), low) if history_until is None else history.clock_times(history_until).clip(low, high)
    return AtRisk.of(_watched_part(np.column_stack([starts, np.full(len(history), high)]), record, history))


def _length(ahead: Any, events: Events) -> float:
    given = as_instants(ahead, "ahead", events.labels.zone)
    if given.ndim or given.dtype.kind == "M" or not 0 <= events.labels.elapsed(given) < np.inf:
        raise InputError(f"ahead must be one length of time that is not negative; got {ahead!r}.")
    return float(events.labels.elapsed(given))


def _stated(interval: Any, events: Events) -> np.ndarray:
    """Return the argument `interval` on each subject's clock: (subjects, 2)."""
    if np.shape(interval) != (2,):
        raise InputError(f"interval must be (start, end); got {interval!r}.")
    limits, low = (
        np.column_stack([events.clock_times(time, "interval") for time in interval]),
        events.domain.bounds[0, 0],
    )
    is_dated = as_instants(next(iter(interval)), "interval", events.labels.zone or "UTC").dtype.kind == "M"
    if events.origins is not None and is_dated and (limits[:, 0] <= limits[:, 1]).all():
        limits = limits.clip(min=low)  # some subjects' clocks may not have begun by that date
    if not (np.isfinite(limits).all() and (low <= limits[:, 0]).all() and (limits[:, 0] <= limits[:, 1]).all()):
        raise InputError(f"interval must run forwards, from {low:g} or later; got {interval!r}.")
    return limits


def _watched_part(limits: np.ndarray, record: Record, events: Events) -> np.ndarray:
    """Return the periods less any long stretch in which no fitted subject was watched, unless that leaves nothing."""
    first, last = _watched(record, events.domain.bounds[0])
    within = limits.clip(first, last)
    cut = np.where(np.abs(within - limits) > _OVERHANG * events.domain.measure, within, limits)
    if (cut == limits).all() or not np.diff(within).any():
        return limits
    warn(
        f"The fitted {record.labels.subject_nouns} were watched only from {first:g} to {last:g}, so events are "
        f"counted from {cut.min():g} to {cut.max():g} only. To go beyond, give interval or ahead."
    )
    return cut


def _watched(record: Record, bounds: np.ndarray) -> np.ndarray:
    return bounds if record.watched is None else np.array(record.watched)


def continued(model: JointModel, record: Record, until: float) -> JointModel:
    """Return a copy of the model whose design matrices reach this time. It serves to forecast, and not to be fitted."""
    basis, other = Continued(model.basis, _watched(record, model.basis.domain.bounds[0]), until), model.copy()
    for part in other.parts:
        part.design = part.design.with_basis(basis)
    return other


def warn_of_reach(model: JointModel, record: Record, periods: AtRisk | None, parts: list[Part]) -> None:
    """Say how these parts are carried to any times at which no fitted subject was watched."""
    if periods is None:
        return
    first, last = _watched(record, model.basis.domain.bounds[0])
    start, end = periods.start.min(), periods.end.max()
    if max(first - start, end - last) <= _OVERHANG * (last - first):
        return
    kinds = {type(variable) for part in parts for columns in part.design.columns for variable in columns.variables()}
    ways = {
        BasisFunctions: "the periodic curves repeat" if model.basis.periodic else "each smooth curve stays level",
        Coordinate: f"each term in {record.labels.point[0]!r} goes on as it is written",
    }
    how = (
        ", and ".join(way for kind, way in ways.items() if kind in kinds)
        or "the model stays as it is, since nothing in it changes with time"
    )
    warn(
        f"The fitted {record.labels.subject_nouns} were watched only from {first:g} to {last:g}, and this forecast "
        f"runs from {start:g} to {end:g}. Beyond the data, {how}. The limits take that for granted."
    )

"""Whether other events can be scored under a fit: the same scales, and the same kind of follow-up."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from jointpp.data.cells import whole_number
from jointpp.data.domain import Interval
from jointpp.data.events import Events, check_events
from jointpp.data.labels import Labels
from jointpp.errors import InputError, some, warn
from jointpp.model.joint import JointModel
from jointpp.model.terms.columns import varying_columns
from jointpp.questions.record import Record


def on_fitted_scales(events: Events, record: Record, model: JointModel) -> Events:
    """Return the events with the fit's responses and causes, or refuse them if they were read in another way."""
    check_events(events)
    events = _with_fitted_grades(_with_fitted_responses(events, record.labels), record.labels)
    for name in ("transform", "time_unit", "origin"):
        ours, theirs = getattr(record.labels, name), getattr(events.labels, name)
        # Plain numbers may stand for dates on the fit's clock.
        if ours != theirs and (theirs is not None or name == "transform" or ours == "start"):
            raise InputError(f"These events have {name}={theirs!r}. Read them with {name}={ours!r}, as for the fit.")
    if model.intensity is not None and record.labels.scheduled and not events.labels.scheduled:
        warn("The fit had scheduled visits, but these events were read without scheduled.")
    causes = [part.cause for part in model.terminals]
    if events.terminal is not None:  # a fit from an earlier version may know a cause as "1.0"
        spellings = {whole_number(cause): cause for cause in causes if cause not in events.causes}
        events = replace(
            events, terminal=events.terminal.cat.rename_categories(lambda cause: spellings.get(cause, cause))
        )
    if causes and (unknown := [cause for cause in events.causes if cause not in causes]):
        raise InputError(f"The fit knows the terminal events {some(causes)}, and not {some(unknown)}. Check censored=.")
    if causes and events.terminal is None and not events.open_ends[1]:
        warn("The fit had terminal events, but these were read without terminal: all count as surviving.")
    if others := [
        chart.name
        for chart in model.maps
        if chart.name in events.maps and not chart.agrees_with(events.maps[chart.name], events.points)
    ]:
        warn(f"These events have another map of {some(others)} than the fit had. The fit's own is used.")
    return events


def outlasts(events: Events, model: JointModel) -> bool:
    """Return whether these events' domain goes on after the model's has ended."""
    domain = model.basis.domain
    return isinstance(domain, Interval) and isinstance(events.domain, Interval) and events.domain.high > domain.high


def comparable(events: Events, record: Record, model: JointModel, history_until: Any = None) -> Events:
    """Return the events on the fit's domain, and cut at `history_until` if that is given."""
    events, domain = on_fitted_scales(events, record, model), model.basis.domain
    if history_until is not None:
        return known_at(model, events, history_until)
    placed = events.on(domain)
    guessed = events.domain_inferred and events.domain != domain
    if not model.processes:
        return placed
    if isinstance(domain, Interval) and events.open_ends[1] and (guessed or record.has_ends):
        end = placed.spans()[0, 1]
        warn(f"These subjects count as watched until {end:g}. If not, give end or history_until.")
    if not isinstance(domain, Interval) and record.has_ends and events.windows is None:
        warn("These subjects count as watched over the whole region. If not, give window.")
    return placed


def known_at(model: JointModel, events: Events, time: Any) -> Events:
    """Return what was known of these subjects at a time, on the model's domain. Only that much need lie within it."""
    events = events if outlasts(events, model) else events.on(model.basis.domain)
    known = events.until(time)
    for part in model.outcomes:
        known = part.without_later(events, known)
    return known.on(model.basis.domain)


def _with_fitted_responses(events: Events, fitted: Labels) -> Events:
    """Return the events with the fit's responses in its order. One that they lack counts as never measured."""
    names = events.labels.responses
    if not fitted.responses:
        labels = replace(events.labels, response=(), transform=())
        return replace(
            events, responses=events.measurements[:, :0], labels=labels, censoring=None, source_rows=None, trials=None
        )
    if not fitted.listed and len(names) == 1:
        return events.only(names[0])
    if not fitted.listed and fitted.response in names:
        return events.only(fitted.responses[0])
    if not set(names) & set(fitted.responses):
        raise InputError(
            f"These events have the responses {some(names) or None}, but the fit's are {some(fitted.responses)}."
        )
    if absent := [name for name in fitted.responses if name not in names]:
        warn(f"These events have no {some(absent)}, which counts as never measured.")
    transforms = dict(zip(fitted.responses, fitted.transforms, strict=True))
    transforms |= dict(zip(names, events.labels.transforms, strict=True))
    never = np.full(len(events.owner), np.nan)
    columns = [events.only(name).responses if name in names else never for name in fitted.responses]
    labels = replace(events.labels, response=fitted.response, transform=tuple(map(transforms.get, fitted.responses)))
    positions = [names.index(name) if name in names else 0 for name in fitted.responses]
    censoring, rows = events.censoring, events.source_rows
    if censoring is not None:
        censoring = censoring.reshape(events.measurements.shape)[:, positions] * np.isin(fitted.responses, names)
    trials = events.trials
    if trials is not None:
        trials = np.where(
            np.isin(fitted.responses, names), trials.reshape(len(never), len(names))[:, positions], np.nan
        )
    rows = rows if rows is None or rows.ndim == 1 else rows[:, positions]
    return replace(
        events, responses=np.column_stack(columns), labels=labels, censoring=censoring, source_rows=rows, trials=trials
    )


def _with_fitted_grades(events: Events, fitted: Labels) -> Events:
    """Return the events with each word of an ordered response numbered as it was for the fit."""
    known, read = ({name: words for name, *words in labels.grades} for labels in (fitted, events.labels))
    if read == known:
        return events
    values = events.measurements.copy()
    responses = zip(values.T, fitted.responses, events.labels.responses, events.labels.transforms, strict=True)
    for column, name, own_name, transform in responses:
        if name in known and (words := read.get(own_name, known[name])) != known[name]:
            if transform:
                raise InputError(f"Give {own_name!r} the fit's categories, which are {some(known[name], 10)}.")
            measured = ~np.isnan(column)
            found = [words[int(code)] for code in column[measured]]
            if unknown := sorted(set(found) - set(known[name])):
                raise InputError(f"The fit knows the grades {some(known[name], 10)} of {name!r}, not {some(unknown)}.")
            column[measured] = list(map(known[name].index, found))
    labels = replace(events.labels, grades=fitted.grades)
    return replace(events, responses=values.reshape(events.responses.shape), labels=labels)


def history_of(
    events: Events, record: Record, model: JointModel, history_until: Any, stated: Collection[str] = ()
) -> Events:
    """Return the `comparable` events from which to forecast. The `stated` covariates need not be carried forward."""
    varying = varying_columns(columns for part in model.parts for columns in part.design.columns)
    names = [one.covariate.name for one in varying if not one.schedule and one.covariate.name not in stated]
    if model.basis.domain.dimension == 1 and names:
        warn(f"Forecasts carry each subject's last recorded {some(names)} forward unchanged.")
    return comparable(events, record, model, history_until)

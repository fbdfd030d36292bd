"""The terms that the argument `memory` asks for."""

from collections.abc import Sequence

import numpy as np

from jointpp.data.events import Events
from jointpp.data.spells import Spells, resolution
from jointpp.errors import InputError
from jointpp.fitting.specification.estimable import distinct_states
from jointpp.model.parts.part import Part
from jointpp.model.terms.columns import Columns, NotYetKnown, Product
from jointpp.model.terms.design import Design
from jointpp.model.terms.effects import Effect
from jointpp.model.terms.linear import Levels, Linear
from jointpp.model.terms.memory import Gap, GapCurve, GapSpline, LastReading
from jointpp.model.terms.term import Term


def memory_terms(intensity: Part, events: Events, kinds: Sequence[str]) -> list[Term]:
    """Return a curve in the "gap", an effect of the "last" reading of each response, and levels for before either."""
    if not kinds:
        return []
    spells = Spells.of(events)
    before_events = spells.only(spells.happened)
    terms: list[Term] = []
    remembered: list[Columns] = []
    if "gap" in kinds:
        gaps = before_events.end - before_events.previous
        terms.append(GapCurve(GapSpline.of(gaps[~np.isnan(gaps)], resolution(events.points))))
        remembered.append(Gap())
    if "last" in kinds:
        terms.append(_last_readings(before_events.values, events.labels.responses))
        remembered += map(LastReading, range(len(events.labels.responses)))
    states = [NotYetKnown(quantity) for quantity in remembered]
    sites = intensity.exposed_sites(events, Design(intensity.basis, states))
    return [*terms, Levels("levels", states, distinct_states(states, sites))]


def _last_readings(before_events: np.ndarray, responses: Sequence[str]) -> Linear:
    if not responses:
        raise InputError("memory='last' needs a response, and these events have none. Leave it out.")
    for name, values in zip(responses, before_events.T, strict=True):
        if len(np.unique(values[~np.isnan(values)])) < 2:
            raise InputError(f"memory='last' needs events that follow different readings of {name!r}. Leave it out.")
    centres, spreads = np.nanmean(before_events, axis=0).tolist(), np.nanstd(before_events, axis=0).tolist()
    columns = [Product((LastReading(at),), (centre,)) for at, centre in enumerate(centres)]
    return Linear("last", (), columns, [Effect.of(name, role="last") for name in responses], spreads)

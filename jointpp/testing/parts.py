"""The contract of a `Part`: its observations follow their subjects, and simulated values take their place."""

from typing import Any

import numpy as np

from jointpp.data.events import Events
from jointpp.model.joint import JointModel
from jointpp.model.parts.intensity import Intensity
from jointpp.model.parts.part import Part
from jointpp.model.parts.response import Response
from jointpp.testing.contracts import SUBJECTS, VISITS, check_in_fit, check_in_model, made_up, require, running
from jointpp.testing.families import family_events, responses_from


def check_part(part: Part, events: Events | None) -> None:
    """Check a part and its family on these events, or on some that are made up, and then in a model."""
    advice = "" if events is not None else " on events that were made up. Pass in some that hold its data"
    if isinstance(part, Intensity | Response):
        is_response = isinstance(part, Response)
        usual = family_events(part.family, part.basis.domain) if is_response else made_up(part.basis.domain)
        events = usual if events is None else events
    else:
        values = responses_from(part.family, SUBJECTS).repeat(VISITS)
        columns: dict[str, Any] = dict(zip(part.family.reads, map(float, part.family.any_columns()), strict=True))
        columns |= dict.fromkeys(part.reads, values)
        events = made_up(columns=columns, covariates=list(columns)) if events is None else events
    with running(part, f"observations fails{advice}"):
        _check_observations(part, events, advice)
    if type(part).with_values is not Part.with_values:
        with running(part, f"with_values fails{advice}"):
            _check_with_values(part, events)
    if isinstance(part, Intensity | Response):
        check_in_model(part, JointModel(part, None) if isinstance(part, Intensity) else JointModel(None, part), events)
    else:
        check_in_fit(part, events, advice, parts=[part])


def _check_observations(part: Part, events: Events, advice: str) -> None:
    whole = part.observed(events)
    require(len(whole.values), part, f"observations finds no values{advice}.")
    kept, some = whole.owner % 2 == 1, part.observed(events.select(events.subjects[1::2]))
    pairs = (some.owner, whole.owner[kept] // 2), (some.points, whole.points[kept]), (some.values, whole.values[kept])
    require(
        all(np.array_equal(*pair) for pair in pairs),
        part,
        "observations must give a subject the same values whichever others are there, as they are not in a fold or in "
        "a forecast. It must name each subject by its position in events.subjects.",
    )


def _check_with_values(part: Part, events: Events) -> None:
    before, values = part.observed(events).values.copy(), np.asarray(part.observations(events)[2], dtype=float)
    new = np.where(np.isnan(values), np.nan, np.random.default_rng(0).choice(before, len(values)))
    found = np.asarray(part.observations(part.with_values(events, new))[2], dtype=float)
    is_returned = found.shape == new.shape and np.allclose(found, new, equal_nan=True)
    require(is_returned, part, "observations must find the values that with_values was given.")
    is_untouched = np.array_equal(part.observed(events).values, before)
    require(is_untouched, part, "with_values must return new events, and leave those that it is given as they are.")

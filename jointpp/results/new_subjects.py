"""Whether other events can be scored under a fit: the same scales, and the same kind of follow-up."""

import warnings
from typing import Any

from jointpp.data.events import Events, check_events
from jointpp.domain import Domain, Interval
from jointpp.errors import InputError
from jointpp.results.record import Record


def comparable(events: Events, record: Record, domain: Domain, history_until: Any) -> Events:
    """The events on the fit's domain, and cut at `history_until` if that is given."""
    check_events(events)
    for name in ("transform", "time_unit", "origin"):
        own, theirs = getattr(record.labels, name), getattr(events.labels, name)
        # Plain numbers may stand for dates on the fit's clock.
        if own != theirs and (theirs is not None or name == "transform" or own == "start"):
            raise InputError(f"These events have {name}={theirs!r}. Read them with {name}={own!r}, as for the fit.")
    if record.labels.scheduled and not events.labels.scheduled:
        warnings.warn("The fit had scheduled visits, but these events were read without scheduled.", stacklevel=5)
    placed = events.on(domain)
    if history_until is not None:
        return placed.until(history_until)
    guessed = events.domain_inferred and events.domain != domain
    if isinstance(domain, Interval) and events.open_ends[1] and (guessed or record.has_ends):
        end = placed.spans()[0, 1]
        warnings.warn(
            f"These subjects count as watched until {end:g}. If not, give end or history_until.", stacklevel=5
        )
    return placed

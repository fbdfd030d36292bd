"""Which parts draw on which others."""

import math
from collections.abc import Mapping, Sequence

from jointpp.data.copies import copies
from jointpp.data.events import Events
from jointpp.errors import InputError
from jointpp.model.part import Part
from jointpp.options import LINKS, check_kinds
from jointpp.specification.settings import Settings
from jointpp.terms.link import Link


def add_links(
    events: Events,
    settings: Settings,
    visits: Sequence[Part],
    responses: Mapping[str, Part],
    outcomes: Sequence[Part],
    terminals: Sequence[Part],
) -> None:
    """Give each hazard, and each of the user's own parts, its links to parts that have been started."""
    if not terminals and settings.link != ("value",):
        raise InputError(
            "link has no effect without a terminal event. Read the events with terminal=, or leave it out."
        )
    repeats = copies(events)  # links to two copies of a response would run off in opposite directions
    distinct = {name: part for name, part in responses.items() if name not in repeats}
    requests = {part: check_kinds("link", part.link, LINKS) for part in outcomes} | dict.fromkeys(
        terminals, settings.link
    )
    for part, kinds in requests.items():
        if not responses and kinds == ("value",):  # the default, which then means the only link that there can be
            kinds = ("rate",) if visits[0].scores.width else ()
        for kind in kinds:
            sources = dict(zip([""], visits, strict=False)) if kind == "rate" else distinct
            if not sources:
                absent = "a rate of visits, and every point was planned" if kind == "rate" else "a response"
                raise InputError(f"link={kind!r} needs {absent}. Choose another link.")
            part.terms.extend(_link(kind, name, source) for name, source in sources.items())


def _link(kind: str, name: str, source: Part) -> Link:
    if not source.scores.width:  # a curve that all subjects share would only repeat the baseline
        raise InputError(
            f"link={kind!r} needs subjects to differ in the {source.name}, which has no components. Give it one, or "
            "choose another link, or link=[]."
        )
    length = source.basis.domain.measure
    centre = source.mean.coefficients[0].item() / math.sqrt(length) if kind == "value" else 0.0
    spread = source.spread / length if kind == "slope" else source.spread
    return Link(source.basis, kind, source.name, f"{kind}[{name}]" if name else kind, centre, spread)

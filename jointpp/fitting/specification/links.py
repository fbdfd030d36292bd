"""Which parts draw on which others."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from jointpp.data.copies import copies
from jointpp.data.events import Events
from jointpp.errors import InputError, check_choice
from jointpp.fitting.specification.settings import Settings
from jointpp.model.parts.part import Part
from jointpp.model.parts.terminal import Terminal
from jointpp.model.terms.columns import Source
from jointpp.model.terms.flares import Flares
from jointpp.model.terms.link import Link
from jointpp.options import LINKS, check_link


def add_links(
    events: Events,
    settings: Settings,
    visits: Sequence[Part],
    responses: Mapping[str, Part],
    outcomes: Sequence[Part],
    terminals: Sequence[Terminal],
) -> None:
    """Give the rate, each hazard and each of the user's own parts its links to parts that have been started."""
    if not terminals and settings.link != ("value",):
        raise InputError(
            "link has no effect without a terminal event. Read the events with terminal=, or leave it out."
        )
    repeats = copies(events)  # links to two copies of a response would run off in opposite directions
    distinct = [name for name in responses if name not in repeats]
    if followed := distinct if settings.follows is True else settings.follows or ():
        _check_follows(followed, visits, responses)
        visits[0].terms.extend(
            _link("value", name, responses[name], of_mean=True) for name in responses if name in followed
        )
    elif settings.follows is True:
        raise InputError("follows needs a response, and these events have none. Leave it out.")
    for part in [*outcomes, *terminals]:
        request = settings.link if part.ends_follow_up else check_link(part.link)
        if not responses and request == ("value",):  # the default, which then means the only link that there can be
            request = ("rate",) if visits[0].scores.width else ()
        wanted = _by_response(request, list(responses), distinct)
        for kind in LINKS:
            names = [name for name, kinds in wanted.items() if kind in kinds]
            if kind == "rate" and names:
                part.terms.append(_link(kind, "", next(iter(visits), None)))
            else:
                part.terms.extend(_link(kind, name, responses.get(name)) for name in names)
    for part in terminals:
        part.fades = [link.kind for link in part.links] != ["rate"] or visits[0].scores.width < 2


def repeats_follows(intensity: Part, responses: Sequence[Part]) -> bool:
    """Return whether a free cross-covariance could imitate all that `follows` does, and must be fixed at zero.

    That is so if the intensity has enough components of its own to take the shapes of every response's.
    """
    followed = [link.source for link in intensity.links]
    return bool(responses) and all(
        part.name in followed and 0 < part.scores.width <= intensity.scores.width for part in responses
    )


def _check_follows(followed: Sequence[str], visits: Sequence[Part], responses: Mapping[str, Part]) -> None:
    if not visits:
        raise InputError("follows is a part of the rate of the points, and with scheduled='all' there is none.")
    for name in followed:
        check_choice("Each response in follows", name, responses)
        if not responses[name].scores.width and (visits[0].mean.smooth or not _has_shape(responses[name])):
            raise InputError(
                f"follows needs subjects to differ in {name!r}, so give it components. Or let the rate follow only its "
                "smooth mean, as in one survey, by formula={'intensity': '1'}."
            )


def _has_shape(part: Part) -> bool:
    return part.mean.smooth or not all(isinstance(term, Flares) for term in part.each_term()[2:])


def _by_response(request: Any, responses: list[str], distinct: list[str]) -> dict[str, Sequence[str]]:
    """Return the kinds of link to each response. In a dict, the link to the rate may stand under "intensity"."""
    if not isinstance(request, Mapping):
        return dict.fromkeys(distinct or [""], request)
    for name in request:
        if name != "intensity" or set(request[name]) - {"rate"}:
            check_choice("Each response in link", name, responses)
    return {name: request[name] for name in dict.fromkeys([*responses, "intensity"]) if name in request}


def _link(kind: str, name: str, source: Part | None, of_mean: bool = False) -> Link:
    if source is None:
        absent = "a rate of visits, and every point was planned" if kind == "rate" else "a response"
        raise InputError(f"link={kind!r} needs {absent}. Choose another link.")
    if kind in ("slope", "area") and source.basis.domain.dimension != 1:
        raise InputError(f"link={kind!r} needs points in time. Choose another link.")
    if not source.scores.width and not of_mean:  # a curve that all subjects share would only repeat the baseline
        raise InputError(
            f"link={kind!r} needs subjects to differ in the {source.name}, which has no components. Give it one, or "
            "choose another link, or link=[]."
        )
    if kind == "slope" and source.components == "level":
        raise InputError(
            f"link='slope' needs subjects' slopes to differ, and the {source.name} has only a random level. Give it "
            "'line' or a number of components, or choose another link."
        )
    if kind == "area" and any(columns.source == Source.VISIT for columns in source.variables()):
        raise InputError(
            f"link='area' cannot average over the past values of a varying covariate. Give the {source.name} a formula "
            "without it, or choose another link."
        )
    length = source.basis.domain.measure
    centre = source.mean.coefficients[0].item() / math.sqrt(length) if kind in ("value", "area") else 0.0
    spread = source.spread / length if kind == "slope" else source.spread
    return Link(source.basis, kind, source.name, name or None, centre, spread)

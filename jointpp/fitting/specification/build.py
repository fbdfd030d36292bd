"""Building the model that was asked for, with constant curves as its starting values."""

import copy

import torch

from jointpp.data.events import Events
from jointpp.errors import InputError, counted
from jointpp.fitting.specification.effects import add_effects
from jointpp.fitting.specification.links import add_links, repeats_follows
from jointpp.fitting.specification.memory import memory_terms
from jointpp.fitting.specification.settings import Settings
from jointpp.limits import check_memory
from jointpp.model.joint import JointModel
from jointpp.model.parts.intensity import Intensity
from jointpp.model.parts.part import Part
from jointpp.model.parts.response import Response
from jointpp.model.parts.support import Support
from jointpp.model.parts.terminal import Terminal
from jointpp.model.terms.term import Term
from jointpp.options import each


@torch.no_grad()
def requested_model(events: Events, settings: Settings) -> JointModel:
    """Return a model with the parts that the events call for, and the terms that the settings ask for."""
    visits = _intensity(events, settings)
    responses = _responses(events, settings)
    outcomes = _outcomes(settings)
    terminals = _terminals(events, settings)
    parts: list[Part] = [*visits, *responses.values(), *outcomes, *terminals]
    check_parts(events, parts, settings)

    memory: dict[Part, list[Term]] = {part: memory_terms(part, events, settings.memory) for part in visits}
    for part in [*responses.values(), *outcomes, *visits, *terminals]:
        part.start(events)
        part.support = Support.of(part.observed(events).points, settings.basis.domain)
    add_effects(parts, events, settings, memory)
    add_links(events, settings, visits, responses, outcomes, terminals)
    for terminal in terminals:
        terminal.check_enough(events)
        terminal.truncated = settings.truncated
    for part in responses.values() if settings.smoothing is None and settings.basis.domain.dimension == 2 else ():
        part.mean.levels_off = True

    model = JointModel(
        next(iter(visits), None),
        responses if events.labels.listed and responses else next(iter(responses.values()), None),
        copy.deepcopy(settings.latent),
        settings.independent or any(repeats_follows(part, list(responses.values())) for part in visits),
        outcomes=outcomes,
        terminals=terminals,
    )
    _check_truncation(model, settings)
    size = model.layout.shape[0] * model.layout.shape[1]
    check_memory(
        f"The curvature of {size:,} coefficients", 8.0 * size**2, "Use fewer basis functions, components or categories."
    )
    model.held = model.to(settings.basis.roughness).frozen()
    return model


# One event a subject leaves a hazard smoother than a rate, so it starts on fewer nodes. Late entry interpolates between
# the nodes, and needs them all.
_HAZARD_ORDER = 4


def _intensity(events: Events, settings: Settings) -> list[Intensity]:
    """Return the intensity in a list, which is empty if every point was planned."""
    if settings.memory and settings.basis.domain.dimension != 1:
        raise InputError("memory needs points in time: places in the plane have no last event. Leave it out.")
    if events.labels.scheduled != "all" or events.random.any():
        return [Intensity(settings.basis, settings.components[0])]
    if settings.memory:
        raise InputError(
            "memory is a part of the rate of visits, and with scheduled='all' there is none. Leave it out."
        )
    return []


def _responses(events: Events, settings: Settings) -> dict[str, Response]:
    names = events.labels.responses
    counts = each("components", settings.components[1], names)
    families = each("family", settings.family, names, optional=True)
    responses = {}
    for name, count, family in zip(names, counts, families, strict=True):
        responses[name] = part = Response(settings.basis, count, family=copy.deepcopy(family))
        part.names = part.names._replace(label=name if events.labels.listed else None)
    return responses


def _outcomes(settings: Settings) -> list[Part]:
    """Return copies of the user's own parts, each with a constant mean as its only term."""
    outcomes = [copy.deepcopy(part) for part in settings.parts]
    for part in outcomes:
        part.begin_terms(settings.basis, 0, smooth=False)
    return outcomes


def _terminals(events: Events, settings: Settings) -> list[Terminal]:
    if events.terminal is not None and not events.causes:
        raise InputError(f"No follow-up ends in a terminal event in {events.labels.terminal!r}. Leave terminal out.")
    terminals = [Terminal(settings.basis, cause) for cause in events.causes]
    for part in terminals:
        part.names = part.names._replace(label=part.cause if len(terminals) > 1 else None)
        part.order = None if settings.truncated else _HAZARD_ORDER
    return terminals


def _check_truncation(model: JointModel, settings: Settings) -> None:
    if settings.truncated and not model.terminals:
        raise InputError(
            "truncated=True needs a terminal event to survive. Read the events with terminal=, or leave it out."
        )
    if model.truncated and any(part.design.of_past for part in model.terminals):
        raise InputError(
            "truncated=True needs the hazard before entry, when no varying covariate was recorded. Give the "
            "hazard, and "
            "the parts that it is linked to, formulas without the varying covariates."
        )


def check_parts(events: Events, parts: list[Part], settings: Settings) -> None:
    """Refuse parts that these events cannot support."""
    if not any(part.names.score_symbol for part in parts):
        raise InputError("With response=None and scheduled='all' there is nothing to model. Leave one of them out.")
    names = [part.name for part in parts]
    if repeated := [name for name in names if names.count(name) > 1 or name in ("scores", "others")]:
        raise InputError(f"The name {repeated[0]!r} is already taken in this model. Give your part another.")
    if unread := [(part.name, name) for part in parts for name in part.reads if name not in events.covariates]:
        raise InputError(
            "The part {!r} reads the column {!r}. Read the events with it in covariates.".format(*unread[0])
        )
    scores = sum(part.scores.width for part in parts)
    if len(events) == 1 and scores:
        example = "fit(events, (0, 0), formula={'intensity': '1'}, follows=True)"
        plain = events.labels.scheduled == "all" or not events.labels.responses
        raise InputError(
            f"Too few subjects: column {events.labels.subject!r} gives 1 subject, and components describe how subjects "
            "differ. For one survey, "
            + (
                "call fit(events, (0, 0)) (components=[0,0])."
                if plain
                else f"whose points may favour high or low responses, call {example}."
            )
        )
    if scores and len(events) < (least := scores + 2):
        raise InputError(
            f"Too few subjects: column {events.labels.subject!r} gives {counted(len(events), 'subject')}, and "
            f"components={settings.components} needs at least {least}. Check that it identifies subjects, or use fewer."
        )

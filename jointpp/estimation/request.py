"""From what `jointpp.fit` was asked for to a model that suits the data, at constant curves."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch

from jointpp.basis import Basis
from jointpp.data.copies import copies
from jointpp.data.covariates import column_names
from jointpp.data.events import Events
from jointpp.errors import InputError, counted
from jointpp.estimation.covariates import prepare_covariates
from jointpp.limits import check_memory
from jointpp.model.choices import each
from jointpp.model.family import Family
from jointpp.model.intensity import Intensity
from jointpp.model.joint import JointModel
from jointpp.model.latent import Latent
from jointpp.model.memory import Memory
from jointpp.model.recalling import RecallingIntensity
from jointpp.model.response import Response
from jointpp.model.support import Support
from jointpp.model.terminal import Terminal, links_to


class Smoothing(NamedTuple):
    """ξ₁ to ξ₄, in the data's units. With a list of responses, the last two are dicts by response."""

    mu: float
    phi: float
    nu: Any
    psi: Any

    @classmethod
    def of(cls, model: JointModel, by_name: dict[str, float]) -> "Smoothing":
        nu = model.by_response([by_name[part.mean_name] for part in model.responses])
        psi = model.by_response([by_name[part.components_name] for part in model.responses])
        return cls(by_name["mu"], by_name["phi"], nu, psi)

    def by_name(self, model: JointModel) -> dict[str, Any]:
        found, labels = {"mu": self.mu, "phi": self.phi}, [part.label for part in model.responses]
        for part, nu, psi in zip(
            model.responses, each("smoothing", self.nu, labels), each("smoothing", self.psi, labels), strict=True
        ):
            found |= {part.mean_name: nu, part.components_name: psi}
        return found


@dataclass(frozen=True)
class Settings:
    """What `jointpp.fit` was asked for."""

    components: tuple[int, Any]
    basis: Basis
    smoothing: Sequence[Any] | None  # None is automatic
    latent: Latent | None
    family: Family | Mapping[str, Family] | None
    independent: bool
    starts: int
    seed: int
    memory: tuple[str, ...]
    link: tuple[str, ...]
    effect_curves: tuple[str, ...] = ()
    threads: int = 1

    def only(self, name: str, names: Sequence[str]) -> "Settings":
        """For fitting one of these responses alone."""
        at, smoothing = names.index(name), self.smoothing
        if smoothing is not None:
            smoothing = [*smoothing[:2], *(each("smoothing", xi, names)[at] for xi in smoothing[2:])]
        return replace(self, smoothing=smoothing, family=each("family", self.family, names, optional=True)[at])


def requested_model(events: Events, settings: Settings) -> JointModel:
    basis, coding, names = settings.basis, events.coding, events.labels.responses
    p1, p2 = settings.components
    counts, families = each("components", p2, names), each("family", settings.family, names, optional=True)
    responses = {
        name: Response(basis, count, coding, copy.deepcopy(family))
        for name, count, family in zip(names, counts, families, strict=True)
    }
    response = responses if events.labels.listed else responses[names[0]]
    if settings.memory and basis.domain.dimension != 1:
        raise InputError("memory needs points in time: places in the plane have no last event. Leave it out.")
    if settings.memory or events.varying is not None:
        intensity: Intensity = RecallingIntensity(basis, p1, coding, Memory.of(events, settings.memory))
    else:
        intensity = Intensity(basis, p1, coding)
    model = JointModel(intensity, response, copy.deepcopy(settings.latent), settings.independent)
    with torch.no_grad():
        _check_subjects(events, model)
        for part in [*model.responses, intensity]:
            part.start(events)
        model.terminal.extend(_started_terminals(model, events, settings.link))
        _check_size(events, model)
        for part in model.parts:
            part.support = Support.of(part.observations(events)[1], basis.domain)
        prepare_covariates(model, events, settings.effect_curves)
    return model.requires_grad_()


def _started_terminals(model: JointModel, events: Events, kinds: Sequence[str]) -> list[Terminal]:
    if events.terminal is None:
        if tuple(kinds) != ("value",):
            raise InputError(
                "link has no effect without a terminal event. Read the events with terminal=, or leave it out."
            )
        return []
    if not (causes := events.causes):
        raise InputError(f"No follow-up ends in a terminal event in {events.labels.terminal!r}. Leave terminal out.")
    # Links to two copies of a response would run off in opposite directions.
    responses, repeats = zip(events.labels.responses, model.responses, strict=True), copies(events)
    links = links_to(kinds, model.intensity, {name: part for name, part in responses if name not in repeats})
    terminals = [Terminal(model.basis, events.coding, cause, links) for cause in causes]
    for part in terminals:
        part.label = part.cause if len(causes) > 1 else None
        part.start(events)
    return terminals


def _check_subjects(events: Events, model: JointModel) -> None:
    if len(events) < (least := len(model.score_names) + 2):
        raise InputError(
            f"Too few subjects: column {events.labels.subject!r} gives {counted(len(events), 'subject')}, and "
            f"components={model.components} needs at least {least}. Check that it identifies subjects, or use fewer."
        )


def _check_size(events: Events, model: JointModel) -> None:
    size = model.columns[-1].stop * (1 + len(column_names(events.coding)) + len(model.score_names))
    check_memory(
        f"The curvature of {size:,} coefficients", 8.0 * size**2, "Use fewer basis functions, components or categories."
    )

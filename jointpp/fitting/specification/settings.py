"""What `jointpp.fit` was asked for."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jointpp.data.events import Events, check_events
from jointpp.errors import InputError, warn
from jointpp.fitting.specification.flares import AssumedShift
from jointpp.fitting.specification.peaks import with_peaks
from jointpp.model.basis import Basis, BSpline, Mesh, Radial, default_basis
from jointpp.model.basis.base import check_basis
from jointpp.model.families.family import Family
from jointpp.model.latent import Latent
from jointpp.model.parts.part import Part
from jointpp.model.parts.support import Support
from jointpp.options import (
    PLAIN_OPTIONS,
    check_components,
    check_smoothing,
    check_workers,
    each,
    plain_options,
)

_NEARLY_ALL = 0.9  # of a domain, which events span that were read without one
_CENTRES_FOR_A_MESH = 100


@dataclass(frozen=True)
class Settings:
    """The checked arguments of `jointpp.fit`, which describes them."""

    components: Any
    basis: Basis
    formula: str | Mapping[str, str] | None = None
    smoothing: Sequence[Any] | None = None  # None is automatic
    smoothing_chosen_by: str = "auto"  # or "cv" or "user"
    latent: Latent | None = None
    family: Family | Mapping[str, Family] | None = None
    independent: bool = False
    memory: tuple[str, ...] = ()
    link: Any = ("value",)
    follows: bool | tuple[str, ...] = False
    flares: bool | tuple[str, ...] = False
    truncated: bool = False
    effect_curves: tuple[str, ...] = ()
    parts: tuple[Part, ...] = ()
    starts: int = 1
    seed: int = 0
    workers: int | str = 1
    notes: tuple[str, ...] = ()  # on what was chosen in the user's stead
    assumed: AssumedShift | None = None  # which a sensitivity analysis puts in the place of one response's flares

    @classmethod
    def of(
        cls,
        events: Events,
        components: Any,
        basis: Basis | None = None,
        smoothing: Any = "auto",
        parts: Any = (),
        **rest: Any,
    ) -> "Settings":
        """Check the arguments of `jointpp.fit`, and choose a basis if there is none."""
        check_events(events)
        parts = [parts] if isinstance(parts, Part) else parts
        if not isinstance(parts, list | tuple) or not all(isinstance(part, Part) for part in parts):
            raise InputError(f"parts must be a list of instances of your subclasses of Part; got {parts!r}.")
        settings = cls(
            check_components(components),
            _basis_for(events) if basis is None else basis,
            smoothing=check_smoothing(smoothing),
            smoothing_chosen_by=smoothing if isinstance(smoothing, str) else "user",
            parts=tuple(parts),
            **rest | plain_options(rest),
        )
        check_basis(settings.basis)
        check_workers(settings.workers)
        if basis is None and settings.smoothing is None and isinstance(settings.basis, BSpline):
            finer, peaks = with_peaks(settings.basis, events)
            notes = tuple(f"The basis has more knots around a sharp peak of events at {peak:.3g}." for peak in peaks)
            return replace(settings, basis=finer, notes=notes)
        return settings

    @property
    def threads(self) -> int:
        """How many threads share one fit."""
        return 1 if isinstance(self.workers, str) else int(self.workers)

    def only(self, name: str, names: Sequence[str]) -> "Settings":
        """Return the settings for fitting one of these responses alone."""
        at, smoothing = names.index(name), self.smoothing
        if smoothing is not None:
            smoothing = [*smoothing[:2], *(each("smoothing", xi, names)[at] for xi in smoothing[2:])]
        link, formula = self.link, self.formula
        if isinstance(link, Mapping):
            link = {key: kinds for key, kinds in link.items() if key in (name, "intensity")}
        if isinstance(formula, Mapping):
            others = [f"response[{other}]" for other in names if other != name]
            formula = {key: text for key, text in formula.items() if key not in others}
        follows = self.follows if isinstance(self.follows, bool) else name in self.follows
        family = each("family", self.family, names, optional=True)[at]
        return replace(self, smoothing=smoothing, family=family, link=link, formula=formula, follows=follows)

    def plain(self) -> dict[str, Any]:
        """Return the arguments of `fit` that are plain data and that a model does not itself show, for refitting."""
        return {name: getattr(self, name) for name in PLAIN_OPTIONS}


def basis_moved_to(events: Events, basis: Basis) -> Basis:
    """Return a basis like this one on the domain that the events state, or this one if they state no other."""
    check_events(events)
    if events.domain == basis.domain or events.domain.dimension != basis.domain.dimension:
        return basis
    if not events.domain_inferred:
        with suppress(InputError, TypeError):  # as when knots were placed by hand, and lie outside
            return type(basis)(events.domain, **basis.constructor_arguments())
    if not events.domain_inferred or events.domain.measure < _NEARLY_ALL * basis.domain.measure:
        warn(
            f"The refit keeps the basis on {basis.domain}, and averages over that, though these events have "
            f"{events.domain}. For their own domain, give basis=None or a basis on it."
        )
    return basis


def _basis_for(events: Events) -> Basis:
    """Return the default basis. In the plane it is a mesh for one survey, whose mean must follow the whole field.

    So it is for responses that crowd into a part of the region. A few wide kernels could follow their detail only by
    swinging elsewhere.
    """
    if events.domain.dimension == 1:
        return default_basis(events.domain)
    measured = events.points[~np.isnan(events.measurements).all(1)]
    if len(events) > 1 and not (len(measured) and Support.of(measured, events.domain)):
        return default_basis(events.domain)
    try:
        return Mesh(events.domain)
    except InputError:  # as for a region of very many islands
        return Radial(events.domain, _CENTRES_FOR_A_MESH)

"""An event that ends follow-up, such as death, with a hazard that depends on the subject's other curves."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from jointpp.basis import Basis
from jointpp.data.covariates import Covariate, coding_of, column_names
from jointpp.data.events import Events
from jointpp.data.labels import Labels
from jointpp.data.spells import Spells
from jointpp.engine.rows import Hazard, Piece, Rows
from jointpp.errors import InputError, counted
from jointpp.model.exposure import Exposure
from jointpp.model.part import Part, spells_by_group
from jointpp.model.spell_rules import spell_nodes, spell_rows, spell_sizes
from jointpp.model.unknowns import Orthonormal, Penalty, Unknown, Values

_LEAST_EVENTS, _EVENTS_AN_EFFECT = 5, 3
# The prior sd of a link, per `Link.spread`. Without one, a link to something in which subjects hardly differ runs off.
LINK_PRIOR = 5.0
_STEP = 1e-5  # of the domain, for the basis's slope


class Link(NamedTuple):
    """A quantity of another part, in which the log hazard is linear."""

    kind: str  # "value", "slope" or "rate"
    source: str  # that part's name
    name: str
    centre: float  # taken off a value, so that the baseline is that of a typical subject
    spread: float

    @property
    def step(self) -> float:
        """The change that a hazard ratio is quoted for: one unit, unless that is far beyond anything in the data."""
        return min(1.0, 10.0 ** math.ceil(math.log10(self.spread)))


class Terminal(Part):
    """One cause, with log hazard baseline(t) + effects · covariates + Σ link · quantity(t), and no scores.

    The quantities are a response's current value ν(t) + Σ v ψ(t) with its covariate effects, the slope of that, and
    the subject's log rate of events less the baseline μ(t). The log density is log h(end) - ∫ h if follow-up ended in
    this cause, and -∫ h otherwise.
    """

    kind, symbols = "terminal", ("", "log_hazard", "")
    lacking = "a group of subjects has no such event"
    density = Hazard()

    def __init__(self, basis: Basis, covariates: Sequence[Covariate], cause: str, links: Sequence[Link]) -> None:
        super().__init__(basis, 0, covariates)
        self.cause, self.linked = cause, [Link(*link) for link in links]
        self.links = nn.Parameter(basis.tensor(np.zeros(len(links))))
        self.sloped = any(link.kind == "slope" for link in self.linked)

    def title(self, labels: Labels) -> str:
        return f"the log hazard of {self.described(labels)}"

    def described(self, labels: Labels) -> str:
        """The cause in words. One that is only a code goes with its column's name."""
        coded = self.cause.replace(".", "").isdigit() or self.cause.casefold() in ("true", "yes")
        return f"{labels.terminal} = {self.cause}" if coded else self.cause

    def effect_names(self) -> dict[str, list[str]]:
        return super().effect_names() | {"links": [link.name for link in self.linked]}

    @property
    def width(self) -> int:
        """For a link to a slope, the basis's derivative follows the basis."""
        return super().width + self.basis.size * self.sloped

    def unknowns(self) -> list[Unknown | Orthonormal]:
        mean, effects, no_components, *rest = super().unknowns()
        no_components.penalty = None
        scale = 1 / self.basis.tensor([link.spread for link in self.linked])
        prior = Penalty(f"{self.name} links", (LINK_PRIOR * scale) ** -2, prior=True)
        return [mean, effects, no_components, *rest, Unknown((self.name, "links"), self.links, scale, prior)]

    def theta(self, values: Values, factor: Tensor, earlier: dict[str, Tensor]) -> Tensor:
        level, varying = super().theta(values, factor, earlier).tensor_split([self.basis.size], dim=1)
        slope = torch.zeros_like(level)
        for link, size in zip(self.linked, values[self.name, "links"].unbind(), strict=True):
            curve = earlier[link.source][:, : self.basis.size]
            if link.kind == "slope":
                slope = slope + size * pad(curve[:, 1:], (1, 0))
                continue
            taken_off = link.centre * self.basis.one if link.kind == "value" else curve[0]
            level = level + size * torch.cat([curve[:1] - taken_off, curve[1:]])
            if self.varying is not None:
                varying = varying + size * earlier[link.source][:, -self.varying.width :]
        return torch.cat([level, *[slope] * self.sloped, varying], dim=1)

    def design(self, times: np.ndarray) -> Tensor:
        """(times, width), but for the columns of varying covariates."""
        if not self.sloped:
            return self.basis.at(times)
        step, (low, high) = _STEP * self.basis.domain.measure, self.basis.domain.bounds[0]
        before, after = np.maximum(times - step, low), np.minimum(times + step, high)
        slopes = (self.basis.at(after) - self.basis.at(before)) / self.basis.tensor(after - before)[:, None]
        return torch.cat([self.basis.at(times), slopes], dim=1)

    def design_within(self, spells: Spells, times: np.ndarray) -> Tensor:
        """With those columns, at a time in each of these spells."""
        assert self.varying is not None
        return torch.cat([self.design(times), self.basis.tensor(self.varying.design(spells.values))], dim=1)

    def ended(self, events: Events) -> np.ndarray:
        """Whose follow-up ended in this cause."""
        return (
            np.zeros(len(events), dtype=bool) if events.terminal is None else (events.terminal == self.cause).to_numpy()
        )

    def observations(self, events: Events) -> tuple[np.ndarray, np.ndarray]:
        ended = np.flatnonzero(self.ended(events))
        return ended, events.spans()[ended, 1]

    def start(self, events: Events) -> None:
        count, effects = int(self.ended(events).sum()), len(self.effects) + len(self.links)
        effects += 0 if events.varying is None else len(column_names(coding_of(events.varying)))
        if count < (least := max(_LEAST_EVENTS, _EVENTS_AN_EFFECT * effects)):
            raise InputError(
                f"Too few terminal events: {self.described(events.labels)} has {count}, and a hazard with "
                f"{counted(effects, 'effect')} needs at least {least}. List {self.cause!r} in censored=, merge it with "
                "another cause, or use fewer links or covariates."
            )
        self.mean.data.copy_(math.log(count / np.diff(events.spans()).sum()) * self.basis.one)

    def sizes(self, events: Events) -> tuple[np.ndarray | int, np.ndarray]:
        if self.varying is not None:
            return 0, spell_sizes(self.spells(events), len(events), self.basis, None, 0)
        return self._exposure().sizes(len(events), events.windows)

    def pieces(self, events: Events, groups: list[np.ndarray]) -> Iterator[Piece]:
        ended = self.basis.tensor(self.ended(events))
        for group, (rules, at_end) in zip(groups, self._rules(events, groups), strict=True):
            tally = ended[group, None] * at_end
            yield Piece(rules, tally, 0 * tally[:, 0], torch.zeros_like(tally[0]))

    def _rules(self, events: Events, groups: list[np.ndarray]) -> Iterator[tuple[list[Rows], Tensor]]:
        """For each group, the rows of the integral, and the design where follow-up ends."""
        exposure, ends = self._exposure(), events.spans()[:, 1]
        if self.varying is None:
            for group in groups:
                yield exposure.over(None if events.windows is None else events.windows[group]), self.design(ends[group])
            return
        for group, (spells, size) in zip(
            groups, spells_by_group(self.spells(events), len(events), groups), strict=True
        ):
            rows = spell_rows(spells, size, self.design_within, spell_nodes(spells, self.basis, None, 0))
            yield [rows], self.design_within(spells.at(np.arange(size), ends[group]), ends[group])

    def _exposure(self) -> Exposure:
        return Exposure(self.basis, 0, self.design)


def links_to(kinds: Sequence[str], intensity: Part, responses: dict[str, Part]) -> list[Link]:
    """Links of these kinds to started parts. A curve that all subjects share would only repeat the baseline."""
    links, length = [], intensity.basis.domain.measure
    for kind in kinds:
        sources = {"": intensity} if kind == "rate" else responses
        if flat := [part.name for part in sources.values() if not part.components]:
            raise InputError(
                f"link={kind!r} needs subjects to differ in the {flat[0]}, which has no components. Give it one, or "
                "choose another link, or link=[]."
            )
        for name, part in sources.items():
            centre = part.mean[0].item() / math.sqrt(length) * (kind == "value")
            spread = part.spread / length if kind == "slope" else part.spread
            links.append(Link(kind, part.name, f"{kind}[{name}]" if name else kind, centre, spread))
    return links

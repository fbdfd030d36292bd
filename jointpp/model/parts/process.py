"""What the visits and the terminal events have in common: both are point processes over the time at risk."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from jointpp.data.at_risk import Watched
from jointpp.data.events import Events
from jointpp.data.maps import check_mapped
from jointpp.data.spells import Spells
from jointpp.engine.rows import Density, Exponential, PartLikelihood, Rows
from jointpp.model.families.discrete import Poisson
from jointpp.model.parts.observations import Observations
from jointpp.model.parts.part import Part
from jointpp.model.quadrature.exposure import Exposure
from jointpp.model.quadrature.spell_rules import spell_node_counts, spell_nodes, spell_rows
from jointpp.model.ragged import ragged
from jointpp.model.terms.columns import Sites
from jointpp.model.terms.design import Design

MOST_EVENTS = 100_000  # that a simulation may expect of one subject
_BLOCK = 2**19  # predictors held at once
_SPELLS = 2**11  # integrated at once


class Process(Part):
    """A point process whose log rate is the predictor.

    For a subject's m events, the log density is Σ log λ(x) - ∫ λ - log m!. The rows are the nodes of a quadrature rule
    for the integral, on the basis's cells, each halved `refinement` times. If the rate depends on the past, every
    spell between two visits has nodes of its own. Otherwise the subjects share theirs.
    """

    saved = (*Part.saved, "refinement", "order")
    order: int | None = None  # of the rule that subjects share in time, if not the domain's
    most_events = MOST_EVENTS  # after which a simulation in sequence gives up on a subject

    def __init__(self, name: str) -> None:
        super().__init__(name, Poisson(), link=None)  # the family of the count in any short stretch
        self.refinement = 0

    @property
    def tolerance(self) -> float:
        """The relative error allowed in the subjects' expected counts, against a rule twice as fine."""
        if self.design.of_past:  # each spell has its own small error, and those errors largely cancel
            return 5e-4
        return 1e-5 if self.basis.domain.dimension == 1 else 1e-3 if self.design.maps else 1e-4

    @property
    def most_refinements(self) -> int:
        """How often the cells may be halved. In the plane, and within spells, each halving is costly."""
        return 6 if self.basis.domain.dimension == 1 and not self.design.of_past else 3

    def watched(self, events: Events) -> Watched:
        """Return what each subject's rate is integrated over."""
        return events.watched

    def spells(self, events: Events) -> Spells:
        """Return the same as spells, for a rate that depends on the past."""
        return self.design.spells(events)

    def dated(self, events: Events) -> Observations:
        """Return the events whose points are known exactly."""
        return self.observed(events)

    def exposed_sites(self, events: Events, design: Design) -> Sites:
        """Return a site in the middle of each spell in which a subject was at risk."""
        spells = design.spells(events)
        spells = spells.only(spells.end > spells.start)
        return design.within(spells, (spells.start + spells.end) / 2)

    def start(self, events: Events) -> None:
        """Set the mean to the overall rate."""
        self.mean.set_level(math.log(len(self.observed(events).owner) / events.exposures().sum()))

    def densities(self) -> list[Density | Exponential]:
        """Return the one density that the nodes have."""
        return [Exponential()]

    def row_counts(self, events: Events) -> tuple[np.ndarray | int, np.ndarray]:
        """Return how many nodes each subject shares with the others, and how many it has of its own."""
        if self.design.of_past:
            return 0, spell_node_counts(self.design, self.spells(events), len(events), self.refinement)
        return self.exposure().node_counts(len(events), self.watched(events))

    def likelihood(self, events: Events, groups: list[np.ndarray]) -> Iterator[PartLikelihood]:
        """Yield the log-likelihood for each of these groups of subjects."""
        data = self.dated(events)
        sites = self.sites(events, data, self.design)
        if self.design.maps:
            advice = "Extend it, or narrow the domain to where it has values."
            check_mapped(
                self.design.maps, self.exposure().watched(self.watched(events)), "where subjects were watched", advice
            )
            self.check_maps(sites)
        for rows, (filled, picked) in zip(
            self._rules(events, groups), ragged(data.owner, len(events), groups), strict=True
        ):
            at_events = self.design.at(sites.only(picked))
            counts = torch.as_tensor(filled.sum(1), device=at_events.device)
            event_sum = torch.segment_reduce(at_events, "sum", lengths=counts)
            constant = -torch.lgamma(counts.to(event_sum) + 1)
            yield PartLikelihood(rows, event_sum, constant, torch.zeros_like(event_sum[0]))

    def _rules(self, events: Events, groups: list[np.ndarray]) -> Iterator[list[Rows]]:
        """Yield the quadrature nodes of each group of subjects."""
        if not self.design.of_past:
            exposure, watched = self.exposure(), self.watched(events)
            yield from (exposure.over(None if watched is None else watched[group]) for group in groups)
            return
        spells = self.spells(events)
        for filled, picked in ragged(spells.owner, len(events), groups):
            renumbered = spells.only(picked)._replace(owner=filled.nonzero()[0])
            yield [spell_rows(self.design, renumbered, len(filled), self.refinement)]

    def exposure(self, finer: int = 0) -> Exposure:
        """Return the rule that subjects share, for a typical past, with its cells halved `finer` more times."""
        return Exposure(self.design, self.refinement + finer, self.order)

    def expected(self, events: Events, coefficients: Tensor, finer: int = 0) -> Tensor:
        """Return the integral of each subject's rate while it was watched, for coefficients (n, curves, width)."""
        if not self.design.of_past:
            return self.integral(coefficients, events.watched, finer)
        spells = self.design.spells(events)
        totals = coefficients.new_zeros(coefficients.shape[:2])
        for _, sites, owner, weights in self._nodes(spells, finer, coefficients.shape[1]):
            rates = (coefficients[owner] * self.design.at(sites)[:, None]).sum(-1).exp()
            totals.index_add_(0, torch.as_tensor(owner), self.basis.tensor(weights[:, None]) * rates)
        return totals

    def integral(self, coefficients: Tensor, windows: Watched, finer: int = 0) -> Tensor:
        """Return ∫ λ over each window for a typical past, (n, curves), for coefficients (n, curves, width)."""
        exposure = self.exposure(finer)
        in_plots = (
            isinstance(windows, np.ndarray) and windows.ndim == 1
        )  # whose nodes take about three times the memory
        step = _BLOCK // (exposure.size * coefficients.shape[1] * (4 if in_plots else 1)) + 1
        totals = []
        for at in range(0, len(coefficients), step):
            rules = exposure.over(None if windows is None else windows[at : at + step])
            masses = [rule.predictor(coefficients[at : at + step]).exp().sum(-1) for rule in rules]
            totals.append(torch.stack(masses).sum(0))
        return torch.cat(totals)

    @torch.no_grad()
    def masses(self, spells: Spells, coefficients: Tensor) -> np.ndarray:
        """Return the integral of the rate over each spell, for its owner's coefficients, (n, width)."""
        masses = np.zeros(len(spells.owner))
        for spell, sites, owner, weights in self._nodes(spells):
            rates = self.design.predictor(coefficients, owner, sites).exp().cpu().numpy()
            masses += np.bincount(spell, weights * rates, len(masses))
        return masses

    def _nodes(
        self, spells: Spells, finer: int = 0, curves: int = 1
    ) -> Iterator[tuple[np.ndarray, Sites, np.ndarray, np.ndarray]]:
        """Yield the spell, the site, the owner and the weight of some nodes at a time, each with so many curves."""
        for rows in np.array_split(np.arange(len(spells.owner)), len(spells.owner) * curves // _SPELLS + 1):
            spell, times, weights = spell_nodes(self.design, spells.only(rows), self.refinement + finer)
            chosen = spells.only(rows[spell])
            yield rows[spell], self.design.within(chosen, times), chosen.owner, weights

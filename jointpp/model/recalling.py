"""The points, when their rate also depends on the past."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from jointpp.basis import Basis
from jointpp.data.covariates import Covariate
from jointpp.data.events import Events
from jointpp.data.spells import Spells
from jointpp.engine.rows import Piece, Rows
from jointpp.model.intensity import Intensity
from jointpp.model.memory import Memory
from jointpp.model.part import spells_by_group
from jointpp.model.spell_rules import spell_nodes, spell_rows, spell_sizes
from jointpp.model.unknowns import Orthonormal, Unknown, Values
from jointpp.model.varying import Varying


class RecallingIntensity(Intensity):
    """A point process in time with log rate μ(t) + Σ u φ(t) + memory(t, past).

    The log density has the same form as a Poisson process's, with the same constant, so the two can be compared.
    The integral needs nodes within each spell, so a subject's rows grow with its events.
    """

    # Each spell has its own small error, and they largely cancel. This is far below any count's sampling error.
    tolerance, most_refinements = 5e-4, 3

    def __init__(self, basis: Basis, components: int, covariates: Sequence[Covariate], memory: Memory) -> None:
        super().__init__(basis, components, covariates)
        self.memory = memory.to(self.mean.device)

    @property
    def width(self) -> int:
        return self.basis.size + self.memory.width

    def effect_names(self) -> dict[str, list[str]]:
        return super().effect_names() | {"last": [f"last[{name}]" for name, *_ in self.memory.readings]}

    def unknowns(self) -> list[Unknown | Orthonormal]:
        return [*super().unknowns(), *self.memory.unknowns(self.name)]

    def first_smoothing(self, events: Events) -> dict[str, float]:
        if self.memory.curve is None:
            return {}
        spline = self.memory.curve.spline
        curvature = events.random.sum() / len(events) / spline.domain.measure
        return {"gap": 0.05 * curvature / float(spline.roughness[-1]) * spline.size / len(events)}

    def vary(self, varying: Varying) -> None:
        self.varying = self.memory.varying = varying

    def common(self, values: Values) -> Tensor:
        return self.memory.coefficients(values, self.name)

    def states(self, events: Events) -> np.ndarray:
        spells = self.spells(events)
        return self._coded(spells.only(spells.happened))

    def exposed_states(self, events: Events) -> tuple[np.ndarray, np.ndarray]:
        spells = self.spells(events)
        spells = spells.only(spells.end > spells.start)
        return self._coded(spells), self.memory.unknown(spells)

    def design(self, spells: Spells, times: np.ndarray) -> Tensor:
        """At a time in each of these spells: (spells, width)."""
        return torch.cat([self.basis.at(times), self.memory.design(spells, times)], dim=1)

    def sizes(self, events: Events) -> tuple[int, np.ndarray]:
        return 0, spell_sizes(self.spells(events), len(events), self.basis, self.memory.curve, int(self.refinement))

    def pieces(self, events: Events, groups: list[np.ndarray]) -> Iterator[Piece]:
        for spells, size in spells_by_group(self.spells(events), len(events), groups):
            ended = spells.only(spells.happened)
            counts = torch.as_tensor(np.bincount(ended.owner, minlength=size), device=self.mean.device)
            tally = torch.segment_reduce(self.design(ended, ended.end), "sum", lengths=counts)
            constant = -torch.lgamma(counts.to(tally) + 1)
            yield Piece([self._rows(spells, size, 0)], tally, constant, torch.zeros_like(tally[0]))

    def expected(self, events: Events, coefficients: Tensor, finer: int = 0) -> Tensor:
        _, own = self.sizes(events)
        order, totals = np.argsort(own), coefficients.new_zeros(coefficients.shape[:2])
        groups = np.array_split(order, min(int(own.sum()) // 2**17 + 1, len(order)))
        grouped = spells_by_group(self.spells(events), len(events), groups)
        for group, (spells, size) in zip(groups, grouped, strict=True):
            totals[group] = self._rows(spells, size, finer).predictor(coefficients[group]).exp().sum(-1)
        return totals

    def _rows(self, spells: Spells, subjects: int, finer: int) -> Rows:
        nodes = spell_nodes(spells, self.basis, self.memory.curve, int(self.refinement) + finer)
        return spell_rows(spells, subjects, self.design, nodes)

"""The points, when their rate also depends on the past."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from scipy.special import roots_sh_legendre
from torch import Tensor
from torch.nn.functional import pad

from jointpp.basis import Basis
from jointpp.data.covariates import Covariate
from jointpp.data.events import Events
from jointpp.data.spells import Spells
from jointpp.engine.rows import Piece, Rows
from jointpp.model.intensity import Intensity
from jointpp.model.memory import GapCurve, Memory
from jointpp.model.part import padded, ragged
from jointpp.model.unknowns import Orthonormal, Unknown, Values

_NODES = 3  # of Gauss's rule in each cell of a spell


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

    def theta(self, values: Values, factor: Tensor, earlier: dict[str, Tensor]) -> Tensor:
        curve = super().theta(values, factor, earlier)
        same_for_all = pad(self.memory.coefficients(values, self.name)[None], (0, 0, 0, len(curve) - 1))
        return torch.cat([curve, same_for_all], dim=1)

    def design(self, spells: Spells, times: np.ndarray) -> Tensor:
        """At a time in each of these spells: (spells, width)."""
        return torch.cat([self.basis.at(times), self.memory.design(spells, times)], dim=1)

    def sizes(self, events: Events) -> tuple[int, np.ndarray]:
        spells = Spells.of(events)
        spell, _, _ = spells.cells(self.basis.cells()[0], _gap_edges(self.memory.curve))
        cells = np.bincount(spells.owner[spell], minlength=len(events))
        return 0, np.maximum(cells, 1) * _NODES * 2 ** int(self.refinement)

    def pieces(self, events: Events, groups: list[np.ndarray]) -> Iterator[Piece]:
        for spells, size in _by_group(events, groups):
            ended = spells.only(spells.happened)
            counts = torch.as_tensor(np.bincount(ended.owner, minlength=size), device=self.mean.device)
            tally = torch.segment_reduce(self.design(ended, ended.end), "sum", lengths=counts)
            constant = -torch.lgamma(counts.to(tally) + 1)
            yield Piece([self._rows(spells, size, 0)], tally, constant, torch.zeros_like(tally[0]))

    def expected(self, events: Events, coefficients: Tensor, finer: int = 0) -> Tensor:
        _, own = self.sizes(events)
        order, totals = np.argsort(own), coefficients.new_zeros(coefficients.shape[:2])
        groups = np.array_split(order, min(int(own.sum()) // 2**17 + 1, len(order)))
        for group, (spells, size) in zip(groups, _by_group(events, groups), strict=True):
            totals[group] = self._rows(spells, size, finer).predictor(coefficients[group]).exp().sum(-1)
        return totals

    def _rows(self, spells: Spells, subjects: int, finer: int) -> Rows:
        spell, times, weights = spell_nodes(spells, self.basis, self.memory.curve, int(self.refinement) + finer)
        present, _ = next(ragged(spells.owner[spell], subjects, [np.arange(subjects)]))
        design = padded(self.design(spells.only(spell), times), present)
        return Rows(design, padded(self.basis.tensor(weights), present).log())


def spell_nodes(
    spells: Spells, basis: Basis, curve: GapCurve | None, refinement: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A quadrature rule on each spell: each node's spell, time and weight. After a visit it is even in the log gap."""
    spell, low, high = spells.cells(basis.cells()[0], _gap_edges(curve))
    unit, unit_weights = roots_sh_legendre(_NODES)
    parts = 2**refinement
    unit, unit_weights = ((np.arange(parts)[:, None] + unit) / parts).ravel(), np.tile(unit_weights / parts, parts)
    length = (high - low)[:, None]
    offsets, weights = length * unit, length * unit_weights
    if curve is not None:
        after = ~np.isnan(spells.previous[spell])
        lead = (low - spells.previous[spell] + curve.floor)[after, None]
        growth = np.log1p(length[after] / lead)
        offsets[after] = lead * np.expm1(growth * unit)
        weights[after] = (lead + offsets[after]) * growth * unit_weights
    return spell.repeat(len(unit)), (low[:, None] + offsets).ravel(), weights.ravel()


def _gap_edges(curve: GapCurve | None) -> np.ndarray:
    return np.empty(0) if curve is None else curve.edges


def _by_group(events: Events, groups: list[np.ndarray]) -> Iterator[tuple[Spells, int]]:
    """Each group's spells, with its subjects numbered from zero, and its size."""
    spells = Spells.of(events)
    for present, own in ragged(spells.owner, len(events), groups):
        yield spells.only(own)._replace(owner=present.nonzero()[0]), len(present)

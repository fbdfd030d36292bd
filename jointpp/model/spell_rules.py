"""Quadrature within each spell, for a rate that changes at every visit."""

from collections.abc import Callable

import numpy as np
from scipy.special import roots_sh_legendre
from torch import Tensor

from jointpp.basis import Basis
from jointpp.data.spells import Spells
from jointpp.engine.rows import Rows
from jointpp.model.memory import GapCurve
from jointpp.model.part import padded, ragged

_NODES = 3  # of Gauss's rule in each cell of a spell
Design = Callable[[Spells, np.ndarray], Tensor]  # at a time in each spell


def spell_sizes(spells: Spells, subjects: int, basis: Basis, curve: GapCurve | None, refinement: int) -> np.ndarray:
    """How many nodes each subject has."""
    spell, _, _ = spells.cells(basis.cells()[0], _gap_edges(curve))
    return np.maximum(np.bincount(spells.owner[spell], minlength=subjects), 1) * _NODES * 2**refinement


def spell_rows(spells: Spells, subjects: int, design: Design, nodes: tuple[np.ndarray, ...]) -> Rows:
    """From `spell_nodes`. The offsets are the log weights."""
    spell, times, weights = nodes
    present, _ = next(ragged(spells.owner[spell], subjects, [np.arange(subjects)]))
    rows = padded(design(spells.only(spell), times), present)
    return Rows(rows, padded(rows.new_tensor(weights), present).log())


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

"""Quadrature within each spell between two visits, for a rate that changes at every visit.

Each cell of a spell has Gauss's rule of three nodes. A gap curve bends too much for that, above all just after a visit.
So one that is `well_integrated` has four, and its first cell is cut in two. That is as accurate as halving every cell.
"""

import numpy as np
from scipy.special import roots_sh_legendre

from jointpp.data.spells import Spells
from jointpp.engine.rows import Rows
from jointpp.model.ragged import padded, ragged
from jointpp.model.terms.design import Design


def spell_node_counts(design: Design, spells: Spells, subjects: int, refinement: int) -> np.ndarray:
    """Return how many nodes each subject has."""
    spell, _, _ = _cells(design, spells)
    return np.maximum(np.bincount(spells.owner[spell], minlength=subjects), 1) * _order(design) * 2**refinement


def spell_rows(design: Design, spells: Spells, subjects: int, refinement: int) -> Rows:
    """Return the nodes of this many subjects, numbered from zero, as rows whose offsets are the log weights."""
    spell, times, weights = spell_nodes(design, spells, refinement)
    filled, _ = next(ragged(spells.owner[spell], subjects, [np.arange(subjects)]))
    matrix = padded(design.at(design.within(spells.only(spell), times)), filled)
    return Rows(matrix, padded(matrix.new_tensor(weights), filled).log())


def spell_nodes(design: Design, spells: Spells, refinement: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the spell, the time and the weight of each node. With a gap curve, the nodes are even in the log gap."""
    spell, low, high = _cells(design, spells)
    unit, unit_weights = roots_sh_legendre(_order(design))
    parts = 2**refinement
    unit = ((np.arange(parts)[:, None] + unit) / parts).ravel()
    unit_weights = np.tile(unit_weights / parts, parts)
    length = (high - low)[:, None]
    offsets, weights = length * unit, length * unit_weights
    if design.gap is not None:
        after_visit = ~np.isnan(spells.previous[spell])
        first_gap = (low - spells.previous[spell] + design.gap.floor)[after_visit, None]
        growth = np.log1p(length[after_visit] / first_gap)
        offsets[after_visit] = first_gap * np.expm1(growth * unit)
        weights[after_visit] = (first_gap + offsets[after_visit]) * growth * unit_weights
    return spell.repeat(len(unit)), (low[:, None] + offsets).ravel(), weights.ravel()


def _order(design: Design) -> int:
    return 4 if design.gap is not None and design.gap.well_integrated else 3


def _cells(design: Design, spells: Spells) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut the spells into cells in which every column is smooth, and return each cell's spell and limits."""
    gaps = np.empty(0) if design.gap is None else design.gap.cuts
    return spells.cells(np.union1d(design.basis.cells()[0], design.breaks()), gaps)

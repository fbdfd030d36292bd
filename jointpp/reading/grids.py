"""From the rows of a table to the cells of a grid: a calendar in time, or a lattice in the plane."""

from typing import NamedTuple

import numpy as np
import scipy

from jointpp.errors import InputError

MOST_CELLS = 25_000_000
_UNEVEN = 0.12  # how far the steps of a regular calendar may differ, as months do
_OFF_LATTICE = 0.05  # of a step, which allows for rounded coordinates
_FINER, _MOST_FINE_CELLS = 8, 4_000_000  # the steps between two scattered rows, in the lattice that is laid over them


class CellGrid(NamedTuple):
    """A grid, and for each of its cells the row of the table that describes it, or -1."""

    edges: tuple[np.ndarray, ...]
    row: np.ndarray


def calendar_cells(times: np.ndarray, low: float, high: float) -> CellGrid:
    """Return the stretches of time that these distinct times stand for, in a domain with these limits.

    A row holds from its own time until the next row's. The last holds for one more step if the rows are evenly spaced,
    and otherwise to the end. Even rows that start half a step into the domain are the middles of their stretches.
    """
    order = np.argsort(times)
    starts, steps = times[order], np.diff(times[order])
    step = float(np.median(steps)) if len(steps) else 0.0
    if len(steps) < 2 or np.mean(np.abs(steps - step) <= _UNEVEN * step) < 0.9:
        return CellGrid((np.append(starts, max(high, starts[-1] + 1e-6 * (high - low))),), order)
    if abs(starts[0] - step / 2 - low) <= _OFF_LATTICE * step:
        starts = np.append(low, (starts[1:] + starts[:-1]) / 2)
    end = starts[-1] + step
    return CellGrid((np.append(starts, high if end < high <= end + _UNEVEN * step else end),), order)


def lattice_cells(centres: np.ndarray) -> CellGrid | None:
    """Return the rectangular cells that have these distinct centres, or None if they lie on no such lattice."""
    edges, positions = [], []
    for along in centres.T:
        gaps = np.diff(np.unique(along))
        if not len(gaps):
            return None
        gaps = gaps[gaps > 1e-7 * np.ptp(along)]
        step = np.ptp(along) / np.sum(np.round(gaps / np.median(gaps)))
        position = np.round((along - along.min()) / step).astype(int)
        if np.abs(along - along.min() - step * position).max() > _OFF_LATTICE * step or position.max() > MOST_CELLS:
            return None
        edges.append(along.min() + step * (np.arange(position.max() + 2) - 0.5))
        positions.append(position)
    if (len(edges[0]) - 1) * (len(edges[1]) - 1) > MOST_CELLS:
        return None
    row = np.full([len(axis) - 1 for axis in edges], -1)
    row[tuple(positions)] = np.arange(len(centres))
    filled = row >= 0
    neighbours = (filled[1:] & filled[:-1]).sum(), (filled[:, 1:] & filled[:, :-1]).sum()  # hexagons have none
    return CellGrid(tuple(edges), row) if filled.sum() == len(centres) and min(neighbours) >= len(centres) / 3 else None


def cells_among(centres: np.ndarray, edges: tuple[np.ndarray, ...]) -> CellGrid | None:
    """Return the grid with these edges, or None unless each of the centres is that of a different cell in it."""
    positions = []
    for along, axis in zip(centres.T, edges, strict=True):
        position = (np.searchsorted(axis, along) - 1).clip(0, len(axis) - 2)
        if (np.abs((along - axis[position]) / np.diff(axis)[position] - 0.5) > _OFF_LATTICE).any():
            return None
        positions.append(position)
    row = np.full([len(axis) - 1 for axis in edges], -1)
    row[tuple(positions)] = np.arange(len(centres))
    return CellGrid(edges, row) if np.count_nonzero(row >= 0) == len(centres) else None


def nearest_cells(centres: np.ndarray) -> CellGrid:
    """Return a fine lattice in which each cell has the nearest of these scattered centres, unless all are far away."""
    if len(centres) < 5 or not np.ptp(centres, axis=0).all():
        raise InputError("The table of maps must have a row for each cell of a grid that covers the region.")
    tree = scipy.spatial.KDTree(centres)
    nearest, fourth = tree.query(centres, [2, 5])[0].T
    reach = float(np.quantile(fourth, 0.9))
    low, high = centres.min(0) - reach, centres.max(0) + reach
    step = max(float(np.median(nearest)) / _FINER, np.sqrt(np.prod(high - low) / _MOST_FINE_CELLS))
    edges = tuple(np.arange(first, last + step, step) for first, last in zip(low, high, strict=True))
    row = tree.query(middles(edges), distance_upper_bound=reach)[1]
    return CellGrid(edges, np.where(row < len(centres), row, -1))


def middles(edges: tuple[np.ndarray, ...]) -> np.ndarray:
    """Return the centre of each cell of a grid, with the coordinates along a last axis."""
    return np.stack(np.meshgrid(*((axis[1:] + axis[:-1]) / 2 for axis in edges), indexing="ij"), axis=-1)

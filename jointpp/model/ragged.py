"""Tables with a row for each subject, filled from items of which each subject has its own number."""

from collections.abc import Iterator

import numpy as np
from torch import Tensor


def ragged(
    owner: np.ndarray, subjects: int, groups: list[np.ndarray], among: np.ndarray | None = None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each group of subjects, yield which cells of its table are filled, and the items that fill them.

    `owner` has the subject of each item, in increasing order, and `among` is a mask of the items to use.
    """
    items = None if among is None or among.all() else np.flatnonzero(among)  # an index of them all would be large
    counts = np.bincount(owner if items is None else owner[items], minlength=subjects)
    firsts = np.cumsum(counts) - counts
    for group in groups:
        filled = np.arange(max(counts[group].max(), 1)) < counts[group, None]
        positions = (firsts[group, None] + np.arange(filled.shape[1]))[filled]
        yield filled, positions if items is None else items[positions]


def padded(values: Tensor, filled: np.ndarray, fill: float = 0.0) -> Tensor:
    """Return a table, (subjects, cells, ...), with these values in the cells that are `filled`."""
    table = values.new_full((filled.size, *values.shape[1:]), fill)
    table[np.flatnonzero(filled)] = values
    return table.unflatten(0, filled.shape)

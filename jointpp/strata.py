"""Splitting many weighted rows into a few strata of similar ones, so that a sum over them all is cheap."""

import numpy as np


def strata(
    rows: np.ndarray,
    weights: np.ndarray,
    most: int,
    smallest: int = 1,
    scaled: bool = True,
    counts: np.ndarray | None = None,
) -> np.ndarray:
    """Return each row's stratum, numbered from zero, for at most this many strata of at least `smallest` rows.

    Each stratum is split again and again at the mean of the column in which it varies most. If the columns are to be
    `scaled`, that is relative to their standard deviations over all the rows. Each row may stand for some `counts`.
    """
    columns = np.ascontiguousarray((standardised(rows) if scaled else rows).T)
    stratum, everyone, weighted = np.zeros(len(rows), dtype=int), np.arange(len(rows)), weights * columns
    while (count := stratum.max() + 1) < most and rows.size:
        totals = np.bincount(stratum, weights)
        centres = np.array([np.bincount(stratum, column) for column in weighted]) / totals
        departures = (column - centre[stratum] for column, centre in zip(columns, centres, strict=True))
        squares = np.column_stack([np.bincount(stratum, weights * departure**2) for departure in departures])
        widest = squares.argmax(1)
        above = columns[widest[stratum], everyone] - centres[widest, np.arange(count)][stratum] > 1e-9
        upper = np.bincount(stratum, above if counts is None else above * counts)
        gains = squares.max(1) * (np.minimum(upper, np.bincount(stratum, counts) - upper) >= smallest)
        split = np.argsort(-gains, kind="stable")[: min(most - count, np.count_nonzero(gains))]
        if not len(split):
            break
        new = np.arange(count)
        new[split] = count + np.arange(len(split))
        stratum = np.where(above, new[stratum], stratum)
    return stratum


def means(rows: np.ndarray, weights: np.ndarray, stratum: np.ndarray) -> np.ndarray:
    """Return the weighted mean of the rows in each stratum."""
    totals = np.bincount(stratum, weights)
    return np.reshape([np.bincount(stratum, weights * column) / totals for column in rows.T], (-1, len(totals))).T


def standardised(rows: np.ndarray) -> np.ndarray:
    """Return the columns with a mean of zero and, unless they are constant, a standard deviation of one."""
    centred = rows - rows.mean(0)
    return centred / np.where(np.ptp(rows, axis=0) > 0, centred.std(0), np.inf)


def systematic_sample(chances: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Return rows that are spread evenly along this order, each of which had its chance of being taken."""
    return order[np.diff(np.floor(np.cumsum(chances.clip(max=1)[order]) + 0.5), prepend=0) > 0]

"""The distribution that a family's log density describes, found by summing or integrating it."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch

from jointpp.model.families.family import Family, scalar

FARTHEST, _MOST_COUNTS = 1e6, 2000
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_OFFSETS = np.concatenate([np.logspace(-60, -5, 166)[:-1], np.geomspace(1e-5, FARTHEST, 400)])


class Law(NamedTuple):
    """Masses at increasing values. Up to any of the `edges`, their sum is the distribution function."""

    values: np.ndarray
    masses: np.ndarray
    edges: np.ndarray

    def below(self, edges: np.ndarray) -> np.ndarray:
        """Return the chance of a response of at most each of these."""
        return np.append(0, self.masses.cumsum())[np.searchsorted(self.values, edges, side="right")]

    def quantiles(self, chances: np.ndarray) -> np.ndarray:
        """Return the responses below which these chances lie."""
        return self.values[np.searchsorted(self.masses.cumsum(), chances * self.masses.sum())]


@torch.no_grad()
def candidate_laws(family: Family, predictor: float) -> Iterator[tuple[str, Law]]:
    """Yield the law on each set of values that responses may come from, since a family does not declare its own."""

    def law(values: np.ndarray, weights: np.ndarray | float, edges: np.ndarray) -> Law:
        responses = torch.tensor(values, dtype=torch.float64)
        density = family.log_density(responses, torch.full_like(responses, predictor), *family.any_columns()).exp()
        return Law(values, weights * np.nan_to_num(density.numpy(), posinf=0), edges)

    # The cells shrink towards each place where a density may have a peak or a pole.
    centres = np.array([0, 1, -np.pi, np.pi, predictor, float(family.mean(scalar(predictor)[None]))])
    edges = np.unique(np.add.outer(centres[np.isfinite(centres)], [*-_OFFSETS, 0, *_OFFSETS]))
    halves = np.diff(edges)[:, None] / 2
    line = law((edges[:-1, None] + halves * (1 + _NODES)).ravel(), (halves * _WEIGHTS).ravel(), edges)
    counts = law(np.arange(-_MOST_COUNTS, _MOST_COUNTS + 1.0), 1.0, np.arange(-_MOST_COUNTS, _MOST_COUNTS, 0.5))

    positive, shares = _within(line, 0, np.inf), _within(line, 0, 1)
    yield from {"all numbers": line, "positive numbers": positive, "numbers from 0 to 1": shares}.items()
    yield "counts", _within(counts, -1, np.inf)
    yield "0 and 1", _within(counts, -1, 2)
    yield "positive counts", _within(counts, 0, np.inf)
    yield "whole numbers", counts
    yield "counts up to the trials", _within(counts, -1, float(family.out_of(family.any_columns())) + 1)
    yield "zero and positive numbers", _joined(positive, _within(counts, -1, 1))
    yield "zero and numbers below 1", _joined(shares, _within(counts, -1, 1))
    yield "0, 1 and the numbers between", _joined(shares, _within(counts, -1, 2))
    yield "angles", _within(line, -np.pi, np.pi)
    with suppress(Exception):  # whatever is wrong with `sample` is reported by its own check
        predictors = torch.linspace(-3, 3, _MOST_COUNTS, dtype=torch.float64)
        columns = (column.expand_as(predictors) for column in family.any_columns())
        drawn = family.sample(predictors, np.random.default_rng(0), *columns).unique().numpy()
        if len(drawn) < _MOST_COUNTS / 10:
            yield "the few values that are drawn", law(drawn, 1.0, drawn)


def _within(law: Law, low: float, high: float) -> Law:
    inside = (low < law.values) & (law.values < high)
    return Law(law.values[inside], law.masses[inside], law.edges)


def _joined(continuous: Law, atoms: Law) -> Law:
    values, masses = np.append(continuous.values, atoms.values), np.append(continuous.masses, atoms.masses)
    return Law(np.sort(values), masses[values.argsort()], continuous.edges)

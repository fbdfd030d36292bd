"""Degrees of freedom that differ from one quantity to another, by Satterthwaite's approximation.

A variance is a sum of pieces: one from each cluster, one from each term of random intercepts, and the rest. A quantity
that rests on a few clusters, or on the variance of a few centres, has few
degrees of freedom (Bell and McCaffrey, 2002).
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_BLOCK = 2**21  # numbers held at once


class Freedom(NamedTuple):
    """The `overall` degrees of freedom, and matrices that turn a quantity's changes into pieces of its variance."""

    overall: float
    whole: Tensor | None = None  # gives a vector whose squared norm is the whole variance under the model
    of_means: Tensor | None = None  # gives the part of that vector on which the clusters' leverages act
    axes: Tensor | None = None  # and those leverages, as in `ClusterLeverage`
    leverages: Tensor | None = None
    of_random: tuple[tuple[Tensor, float], ...] = ()  # for each term of random intercepts, with its own freedom

    def of_each(self, changes: Tensor) -> np.ndarray | float:
        """Return the degrees of freedom of each quantity, given its changes in a column."""
        if self.whole is None or not changes.numel():
            return self.overall
        step = _BLOCK // (len(self.whole) if self.axes is None else len(self.axes) * max(self.axes.shape)) + 1
        return torch.cat([self._of(block.T[..., None]) for block in changes.split(step, dim=1)]).cpu().numpy()

    def of_all(self, changes: Tensor) -> float:
        """Return those of Hotelling's test of these quantities together (Tipton and Pustejovsky, 2015)."""
        return self.overall if self.whole is None else float(self._of(changes[None]))

    def _of(self, changes: Tensor) -> Tensor:
        """Match the variance of an estimated covariance, for each set of q quantities, (sets, changes, q)."""
        assert self.whole is not None
        q, model = changes.shape[-1], self.whole @ changes.nan_to_num(0)
        values, axes = torch.linalg.eigh(model.mT @ model)
        changes = changes @ (
            axes * values.clamp(min=1e-300).rsqrt()[:, None]
        )  # which now have the identity for variance
        rest, spread = torch.eye(q).to(changes), changes.new_zeros(len(changes))
        if self.of_means is not None and self.axes is not None and self.leverages is not None:
            along, leverages = self.axes.mT @ (self.of_means @ changes)[:, None], self.leverages[..., None]
            moved = self.axes @ (along * leverages * (1 - leverages).rsqrt())  # (sets, clusters, coordinates, q)
            pieces, diagonal = -torch.einsum("sgfa,shfb->sghab", moved, moved), torch.arange(len(self.axes))
            pieces[:, diagonal, diagonal] = of_clusters = along.mT @ (along * leverages)
            rest, spread = rest - of_clusters.sum(1), _spread(pieces).sum((1, 2))
        for matrix, freedom in self.of_random:
            piece = (matrix @ changes).mT @ (matrix @ changes)
            rest, spread = rest - piece, spread + _spread(piece) / freedom
        return (q * (q + 1) / (spread + _spread(rest) / self.overall)).nan_to_num(self.overall).clamp(1, self.overall)


def _spread(pieces: Tensor) -> Tensor:
    return pieces.diagonal(dim1=-2, dim2=-1).sum(-1) ** 2 + (pieces * pieces.mT).sum((-2, -1))

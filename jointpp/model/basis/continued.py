"""A basis in time that goes on beyond the data, for forecasts."""

import math

import numpy as np
from torch import Tensor

from jointpp.limits import check_nodes
from jointpp.model.basis.base import Basis

_CELLS = 4  # that the domain has at least. Each later cell is this much shorter than all the time before it.


class Continued(Basis):
    """The functions γ of a basis, up to the time `until`. They stay level outside the times that were `watched`.

    Periodic functions repeat instead. The cells do not depend on how far the basis is continued.
    """

    def __init__(self, basis: Basis, watched: np.ndarray, until: float) -> None:
        (edges,), (low, high) = basis.breaks(), basis.domain.bounds[0]
        lengths = max(until - low, high - low) / (high - low)
        if basis.periodic:
            check_nodes(math.ceil(lengths) * len(edges) * basis.domain.order)
            edges = np.append(low, edges[1:] + (high - low) * np.arange(math.ceil(lengths))[:, None])
        else:
            later = (1 + 1 / _CELLS) ** np.arange(1, math.ceil(math.log(lengths, 1 + 1 / _CELLS)) + 1)
            even = np.linspace(low, high, _CELLS + 1) if len(edges) <= _CELLS else edges
            edges = np.unique(np.concatenate([edges, even, watched, low + (high - low) * later]))
        edges[-1] = max(edges[-1], until)
        super().__init__((low, edges[-1]))
        self.basis, self.watched, self.edges, self.roughness = basis, watched, edges, basis.roughness

    def evaluate(self, points: Tensor) -> Tensor:
        low, high = self.basis.domain.bounds[0]
        return self.basis(low + (points - low) % (high - low) if self.basis.periodic else points.clamp(*self.watched))

    def forward(self, points: Tensor) -> Tensor:
        return self.evaluate(points)

    def breaks(self) -> list[np.ndarray]:
        return [self.edges]

    def _whiten(self) -> None:
        """The functions are whitened already, on the domain of the fit."""

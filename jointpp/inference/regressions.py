"""How subjects' curves go together, as regressions that do not depend on how the components are turned or signed.

A subject's curve, averaged with some weights over the domain, departs from the mean by loading · e. The regression of
one such average on another is then a ratio of the loadings' inner products.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from jointpp.inference.uncertainty import Uncertainty
from jointpp.model.part import Part


class Average(NamedTuple):
    loading: Tensor  # (p,), for scores of unit variance
    changes: Tensor  # (changes, p): see `Uncertainty`

    @classmethod
    @torch.no_grad()
    def of(cls, uncertainty: Uncertainty, part: Part, places: np.ndarray, weights: np.ndarray) -> "Average":
        model = uncertainty.model
        first = model.columns[model.parts.index(part)].start
        rows, columns = slice(1 + len(part.effects), None), slice(first, first + model.basis.size)
        direction = model.latent.variance().sqrt() * model.basis.tensor(weights) @ model.basis.at(places)
        return cls(model.theta()[rows, columns] @ direction, uncertainty.of_theta[:, rows, columns] @ direction)

    @property
    def sd(self) -> float:
        """Between subjects."""
        return float(self.loading.norm())

    def beyond(self, other: "Average") -> "Average":
        """What is left of it among subjects who are alike in the other."""
        slope, changes = self._regression(other)
        moved = self.changes - slope * other.changes - changes[:, None] * other.loading
        return Average(self.loading - slope * other.loading, moved)

    def slope_on(self, other: "Average") -> tuple[float, float]:
        """With its standard error."""
        slope, changes = self._regression(other)
        return float(slope), float(changes.norm())

    def _regression(self, other: "Average") -> tuple[Tensor, Tensor]:
        x, y, variance = other.loading, self.loading, max(other.sd**2, 1e-300)
        slope = x @ y / variance
        return slope, (self.changes @ x + other.changes @ (y - 2 * slope * x)) / variance

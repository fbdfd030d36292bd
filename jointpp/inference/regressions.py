"""How subjects' curves go together, as regressions that do not depend on how the components are turned or signed.

A subject's curve, averaged with some weights over the domain, departs from the mean by loading · e. The regression of
one such average on another is then a ratio of the loadings' inner products.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from jointpp.inference.uncertainty import Uncertainty
from jointpp.model.parts.part import Part


class CurveAverage(NamedTuple):
    """How a weighted average of one part's curve differs between subjects."""

    loading: Tensor  # (p,), for scores of unit variance
    changes: Tensor  # (changes, p): see `Uncertainty`

    @classmethod
    @torch.no_grad()
    def of(cls, uncertainty: Uncertainty, part: Part, places: np.ndarray, weights: np.ndarray) -> "CurveAverage":
        """Return the average of a part's predictor at these places, with these weights."""
        model = uncertainty.model
        rows, columns = slice(model.layout.regressors.width, None), model.columns(part)
        direction = model.latent.variance().sqrt() * model.basis.tensor(weights) @ part.design.typical(places)
        return cls(model.theta()[rows, columns] @ direction, uncertainty.of_theta[:, rows, columns] @ direction)

    @property
    def sd(self) -> float:
        """The standard deviation of the average between subjects."""
        return float(self.loading.norm())

    def beyond(self, other: "CurveAverage") -> "CurveAverage":
        """Return what is left of this average among subjects who are alike in the other."""
        slope, changes = self.slope_on(other)
        moved = self.changes - slope * other.changes - changes[:, None] * other.loading
        return CurveAverage(self.loading - slope * other.loading, moved)

    def slope_on(self, other: "CurveAverage") -> tuple[Tensor, Tensor]:
        """Return the slope of this average on the other, and the changes to that slope."""
        x, y, variance = other.loading, self.loading, max(other.sd**2, 1e-300)
        slope = x @ y / variance
        return slope, (self.changes @ x + other.changes @ (y - 2 * slope * x)) / variance

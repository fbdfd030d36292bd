"""The effects on one part of covariates that change from visit to visit."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from jointpp.data.covariates import Covariate, column_names
from jointpp.model.unknowns import Unknown, Values


class Varying(nn.Module):
    """Σ effect · (value - centre), and for each covariate a level of its own for as long as it has not been recorded.

    `known` says which of those levels occur in the part's data, and `estimable` which effects they determine.
    """

    free: Tensor

    def __init__(
        self,
        coding: Sequence[Covariate],
        centre: Sequence[float],
        spread: Sequence[float],
        known: Sequence[bool],
        estimable: Sequence[bool],
    ) -> None:
        super().__init__()
        self.coding = [Covariate(name, levels and tuple(levels)) for name, levels in coding]
        self.centre, self.spread, self.known, self.estimable = list(centre), list(spread), list(known), list(estimable)
        self.names = column_names(self.coding)
        self.effects, self.levels = (nn.Parameter(torch.zeros(len(x), dtype=torch.float64)) for x in (centre, known))
        self.register_buffer("free", torch.tensor(known, dtype=torch.float64), persistent=False)

    @property
    def width(self) -> int:
        return len(self.effects) + len(self.levels)

    def unknowns(self, owner: str, unit: float) -> list[Unknown]:
        """`unit` is how much the part's curve typically varies."""
        return [
            Unknown((owner, "varying"), self.effects, unit / self.free.new_tensor(self.spread)),
            Unknown((owner, "unrecorded"), self.levels, 2 * unit, free=self.free),
        ]

    def coefficients(self, values: Values, owner: str) -> Tensor:
        """Of the columns of `design`."""
        return torch.cat([values[owner, "varying"], values[owner, "unrecorded"]])

    def design(self, states: np.ndarray) -> np.ndarray:
        """(rows, width), from a table whose last columns are the coded covariates, with NaN where not yet recorded."""
        own = states[:, -len(self.names) :]
        return np.hstack([np.nan_to_num(own - self.centre), unrecorded(own, self.coding)])


def unrecorded(states: np.ndarray, coding: Sequence[Covariate]) -> np.ndarray:
    """For coded values, (rows, columns): whether each covariate is still unknown, (rows, covariates)."""
    return np.isnan(states[:, np.cumsum([len(covariate.columns) for covariate in coding]) - 1])

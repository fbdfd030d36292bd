"""A model's parameters as plain tensors, and the coefficient matrix Θ that the likelihood sees."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad


class Parameters(NamedTuple):
    """The axis of length 2 is intensity, then response. With a leading axis, these are changes to the parameters."""

    means: Tensor  # (2, q)
    effects: Tensor  # (2, c)
    frames: Tensor  # (2, q, p): the φ in the first p₁ columns of one, the ψ in the last p₂ of the other
    cholesky: Tensor  # (p, p)
    others: Tensor  # the family's parameters, then the score distribution's

    def theta(self, measure: float) -> Tensor:
        """Θ, (1 + c + p, 2, q): a subject's coefficients are (1, covariates, e) · Θ."""
        return self._stack(self.frames @ self.cholesky, measure)

    def theta_change(self, change: "Parameters", measure: float) -> Tensor:
        """The first-order change in Θ for each of a stack of changes: (changes, 1 + c + p, 2, q)."""
        return change._stack(change.frames @ self.cholesky + self.frames @ change.cholesky[:, None], measure)

    def unflatten(self, rows: Tensor) -> "Parameters":
        """A stack of changes from its matrix, whose columns are these fields in order, each flattened by rows."""
        columns = rows.split([field.numel() for field in self], dim=1)
        return Parameters(*(part.reshape(len(rows), *field.shape) for part, field in zip(columns, self, strict=True)))

    def _stack(self, loadings: Tensor, measure: float) -> Tensor:
        # A covariate adds a constant, and the first basis function is the constant 1 / √measure.
        effects = pad(math.sqrt(measure) * self.effects.mT[..., None], (0, self.means.shape[-1] - 1))
        return torch.cat([self.means.unsqueeze(-3), effects, loadings.movedim(-1, -3)], dim=-3)

"""Orthonormal columns on geotorch's Stiefel manifold."""

from typing import Any

import geotorch
import torch
from torch import Tensor, nn


class Frame(nn.Module):
    """A (q, k) matrix with orthonormal columns: the first k of base · cayley(X), where X is the trained parameter."""

    matrix: Tensor
    parametrizations: Any

    def __init__(self, value: Tensor) -> None:
        super().__init__()
        self.size, self.columns = value.shape
        if not self.columns:
            self.register_buffer("matrix", value.clone())
            return
        self.matrix = nn.Parameter(value.clone())
        with torch.random.fork_rng(devices=[]):  # geotorch draws a random point, which is replaced at once
            geotorch.orthogonal(self, "matrix", triv="cayley")
        self.move_to(value)

    def __reduce__(self) -> tuple[Any, ...]:
        """Parametrized modules cannot be pickled, so a frame travels as its tensors.

        The parameter travels as itself, so that an optimiser pickled with the frame still holds it afterwards.
        """
        if not self.columns:
            return Frame, (self.matrix,)
        return _restored, (self.parametrizations.matrix[0].base, self.parametrizations.matrix.original)

    def forward(self) -> Tensor:
        if self.columns and not torch.is_grad_enabled() and not self.parametrizations.matrix.original.any():
            return self.parametrizations.matrix[0].base[:, : self.columns].clone()  # the map is slow, and idle here
        return self.matrix

    @torch.no_grad()
    def move_to(self, value: Tensor) -> Tensor:
        """Make `value` the base point, with X = 0, and return its orthogonal complement, (q, q - k).

        Columns that are not orthonormal are made so, in turn. Near there the matrix is
        value + complement · X[k:]. Plain assignment would draw the complement at random.
        """
        base = torch.linalg.qr(value, mode="complete").Q
        if self.columns:
            base[:, : self.columns] *= (base[:, : self.columns] * value).sum(0).sign()
            if torch.allclose(base[:, : self.columns], value, rtol=0, atol=1e-14):
                base[:, : self.columns] = value  # so that copies agree to the last bit
            self.parametrizations.matrix[0].base.copy_(base)
            self.parametrizations.matrix.original.zero_()
        return base[:, self.columns :]


def _restored(base: Tensor, parameter: nn.Parameter) -> Frame:
    frame = Frame(base[:, : parameter.shape[1]])
    frame.parametrizations.matrix[0].base.copy_(base)
    frame.parametrizations.matrix.original = parameter
    return frame

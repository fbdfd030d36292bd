"""Flat coordinates x around the current value of one unknown, with no redundant direction."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from jointpp.model.unknowns import Orthonormal, Unknown


class Patch(ABC):
    """x adds to the entries `free` of a torch parameter. `roughness` is zero if the unknown has no penalty."""

    def __init__(self, unknown: Unknown | Orthonormal, centre: Tensor, parameter: Tensor, free: Tensor) -> None:
        self.unknown, self.centre, self.parameter, self.free = unknown, centre, parameter, free
        self.origin = parameter.detach().flatten().clone()
        self.scale = centre.new_ones(len(free))  # how far each coordinate typically ranges

    @torch.no_grad()
    def move(self, x: Tensor) -> None:
        self.parameter.copy_(self.origin.index_add(0, self.free, x).view_as(self.parameter))

    @abstractmethod
    def change(self, x: Tensor) -> Tensor:
        """The first-order change of the value, for x of shape (..., coordinates)."""

    def near(self, x: Tensor) -> Tensor:
        """The value at x, to second order."""
        return self.centre + self.change(x)

    @abstractmethod
    def penalty_derivatives(self, roughness: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient and the Hessian of its penalty at x = 0."""

    @abstractmethod
    def penalty_range(self, roughness: Tensor) -> tuple[int, float]:
        """In how many directions the penalty acts, and its least possible value."""


class Flat(Patch):
    def __init__(self, unknown: Unknown) -> None:
        centre = unknown.value().detach().clone()
        mask = torch.ones_like(centre) if unknown.free is None else unknown.free
        super().__init__(unknown, centre, unknown.parameter, mask.flatten().nonzero()[:, 0])
        self.scale = (mask * unknown.scale).flatten()[self.free]

    def change(self, x: Tensor) -> Tensor:
        if len(self.free) < self.centre.numel():
            x = x @ torch.eye(self.centre.numel()).to(self.centre)[self.free]
        return x.reshape(x.shape[:-1] + self.centre.shape)

    def penalty_derivatives(self, roughness: Tensor) -> tuple[Tensor, Tensor]:
        return 2 * (roughness * self.centre)[self.free], 2 * roughness[self.free].diag()

    def penalty_range(self, roughness: Tensor) -> tuple[int, float]:
        return int((roughness[self.free] > 0).sum()), 0.0


class Tangent(Patch):
    """A frame C moves to C + C⊥ X - C XᵀX / 2, for X of shape (q - k, k).

    Turning the columns within their span is left to L, since the penalty does not notice it.
    """

    def __init__(self, unknown: Orthonormal) -> None:
        """Re-centres the frame, which leaves its value as it is."""
        with torch.no_grad():
            centre = unknown.value().clone()
        self.complement, (q, k) = unknown.frame.move_to(centre), centre.shape
        parameter = next(unknown.frame.parameters(), centre)  # a frame without columns has none
        super().__init__(unknown, centre, parameter, torch.arange(k * k, q * k, device=centre.device))
        self.shape = (q - k, k)

    def change(self, x: Tensor) -> Tensor:
        return self.complement @ x.reshape(x.shape[:-1] + self.shape)

    def near(self, x: Tensor) -> Tensor:
        turn = x.view(self.shape)
        return self.centre + self.complement @ turn - self.centre @ (turn.T @ turn) / 2

    def penalty_derivatives(self, roughness: Tensor) -> tuple[Tensor, Tensor]:
        outer, inner = ((columns.T * roughness @ columns).contiguous() for columns in (self.complement, self.centre))
        rows, columns = (torch.eye(size).to(inner) for size in self.shape)
        gradient = self.complement.T * roughness @ self.centre
        return 2 * gradient.flatten(), 2 * (torch.kron(outer, columns) - torch.kron(rows, inner))

    def penalty_range(self, roughness: Tensor) -> tuple[int, float]:
        """It can move freely among the unpenalised functions, and cannot be smoother than the first k."""
        q, k = self.centre.shape
        return k * (q - max(k, int((roughness == 0).sum()))), float(roughness[:k].sum())


def patch_of(unknown: Unknown | Orthonormal) -> Patch:
    return Tangent(unknown) if isinstance(unknown, Orthonormal) else Flat(unknown)

"""Flat coordinates x around the current value of one parameter, with no redundant direction."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor
from torch.autograd.functional import hessian, jacobian

from jointpp.model.terms.parameters import Orthonormal, Parameter


class Coordinates(ABC):
    """The coordinates x add to the entries `free` of a trained tensor. At x = 0 the parameter's value is `centre`."""

    def __init__(self, parameter: Parameter | Orthonormal, centre: Tensor, tensor: Tensor, free: Tensor) -> None:
        self.parameter, self.centre, self.tensor, self.free = parameter, centre, tensor, free
        self.origin = tensor.detach().flatten().clone()
        self.scale = centre.new_ones(len(free))  # how far each coordinate typically ranges

    @torch.no_grad()
    def move(self, x: Tensor) -> None:
        """Give the parameter its value at x."""
        self.tensor.copy_(self.origin.index_add(0, self.free, x).view_as(self.tensor))

    @abstractmethod
    def change(self, x: Tensor) -> Tensor:
        """Return the first-order change of the parameter's value, for x of shape (..., coordinates)."""

    def near(self, x: Tensor) -> Tensor:
        """Return the parameter's value at x, to second order."""
        return self.centre + self.change(x)

    @abstractmethod
    def penalty_derivatives(self, roughness: Tensor) -> tuple[Tensor, Tensor]:
        """Return the gradient and the Hessian, at x = 0, of the penalty with this roughness."""

    @abstractmethod
    def penalty_range(self, roughness: Tensor) -> tuple[int, float]:
        """Return in how many directions the penalty with this roughness acts, and its least possible value."""


class Flat(Coordinates):
    """The free entries of an ordinary parameter."""

    def __init__(self, parameter: Parameter, held: Tensor | None) -> None:
        centre = parameter.value().detach().clone()
        mask = torch.ones_like(centre) if parameter.free is None else parameter.free
        mask = mask if held is None else mask * ~held
        super().__init__(parameter, centre, parameter.tensor, mask.flatten().nonzero()[:, 0])
        self.scale = (mask * parameter.scale).flatten()[self.free]

    def change(self, x: Tensor) -> Tensor:
        if len(self.free) < self.centre.numel():
            x = x.new_zeros(*x.shape[:-1], self.centre.numel()).index_copy(-1, self.free, x)
        return x.reshape(x.shape[:-1] + self.centre.shape)

    def penalty_derivatives(self, roughness: Tensor) -> tuple[Tensor, Tensor]:
        return 2 * (roughness * self.centre)[self.free], 2 * roughness[self.free].diag()

    def penalty_range(self, roughness: Tensor) -> tuple[int, float]:
        return int((roughness[self.free] > 0).sum()), 0.0


class Tangent(Coordinates):
    """A frame C of k orthonormal columns moves to C + C⊥ X - C XᵀX / 2, for X of shape (q - k, k).

    Turning the columns within their span is left to the scores' covariance, since the penalty does not notice it.
    Making these coordinates re-centres the frame's parametrization, which leaves its value as it is.
    """

    def __init__(self, parameter: Orthonormal) -> None:
        with torch.no_grad():
            centre = parameter.value().clone()
        self.complement = parameter.frame.move_to(centre)
        q, k = centre.shape
        super().__init__(parameter, centre, parameter.tensor, torch.arange(k * k, q * k, device=centre.device))
        self.shape = (q - k, k)

    def change(self, x: Tensor) -> Tensor:
        return torch.einsum("qr,...rk->...qk", self.complement, x.reshape(x.shape[:-1] + self.shape))

    def near(self, x: Tensor) -> Tensor:
        turn = x.view(self.shape)
        return self.centre + self.complement @ turn - self.centre @ (turn.T @ turn) / 2

    def penalty_derivatives(self, roughness: Tensor) -> tuple[Tensor, Tensor]:
        outer, inner = ((columns.T * roughness @ columns).contiguous() for columns in (self.complement, self.centre))
        rows, columns = (torch.eye(size).to(inner) for size in self.shape)
        gradient = self.complement.T * roughness @ self.centre
        return 2 * gradient.flatten(), 2 * (torch.kron(outer, columns) - torch.kron(rows, inner))

    def penalty_range(self, roughness: Tensor) -> tuple[int, float]:
        # The frame moves freely among the unpenalised functions, and cannot be smoother than the first k functions.
        q, k = self.centre.shape
        return k * (q - max(k, int((roughness == 0).sum()))), float(roughness[:k].sum())


class Turning(Tangent):
    """A frame that also turns within its span, by the skew matrix A, as it must if the scores' covariance is frozen."""

    def __init__(self, parameter: Orthonormal) -> None:
        super().__init__(parameter)
        k = self.shape[1]
        self.turns = torch.ones(k, k).tril(-1).flatten().nonzero()[:, 0]
        self.free = torch.cat([self.turns, self.free])
        self.scale = self.centre.new_ones(len(self.free))

    def _split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return A and X."""
        k, stack = self.shape[1], x.shape[:-1]
        lower = x.new_zeros(*stack, k * k).index_copy(-1, self.turns, x[..., : len(self.turns)]).reshape(*stack, k, k)
        return lower - lower.mT, x[..., len(self.turns) :].reshape(stack + self.shape)

    def change(self, x: Tensor) -> Tensor:
        within, across = self._split(x)
        return self.centre @ within + self.complement @ across

    def near(self, x: Tensor) -> Tensor:
        (within, across), change = self._split(x), self.change(x)
        return self.centre + change + (change @ within - self.centre @ (across.T @ across)) / 2

    def penalty_derivatives(self, roughness: Tensor) -> tuple[Tensor, Tensor]:
        def penalty(x: Tensor) -> Tensor:
            return (roughness @ self.near(x).square()).sum()

        zero = torch.zeros_like(self.scale)
        return jacobian(penalty, zero), hessian(penalty, zero)


class Frozen(Coordinates):
    """No coordinates at all."""

    def __init__(self, parameter: Parameter | Orthonormal) -> None:
        super().__init__(parameter, parameter.value().detach().clone(), parameter.tensor, torch.arange(0))

    def change(self, x: Tensor) -> Tensor:
        return x.new_zeros(x.shape[:-1] + self.centre.shape)

    def penalty_derivatives(self, roughness: Tensor) -> tuple[Tensor, Tensor]:
        return self.centre.new_zeros(0), self.centre.new_zeros(0, 0)

    def penalty_range(self, roughness: Tensor) -> tuple[int, float]:
        return 0, 0.0


def coordinates_of(parameter: Parameter | Orthonormal, held: Tensor | None, frozen: bool, turns: bool) -> Coordinates:
    """Return coordinates around a parameter's value. They leave it as it is if it is `frozen`, or any entries `held`.

    A frame `turns` within its span if the scores' covariance cannot do that for it.
    """
    if frozen:
        return Frozen(parameter)
    if isinstance(parameter, Parameter):
        return Flat(parameter, held)
    return Turning(parameter) if turns and parameter.frame.columns > 1 else Tangent(parameter)

"""How a model declares its parameters, so that the optimiser needs to know nothing else about the model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from jointpp.model.terms.frame import Frame

Key = tuple[str, str]  # the name of a parameter's part, and the name of its term
Values = dict[Key, Tensor]


class Penalty(NamedTuple):
    """The quadratic penalty Σ roughness · coefficient², which the criterion weights by the smoothing of this name.

    For a `prior` the roughness is the precision of a Normal prior, and any smoothing of its name only multiplies that.
    """

    name: str
    roughness: Tensor
    prior: bool = False

    def weight(self, smoothing: Mapping[str, float], subjects: float) -> float:
        """Return the penalty's ξ in the criterion, which is a mean over the subjects."""
        return smoothing.get(self.name, 1.0) / (2 * subjects) if self.prior else smoothing[self.name]

    def of(self, value: Tensor) -> Tensor:
        """Return the penalty of a vector of coefficients, or its sum over the columns of a matrix of them."""
        return (self.roughness @ value.square()).sum()

    def gradient(self, value: Tensor) -> Tensor:
        """Return the gradient of the penalty, in the shape of the coefficients."""
        return 2 * (self.roughness if value.ndim == 1 else self.roughness[:, None]) * value


@dataclass
class Parameter:
    """A tensor whose free entries may take any value."""

    tensor: Tensor
    scale: Tensor | float = 1.0  # how far its entries typically range
    penalty: Penalty | None = None
    free: Tensor | None = None  # one for each entry that is estimated, and zero for each that is fixed at zero
    prior: Penalty | None = None  # a fixed Normal prior, beside any penalty

    @property
    def penalties(self) -> list[Penalty]:
        """The penalty and the prior, as far as there are any."""
        return [penalty for penalty in (self.penalty, self.prior) if penalty is not None]

    def value(self) -> Tensor:
        """Return the current value, attached to the graph."""
        return self.tensor if self.free is None else self.tensor * self.free

    @torch.no_grad()
    def assign(self, value: Tensor) -> None:
        """Set the parameter to this value."""
        self.tensor.copy_(value)


@dataclass
class Orthonormal:
    """A matrix with orthonormal columns."""

    frame: Frame
    penalty: Penalty | None

    @property
    def tensor(self) -> Tensor:
        """The tensor that is trained, which is empty if there are no columns."""
        return next(self.frame.parameters()) if self.frame.columns else self.frame.matrix

    @property
    def penalties(self) -> list[Penalty]:
        """The penalty in a list, if there is one."""
        return [] if self.penalty is None else [self.penalty]

    def value(self) -> Tensor:
        """Return the current value, attached to the graph."""
        return self.frame()

    def assign(self, value: Tensor) -> None:
        """Set the matrix to this value, whose columns are made orthonormal in turn if they are not."""
        self.frame.move_to(value)


def flatten(values: Values, axis: int = 0) -> Tensor:
    """Join the values into one vector. With axis=1, join a stack of changes to the values into a matrix."""
    return torch.cat(
        [value.reshape(*value.shape[:axis], value.shape[axis:].numel()) for value in values.values()], axis
    )


def unflatten(rows: Tensor, like: Values) -> Values:
    """Split a matrix with a change in each row into a stack of changes for each of the values in `like`."""
    columns = rows.split([value.numel() for value in like.values()], dim=1)
    return {key: entries.reshape(len(rows), *like[key].shape) for key, entries in zip(like, columns, strict=True)}

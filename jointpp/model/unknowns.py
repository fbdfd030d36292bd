"""How a model declares what is to be estimated, so that the optimiser needs to know nothing else about it."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from jointpp.model.frame import Frame

Key = tuple[str, str]  # the owner's name, and the unknown's own
Values = dict[Key, Tensor]


class Penalty(NamedTuple):
    """Σ roughness · value² down each column, which the criterion weights by the ξ of this name.

    A `prior` has no ξ: its roughness is the precision of a Normal prior.
    """

    name: str
    roughness: Tensor
    prior: bool = False

    def of(self, value: Tensor) -> Tensor:
        return (self.roughness @ value.square()).sum()

    def gradient(self, value: Tensor) -> Tensor:
        return 2 * (self.roughness if value.ndim == 1 else self.roughness[:, None]) * value


@dataclass
class Unknown:
    """A torch parameter whose free entries may take any value."""

    key: Key
    parameter: Tensor
    scale: Tensor | float = 1.0  # how far its entries typically range
    penalty: Penalty | None = None
    free: Tensor | None = None  # one for each entry that is estimated, and zero for those fixed at zero

    def value(self) -> Tensor:
        return self.parameter if self.free is None else self.parameter * self.free


@dataclass
class Orthonormal:
    """A matrix with orthonormal columns."""

    key: Key
    frame: Frame
    penalty: Penalty | None

    def value(self) -> Tensor:
        return self.frame()


def flatten(values: Values, axis: int = 0) -> Tensor:
    """All the values as one vector, each flattened by rows. With axis=1, a stack of changes to them as a matrix."""
    return torch.cat(
        [value.reshape(*value.shape[:axis], value.shape[axis:].numel()) for value in values.values()], axis
    )


def unflatten(rows: Tensor, like: Values) -> Values:
    """A stack of changes to values of these shapes, from its matrix."""
    columns = rows.split([value.numel() for value in like.values()], dim=1)
    return {key: own.reshape(len(rows), *like[key].shape) for key, own in zip(like, columns, strict=True)}

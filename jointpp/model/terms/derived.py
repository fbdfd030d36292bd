"""Columns that a formula computes from others: transformations, codings of a category, and splines."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from jointpp.errors import InputError
from jointpp.model.basis import BSpline
from jointpp.model.terms.columns import Columns, Sites, Source, as_tensor

# Each of the transformations that a formula may name, with its inverse.
FUNCTIONS = {"log": (torch.log, np.exp), "sqrt": (torch.sqrt, np.square), "log1p": (torch.log1p, np.expm1)}
_KNOTS = 6  # inside the range, which gives a smooth nine columns, as it has by default in mgcv
_CLOSEST_KNOTS = 0.005  # of the range


@dataclass(frozen=True)
class Derived(Columns):
    """A function of some other columns, row by row. It is NaN where those are not known."""

    columns: Columns

    @property
    def ingredients(self) -> tuple[Columns, ...]:
        return (self.columns,)

    @abstractmethod
    def of(self, values: Tensor) -> Tensor:
        """Return these columns, given the values of the others."""

    def at(self, sites: Sites) -> Tensor:
        return self.of(self.columns.at(sites))

    def typical(self, points: np.ndarray, average: bool) -> Tensor:
        return self.of(self.columns.typical(points, average))


@dataclass(frozen=True)
class Transformed(Derived):
    """One of the `FUNCTIONS` of the numeric column `name`. One that is recorded at visits has its `average` there."""

    function: str
    name: str
    average: float = 0.0

    def of(self, values: Tensor) -> Tensor:
        found = FUNCTIONS[self.function][0](values)
        if (undefined := ~found.isfinite() & ~values.isnan()).any():
            remedy = "Use log1p() for a column with zeros." if self.function == "log" else "Correct such values."
            raise InputError(
                f"The formula has {self.function}({self.name}), which is undefined where {self.name!r} is "
                f"{float(values[undefined][0]):g}. {remedy}"
            )
        return found

    def typical(self, points: np.ndarray, average: bool) -> Tensor:
        if self.source == Source.VISIT:
            return as_tensor(np.full((len(points), 1), self.average * average))
        return super().typical(points, average)


@dataclass(frozen=True)
class PerUnit(Derived):
    """An offset, such as the log of effort, that is zero away from the visits. Results are then per unit of effort."""

    def of(self, values: Tensor) -> Tensor:
        return values

    def typical(self, points: np.ndarray, average: bool) -> Tensor:
        return as_tensor(np.zeros((len(points), 1)))


@dataclass(frozen=True)
class AllLevels(Derived):
    """An indicator for every level of a category, the reference included."""

    @property
    def width(self) -> int:
        return self.columns.width + 1

    def of(self, values: Tensor) -> Tensor:
        return torch.cat([1 - values.sum(1, keepdim=True), values], dim=1)


@dataclass(frozen=True)
class Picked(Derived):
    """The columns at some positions among the others."""

    positions: tuple[int, ...]

    @property
    def width(self) -> int:
        return len(self.positions)

    def of(self, values: Tensor) -> Tensor:
        return values[:, list(self.positions)]


@dataclass(frozen=True)
class Splines(Derived):
    """Cubic splines of one column, which average zero over the data and stay level beyond its range.

    The first is a straight line, and the others are ever rougher.
    """

    spline: BSpline
    centre: tuple[float, ...]

    @classmethod
    def for_values(cls, columns: Columns, values: np.ndarray) -> "Splines":
        """Return splines with knots at quantiles of a column's distinct values, of which there are four or more."""
        distinct = np.unique(values)
        knots, closest = [distinct[0]], _CLOSEST_KNOTS * np.ptp(distinct)
        for knot in np.quantile(distinct, np.linspace(0, 1, min(_KNOTS, len(distinct) - 4) + 2)[1:-1]):
            knots += [knot] if min(knot - knots[-1], distinct[-1] - knot) > closest else []
        spline = BSpline(distinct[[0, -1]], np.array(knots[1:]).tolist())
        return cls(columns, spline, tuple(spline.at(values)[:, 1:].mean(0).tolist()))

    @property
    def width(self) -> int:
        return self.spline.size - 1

    def of(self, values: Tensor) -> Tensor:
        low, high = self.spline.domain.bounds[0]
        return self.spline(values[:, 0].nan_to_num(low).clamp(low, high))[:, 1:] - as_tensor(self.centre) + 0 * values

    def typical(self, points: np.ndarray, average: bool) -> Tensor:
        return Columns.typical(self, points, average)

"""Columns that a formula computes from others: transformations, codings of a category, and splines."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from jointpp.errors import InputError, some
from jointpp.model.basis import BSpline
from jointpp.model.terms.columns import Columns, Coordinate, Sites, Source, as_tensor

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
class OfANumber(Derived):
    """A function of the numeric column `name`. If that is recorded at visits, the function has its `average` there."""

    name: str
    average: tuple[float, ...]

    def typical(self, points: np.ndarray, average: bool) -> Tensor:
        if self.source == Source.VISIT and not (average and self.is_scheduled):
            return as_tensor(np.tile(np.multiply(self.average, average), (len(points), 1)))
        return super().typical(points, average)

    def _defined(self, values: Tensor, found: Tensor, written: str, remedy: str = "Correct such values.") -> Tensor:
        """Return the function's values, unless one is undefined."""
        if (undefined := ~found.isfinite().all(1) & ~values[:, 0].isnan()).any():
            raise InputError(
                f"The formula has {written}, which is undefined where {self.name!r} is "
                f"{float(values[undefined][0]):g}. {remedy}"
            )
        return found


@dataclass(frozen=True)
class Transformed(OfANumber):
    """One of the `FUNCTIONS` of a number."""

    function: str

    def of(self, values: Tensor) -> Tensor:
        remedy = "Use log1p() for a column with zeros." if self.function == "log" else "Correct such values."
        return self._defined(values, FUNCTIONS[self.function][0](values), f"{self.function}({self.name})", remedy)


@dataclass(frozen=True)
class Power(OfANumber):
    """A power of a number."""

    exponent: float

    def of(self, values: Tensor) -> Tensor:
        return self._defined(values, values**self.exponent, f"the power {self.exponent:g}")


@dataclass(frozen=True)
class NaturalSpline(OfANumber):
    """The natural cubic splines that are 1 at one of the later `knots` and 0 at the others, and straight beyond."""

    knots: tuple[float, ...]

    @property
    def width(self) -> int:
        return len(self.knots) - 1

    def of(self, values: Tensor) -> Tensor:
        splines = CubicSpline(self.knots, np.eye(len(self.knots))[:, 1:], bc_type="natural")
        inside = values[:, 0].clamp(self.knots[0], self.knots[-1]).numpy()
        return as_tensor(splines(inside) + splines(inside, 1) * (values.numpy() - inside[:, None]))


@dataclass(frozen=True)
class NumberAsCategory(OfANumber):
    """An indicator for each of a number's `levels` but the first. Time holds each level until it reaches the next."""

    levels: tuple[float, ...]

    @property
    def width(self) -> int:
        return len(self.levels) - 1

    def of(self, values: Tensor) -> Tensor:
        levels = values.new_tensor(self.levels)
        position = (torch.searchsorted(values.new_tensor(self._starts), values, right=True) - 1).clamp(min=0)
        indicators = (position == torch.arange(1, len(levels))) + 0 * values
        if isinstance(self.columns, Coordinate):
            return indicators
        found = indicators.where((values - levels[position]).abs() <= self._rounding, torch.nan)
        return self._defined(values, found, f"factor({self.name})", f"Its levels are {self.listed}.")

    def has_level(self, values: np.ndarray) -> np.ndarray:
        """Return whether each value is one of the levels."""
        return (np.abs(values[:, None] - np.array(self.levels)) <= self._rounding).any(1)

    def breaks(self) -> np.ndarray:
        return self._starts if isinstance(self.columns, Coordinate) else super().breaks()

    @property
    def listed(self) -> str:
        """The levels, for a message."""
        return some((f"{level:g}" for level in self.levels), 20)

    @property
    def _starts(self) -> np.ndarray:
        """Where each level begins, which is just before its own value, so that rounding cannot put that too early."""
        return np.array(self.levels) - self._rounding

    @property
    def _rounding(self) -> float:
        return 1e-6 * min(np.diff(self.levels))


@dataclass(frozen=True)
class Groups(Columns):
    """An indicator for each group that the fit has seen. A group has one value, or one level, of each of `by`.

    `keys` has each group's values, with a level given by its position. A new group has no indicator.
    """

    by: tuple[Columns, ...]
    keys: tuple[tuple[float, ...], ...] = ()

    @property
    def width(self) -> int:
        return len(self.keys)

    @property
    def ingredients(self) -> tuple[Columns, ...]:
        return self.by

    @property
    def is_of_places(self) -> bool:
        """Whether each distinct place in the plane is a group."""
        return set(self.by) == {Coordinate(0), Coordinate(1)}

    @property
    def source(self) -> Source:
        """A place's group is known only where something was measured, as a covariate of the visit is."""
        return Source.VISIT if self.is_of_places else super().source

    def keys_at(self, sites: Sites) -> np.ndarray:
        """Return the key of the group at each site."""
        return np.column_stack([columns.at(sites).numpy() @ np.arange(1, columns.width + 1) for columns in self.by])

    def at(self, sites: Sites) -> Tensor:
        found = pd.MultiIndex.from_tuples(self.keys).get_indexer(pd.MultiIndex.from_arrays(self.keys_at(sites).T))
        return as_tensor(found[:, None] == np.arange(self.width))

    def typical(self, points: np.ndarray, average: bool) -> Tensor:
        return as_tensor(np.zeros((len(points), self.width)))


@dataclass(frozen=True)
class Combined(Derived):
    """One column: a weighted sum of the others, plus a constant."""

    weights: tuple[float, ...]
    constant: float

    def of(self, values: Tensor) -> Tensor:
        return values @ values.new_tensor(self.weights)[:, None] + self.constant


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

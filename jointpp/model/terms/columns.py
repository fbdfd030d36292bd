"""Columns of a design matrix: functions of the subject, of the point, or of what earlier visits recorded.

Columns are immutable and compare by value, so two terms that ask for the same columns share them.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import reduce
from math import prod
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from jointpp.data.covariates import Covariate
from jointpp.data.maps import Map
from jointpp.data.schedules import Schedule
from jointpp.model.basis import Basis


class Source(IntEnum):
    """What a column depends on. In a design matrix the columns stand in this order."""

    NOTHING = 0
    SUBJECT = 1
    POINT = 2
    HISTORY = 3  # when the earlier visits were, and what they measured
    VISIT = 4  # a covariate that is recorded at visits


@dataclass(frozen=True)
class Sites:
    """The places at which columns are evaluated, with what is known at each. NaN stands for "not yet known"."""

    points: np.ndarray
    covariates: Mapping[str, np.ndarray] = field(default_factory=dict)  # coded as numbers: (sites, columns) each
    previous: np.ndarray | None = None  # the time of the last visit
    readings: np.ndarray | None = None  # the last value of each response: (sites, responses)
    unplanned: np.ndarray | None = None  # whether each site is that of an unplanned visit

    def only(self, rows: np.ndarray | slice) -> "Sites":
        """Return the sites that an index or a mask picks."""
        rest = (None if values is None else values[rows] for values in (self.previous, self.readings, self.unplanned))
        return Sites(self.points[rows], {name: values[rows] for name, values in self.covariates.items()}, *rest)

    def with_stated(self, stated: "Sites") -> "Sites":
        """Return these sites with the covariates that some others state. Those repeat, if these are more."""
        repeats = len(self.points) // max(len(stated.points), 1)
        given = {name: np.tile(values, (repeats, 1)) for name, values in stated.covariates.items()}
        return replace(self, covariates={**self.covariates, **given})

    def moved(self, points: np.ndarray) -> "Sites":
        """Return sites at other points, where the same things are known."""
        return replace(self, points=points)


class Columns(ABC):
    """A few columns of a design matrix. A subclass is a frozen dataclass, whose fields are also its saved form."""

    @property
    def width(self) -> int:
        """The number of columns."""
        return 1

    @property
    def source(self) -> Source:
        """What the columns depend on, which decides whether subjects can share their quadrature nodes."""
        return max(ingredient.source for ingredient in self.ingredients)

    @property
    def ingredients(self) -> tuple["Columns", ...]:
        """The columns from which these ones are computed."""
        return ()

    @abstractmethod
    def at(self, sites: Sites) -> Tensor:
        """Return the columns' values, (sites, width)."""

    def typical(self, points: np.ndarray, average: bool) -> Tensor:
        """Return the values for a subject whose past is typical, and whose covariates are `average` or else zero."""
        return self.at(Sites(points)) if self.source <= Source.POINT else as_tensor(np.zeros((len(points), self.width)))

    def breaks(self) -> np.ndarray:
        """Return the times, other than the basis's own knots, at which the columns jump or bend."""
        return np.concatenate([np.empty(0), *(ingredient.breaks() for ingredient in self.ingredients)])

    def variables(self) -> Iterator["Columns"]:
        """Yield the elementary columns that these ones rest on."""
        if not self.ingredients:
            yield self
        for ingredient in self.ingredients:
            yield from ingredient.variables()

    @property
    def follows_point(self) -> bool:
        """Whether the columns change as the point moves, while all that is known stays the same."""
        return any(variable.source == Source.POINT for variable in self.variables())

    @property
    def is_scheduled(self) -> bool:
        """Whether the columns rest on a varying covariate that is really a function of time."""
        return any(isinstance(columns, CovariateColumns) and columns.schedule for columns in self.variables())

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


@dataclass(frozen=True)
class Constant(Columns):
    """One column with the same value everywhere."""

    value: float = 1.0
    source = Source.NOTHING

    def at(self, sites: Sites) -> Tensor:
        return as_tensor(np.full((len(sites.points), 1), self.value))


ONE = Constant()


@dataclass(frozen=True)
class BasisFunctions(Columns):
    """The whitened functions of the model's basis, of which the first is the constant."""

    basis: Basis
    source = Source.POINT

    @property
    def width(self) -> int:
        return self.basis.size

    def at(self, sites: Sites) -> Tensor:
        return self.basis.at(sites.points).cpu()


@dataclass(frozen=True)
class Coordinate(Columns):
    """The time, or one of the two coordinates of a place, in the user's units."""

    axis: int = 0
    source = Source.POINT

    def at(self, sites: Sites) -> Tensor:
        return as_tensor(sites.points[:, None] if sites.points.ndim == 1 else sites.points[:, [self.axis]])


@dataclass(frozen=True)
class CovariateColumns(Columns):
    """A numeric covariate, or an indicator for each level of a category but its reference.

    A covariate that varies from visit to visit has its `average` over the visits. One of the subject has none. If
    all subjects have the same value at the same time, it also has that `schedule`.
    """

    covariate: Covariate
    average: tuple[float, ...] | None = None
    schedule: Schedule | None = None

    @property
    def width(self) -> int:
        return len(self.covariate.columns)

    @property
    def source(self) -> Source:
        return Source.SUBJECT if self.average is None else Source.VISIT

    def at(self, sites: Sites) -> Tensor:
        return as_tensor(sites.covariates[self.covariate.name])

    def typical(self, points: np.ndarray, average: bool) -> Tensor:
        if self.schedule and average:
            return as_tensor(self.schedule.at(points))
        return as_tensor(np.tile(np.multiply(self.average or 0, average), (len(points), 1)))


@dataclass(frozen=True)
class MapColumns(Columns):
    """A covariate that is read off a map or a calendar, unless it was measured at the site. It is NaN off the map."""

    map: Map
    source = Source.POINT

    @property
    def width(self) -> int:
        return len(self.map.covariate.columns)

    def at(self, sites: Sites) -> Tensor:
        charted, measured = self.map.coded(sites.points), sites.covariates.get(self.map.name)
        return as_tensor(charted if measured is None else np.where(np.isnan(measured), charted, measured))

    def breaks(self) -> np.ndarray:
        return self.map.edges[0] if len(self.map.edges) == 1 else np.empty(0)


@dataclass(frozen=True)
class Product(Columns):
    """Every product of one column from each factor, less its centre. It is zero where a factor is not yet known."""

    factors: tuple[Columns, ...]
    centre: tuple[float, ...]

    @property
    def width(self) -> int:
        return prod(factor.width for factor in self.factors)

    @property
    def ingredients(self) -> tuple[Columns, ...]:
        return self.factors

    def at(self, sites: Sites) -> Tensor:
        return (products([factor.at(sites) for factor in self.factors]) - as_tensor(self.centre)).nan_to_num_()

    def typical(self, points: np.ndarray, average: bool) -> Tensor:
        if self.source == Source.HISTORY:
            return super().typical(points, average)
        values = products([factor.typical(points, average) for factor in self.factors])
        return (values - as_tensor(self.centre)).nan_to_num_()


@dataclass(frozen=True)
class NotYetKnown(Columns):
    """One where a quantity has no value yet, as the gap has none before a first visit, and otherwise zero."""

    quantity: Columns

    @property
    def ingredients(self) -> tuple[Columns, ...]:
        return (self.quantity,)

    def at(self, sites: Sites) -> Tensor:
        return self.quantity.at(sites)[:, -1:].isnan().double()


def as_tensor(values: Any) -> Tensor:
    """Return a copy of an array as a tensor of doubles."""
    return torch.tensor(np.ascontiguousarray(values), dtype=torch.float64)


def products(factors: list[Tensor]) -> Tensor:
    """Multiply matrices row by row, each column of one with each of the next. The last factor varies fastest."""
    return reduce(lambda a, b: (a[:, :, None] * b[:, None]).flatten(1), factors)


def covariates_of(columns: Any, source: Source) -> tuple[Covariate, ...]:
    """Return the covariates of this source that any of these columns rest on, each once."""
    variables = (variable for column in columns for variable in column.variables())
    return tuple(
        dict.fromkeys(
            variable.covariate
            for variable in variables
            if isinstance(variable, CovariateColumns) and variable.source == source
        )
    )


def varying_columns(columns: Iterable[Columns]) -> list[CovariateColumns]:
    """Return the varying covariates that any of these columns rest on, each once."""
    variables = (variable for column in columns for variable in column.variables())
    return list(
        dict.fromkeys(one for one in variables if isinstance(one, CovariateColumns) and one.source == Source.VISIT)
    )

"""The columns of the data that a formula can name."""

from typing import NamedTuple

import numpy as np

from jointpp.data.covariates import coding_of
from jointpp.data.events import Events
from jointpp.errors import InputError, some, suggestion
from jointpp.formula import Variable
from jointpp.model.terms.columns import Columns, Coordinate, CovariateColumns, MapColumns, Sites, Source
from jointpp.model.terms.derived import Transformed
from jointpp.model.terms.design import by_covariate, measured_sites
from jointpp.model.terms.effects import Factor, factors_of

_RANDOM_SITES = 1000  # at least, and one for each subject


class Described(NamedTuple):
    """Some columns of a design matrix, with the factor that each stands for."""

    columns: Columns
    factors: list[Factor]
    levels: tuple[str, ...] | None = None  # if the columns are the contrasts of a category


class Variables:
    """The subjects' covariates, the varying ones, the maps and the point's own columns, by name.

    `reserved` lists covariates that are outcomes. `subjects` has a site for each subject, and `visits` one for each
    row of the events and then some at random where the subjects were watched. `owner` has the subject of each of those.
    """

    def __init__(self, events: Events, reserved: set[str]) -> None:
        self.events, self.reserved = events, reserved
        self.coding = coding_of(events.covariates.drop(columns=list(reserved)))
        self.varying = () if events.varying is None else coding_of(events.varying)
        self.subjects = Sites(np.empty(len(events)), by_covariate(events.design(self.coding), self.coding))
        recorded = measured_sites(events, slice(None), self.varying, list(events.maps.values()))
        rng, owner = np.random.default_rng(0), np.arange(max(len(events), _RANDOM_SITES)) % len(events)
        in_time = events.domain.dimension == 1
        points = rng.uniform(*events.spans()[owner].T) if in_time else events.domain.sample(len(owner), rng)
        blank = ((0, len(owner)), (0, 0))
        covariates = {name: np.pad(own, blank, constant_values=np.nan) for name, own in recorded.covariates.items()}
        self.visits, self.owner = (
            Sites(np.concatenate([events.points, points]), covariates),
            np.append(events.owner, owner),
        )

        self._known = {
            name: Described(Coordinate(axis), [Factor(Variable(name))]) for axis, name in enumerate(events.labels.point)
        }
        for own in self.coding:
            self._known[own.name] = Described(CovariateColumns(own), factors_of(own), own.levels)
        for own in self.varying:
            values = covariates[own.name]
            average = np.nansum(values, axis=0) / np.maximum((~np.isnan(values)).sum(0), 1)
            self._known[own.name] = Described(
                CovariateColumns(own, tuple(average.tolist())), factors_of(own), own.levels
            )
        for name, chart in events.maps.items():
            self._known[name] = Described(MapColumns(chart), factors_of(chart.covariate), chart.covariate.levels)

    def is_point(self, variable: Variable) -> bool:
        """Return whether a variable is the time or a coordinate, or a transformation of one."""
        return isinstance(self.described(Variable(variable.column)).columns, Coordinate)

    def described(self, variable: Variable) -> Described:
        """Return the columns that a variable of a formula stands for."""
        if (plain := self._known.get(variable.column)) is None:
            raise InputError(self._unknown(variable.column))
        if variable.function is None:
            return plain
        if plain.levels is not None:
            raise InputError(f"The formula has {variable}, but {variable.column!r} is a category, and not a number.")
        columns = Transformed(plain.columns, variable.function, variable.column)
        values = self.values(columns)
        if isinstance(plain.columns, Coordinate) and self.events.domain.dimension == 1:
            columns.at(Sites(self.events.domain.bounds[0]))  # which refuses a domain where it is undefined
        if columns.source == Source.VISIT:
            columns = Transformed(plain.columns, variable.function, variable.column, float(np.nanmean(values)))
        return Described(columns, [Factor(variable)])

    def values(self, columns: Columns) -> np.ndarray:
        """Return some columns' values for each subject, or at each visit if they describe the point."""
        return columns.at(self.subjects if columns.source <= Source.SUBJECT else self.visits).numpy()

    def _unknown(self, name: str) -> str:
        if name in (*self.events.labels.responses, *self.reserved):
            return f"The formula names {name!r}, which is an outcome. Parts are tied by link= or follows=."
        return (
            f"The formula names {name!r}, but the events have only {some(map(repr, self._known), 20)}."
            f"{suggestion(name, list(self._known))} To use a column, read the events with it in covariates, varying "
            "or maps."
        )

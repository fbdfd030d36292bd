"""The columns of the data that a formula can name."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jointpp.data.cells import as_text
from jointpp.data.covariates import Covariate, Grouping, coding_of
from jointpp.data.events import Events
from jointpp.data.schedules import Schedule
from jointpp.data.spells import Spells
from jointpp.errors import InputError, some, suggestion
from jointpp.formula import Variable
from jointpp.model.terms.columns import Columns, Coordinate, CovariateColumns, MapColumns, Sites, Source
from jointpp.model.terms.derived import NaturalSpline, NumberAsCategory, OfANumber, Power, Transformed
from jointpp.model.terms.design import by_covariate, measured_sites
from jointpp.model.terms.effects import Factor, factors_of

_RANDOM_SITES = 1000  # at least, and one for each subject
_MOST_LEVELS = 500  # of a factor that is made of a number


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
        self.coding = coding_of(events.covariates.drop(columns=list(reserved), errors="ignore"))
        self.varying = (
            () if events.varying is None else coding_of(events.varying.drop(columns=list(reserved), errors="ignore"))
        )
        self.subjects = Sites(np.empty(len(events)), by_covariate(events.design(self.coding), self.coding))
        recorded = measured_sites(events, slice(None), self.varying, list(events.maps.values()))
        rng, owner = np.random.default_rng(0), np.arange(max(len(events), _RANDOM_SITES)) % len(events)
        in_time = events.domain.dimension == 1
        points = rng.uniform(*events.spans()[owner].T) if in_time else events.domain.sample(len(owner), rng)
        changed, times, _ = events.changed_states(self.varying)  # to values that no visit may have seen
        owner, points = np.append(owner, changed), np.append(points, times) if in_time else points
        blank = ((0, len(owner)), (0, 0))
        covariates = {name: np.pad(coded, blank, constant_values=np.nan) for name, coded in recorded.covariates.items()}
        if len(changed):
            in_force = Spells.of(events, self.varying).at(owner, points, after=True).values
            for name, coded in by_covariate(in_force, self.varying).items():
                covariates[name][len(events.owner) :] = coded
        unplanned = np.pad(~events.scheduled, blank[0])
        self.visits = Sites(np.concatenate([events.points, points]), covariates, unplanned=unplanned)
        self.owner = np.append(events.owner, owner)

        self._known = {name: _of_point(axis, name) for axis, name in enumerate(events.labels.point)}
        for covariate in self.coding:
            self._know(covariate, CovariateColumns(covariate))
        for covariate in self.varying:
            values, at_visits = covariates[covariate.name], in_time and not len(events.changed_states([covariate])[0])
            schedule = Schedule.of(events.points, values[: len(events.owner)], events.owner) if at_visits else None
            self._know(covariate, CovariateColumns(covariate, known_average(values), schedule))
        for chart in events.maps.values():
            self._know(chart.covariate, MapColumns(chart))

    def _know(self, covariate: Covariate, columns: Columns) -> None:
        self._known[covariate.name] = Described(columns, factors_of(covariate), covariate.levels)

    def allow_new_levels(self, name: str) -> None:
        """Let new subjects have levels of this category that the fit has not seen."""
        columns = self.described(Variable(name)).columns
        if isinstance(columns, CovariateColumns) and columns.covariate.levels is not None:
            self._know(columns.covariate, replace(columns, covariate=Grouping(*columns.covariate)))

    def is_point(self, variable: Variable) -> bool:
        """Return whether a variable is the time or a coordinate, or a transformation of one."""
        return isinstance(self.described(Variable(variable.column)).columns, Coordinate)

    def described(self, variable: Variable) -> Described:
        """Return the columns that a variable of a formula stands for."""
        if (plain := self._known.get(variable.column)) is None:
            raise InputError(self._unknown(variable.column))
        if isinstance(plain.columns, MapColumns) and not plain.columns.width:
            raise InputError(
                f"The map of {variable.column!r} has the same label all over the domain, so it can have no effect. "
                "Leave it out of the maps, or give a formula without it."
            )
        if variable == Variable(variable.column) or (variable.form == "factor" and plain.levels is not None):
            return plain._replace(factors=[factor._replace(variable=variable) for factor in plain.factors])
        if plain.levels is not None:
            raise InputError(f"The formula has {variable}, but {variable.column!r} is a category, and not a number.")
        columns, name = plain.columns, variable.column
        if variable.function is not None:
            columns = self._averaged(Transformed(columns, name, (), variable.function))
        if variable.form == "factor":
            levels = self._levels(variable, columns)
            texts = tuple(map(as_text, levels))
            columns = self._averaged(NumberAsCategory(columns, name, (), levels))
            return Described(columns, [Factor(variable, text) for text in texts[1:]], texts)
        if variable.form == "ns":
            columns = self._averaged(NaturalSpline(columns, name, (), self._knots(variable, columns)))
            return Described(columns, [Factor(variable, str(at + 1)) for at in range(columns.width)])
        if variable.degree is not None:
            columns = self._averaged(Power(columns, name, (), variable.degree))
        return Described(columns, [Factor(variable)])

    def _averaged(self, columns: OfANumber) -> OfANumber:
        """Refuse a function that is undefined in the data or in the domain, and give it its average at the visits."""
        values = self.values(columns)
        if self.events.domain.dimension == 1 and all(isinstance(one, Coordinate) for one in columns.variables()):
            columns.at(Sites(self.events.domain.bounds[0]))
        return replace(columns, average=known_average(values)) if columns.source == Source.VISIT else columns

    def _in_rows(self, columns: Columns) -> np.ndarray:
        """Return a numeric column's known values in the rows of the events."""
        values = self.values(columns)[:, 0]
        values = values[self.events.owner] if columns.source == Source.SUBJECT else values[: len(self.events.owner)]
        return values[~np.isnan(values)]

    def _levels(self, variable: Variable, columns: Columns) -> tuple[float, ...]:
        if isinstance(columns, Coordinate) and self.events.domain.dimension == 2:
            raise InputError(
                f"The formula has {variable}, but a coordinate cannot be a category. Read a column of them."
            )
        values = self._in_rows(columns) if isinstance(columns, Coordinate) else self.values(columns)
        levels = np.unique(values[~np.isnan(values)])
        if not 2 <= len(levels) <= _MOST_LEVELS:
            raise InputError(
                f"{variable} needs between 2 and {_MOST_LEVELS} distinct values, and {variable.column!r} has "
                f"{len(levels):,}. Round it to the planned values, or write ns({variable.column}, 3)."
            )
        return tuple(levels.tolist())

    def _knots(self, variable: Variable, columns: Columns) -> tuple[float, ...]:
        """Return knots at even quantiles of the rows, as R places them, or of the distinct values if those are tied."""
        values, shares = self._in_rows(columns), np.linspace(0, 1, int(variable.degree or 1) + 1)
        if len(distinct := np.unique(values)) < len(shares):
            raise InputError(f"{variable} needs {len(shares)} distinct values, and the data have {len(distinct)}.")
        knots = np.quantile(values, shares)
        return tuple((knots if np.diff(knots).all() else np.quantile(distinct, shares)).tolist())

    def values(self, columns: Columns) -> np.ndarray:
        """Return some columns' values for each subject, or at each visit if they describe the point."""
        return columns.at(self.subjects if columns.source <= Source.SUBJECT else self.visits).numpy()

    def _unknown(self, name: str) -> str:
        if name == self.events.labels.subject:
            return f"The formula names {name!r}, the subject. For each subject's level, give components 'level'."
        if name in (*self.events.labels.responses, *self.reserved):
            return f"The formula names {name!r}, which is an outcome. Parts are tied by link= or follows=."
        return (
            f"The formula names {name!r}, but the events have only {some(map(repr, self._known), 20)}."
            f"{suggestion(name, list(self._known))} To use a column, read the events with it in covariates, varying "
            "or maps."
        )


def _of_point(axis: int, name: str) -> Described:
    return Described(Coordinate(axis), [Factor(Variable(name))])


def known_average(values: np.ndarray) -> tuple[float, ...]:
    """Return the mean of the known values in each column, or zero if none is known."""
    return tuple((np.nansum(values, axis=0) / np.maximum((~np.isnan(values)).sum(0), 1)).tolist())

"""The options of `read_events`, checked before any file is opened."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from jointpp.data.cells import as_text
from jointpp.data.labels import TRANSFORMS, Labels
from jointpp.errors import InputError, check_choice, some, suggestion

_LISTS = (list, tuple, pd.Index, pd.Series, np.ndarray, range)


def listed(names: Any) -> tuple[Any, ...]:
    return () if names is None else tuple(names) if isinstance(names, _LISTS) else (str(names),)


def choices(values: Any) -> list[Any]:
    if isinstance(values, set | frozenset):
        return sorted(values, key=str)
    return list(values) if isinstance(values, _LISTS) else [values]


@dataclass(frozen=True)
class Spelling:
    """Answers to what a file can leave ambiguous. None means: work it out, or ask."""

    decimal: str | None = None
    dayfirst: bool | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ','; got {self.decimal!r}.")
        if self.dayfirst not in (None, True, False):
            raise InputError(f"dayfirst must be true or false; got {self.dayfirst!r}.")


@dataclass(frozen=True)
class Options:
    """`read_events` describes them."""

    subject: str
    point: str | Sequence[str]
    response: str | Sequence[str]
    variable: str | None = None
    where: Mapping[str, Any] | None = None
    domain: Any = None
    outside: str = "refuse"
    subjects: Any = None
    subjects_id: str | None = None
    start: str | None = None
    end: str | None = None
    window: str | None = None
    crs: Any = None
    terminal: str | None = None
    censored: Any = None
    covariates: str | Sequence[str] | None = None
    varying: str | Sequence[str] | None = None
    categorical: str | Sequence[str] | None = None
    scheduled: str | None = None
    transform: str | Mapping[str, str | None] | None = None
    time_unit: str | None = None
    origin: Any = None
    decimal: str | None = None
    dayfirst: bool | None = None
    encoding: str | None = None
    sheet: str | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Options":
        known = [field.name for field in fields(cls)]
        if unknown := [name for name in given if name not in known]:
            raise InputError(f"There is no option {unknown[0]!r} for reading events.{suggestion(unknown[0], known)}")
        if absent := [name for name in ("subject", "point", "response") if given.get(name) is None]:
            raise InputError(f"Name the columns of the events: give {', '.join(f'{name}=' for name in absent)}.")
        return cls(**{name: value for name, value in given.items() if value is not None})

    def __post_init__(self) -> None:
        for name in ("subject", "variable", "subjects_id", "start", "end", "window", "terminal", "scheduled"):
            if isinstance(value := getattr(self, name), (*_LISTS, Mapping)):
                raise InputError(f"{name} must name one column; got {value!r}.")
        if len(self.coordinates) not in (1, 2):
            raise InputError(f"point must name one column (time) or two (x and y); got {self.point!r}.")
        if self.spatial and (self.start or self.end or self.origin is not None or self.scheduled == "first"):
            raise InputError(
                "start, end, origin and scheduled='first' need points in time; these have two coordinates."
            )
        if self.spatial and (self.terminal or self.changing):
            raise InputError(
                f"{'terminal' if self.terminal else 'varying'} needs points in time; these have two coordinates."
            )
        if both := [name for name in self.changing if name in (*listed(self.covariates), *self.values)]:
            raise InputError(f"varying lists {both[0]!r}, which is also a response or in covariates. Name it once.")
        if self.censored is not None and self.terminal is None:
            raise InputError("censored lists values of the terminal column. Give terminal= too.")
        if not self.values or isinstance(self.response, Mapping | set):
            raise InputError(f"response must name a column, or a list of columns; got {self.response!r}.")
        if self.variable is not None and len(self.values) > 1:
            raise InputError(f"With variable, response names the one column of values; got {self.response!r}.")
        if self.subjects_id is not None and self.subjects is None:
            raise InputError("subjects_id names a column of the subjects table. Give subjects= too.")
        if not isinstance(self.where, Mapping | None):
            raise InputError(f"where must map columns to values, like {{'test': ['hdl', 'sbp']}}; got {self.where!r}.")
        for name, values in self.conditions.items():
            if not values or not all(map(pd.api.types.is_scalar, values)):
                raise InputError(f"where needs a value or a list of values for {name!r}; got {values!r}.")
        check_choice("outside", self.outside, ("refuse", "drop"))
        for transform in self.transform.values() if isinstance(self.transform, Mapping) else [self.transform]:
            if transform is not None:
                check_choice("transform", transform, TRANSFORMS)

    @property
    def coordinates(self) -> tuple[str, ...]:
        return listed(self.point)

    @property
    def spatial(self) -> bool:
        return len(self.coordinates) == 2

    @property
    def values(self) -> tuple[str, ...]:
        """The columns that hold responses."""
        return tuple(map(str, listed(self.response)))

    @property
    def roster_id(self) -> str:
        return self.subjects_id or self.subject

    @property
    def conditions(self) -> dict[str, list[Any]]:
        """`where`, with a list of values for every column."""
        return {str(name): choices(values) for name, values in (self.where or {}).items()}

    @property
    def covariate_names(self) -> tuple[str, ...]:
        names = dict.fromkeys(listed(self.covariates) + listed(self.categorical))
        return tuple(name for name in names if name not in self.changing)

    @property
    def changing(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(listed(self.varying)))

    @property
    def per_subject(self) -> tuple[str, ...]:
        """The columns that have one value a subject."""
        return (
            *listed(self.start),
            *listed(self.end),
            *listed(self.window),
            *listed(self.terminal),
            *self.covariate_names,
        )

    @property
    def event_columns(self) -> tuple[str, ...]:
        """The columns that the events must have."""
        return (self.subject, *self.coordinates, *self.values, *listed(self.variable), *self.changing)

    @property
    def spelling(self) -> Spelling:
        return Spelling(self.decimal, self.dayfirst, self.encoding, self.sheet)

    def labels(self) -> Labels:
        """All but the responses and the clock's origin, which depend on the data."""
        return Labels(
            self.subject, self.coordinates, time_unit=self.time_unit, scheduled=self.scheduled, terminal=self.terminal
        )

    def named(self, responses: tuple[str, ...]) -> dict[str, Any]:
        """The `response` and `transform` of `Labels`."""
        if isinstance(self.transform, Mapping):
            given = {as_text(name): transform for name, transform in self.transform.items()}
            if unknown := [name for name in given if name not in map(as_text, responses)]:
                raise InputError(
                    f"transform names {unknown[0]!r}, which is not among the responses, "
                    f"{some(map(repr, responses), 20)}.{suggestion(unknown[0], responses)}"
                )
            transforms = tuple(given.get(as_text(name)) for name in responses)
        else:
            transforms = (self.transform,) * len(responses)
        if self.variable is None and not isinstance(self.response, _LISTS):
            return {"response": responses[0], "transform": transforms[0]}
        return {"response": responses, "transform": transforms}

"""The options of `read_events`, checked before any file is opened."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jointpp.data.cells import as_text, fold
from jointpp.data.keywords import REQUIRED
from jointpp.data.labels import TRANSFORMS, Labels, names_a_column
from jointpp.errors import InputError, check_choice, some, suggestion

_LISTS = (list, tuple, pd.Index, pd.Series, np.ndarray, range)
# The options that name a single column.
ONE_COLUMN = (
    "subject",
    "variable",
    "start",
    "end",
    "window",
    "terminal",
    "last_seen",
    "scheduled",
    "cluster",
    "sampling_weights",
)
SURVEY = "survey"  # the column of ids that one survey is given
_NEEDS = {  # options that mean nothing without another
    "censored": ("terminal", "lists values of the terminal column"),
    "causes": ("terminal", "lists values of the terminal column"),
    "last_seen": ("terminal", "says when a subject was last free of the terminal event"),
    "subjects_id": ("subjects", "names a column of the subjects table"),
    "subjects_where": ("subjects", "chooses rows of the subjects table"),
}


def listed(names: Any) -> tuple[Any, ...]:
    """Return an option that names no column, one or several as a tuple of names."""
    return () if names is None else tuple(names) if isinstance(names, _LISTS) else (str(names),)


def choices(values: Any) -> list[Any]:
    """Return an option that gives one value or several as a list of values."""
    if isinstance(values, set | frozenset):
        return sorted(values, key=str)
    return list(values) if isinstance(values, _LISTS) else [values]


def conditions(where: Mapping[str, Any] | None) -> dict[str, list[Any]]:
    """Return `where` or `subjects_where` with a list of values for every column."""
    return {str(name): choices(values) for name, values in (where or {}).items()}


@dataclass(frozen=True)
class Spelling:
    """Answers to what a file can leave ambiguous. For None, the reader works the answer out, or asks."""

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
    """The keyword arguments of `read_events`, which describes each of them."""

    subject: str
    point: str | Sequence[str]
    response: str | Sequence[str] | None = None
    variable: str | None = None
    trials: str | Mapping[str, str] | None = None
    where: Mapping[str, Any] | None = None
    domain: Any = None
    outside: str = "refuse"
    subjects: Any = None
    subjects_id: str | Sequence[str] | None = None
    subjects_where: Mapping[str, Any] | None = None
    start: str | None = None
    end: str | None = None
    window: str | None = None
    crs: Any = None
    terminal: str | None = None
    causes: Any = None
    censored: Any = None
    last_seen: str | None = None
    covariates: str | Sequence[str] | None = None
    incomplete: str = "refuse"
    varying: str | Sequence[str] | None = None
    maps: Any = None
    categorical: str | Sequence[str] | None = None
    scheduled: str | None = None
    cluster: str | None = None
    sampling_weights: str | None = None
    transform: str | Mapping[str, str | None] | None = None
    untransformable: str = "refuse"
    time_unit: str | None = None
    origin: Any = None
    words: Mapping[str, str] | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    encoding: str | None = None
    sheet: str | None = None
    map_names: tuple[str, ...] = ()  # which the reader finds once it has opened `maps`
    one_survey: bool = False  # whether subject=None was given
    from_first_event: bool = False  # whether start="first" was given, and names no column
    has_closing_date: bool = False  # whether `end` is one date for all, and names no column

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Options":
        """Pick the options from among a function's arguments. Those that are None take their defaults."""
        absent = [name for name in ("subject", "point") if given.get(name, REQUIRED) is REQUIRED]
        absent += ["point"] if given.get("point", REQUIRED) is None else []
        remark = " If all the rows are one survey, give subject=None." if "subject" in absent else ""
        if given.get("response", REQUIRED) is REQUIRED:
            absent.append("response")
            remark += " For events at which nothing was measured, give response=None."
        if absent:
            raise InputError(f"Name the columns of the events: give {some(f'{name}=' for name in absent)}.{remark}")
        stated = {field.name: given[field.name] for field in fields(cls) if given.get(field.name) is not None}
        return cls(**stated) if "subject" in stated else cls(SURVEY, **stated, one_survey=True)

    def __post_init__(self) -> None:
        for name in ONE_COLUMN:
            if isinstance(value := getattr(self, name), (*_LISTS, Mapping)):
                raise InputError(f"{name} must name one column; got {value!r}.")
        for name, (needed, meaning) in _NEEDS.items():
            if getattr(self, name) is not None and getattr(self, needed) is None:
                raise InputError(f"{name} {meaning}. Give {needed}= too.")
        check_choice("outside", self.outside, ("refuse", "drop"))
        check_choice("incomplete", self.incomplete, ("refuse", "drop"))
        check_choice("untransformable", self.untransformable, ("refuse", "missing"))
        self._check_words()
        self._check_points()
        self._check_responses()
        self._check_subjects()
        self._check_conditions()
        self._check_causes()

    def _check_points(self) -> None:
        if len(self.coordinates) not in (1, 2):
            raise InputError(f"point must name one column (time) or two (x and y); got {self.point!r}.")
        if self.spatial and (self.start or self.end or self.origin is not None or self.scheduled == "first"):
            raise InputError(
                "start, end, origin and scheduled='first' need points in time; these have two coordinates."
            )
        if self.spatial and self.terminal:
            raise InputError("terminal needs points in time; these have two coordinates.")

    def _check_responses(self) -> None:
        if self.response is None:
            for name in ("variable", "trials", "transform"):
                if getattr(self, name) is not None:
                    raise InputError(f"{name} describes the responses, but response=None. Leave {name} out.")
        elif not self.response_columns or isinstance(self.response, Mapping | set):
            raise InputError(f"response must name a column or a list of columns, or be None; got {self.response!r}.")
        if isinstance(self.trials, (*_LISTS, Real)):
            raise InputError(f"trials must name a column, or map responses to columns; got {self.trials!r}.")
        if self.untransformable != "refuse" and self.transform is None:
            raise InputError("untransformable concerns the values that a transform cannot take. Give transform= too.")
        if self.variable is not None and len(self.response_columns) > 1:
            raise InputError(f"With variable, response names the one column of values; got {self.response!r}.")
        if both := [name for name in self.varying_names if name in (*listed(self.covariates), *self.response_columns)]:
            raise InputError(f"varying lists {both[0]!r}, which is also a response or in covariates. Name it once.")
        for transform in self.transform.values() if isinstance(self.transform, Mapping) else [self.transform]:
            if transform is not None:
                check_choice("transform", transform, TRANSFORMS)

    def _check_words(self) -> None:
        words = {} if self.words is None else self.words
        if not isinstance(words, Mapping) or not all(isinstance(word, str) and word.strip() for word in words.values()):
            raise InputError(
                f"words must give singular nouns, like {{'subject': 'customer', 'event': 'purchase'}}; got {words!r}."
            )
        for key in words:
            check_choice("Each key of words", key, ("subject", "event"))

    def _check_subjects(self) -> None:
        for name in ("subjects", "cluster", "sampling_weights") if self.one_survey else ():
            if getattr(self, name) is not None:
                raise InputError(
                    f"{name} describes subjects, and subject=None makes all the rows one survey. Leave {name} out, or "
                    "name a column of ids."
                )
        if self.subjects is not None and not self.subjects_sources:
            raise InputError("subjects must be a table or a file, or a list of them; got an empty list.")
        miscounted = isinstance(self.subjects_id, _LISTS) and len(self.subjects_id) != len(self.subjects_sources)
        if miscounted or isinstance(self.subjects_id, Mapping):
            raise InputError(
                f"subjects_id must name one column, or one for each of the {len(self.subjects_sources)} subjects "
                f"tables; got {self.subjects_id!r}."
            )

    def _check_conditions(self) -> None:
        for option, example in (("where", {"test": ["hdl", "sbp"]}), ("subjects_where", {"PARAMCD": "OS"})):
            if not isinstance(given := getattr(self, option), Mapping | None):
                raise InputError(f"{option} must map columns to values, like {example}; got {given!r}.")
            for name, values in conditions(given).items():
                if not values or not all(map(pd.api.types.is_scalar, values)):
                    raise InputError(f"{option} needs a value or a list of values for {name!r}; got {values!r}.")

    def _check_causes(self) -> None:
        def is_value(value: Any) -> bool:
            return pd.api.types.is_scalar(value) and not pd.isna(value) and as_text(value) != ""

        names = list(self.causes.values()) if isinstance(self.causes, Mapping) else []
        values = list(self.causes) if isinstance(self.causes, Mapping) else choices(self.causes)
        if self.causes is not None and not (values and all(map(is_value, values + names))):
            raise InputError(
                "causes must list the values of terminal that are events, like [2], or give each a name, like "
                f"{{0: 'death'}}; got {self.causes!r}."
            )
        if not all(map(pd.api.types.is_scalar, choices(self.censored))):
            raise InputError(f"censored must be a value of terminal, or a list of values; got {self.censored!r}.")

    @property
    def coordinates(self) -> tuple[str, ...]:
        """The columns that hold the points."""
        return listed(self.point)

    @property
    def spatial(self) -> bool:
        """Whether the points are places in the plane."""
        return len(self.coordinates) == 2

    @property
    def response_columns(self) -> tuple[str, ...]:
        """The columns that hold responses."""
        return tuple(map(str, listed(self.response)))

    @property
    def subjects_sources(self) -> list[Any]:
        """The subjects tables or their files."""
        if self.subjects is None:
            return []
        return list(self.subjects) if isinstance(self.subjects, list | tuple) else [self.subjects]

    @property
    def origin_column(self) -> str | None:
        """The column that holds each subject's own origin, if `origin` names one."""
        return self.origin if names_a_column(self.origin) else None

    @property
    def last_seen_at_visit(self) -> bool:
        """Whether `last_seen` names the events' own column of times, and so stands for each subject's last visit."""
        return self.last_seen is not None and fold(self.last_seen) == fold(self.coordinates[0])

    @property
    def covariate_names(self) -> tuple[str, ...]:
        """The covariates that have one value for each subject."""
        names = dict.fromkeys(listed(self.covariates) + listed(self.categorical))
        return tuple(name for name in names if name not in (*self.varying_names, *self.map_names))

    @property
    def varying_names(self) -> tuple[str, ...]:
        """The covariates that change from visit to visit."""
        return tuple(name for name in dict.fromkeys(listed(self.varying)) if name not in self.map_names)

    @property
    def per_subject(self) -> tuple[str, ...]:
        """The columns that have one value for each subject."""
        last_seen = None if self.last_seen_at_visit else self.last_seen
        single = (
            self.start,
            self.end,
            self.window,
            self.terminal,
            self.origin_column,
            self.cluster,
            self.sampling_weights,
        )
        return (*(str(name) for name in (*single, last_seen) if name is not None), *self.covariate_names)

    @property
    def event_columns(self) -> tuple[str, ...]:
        """The columns that the events must have."""
        has_episodes = self.subjects is not None and self.start and self.end  # which may hold the varying covariates
        varying = () if has_episodes else self.varying_names
        ids = () if self.one_survey else (self.subject,)
        trials = self.trials.values() if isinstance(self.trials, Mapping) else listed(self.trials)
        return (*ids, *self.coordinates, *self.response_columns, *listed(self.variable), *trials, *varying)

    @property
    def measured_columns(self) -> tuple[str, ...]:
        """The columns that may hold numbers, and so may tell each other's decimal mark."""
        return (*self.coordinates, *self.response_columns, *self.per_subject)

    @property
    def used_columns(self) -> tuple[str, ...]:
        """Every column that an option names, in whichever table."""
        chosen_by = (*conditions(self.where), *conditions(self.subjects_where))
        keys = (*listed(self.scheduled), *listed(self.subjects_id), *chosen_by)
        return (*self.event_columns, *self.varying_names, *self.per_subject, *keys, *self.map_names)

    @property
    def spelling(self) -> Spelling:
        """The options that settle how a file is spelt."""
        return Spelling(self.decimal, self.dayfirst, self.encoding, self.sheet)

    def is_subject(self, column: str) -> bool:
        """Tell whether a name is that of the events' column of ids."""
        return fold(column) == fold(self.subject)

    def labels(self) -> Labels:
        """Return the labels, except for the responses and the clock's origin, which depend on the data."""
        return Labels(
            self.subject,
            self.coordinates,
            time_unit=self.time_unit,
            scheduled=self.scheduled or ("first" if self.from_first_event else None),
            terminal=self.terminal,
            last_seen=self.last_seen,
            words=tuple(sorted((key, word.strip()) for key, word in (self.words or {}).items())),
            cluster=self.cluster,
            sampling_weights=self.sampling_weights,
        )

    def response_labels(self, responses: tuple[str, ...]) -> dict[str, Any]:
        """Return the fields `response`, `transform` and `trials` of `Labels`, for responses with these names."""
        transforms, columns = (self._by_response(option, responses) for option in ("transform", "trials"))
        trials = tuple(
            (name, str(column)) for name, column in zip(responses, columns, strict=True) if column is not None
        )
        if both := [name for name, _ in trials if transforms[responses.index(name)]]:
            raise InputError(f"{both[0]!r} counts successes out of trials, so it takes no transform. Leave one out.")
        if responses and self.variable is None and not isinstance(self.response, _LISTS):
            return {"response": responses[0], "transform": transforms[0], "trials": trials}
        return {"response": responses, "transform": transforms, "trials": trials}

    def _by_response(self, option: str, responses: tuple[str, ...]) -> tuple[Any, ...]:
        """Return each response's value of an option that is one value for all, or a dict by response."""
        if not isinstance(value := getattr(self, option), Mapping):
            return (value,) * len(responses)
        given = {as_text(name): entry for name, entry in value.items()}
        if unknown := [name for name in given if name not in map(as_text, responses)]:
            raise InputError(
                f"{option} names {unknown[0]!r}, which is not among the responses, "
                f"{some(map(repr, responses), 20)}.{suggestion(unknown[0], responses)}"
            )
        return tuple(given.get(as_text(name)) for name in responses)

"""What the numbers in `Events` stand for: column names, the response's transform and the clock."""

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jointpp.data import cells, dates
from jointpp.data.coordinates import in_order
from jointpp.errors import InputError, check_choice, plural, warn

_YEAR = 365.25 * 86400
SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400, "weeks": 604800}
SECONDS |= {"months": round(_YEAR / 12), "years": round(_YEAR)}
TRANSFORMS = {"log": (np.log, 0), "log1p": (np.log1p, -1)}  # each with the bound that responses must exceed
_BIRTH = re.compile(r"born|birth|brth|(?<![a-z])(dob|yob)(?![a-z])", re.IGNORECASE)


@dataclass(frozen=True)
class Labels:
    """The names and scales of the columns that events were read from. A saved fit keeps them."""

    subject: str = "subject"
    point: tuple[str, ...] = ("point",)
    response: str | tuple[str, ...] = "response"  # a tuple for a list of responses, even of one, and () for none
    transform: str | tuple[str | None, ...] | None = None  # with a tuple of responses, one for each
    time_unit: str | None = None
    origin: str | None = None  # an ISO timestamp; or "start" or a column, if each subject has its own
    scheduled: str | None = None  # "first", "all" or a column; a column that is called all is written `all`
    zone: str | None = None  # the time zone of the data, in which dates that state none are meant
    terminal: str | None = None
    grades: tuple[tuple[str, ...], ...] = ()  # for each response that was read from ordered words: its name, and those
    cluster: str | None = None
    sampling_weights: str | None = None
    last_seen: str | None = None
    trials: tuple[
        tuple[str, str], ...
    ] = ()  # for each response that counts successes: its name, and the trials' column
    words: tuple[tuple[str, str], ...] = ()  # "subject" or "event", each with the study's own noun for it

    def __post_init__(self) -> None:
        for transform in self.transforms:
            if transform is not None:
                check_choice("transform", transform, TRANSFORMS)
        if self.time_unit is not None:
            check_choice("time_unit", self.time_unit, SECONDS)

    @property
    def listed(self) -> bool:
        """Whether the responses came as a list, so that the names of their estimates carry theirs in brackets."""
        return isinstance(self.response, tuple)

    @property
    def responses(self) -> tuple[str, ...]:
        """The name of each response, as a tuple even if there is only one."""
        return self.response if isinstance(self.response, tuple) else (self.response,)

    @property
    def transforms(self) -> tuple[str | None, ...]:
        """The transform of each response, or None."""
        return self.transform if isinstance(self.transform, tuple) else (self.transform,) * len(self.responses)

    @property
    def response_axes(self) -> tuple[str, ...]:
        """Each response's name on the scale that is modelled."""
        return tuple(f"{f}({name})" if f else name for name, f in zip(self.responses, self.transforms, strict=True))

    @property
    def response_axis(self) -> str:
        """The responses' names as one phrase, which is empty if there is no response."""
        *rest, last = self.response_axes or ("",)
        return f"{', '.join(rest)} and {last}" if rest else last

    @property
    def noun(self) -> str:
        """What one of the points is called in sentences: by default a visit, a point in the plane, or a bare event."""
        usual = "point" if len(self.point) == 2 else "visit" if self.responses else "event"
        return dict(self.words).get("event", usual)

    @property
    def nouns(self) -> str:
        """The plural of `noun`."""
        return plural(self.noun)

    @property
    def subject_nouns(self) -> str:
        """The plural of `subject_noun`."""
        return plural(self.subject_noun)

    @property
    def subject_noun(self) -> str:
        """What one of the subjects is called in sentences."""
        return dict(self.words).get("subject", "subject")

    @property
    def has_calendar(self) -> bool:
        """Whether all subjects share one date as their time 0, so that a date stands for one time."""
        return self.origin not in (None, "start") and not names_a_column(self.origin)

    @property
    def is_age(self) -> bool:
        """Whether time runs from each subject's birth, to judge by the name of the origin's column."""
        return names_a_column(self.origin) and _BIRTH.search(str(self.origin)) is not None

    @property
    def point_axis(self) -> str:
        """The points' name with their unit and origin, as an axis shows it."""
        if self.is_age:
            return f"age ({self.time_unit})" if self.time_unit else "age"
        since = f"since {re.sub('T00:00:00([-+].*)?$', '', self.origin)}" if self.origin else None
        scale = " ".join(filter(None, [self.time_unit, since]))
        return ", ".join(self.point) + (f" ({scale})" if scale and (scale,) != self.point else "")

    def moment(self, time: float) -> str:
        """Return a phrase for one time, such as "week 6"."""
        clock = "age" if self.is_age else self.time_unit[:-1] if self.time_unit else self.point[0]
        return f"{clock} {time:.12g}"

    def times(self, values: Any, name: str) -> np.ndarray:
        """Convert the argument called `name`, which holds numbers, dates or durations, to numbers on this clock.

        Coordinates that come with names are put in the order of `point`.
        """
        if isinstance(values, pd.DataFrame | Mapping) or (isinstance(values, pd.Series) and len(self.point) == 2):
            values = in_order(values, self.point, name)
        instants = as_instants(values, name, self.zone)
        if (
            self.has_calendar
            and self.time_unit != "seconds"
            and instants.dtype.kind == "f"
            and dates.compact_dates(pd.Series(instants.ravel()).map(cells.as_text).astype("str"))
        ):
            raise InputError(f"{name}={values!r} may be a number or a date. Write dates like 2024-03-31.")
        return self.elapsed(instants, name)

    def elapsed(self, values: np.ndarray, name: str = "an argument") -> np.ndarray:
        """Convert dates or durations to numbers on this clock. Numbers stay as they are, and `name` is for errors."""
        if values.dtype.kind not in "mM":
            return values
        if values.dtype.kind == "M" and self.origin is not None and not self.has_calendar:
            unit = f"a number of {self.time_unit}" if self.time_unit else "a number"
            raise InputError(
                f"Got dates for {name}, but the points have no common calendar origin: time runs from each subject's "
                f"own {self.origin!r}. Give {unit} since then."
            )
        if self.time_unit is None:
            raise InputError(
                f"The points are dates, times of day or durations, so give time_unit: one of {', '.join(SECONDS)}."
            )
        if values.dtype.kind == "M":
            if self.origin is None:
                raise InputError(f"Got dates for {name}, but the points have no common calendar origin. Give numbers.")
            values = values - pd.Timestamp(self.origin).to_datetime64()
        return values / np.timedelta64(1, "s") / SECONDS[self.time_unit]


def in_data_units(values: np.ndarray, transform: str | None) -> np.ndarray:
    """Return values of a response with its transform undone."""
    return values if transform is None else np.exp(values) + TRANSFORMS[transform][1]


def rounded(value: float, extent: float) -> float:
    """Round a coordinate to about a hundredth of the extent that it lies in."""
    return round(float(value), 1 - math.floor(math.log10(extent / 2))) + 0.0


def names_a_column(origin: Any) -> bool:
    """Tell whether `origin` is the name of a column: text other than "start", a number or a date."""
    if not isinstance(origin, str) or origin == "start" or not any(map(str.isalpha, origin)):
        return False
    return not dates.look_like_dates(pd.Series([origin.strip()]))


def as_instants(values: Any, name: str, zone: str | None) -> np.ndarray:
    """Convert an argument that holds numbers, durations or dates to floats, timedelta64 or datetime64 in UTC."""
    try:
        array = np.asarray(values)
        if array.dtype.kind in "iuf" or not array.size:
            return array.astype(float)
        if pd.api.types.infer_dtype(array.ravel()) in ("timedelta", "timedelta64"):
            return pd.to_timedelta(array.ravel()).to_numpy().reshape(array.shape)
        text = cells.strip(pd.Series(array.ravel()))
        if not np.isnat(since_midnight := dates.parse_clock_times(text)).any():
            return since_midnight.reshape(array.shape)
        read = dates.parse_dates(text, None)
    except ValueError:
        read = None
    if read is None or np.isnat(read.instants).any():
        raise InputError(f"{name} must hold numbers, durations, or dates written like 2024-03-31; got {values!r}.")
    if zone is None and (np.abs(read.offsets) > 0).any():
        warn(f"{name} has a time zone and the data have none, so theirs is taken as UTC.")
    return in_utc(read.instants, np.isnan(read.offsets), zone).reshape(array.shape)


def in_utc(instants: np.ndarray, local: np.ndarray, zone: str | None) -> np.ndarray:
    """Convert the instants marked `local` from a zone to UTC. An hour that the clocks repeat is its first."""
    if zone is None or not local.any():
        return instants
    first = np.ones(local.sum(), dtype=bool)
    placed = pd.DatetimeIndex(instants[local]).tz_localize(zone, ambiguous=first, nonexistent="shift_forward")
    instants = instants.copy()
    instants[local] = placed.tz_convert(None).to_numpy()
    return instants


def free_name(name: str, taken: Collection[Any]) -> str:
    """Return one of our own names for a column, with an underscore added if a column of the user's has it."""
    return free_name(f"{name}_", taken) if name in taken else name

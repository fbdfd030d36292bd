"""What the numbers in `Events` stand for: column names, the response's transform and the clock."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jointpp.data import cells
from jointpp.errors import InputError, check_choice

SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400, "weeks": 604800, "years": 365.25 * 86400}
TRANSFORMS = {"log": (np.log, 0), "log1p": (np.log1p, -1)}  # each with the bound that responses must exceed


@dataclass(frozen=True)
class Labels:
    subject: str = "subject"
    point: tuple[str, ...] = ("point",)
    response: str | tuple[str, ...] = "response"  # a tuple if a list of responses was asked for, even of one
    transform: str | tuple[str | None, ...] | None = None  # with a tuple of responses, one for each
    time_unit: str | None = None
    origin: str | None = None  # an ISO timestamp, or "start" for each subject's own
    scheduled: str | None = None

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
        return self.response if isinstance(self.response, tuple) else (self.response,)

    @property
    def transforms(self) -> tuple[str | None, ...]:
        return self.transform if isinstance(self.transform, tuple) else (self.transform,) * len(self.responses)

    @property
    def response_axes(self) -> tuple[str, ...]:
        """Each response's name on the scale that is modelled."""
        return tuple(f"{f}({name})" if f else name for name, f in zip(self.responses, self.transforms, strict=True))

    @property
    def response_axis(self) -> str:
        *rest, last = self.response_axes
        return f"{', '.join(rest)} and {last}" if rest else last

    @property
    def point_axis(self) -> str:
        since = f"since {self.origin.removesuffix('T00:00:00')}" if self.origin else None
        scale = " ".join(filter(None, [self.time_unit, since]))
        return ", ".join(self.point) + (f" ({scale})" if scale else "")

    def times(self, values: Any, name: str) -> np.ndarray:
        """An argument that holds numbers or dates, as numbers on this clock."""
        instants = as_instants(values, name)
        dated = self.origin not in (None, "start") and self.time_unit != "seconds"
        if (
            dated
            and instants.dtype.kind == "f"
            and cells.compact_dates(pd.Series(instants.ravel()).map(cells.as_text).astype("str"))
        ):
            raise InputError(f"{name}={values!r} may be a number or a date. Write dates like 2024-03-31.")
        return self.elapsed(instants)

    def elapsed(self, values: np.ndarray) -> np.ndarray:
        """Dates or durations as numbers on this clock. Numbers stay as they are."""
        if values.dtype.kind not in "mM":
            return values
        if self.time_unit is None:
            raise InputError(f"The points are dates or durations, so give time_unit: one of {', '.join(SECONDS)}.")
        if values.dtype.kind == "M":
            if self.origin in (None, "start"):
                raise InputError("Got dates where the points have no common calendar origin. Give numbers.")
            values = values - np.datetime64(str(self.origin))
        return values / np.timedelta64(1, "s") / SECONDS[self.time_unit]


def as_instants(values: Any, name: str) -> np.ndarray:
    """An argument that holds numbers or dates, as floats or datetime64."""
    refusal = InputError(f"{name} must hold numbers, or dates written like 2024-03-31; got {values!r}.")
    try:
        if np.asarray(values).dtype.kind in "iuf" or not np.size(values):
            return np.asarray(values, dtype=float)
        dates, _ = cells.parse_dates(cells.strip(pd.Series(np.ravel(values))), None)
    except ValueError:
        raise refusal from None
    if np.isnat(dates).any():
        raise refusal
    return dates.reshape(np.shape(values))

"""Dates that a user asked about come back as dates."""

from typing import Any

import numpy as np
import pandas as pd

from jointpp.data.labels import Labels, as_instants


def as_asked(times: Any, asked: Any, labels: Labels) -> pd.Index:
    """Return times on the fit's clock, each of which was `asked` about, as dates if that is how they were asked."""
    if not labels.has_calendar:
        return times
    instants = np.unique(as_instants(asked, "points", labels.zone or "UTC"))
    if instants.dtype.kind != "M":
        return times
    dates = pd.DatetimeIndex(instants[np.searchsorted(labels.elapsed(instants), times)], name=times.name)
    return dates if labels.zone is None else dates.tz_localize("UTC").tz_convert(labels.zone)


def with_dates(table: pd.DataFrame, asked: Any, labels: Labels, level: int = -1) -> pd.DataFrame:
    """Return a table with its points `as_asked`. They are its column `point`, or else this level of its index."""
    if asked is None or not labels.has_calendar:
        return table
    if isinstance(table.index, pd.RangeIndex):
        return table.assign(point=as_asked(table.point, asked, labels))
    levels = [table.index.get_level_values(at) for at in range(table.index.nlevels)]
    levels[level] = as_asked(levels[level], asked, labels)
    return table.set_index(levels)

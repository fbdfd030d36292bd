"""The columns that a family reads beside each response, such as its number of trials."""

import numpy as np
import pandas as pd

from jointpp.data.events import Events
from jointpp.errors import InputError
from jointpp.model.families.family import TRIALS, Family


def row_column(events: Events, name: str, response: int | None) -> np.ndarray | None:
    """Return a column's value at each row of the events, for the response at this position, if it was read."""
    if name == TRIALS and response is not None:
        return None if events.trials is None else events.trials.reshape(events.measurements.shape)[:, response]
    if events.varying is not None and name in events.varying:
        return _numbers(events.varying[name])
    return subject_column(events, name)[events.owner] if name in events.covariates else None


def subject_column(events: Events, name: str) -> np.ndarray:
    """Return each subject's value of a covariate that a family reads."""
    if name not in events.covariates:
        raise InputError(f"The family reads the column {name!r}. Read the events with it in covariates.")
    return _numbers(events.covariates[name])


def _numbers(column: pd.Series) -> np.ndarray:
    if column.dtype == "category":
        raise InputError(f"The family reads the column {column.name!r}, which must hold numbers and not categories.")
    return column.to_numpy(dtype=float)


def how_to_read(family: Family, name: str) -> str:
    """Return the advice for events that lack a column which the family reads."""
    if name == TRIALS:
        return f"{type(family).__name__} needs the number of trials behind each response. Read the events with trials=."
    return f"{type(family).__name__} reads the column {name!r}. Read the events with it in varying or covariates."

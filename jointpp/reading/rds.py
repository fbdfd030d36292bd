"""Data frames saved by R, in rds or RData files. No R code is run."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jointpp.data.cells import as_text
from jointpp.errors import InputError
from jointpp.reading.header import chosen_sheets, only_match
from jointpp.reading.options import Spelling
from jointpp.reading.statistical import from_epoch
from jointpp.reading.table import Table

Attributes = Mapping[str, Any]
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}
_EPOCH = "1970-01-01"


class _Labelled(NamedTuple):
    """A column that haven read from Stata, SAS or SPSS."""

    codes: Any
    labels: dict[str, str]


def read_r(content: bytes, name: str, wanted: Sequence[str], spelling: Spelling) -> Table:
    """The data frames of an RData file or of a list count as sheets."""
    import rdata

    classes = dict(rdata.conversion.DEFAULT_CLASS_MAP) | {
        "data.frame": _frame,
        "Date": lambda days, _: from_epoch(86400 * _floats(days), _EPOCH),
        "POSIXct": _instants,
        "difftime": lambda values, facts: from_epoch(_SECONDS[facts["units"][0]] * _floats(values), None),
        "integer64": _long_integers,
        "haven_labelled": _labelled,
    }
    with warnings.catch_warnings(action="ignore"):  # for each class, such as a tibble's, that falls back on the next
        parsed = rdata.parser.parse_data(content, extension=".rda" if content.startswith(b"RD") else ".rds")
        saved = rdata.conversion.convert(parsed, classes, default_encoding=spelling.encoding or "utf-8")
    objects = saved if isinstance(saved, dict) else {name: saved}
    tables = {str(title): table for title, table in objects.items() if isinstance(table, Table)}
    if not tables:
        raise InputError(f"{name} is an R file that holds no data frame. Save one with saveRDS(as.data.frame(x)).")
    titles = chosen_sheets(list(tables), spelling.sheet, name)
    title = only_match({title: sum(column in tables[title] for column in wanted) for title in titles}, name)
    return replace(tables[title], name=name, spelling=spelling)


def _frame(columns: Mapping[str, Any], facts: Attributes) -> Table:
    """Columns that are lists or matrices are left out, as no option could use one."""
    if len(columns) < len(facts["names"]):
        raise ValueError("two of its columns have the same name")
    labels = {str(title): column.labels for title, column in columns.items() if isinstance(column, _Labelled)}
    plain = {str(title): column.codes if title in labels else column for title, column in columns.items()}
    frame = pd.DataFrame({title: _column(values) for title, values in plain.items() if getattr(values, "ndim", 0) == 1})
    return Table(frame.set_axis(range(1, len(frame) + 1)), "", Spelling(), from_file=True, value_labels=labels)


def _column(values: Any) -> Any:
    if isinstance(values, np.ma.MaskedArray):
        return pd.Series(pd.array(values.data)).mask(np.ma.getmaskarray(values))
    return pd.Series(values if isinstance(values, pd.api.extensions.ExtensionArray) else np.asarray(values))


def _floats(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _instants(seconds: Any, facts: Attributes) -> Any:
    """Times saved without a zone were in that of the writer's computer, which is unknown, so they come as UTC."""
    zone = str(facts.get("tzone", [""])[0])
    return pd.array(from_epoch(_floats(seconds), _EPOCH)).tz_localize("UTC").tz_convert(zone or "UTC")


def _long_integers(values: Any, _: Attributes) -> Any:
    """bit64 keeps the bits of each in a double."""
    whole = np.asarray(values, dtype=np.float64).view(np.int64)
    return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)


def _labelled(values: Any, facts: Attributes) -> _Labelled:
    codes, labels = _column(values), facts.get("labels", ())
    declared = codes.isin(list(facts.get("na_values", [])))
    if "na_range" in facts:
        declared |= codes.between(*facts["na_range"]).fillna(False)
    # rdata keeps the names of numbers, but not those of text. Text codes then stand for themselves.
    names = labels.to_series() if hasattr(labels, "to_series") else {}
    return _Labelled(codes.mask(declared).array, {as_text(code): str(label) for label, code in names.items()})

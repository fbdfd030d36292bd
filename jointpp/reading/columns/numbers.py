"""Read a column as numbers, however its decimals and thousands are marked."""

import re
from contextlib import suppress
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api import types

from jointpp.data.cells import as_text, half_width, has_full_width, missing, strip
from jointpp.reading.table import Table

_GROUPING = " '’\u00a0\u202f\u2009"
SAMPLE = 1000  # cells that are looked at first, to tell what a column holds


def read_numbers(table: Table, name: str, advice: str, finite: bool = True) -> np.ndarray:
    """Read a column as floats, with NaN where a cell is missing. `advice` ends the error for other cells."""
    column = table.column(name).infer_objects()
    if types.is_numeric_dtype(column) and not types.is_complex_dtype(column):
        values = column.to_numpy(dtype=float, na_value=np.nan)
    else:
        typed = _typed_numbers(column)
        text = (column if typed is None else column.where(typed.isna())).astype("str")
        values, bad = parse_numbers(text, table.spelling.decimal or _decimal(table, name, text))
        if bad.any():
            table.check_calculated(name, *table.distinct(name))
            table.refuse(name, bad, "that cannot be read as a number", advice)
        if (is_wide := has_full_width(text)).any():
            table.notes.append(table.describe(name, is_wide, "in full-width digits", "They are read as plain numbers."))
        values = values if typed is None else np.where(typed.isna(), values, typed)
    if finite and np.isinf(values).any():
        table.refuse(name, np.isinf(values), "not finite", "Infinite values cannot be modelled: correct them.")
    _note_labelled(table, name, values)
    return values


def fits(text: pd.Series, decimal: str) -> pd.Series:
    """Mark the cells that are numbers written with this decimal mark."""
    grouping = f"[{_GROUPING}{',' if decimal == '.' else '.'}]"
    whole = rf"(?:[0-9]+|[1-9]\d{{0,2}}(?:{grouping}\d{{3}})+|[1-9]\d?(?:{grouping}\d\d)+{grouping}\d{{3}})"
    mark = re.escape(decimal)
    return half_width(text).str.fullmatch(
        rf"(?i)[-+−]?(?:(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:e[-+]?\d+)?|inf|infinity)"
    )


def decimal_mark(text: pd.Series) -> str | None:
    """Return the decimal mark under which more cells are numbers, or None if no cell tells."""
    dot, comma = fits(text, "."), fits(text, ",")
    if dot.sum() == comma.sum():
        return "." if (dot != comma).any() else None
    return "." if dot.sum() > comma.sum() else ","


def parse_numbers(text: pd.Series, decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the values, with NaN where missing, and a mask of the cells that are neither numbers nor missing."""
    if decimal == ".":  # clean columns are quick, and so are those whose missing cells are empty or NA
        with suppress(pa.ArrowInvalid):
            return _floats(text), np.zeros(len(text), dtype=bool)
        with suppress(pa.ArrowInvalid):
            return _floats(text.mask(text.isin(["", "NA"]))), np.zeros(len(text), dtype=bool)
    text = strip(text)
    good = fits(text, decimal)
    plain = text.where(good).str.replace(f"[{_GROUPING}{',' if decimal == '.' else '.'}]", "", regex=True)
    return _floats(plain.str.replace(",", ".").str.replace("−", "-")), (~good & ~missing(text)).to_numpy()


def _floats(text: pd.Series) -> np.ndarray:
    return np.asarray(pa.array(text).cast(pa.float64()), dtype=float)


def _typed_numbers(column: pd.Series) -> pd.Series | None:
    """Return the cells that are numbers already, as a workbook mixes them with text."""
    if column.dtype != object:
        return None
    return column.map(lambda cell: cell if isinstance(cell, int | float | Decimal) else np.nan).astype(float)


def _decimal(table: Table, name: str, text: pd.Series) -> str:
    """Return a column's decimal mark, from its own cells if they tell, and else from the other columns of numbers."""
    if mark := decimal_mark(strip(text.head(SAMPLE))):
        return mark
    if not (marked := text.str.contains(".", regex=False) | text.str.contains(",", regex=False)).any():
        return "."
    text = strip(text)
    doubtful = marked & fits(text, ".")
    if (mark := decimal_mark(text)) or not doubtful.any():
        return mark or "."
    columns = [table.column(other).head(SAMPLE) for other in table.measured if other in table]
    others = {decimal_mark(strip(column)) for column in columns if column.dtype == "str"} - {None}
    if table.dot_is_usual and not text.str.contains(",").any():
        others.add(".")
    if len(others) == 1:
        return str(others.pop())
    table.refuse(name, doubtful, "where the mark may be decimal or for thousands", "Give decimal='.' or ','.")


def _note_labelled(table: Table, name: str, values: np.ndarray) -> None:
    """Point out labelled codes among measurements, which are often missing values that were never declared so."""
    if not (labels := table.labels_of(name)):
        return
    seen = np.unique(values[~np.isnan(values)])
    coded = [value for value in seen if as_text(value) in labels]
    if 0 < len(coded) < len(seen):
        what = f"with a label, such as {labels[as_text(coded[0])]!r}, read as numbers"
        table.notes.append(table.describe(name, np.isin(values, coded), what, "If they mean missing, declare them so."))

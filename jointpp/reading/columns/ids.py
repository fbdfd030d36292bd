"""Read a column of subjects' ids. Two ids are one subject only if they are the same text."""

import datetime as dt

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jointpp.data.cells import as_texts
from jointpp.reading.columns.lookalikes import likeness, name_groups
from jointpp.reading.table import Table

_SHEET_DIGITS = 15  # that a spreadsheet keeps of a number
_SHORTENED = r"\d(?:[.,]\d{1,9})?E\+(?:1[1-9]|[2-9]\d)"  # how it shows and saves numbers of twelve digits or more


def read_ids(table: Table, name: str) -> tuple[np.ndarray, pd.Index]:
    """Return each row's position among the distinct ids, and the ids. Those from a file are always text."""
    codes, ids = _factorize(table.column(name))
    text = as_texts(ids)
    if (blank := np.append((text == "") | (text == "#N/A"), True)[codes]).any():
        table.refuse(name, blank, "missing", "Every row needs a subject.")
    table.check_calculated(name, codes, text)
    _check_undamaged(table, name, codes, ids, text)
    if table.from_file or ids.dtype == object:
        merged, text = pd.factorize(text)
        codes = codes if len(ids) == len(text) else merged[codes]
        ids = text
    else:
        ids = pd.Index(np.asarray(ids))
    if ids.dtype == "str" and not text.str.isdecimal().all() and (alike := name_groups(ids, likeness(ids))):
        table.notes.append(
            f"Column {name!r} of {table.name} has ids that differ only in case, spacing or Unicode form: {alike}. "
            "They count as different subjects. If they are not, spell them alike."
        )
    return codes, ids


def natural_order(ids: pd.Index) -> np.ndarray:
    """Return the order that sorts ids, which for whole numbers is the same whether they are numbers or text."""
    if ids.dtype == "str" and len(ids) and ids.str.isdecimal().all():
        keys = pd.DataFrame({"digits": (bare := ids.str.lstrip("0")).str.len(), "number": bare, "id": ids})
        return keys.sort_values(list(keys)).index.to_numpy()
    return ids.argsort()


def _check_undamaged(table: Table, name: str, codes: np.ndarray, ids: pd.Index, text: pd.Index) -> None:
    """Refuse ids that lost digits or became dates while held as numbers, since several subjects may now share one."""
    rounded = np.asarray(text.str.fullmatch(_SHORTENED))
    if ids.dtype == object or pd.api.types.is_float_dtype(ids):
        rounded = rounded | np.array([isinstance(cell, float) and abs(cell) > 10**_SHEET_DIGITS for cell in ids], bool)
    if table.from_workbook:
        long = np.array([isinstance(cell, int) and abs(cell) > 10**_SHEET_DIGITS for cell in ids], dtype=bool)
        rounded = rounded | (long & (text[long].str.rstrip("0").str.len() <= _SHEET_DIGITS).all())
        dated = np.array([isinstance(cell, dt.date) for cell in ids], dtype=bool)
        if 0 < dated.sum() < len(ids):
            table.refuse(name, dated[codes], "that the spreadsheet turned into dates", "Store the ids as text.")
    if rounded.any():
        advice = "Different subjects may now share an id. Export the ids again, as text."
        table.refuse(name, rounded[codes], "too long to keep their digits", advice)
    if ids.dtype == np.float32 and (coarse := np.abs(ids.to_numpy()) > 2**24).any():
        advice = "Different subjects may share an id: check them, and store them as text."
        table.notes.append(table.describe(name, coarse[codes], "too long for single precision", advice))


def _factorize(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Do as `pd.factorize` does, but hash digits as a number and a length, which is several times faster."""
    if column.dtype == "str" and pc.all(pc.ascii_is_decimal(text := pa.array(column)), skip_nulls=False).as_py():
        lengths = np.asarray(pc.binary_length(text))
        if lengths.max() < 16:
            codes, keys = _factorize_integers(16 * np.asarray(text.cast(pa.int64())) + lengths)
            return codes, pd.Index([str(key >> 4).zfill(key & 15) for key in keys.tolist()], dtype="str")
    return pd.factorize(column)


def _factorize_integers(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if keys.max() > 2 * len(keys):
        return pd.factorize(keys)
    seen = np.zeros(keys.max() + 1, dtype=bool)  # a table is faster still than a hash, where it is small enough
    seen[keys] = True
    return (np.cumsum(seen, dtype=np.int32) - 1)[keys], np.flatnonzero(seen)

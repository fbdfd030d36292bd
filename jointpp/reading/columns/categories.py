"""Read a column as categories, as true and false, or as a covariate."""

import numpy as np
import pandas as pd
from pandas.api import types

from jointpp.data import cells, dates
from jointpp.data.labels import SECONDS
from jointpp.errors import InputError
from jointpp.reading.columns.ids import natural_order
from jointpp.reading.columns.lookalikes import as_seen, likeness, name_groups
from jointpp.reading.columns.numbers import fits, read_numbers
from jointpp.reading.table import Table

_ANSWERS = ["true", "false", "yes", "no"]  # unlike T, F, Y and N, these cannot be the names of groups
_DURATION = r"(?i)-?[\d.]+ ?(?:sec(?:ond)?|min(?:ute)?|hour|day|week|month|year)s?(?:,? \+?[\d:.]+)?|\d+:\d\d:[\d.]+"
_MOST_TIME_LEVELS = 12  # "3 days" and "7 days" may be two arms; dozens of such are measurements


def read_flags(table: Table, name: str) -> np.ndarray:
    """Read a column in which every cell, or its value label, must be true or false."""
    codes, text = table.distinct(name)
    text = filled_flags(table, name, cells.half_width(text))
    flags = labelled(table, name, text).str.casefold().map(cells.FLAGS)
    if flags.isna().any():
        flags = text.str.casefold().map(cells.FLAGS)
    if flags.isna().any():
        table.refuse(name, flags.isna()[codes], "neither true nor false", "Use true/false, yes/no or 1/0.")
    return flags.to_numpy(dtype=bool)[codes]


def filled_flags(table: Table, name: str, text: pd.Index) -> pd.Index:
    """Put N for the blank among a column's distinct cells, if its only other cell is Y."""
    if not cells.is_flag(text):
        return text
    table.notes.append(f"Column {name!r} of {table.name} has only Y and blanks, so a blank is read as N.")
    return text.where(text != "", "N")


def labelled(table: Table, name: str, text: pd.Index) -> pd.Index:
    """Replace a column's distinct codes by their value labels. Codes that share a label stay apart."""
    if not (labels := table.labels_of(name)):
        return text
    named = pd.Index([labels.get(code, code) for code in text], dtype="str")
    return named.where(~named.duplicated(keep=False), named + " (" + text + ")")


def read_categories(table: Table, name: str) -> pd.Categorical:
    """Read a column as categories, in their own order, their codes' or sorted. Spellings that print alike are one."""
    codes, text = table.distinct(name)
    table.check_calculated(name, codes, text)
    order = _levels(table, name, text)
    names = labelled(table, name, text)[order]
    level_of, _ = pd.factorize(seen := as_seen(names))
    levels = names[~seen.duplicated()]
    where = f"Column {name!r} of {table.name} has values that differ only in"
    if merged := name_groups(names, seen):
        table.notes.append(f"{where} invisible ways, and are read as one: {merged}.")
    if alike := name_groups(levels, likeness(levels)):
        table.notes.append(f"{where} case or spacing: {alike}. They count as different. If not, spell them alike.")
    position = np.full(len(text), -1)
    position[order] = level_of
    return pd.Categorical.from_codes(position[codes], levels)


def _levels(table: Table, name: str, text: pd.Index) -> np.ndarray:
    """Return the positions of the distinct cells that are not missing, in the order of their levels."""
    column = table.column(name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        order = text.get_indexer(cells.as_texts(column.cat.categories).unique().drop("", errors="ignore"))
        return order[order >= 0]
    present = np.flatnonzero(~cells.missing(text) if table.from_file else text != "")  # in a frame, "NA" was meant
    if table.labels_of(name) and types.is_numeric_dtype(column):
        return present[text[present].astype(float).argsort()]
    return present[natural_order(text[present])]


def read_covariate(table: Table, name: str, categorical: bool, time_unit: str | None) -> pd.Series:
    """Read a covariate as floats or as categories. True and false are 1 and 0, and durations are in the time unit."""
    column = table.typed(name)
    advice = f"Correct them, or give categorical=[{name!r}] if it holds labels."
    if column.dtype.kind == "O" and cells.is_flag((distinct := table.distinct(name))[1]):
        answers = filled_flags(table, name, distinct[1]).str.upper()
        return pd.Series(pd.Categorical(answers[distinct[0]], ["N", "Y"]))
    if categorical or isinstance(column.dtype, pd.CategoricalDtype):
        return pd.Series(read_categories(table, name))
    if types.is_timedelta64_dtype(column):
        if time_unit is None:
            raise InputError(f"Covariate {name!r} holds durations. Give time_unit, or turn them into numbers.")
        table.notes.append(f"Covariate {name!r} holds durations, which are measured in {time_unit}.")
        return column.dt.total_seconds() / SECONDS[time_unit]
    if cells.fold(name).endswith("_concept_id"):
        table.notes.append(
            f"{name!r} is named as OMOP names its codes, but is read as a number, with one slope. If each code is a "
            f"group, give categorical=[{name!r}]."
        )
    labels = table.labels_of(name)
    if types.is_numeric_dtype(column) and not labels:
        return pd.Series(read_numbers(table, name, advice))
    codes, text = table.distinct(name)
    seen = text[~cells.missing(text)]
    names = labelled(table, name, text).str.casefold()
    if names[~cells.missing(text)].isin(_ANSWERS).all():
        return pd.Series(names.map(cells.FLAGS).to_numpy(dtype=float)[codes])
    if not seen.isin(labels).all() and (fits(seen, ".") | fits(seen, ",")).any():
        return pd.Series(read_numbers(table, name, advice))
    if not labels and (dates.look_like_dates(pd.Series(seen)) or seen.str.fullmatch(_DURATION).all()):
        message = f"Covariate {name!r} holds dates or durations, such as {seen[0]!r}."
        remedy = f"Turn them into numbers, or give categorical=[{name!r}] if each is a group."
        if len(seen) > _MOST_TIME_LEVELS:
            raise InputError(f"{message} {remedy}")
        table.notes.append(f"{message} They are read as {len(seen)} categories. {remedy}")
    return pd.Series(read_categories(table, name))

"""A table from any source, with its columns by name and with errors that name the cell."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd
import pyarrow as pa

from jointpp.data import cells
from jointpp.errors import InputError, counted, some, suggestion
from jointpp.reading.formats.arrow import to_series
from jointpp.reading.options import Spelling

_SHEET_ERROR = r"#[A-ZÀ-Ü¡¿][A-ZÀ-Ü/0_]+[!?]|#GETTING_DATA|#{3,}|Err:\d{3}"  # #REF!, #NAME?, #WERT!; too narrow a cell
_R_MISSING = -(2**31)  # which reticulate passes on as a number


class UncalculatedFormula(str):
    """The text of a workbook's formula whose result was never calculated."""


@dataclass
class Table:
    """A frame and its name. In errors a row goes by its index, which for a file is its number there."""

    frame: pd.DataFrame
    name: str
    spelling: Spelling
    from_file: bool = False
    from_workbook: bool = False
    dot_is_usual: bool = True  # whether 1.234 is a decimal when nothing else in the table tells
    value_labels: dict[str, dict[str, str]] = field(default_factory=dict)  # by column, then by the code as text
    systems: dict[str, str] = field(default_factory=dict)  # the reference system of each column of geometries
    unread: list[str] = field(default_factory=list)  # the file's columns that were too large or odd to be kept
    notes: list[str] = field(default_factory=list)  # shared with the tables that `only` makes
    measured: tuple[str, ...] = ()  # columns that may tell each other's decimal mark

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, name: str) -> bool:
        return cells.fold(name) in self._positions

    @cached_property
    def titles(self) -> list[str]:
        """The names of the columns, without padding."""
        return [str(title).strip() for title in self.frame.columns]

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for at, title in enumerate(self.titles):
            positions.setdefault(cells.fold(title), []).append(at)
        return positions

    def position(self, name: str, advice: str = "") -> int:
        """Find a column by its exact name, or else in any case. If there is none, `advice` ends the error."""
        alike = self._positions.get(cells.fold(name), [])
        found = [at for at in alike if self.titles[at] == str(name)] or alike
        if len(found) > 1:
            raise InputError(f"{len(found)} columns of {self.name} are called {name!r}. Rename all but one.")
        if not found:
            refuse_absent([self], name, advice)
        return found[0]

    def column(self, name: str) -> pd.Series:
        """Return the column with this name."""
        return self.column_at(self.position(name))

    def column_at(self, position: int) -> pd.Series:
        """Return the column at this position."""
        column = self.frame.iloc[:, position]
        if isinstance(column.dtype, pd.ArrowDtype):
            return to_series(pa.array(column)).set_axis(column.index)
        if column.dtype.kind == "i" and not self.from_file and (is_r_missing := column == _R_MISSING).any():
            self.notes.append(
                f"Column {self.titles[position]!r} of {self.name} has {_R_MISSING}, which is R's NA among whole "
                "numbers. It is read as missing."
            )
            return column.mask(is_r_missing.fillna(False))
        return column

    def typed(self, name: str) -> pd.Series:
        """Return a column in the type that its cells share, if they do, apart from a workbook's empty ones."""
        column = self.column(name)
        if column.dtype != object:
            return column
        return column.mask(np.array([isinstance(cell, str) and not cell for cell in column], bool)).infer_objects()

    def labels_of(self, name: str) -> dict[str, str]:
        """Return a column's value labels, by the code as text."""
        return self.value_labels.get(self.titles[self.position(name)], {})

    def only(self, rows: np.ndarray) -> "Table":
        """Return the table with only the rows that a mask picks."""
        return self if rows.all() else replace(self, frame=self.frame[rows])

    def distinct(self, name: str) -> tuple[np.ndarray, pd.Index]:
        """Return each row's position among a column's distinct cells, and those cells as stripped text."""
        return distinct(self.column(name))

    def blank(self, name: str) -> np.ndarray:
        """Mark the rows in which a column is empty, or has a word for missing."""
        if (column := self.column(name)).dtype.kind in "iufmM":
            return column.isna().to_numpy()
        codes, text = distinct(column)
        return cells.missing(text)[codes]

    def check_calculated(self, name: str, codes: np.ndarray, text: pd.Index) -> None:
        """Refuse a spreadsheet's errors and uncalculated formulas, given the column's `distinct` cells."""
        if (broken := np.asarray(text.str.fullmatch(_SHEET_ERROR))).any():
            self.refuse(name, broken[codes], "showing a spreadsheet's error", "Correct the formulas there.")
        formulas = [isinstance(cell, UncalculatedFormula) for cell in self.column(name)] if self.from_workbook else []
        if any(formulas):
            self.refuse(name, formulas, "whose formula was never calculated", "Recalculate the workbook and save it.")

    def rows(self, which: np.ndarray) -> str:
        """Name the rows that a mask picks, for a message."""
        return f"row{'s' if which.sum() > 1 else ''} {some(self.frame.index[which])}"

    def refuse(self, name: str, bad: Any, what: str, advice: str) -> NoReturn:
        """Raise an InputError about some cells of a column, worded as `describe` words it."""
        raise InputError(self.describe(name, bad, what, advice))

    def describe(self, name: str, picked: Any, what: str, advice: str) -> str:
        """Say how many cells of a column are `what`, with examples and their rows, and end with `advice`."""
        picked = np.asarray(picked)
        values = some(map(repr, self.column(name)[picked].head(200).astype(object).drop_duplicates()), 3)
        return (
            f"Column {name!r} of {self.name} has {counted(int(picked.sum()), 'value')} {what}: {values} in "
            f"{self.rows(picked)}. {advice}"
        )


class Roster(NamedTuple):
    """A subjects table, and the name of its column of ids."""

    table: Table
    key: str

    def only(self, rows: np.ndarray) -> "Roster":
        """Return the rows that a mask picks."""
        return Roster(self.table.only(rows), self.key)

    def ids_without(self, rows: np.ndarray) -> pd.Index:
        """Return, as text, the ids that have none of the rows that a mask picks."""
        codes, ids = self.table.distinct(self.key)
        return ids[np.bincount(codes[rows], minlength=len(ids)) == 0]


def refuse_absent(tables: list[Table], name: str, advice: str) -> NoReturn:
    """Raise the error for a column that none of these tables has, with the columns that they do have."""
    for table in tables:
        if cells.fold(name) in map(cells.fold, table.unread):
            raise InputError(f"Column {name!r} of {table.name} holds lists or a matrix. Save it as plain columns.")
    titles = list(dict.fromkeys(title for table in tables for title in (*table.titles, *table.unread) if title))
    raise InputError(
        f"There is no column {name!r} in {' or '.join(table.name for table in tables)}. "
        f"{'Its' if len(tables) == 1 else 'Their'} columns are {some(map(repr, titles), 40)}."
        f"{suggestion(str(name), titles)}{advice}"
    )


def distinct(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Return each row's position among the distinct cells, and those cells as stripped text, '' for an empty one."""
    try:
        codes, values = pd.factorize(column)
    except TypeError:  # cells that are lists, say
        codes, values = pd.factorize(column.map(str, na_action="ignore"))
    text = cells.as_texts(values)
    if (codes < 0).any():  # -1 then picks this last entry
        text = text.append(pd.Index([""], dtype="str"))
    merged, text = pd.factorize(text)
    return merged[codes], text

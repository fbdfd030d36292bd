"""A table whose columns are read as ids, numbers, dates, flags or categories, with errors that name the cell."""

import unicodedata
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from pandas.api import types

from jointpp.data import cells
from jointpp.errors import InputError, counted, some, suggestion


def fold(name: Any) -> str:
    """A column name without the differences of case, padding and Unicode form that people do not see."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).replace("\ufeff", "").casefold().split())


@dataclass(frozen=True)
class Spelling:
    """Answers to what a file can leave ambiguous. None means: work it out, or ask."""

    decimal: str | None = None
    dayfirst: bool | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ','; got {self.decimal!r}.")
        if self.dayfirst not in (None, True, False):
            raise InputError(f"dayfirst must be true or false; got {self.dayfirst!r}.")


@dataclass
class Table:
    """A frame and its name. In errors a row goes by its index, which for a file is its number there."""

    frame: pd.DataFrame
    name: str
    spelling: Spelling
    from_file: bool = False
    dot_is_usual: bool = True  # whether 1.234 is a decimal when nothing else in the table tells
    notes: list[str] = field(default_factory=list)
    measured: list[str] = field(default_factory=list)  # columns that may tell each other's decimal mark
    zoned: set[bool] = field(default_factory=set)  # for the columns of times read so far, whether they had a zone

    def __contains__(self, name: str) -> bool:
        return fold(name) in map(fold, self.frame.columns)

    def column(self, name: str) -> pd.Series:
        titles = [str(title).strip() for title in self.frame.columns]
        found = [at for at, title in enumerate(titles) if title == str(name)]
        found = found or [at for at, title in enumerate(titles) if fold(title) == fold(name)]
        if len(found) > 1:
            raise InputError(f"{len(found)} columns of {self.name} are called {name!r}. Rename all but one.")
        if not found:
            listed = some(map(repr, filter(None, titles)), 40)
            raise InputError(
                f"There is no column {name!r} in {self.name}. Its columns are {listed}.{suggestion(str(name), titles)}"
            )
        return self.frame.iloc[:, found[0]]

    def rows(self, which: np.ndarray) -> str:
        return f"row{'s' if which.sum() > 1 else ''} {some(self.frame.index[which])}"

    def refuse(self, name: str, bad: Any, what: str, advice: str) -> NoReturn:
        bad = np.asarray(bad)
        values = some(map(repr, self.column(name)[bad].head(200).astype(object).drop_duplicates()), 3)
        raise InputError(
            f"Column {name!r} of {self.name} has {counted(int(bad.sum()), 'value')} {what}: {values} in "
            f"{self.rows(bad)}. {advice}"
        )

    def ids(self, name: str) -> tuple[np.ndarray, pd.Index]:
        """Each row's position among the distinct ids, and those. From a file they are text, whatever they look like."""
        codes, ids = cells.factorize(self.column(name))
        text = pd.Index([cells.as_text(value) for value in ids] if ids.dtype != "str" else ids.str.strip(), dtype="str")
        if (blank := np.append(text == "", True)[codes]).any():
            self.refuse(name, blank, "missing", "Every row needs a subject.")
        if ids.dtype != "str" and (rounded := [isinstance(v, float) and abs(v) > 1e15 for v in ids]).count(True):
            self.refuse(name, np.array(rounded)[codes], "too long to keep their digits", "Store the ids as text.")
        if not self.from_file and ids.dtype != object:
            return codes, pd.Index(np.asarray(ids))
        merged, ids = pd.factorize(text)
        return codes if len(ids) == len(text) else merged[codes], ids

    def numbers(self, name: str, advice: str = "Correct them, or leave a missing response empty.") -> np.ndarray:
        """Finite floats, with NaN where a cell is missing."""
        column = self.column(name).infer_objects()
        if types.is_numeric_dtype(column) and not types.is_complex_dtype(column):
            values = column.to_numpy(dtype=float, na_value=np.nan)
        else:
            typed = self._typed_numbers(column)
            text = (column if typed is None else column.where(typed.isna())).astype("str")
            values, bad = cells.parse_numbers(text, self.spelling.decimal or self._decimal(name, text))
            if bad.any():
                self.refuse(name, bad, "that cannot be read as a number", advice)
            values = values if typed is None else np.where(typed.isna(), values, typed)
        if np.isinf(values).any():
            self.refuse(name, np.isinf(values), "not finite", "Infinite values cannot be modelled: correct them.")
        return values

    def times(self, name: str) -> np.ndarray:
        """Numbers, or datetime64 if the column holds dates. Durations come as timedelta64."""
        column = self.column(name).infer_objects()
        if types.is_timedelta64_dtype(column):
            return column.to_numpy()
        if types.is_datetime64_any_dtype(column):
            self.zoned.add(column.dt.tz is not None)
            return pd.to_datetime(column, utc=True).dt.tz_localize(None).to_numpy()
        if not cells.look_like_dates(cells.strip(column.dropna().head(1000))):
            return self.numbers(name, "Correct them.")
        codes, text = pd.factorize(cells.strip(column))
        self.zoned |= set(cells.has_zone(pd.Series(text)))
        try:
            dates, bad = cells.parse_dates(pd.Series(text), self.spelling.dayfirst)
        except InputError as error:
            raise InputError(f"Column {name!r} of {self.name}: {error}") from None
        if bad.any():
            self.refuse(name, bad[codes], "that cannot be read as a date", "Write dates like 2024-03-31.")
        return dates[codes]

    def flags(self, name: str) -> np.ndarray:
        flags = cells.strip(self.column(name)).str.casefold().map(cells.FLAGS)
        if flags.isna().any():
            self.refuse(name, flags.isna(), "neither true nor false", "Use true/false, yes/no or 1/0.")
        return flags.to_numpy(dtype=bool)

    def covariate(self, name: str, categorical: bool) -> pd.Series:
        """Floats (true and false as 1 and 0), or a categorical of text."""
        column = self.column(name)
        if isinstance(column.dtype, pd.CategoricalDtype):
            return column.cat.remove_unused_categories().cat.rename_categories(cells.as_text)
        if types.is_numeric_dtype(column) and not categorical:
            return pd.Series(self.numbers(name))
        text = cells.strip(column.map(cells.as_text, na_action="ignore") if column.dtype != "str" else column)
        seen = pd.Series(text[~cells.missing(text)].unique(), dtype="str")
        if not categorical and seen.str.casefold().isin(["true", "false", "yes", "no"]).all():
            return text.str.casefold().map(cells.FLAGS).astype(float)
        if not categorical and (cells.fits(seen, ".") | cells.fits(seen, ",")).any():
            return pd.Series(self.numbers(name, f"Correct them, or give categorical=[{name!r}] if it holds labels."))
        text = text.mask(cells.missing(text) if self.from_file else text == "")  # in a frame, "NA" was meant as text
        levels = pd.Index(text.dropna().unique(), dtype="str")
        return text.astype(pd.CategoricalDtype(levels[cells.natural_order(levels)]))

    @staticmethod
    def _typed_numbers(column: pd.Series) -> pd.Series | None:
        """The cells that are numbers already, as a workbook mixes them with text."""
        if column.dtype != object:
            return None
        return column.map(lambda cell: cell if isinstance(cell, int | float) else np.nan).astype(float)

    def _decimal(self, name: str, text: pd.Series) -> str:
        """The decimal mark, from the column if it tells, then from the other columns of numbers."""
        if mark := cells.decimal_mark(cells.strip(text.head(1000))):
            return mark
        if not (marked := text.str.contains(".", regex=False) | text.str.contains(",", regex=False)).any():
            return "."
        text = cells.strip(text)
        doubtful = marked & cells.fits(text, ".")
        if (mark := cells.decimal_mark(text)) or not doubtful.any():
            return mark or "."
        columns = [self.column(other).head(1000) for other in self.measured if other in self]
        others = {cells.decimal_mark(cells.strip(column)) for column in columns if column.dtype == "str"} - {None}
        if self.dot_is_usual and not text.str.contains(",").any():
            others.add(".")
        if len(others) == 1:
            return str(others.pop())
        self.refuse(name, doubtful, "where the mark may be decimal or for thousands", "Give decimal='.' or ','.")

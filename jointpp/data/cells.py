"""The ways people spell numbers, dates, flags and missing values. Functions take a Series of stripped text."""

import re
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jointpp.errors import InputError

MISSING = ["", ".", "na", "n/a", "#n/a", "nan", "nat", "null", "<na>"]
FLAGS = dict.fromkeys(["true", "t", "yes", "y", "1", "1.0", "wahr", "vrai", "verdadero"], True) | dict.fromkeys(
    ["false", "f", "no", "n", "0", "0.0", "falsch", "faux", "falso"], False
)
_GROUPING = " '’\u00a0\u202f\u2009"
_DAY_OR_MONTH_FIRST = r"^(\d{1,2})[./-] ?(\d{1,2})[./-] ?(\d{4}|\d{2})\b,?(.*)$"
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_DATE = rf"(?i)^\d{{1,4}}[./-] ?\d{{1,2}}[./-] ?\d{{1,4}}(?:\D|$)|\d.*{_MONTH}.*\d\d|{_MONTH}.*\d\D+\d\d"
_COMPACT_DATE = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])(?:T?(?:\d\d){2,3}Z?)?"


def as_text(value: Any) -> str:
    """A cell as a person would type it: 7.0 is '7'."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value).strip()


def strip(column: pd.Series) -> pd.Series:
    return column.astype("str").fillna("").str.strip()


def missing(text: pd.Series) -> pd.Series:
    return text.str.lower().isin(MISSING)


def factorize(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """`pd.factorize`. Digits are hashed as a number and a length, which is several times faster than as text."""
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


def natural_order(ids: pd.Index) -> np.ndarray:
    """Sorts ids so that whole numbers come in the same order whether they are held as numbers or as text."""
    if ids.dtype == "str" and len(ids) and ids.str.isdecimal().all():
        ids = ids.str.zfill(int(ids.str.len().max())) + ids
    return ids.argsort()


def fits(text: pd.Series, decimal: str) -> pd.Series:
    """Which cells are numbers written with this decimal mark."""
    grouping = f"[{_GROUPING}{',' if decimal == '.' else '.'}]"
    whole = rf"(?:[0-9]+|[1-9]\d{{0,2}}(?:{grouping}\d{{3}})+|[1-9]\d?(?:{grouping}\d\d)+{grouping}\d{{3}})"
    mark = re.escape(decimal)
    return text.str.fullmatch(rf"(?i)[-+−]?(?:(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:e[-+]?\d+)?|inf|infinity)")


def decimal_mark(text: pd.Series) -> str | None:
    """The mark that more cells can only be read with, or None if no cell tells."""
    dot, comma = int(fits(text, ".").sum()), int(fits(text, ",").sum())
    if dot == comma:
        return "." if (fits(text, ".") != fits(text, ",")).any() else None
    return "." if dot > comma else ","


def parse_numbers(text: pd.Series, decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """The values, NaN where missing, and which cells are neither numbers nor missing. Padding is allowed."""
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


def look_like_dates(text: pd.Series) -> bool:
    seen = text[~missing(text)]
    return len(seen) > 0 and (seen.str.contains(_DATE).mean() > 0.5 or compact_dates(seen))


def compact_dates(text: pd.Series) -> bool:
    """Whether these whole numbers are mostly dates like 20240331."""
    return bool(text.str.fullmatch(_COMPACT_DATE).mean() > 0.5)


def has_zone(text: pd.Series) -> pd.Series:
    """For the cells that have a time of day."""
    return text[text.str.contains(":")].str.contains(
        r"(?i):\d\d(?:\.\d+)? ?(?:z|utc|gmt|(?:utc|gmt)?[-+]\d\d?(?::?\d\d)?)$"
    )


def parse_dates(text: pd.Series, dayfirst: bool | None) -> tuple[np.ndarray, np.ndarray]:
    """The instants (in UTC if they have a time zone), and which cells are neither dates nor missing."""
    absent = missing(text)
    iso = text.where(text.str.contains(_DATE) | text.str.fullmatch(_COMPACT_DATE))
    iso = iso.str.replace(r"^(\d{8})(\d)", r"\1T\2", regex=True).str.replace(
        r"(?i)(?:utc|gmt)([-+])", r"\1", regex=True
    )
    parts = iso[iso.str.match(_DAY_OR_MONTH_FIRST)].str.extract(_DAY_OR_MONTH_FIRST)
    if len(parts):
        first, second, year = (parts[column].astype(int) for column in range(3))
        if dayfirst is None and (short := text.str.match(r"\d\d-\d\d-\d\d\b")).any():
            raise InputError(
                f"{text[short].iloc[0]!r} may begin with its year. If so, write four digits; if not, give dayfirst."
            )
        if dayfirst is None and (first > 12).any() == (second > 12).any() and (first != second).any():
            raise InputError(
                f"the column does not settle whether {text[(first != second).idxmax()]!r} is day-month or month-day. "
                "Give dayfirst=true or dayfirst=false."
            )
        day, month = (first, second) if ((first > 12).any() if dayfirst is None else dayfirst) else (second, first)
        year = year.where(year > 99, _century(year))
        rewritten = year.astype(str) + "-" + month.astype(str).str.zfill(2) + "-" + day.astype(str).str.zfill(2)
        iso[parts.index] = (rewritten + parts[3]).where(month <= 12)
    dates = pd.to_datetime(iso, format="ISO8601", utc=True, errors="coerce").dt.as_unit("us")
    # The lenient parser knows month names and AM/PM, but would also read month 13 as a day.
    rest = dates.isna() & iso.notna() & ~iso.str.match(r"\d{4}[./-](?:1[3-9]|[2-9]\d)")
    with warnings.catch_warnings(action="ignore"):
        lenient = pd.to_datetime(iso[rest], format="mixed", utc=True, errors="coerce").dt.as_unit("us")
    lenient = lenient[lenient.dt.year > 1000]  # it makes up year 1 where there is none
    # It also places two-digit years around today's date.
    moved = (_century(lenient.dt.year % 100) - lenient.dt.year).where(~iso[lenient.index].str.contains(r"\d{4}"), 0)
    for years in moved.unique():
        dates[moved.index[moved == years]] = lenient[moved == years] + pd.DateOffset(years=int(years))
    return dates.dt.tz_localize(None).to_numpy(), (dates.isna() & ~absent).to_numpy()


def _century(year: pd.Series) -> pd.Series:
    return year + np.where(year < 69, 2000, 1900)

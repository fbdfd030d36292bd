"""Cells as text: how they are trimmed, which of them are missing, and which are true or false."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

MISSING = ["", ".", "na", "n/a", "#n/a", "nan", "nat", "null", "<na>"]
FLAGS = dict.fromkeys(["true", "t", "yes", "y", "1", "1.0", "wahr", "vrai", "verdadero"], True) | dict.fromkeys(
    ["false", "f", "no", "n", "0", "0.0", "falsch", "faux", "falso"], False
)
_HALF_WIDTH = str.maketrans("０１２３４５６７８９．，＋－：／", "0123456789.,+-:/")


def as_text(value: Any) -> str:
    """Return a cell as a person would type it, so that 7.0 is '7'."""
    return str(int(value)) if isinstance(value, float | np.floating) and value.is_integer() else str(value).strip()


def as_texts(values: pd.Index) -> pd.Index:
    """Apply `as_text` to every value."""
    if values.dtype == "str" or pd.api.types.is_integer_dtype(values):
        return values.astype("str").str.strip()
    return pd.Index([as_text(value) for value in values], dtype="str")


def strip(column: pd.Series) -> pd.Series:
    """Return a column as text without padding and with plain digits, with '' for an empty cell."""
    return half_width(column.astype("str").fillna("").str.strip())


def has_full_width(text: Any) -> np.ndarray:
    """Mark the cells with full-width digits, as East Asian keyboards type them, in a Series or an Index of text."""
    if text.str.isascii().all():  # which is far quicker to find out
        return np.zeros(len(text), dtype=bool)
    return np.asarray(text.str.contains("[０-９]", na=False))


def half_width(text: Any) -> Any:
    """Replace full-width digits and their marks by plain ones, in a Series or an Index of text."""
    return text.str.translate(_HALF_WIDTH) if has_full_width(text).any() else text


def whole_number(text: str) -> str:
    """Return text such as '1.0' without its empty decimals, and any other text as it is."""
    return re.sub(r"^(-?\d+)[.,]0{1,2}$", r"\1", text)


def is_flag(text: pd.Index) -> bool:
    """Tell whether a column's distinct cells are Y and blank, as ADaM writes yes and no."""
    return set(text.str.upper()) == {"Y", ""}


def missing(text: Any) -> Any:
    """Mark the cells that are empty or a word for missing, in a Series or an Index of stripped text."""
    return text.str.lower().isin(MISSING)


def fold(name: Any) -> str:
    """Return a name without the differences of case, padding and Unicode form that people do not see."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).replace("\ufeff", "").casefold().split())

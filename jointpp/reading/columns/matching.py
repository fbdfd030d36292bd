"""Match the values that an option lists with the cells of a column."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jointpp.data import cells
from jointpp.errors import some, suggestion
from jointpp.reading.columns.categories import labelled
from jointpp.reading.columns.lookalikes import as_seen
from jointpp.reading.columns.numbers import decimal_mark, parse_numbers
from jointpp.reading.table import Table


def matches(table: Table, name: str, text: pd.Index, wanted: list[Any]) -> np.ndarray:
    """Return, for each of a column's distinct cells, the position of the wanted value that it matches, or -1.

    A cell goes by its text or its label. It goes by its number too, unless the value is text that some cell has.
    """
    names = labelled(table, name, text)
    words = as_seen(cells.as_texts(pd.Index(wanted, object)))
    spellings = [as_seen(text), as_seen(names), text.str.removesuffix(" 00:00:00")]
    exact = np.logical_or.reduce([positions(spelling, words) >= 0 for spelling in spellings])
    by_number = ~exact | [isinstance(value, Real) for value in wanted]
    numbers = pd.to_numeric(words.where(by_number), errors="coerce").astype(float)
    found = positions(numbers, pd.Index(as_numbers(table, text)))
    for spelling in spellings:
        found = np.where((spelt := positions(words, spelling)) >= 0, spelt, found)
    for at, value in enumerate(wanted):
        if pd.isna(value):
            found[cells.missing(text)] = at
        elif isinstance(value, bool | np.bool_):
            answers = names.where(names != "", "N") if cells.is_flag(text) else names
            found[answers.str.casefold().map(cells.FLAGS) == value] = at
    return found


def as_numbers(table: Table, text: pd.Index) -> np.ndarray:
    """Return the number that each distinct cell spells, or NaN."""
    return parse_numbers(pd.Series(text), table.spelling.decimal or decimal_mark(pd.Series(text)) or ".")[0]


def positions(keys: pd.Index, values: pd.Index) -> np.ndarray:
    """Return where each value first stands among the keys, or -1. A missing value stands nowhere.

    `Index.isin` would be slow for many texts.
    """
    usable = np.flatnonzero(keys.notna() & ~keys.duplicated())
    return np.append(usable, -1)[keys[usable].get_indexer(values)]


def describe_absent(table: Table, name: str, text: pd.Index, absent: list[Any], option: str) -> str:
    """Say that an option asks for values that a column lacks, and list the values that it has."""
    names = labelled(table, name, text)
    return (
        f"No row of {table.name} has {name}={some(map(repr, absent))}, which {option} asks for. Its values are "
        f"{some(map(repr, names.sort_values()), 12)}.{suggestion(str(absent[0]), names[:1000].tolist())}"
    )

"""A column of results: numbers, yes and no, and values beyond a limit, such as "<0.5"."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
from pandas.api import types

from jointpp.data import cells
from jointpp.errors import InputError
from jointpp.reading.numbers import SAMPLE, read_numbers
from jointpp.reading.table import Table

_ADVICE = "Correct them, leave a missing response empty, or choose the rows with where=."
_SIDES = {"<": -1, "≤": -1, "＜": -1, ">": 1, "≥": 1, "＞": 1}
_BEYOND = rf"^[{''.join(_SIDES)}]=?\s*(?=[-+−.,]?\d)"
_ANSWERS = {word: str(int(flag)) for word, flag in cells.FLAGS.items() if word.isalpha()}


def read_results(table: Table, name: str, which: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The values, and their sides: -1 or 1 for a limit, and 0 for a value. `which` says whose test each row is."""
    column = table.column(name)
    if types.is_numeric_dtype(column) or not cells.strip(column.head(SAMPLE)).str.match(r"[^-+.,\d]{2}|[<>]").any():
        with suppress(InputError):  # plain numbers are by far the commonest, and the quickest to read
            return read_numbers(table, name, _ADVICE), np.zeros(len(table), dtype=np.int8)
    codes, text = table.distinct(name)
    bare = text.astype(object).str.replace(_BEYOND, "", regex=True).astype("str")
    sides = np.where(bare != text, text.str[:1].map(_SIDES).fillna(0), 0).astype(np.int8)[codes]
    # An answer among measurements is a mistake, and not a 1.
    folded, test = text.str.casefold(), np.zeros(len(table), dtype=int) if which is None else which
    measured = (~folded.isin(cells.FLAGS) & ~cells.missing(text))[codes]
    answered = folded.isin(_ANSWERS)[codes] & ~np.isin(test, test[measured])
    cleaned = column.astype(object).mask(sides != 0, np.asarray(bare)[codes])
    cleaned = cleaned.mask(answered, np.asarray(folded.map(_ANSWERS))[codes])
    frame = table.frame.copy(deep=False)
    frame.isetitem(table.position(name), pd.Series(cleaned, frame.index))
    values = read_numbers(replace(table, frame=frame), name, _ADVICE)
    if sides.any():
        table.notes.append(table.describe(name, sides != 0, "beyond a limit", "They count as censored at that limit."))
    return values, sides

"""Read a column of results: numbers, words such as absent and present, and values beyond a limit, such as "<0.5"."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
from pandas.api import types

from jointpp.data import cells
from jointpp.errors import InputError, some
from jointpp.reading.columns.numbers import SAMPLE, read_numbers
from jointpp.reading.table import Table

_ADVICE = (
    "Correct them, write two-valued results as yes and no, leave a missing response empty, or choose the rows with "
    "where=."
)
_WORD = r"\D{1,40}"
_SIDES = {"<": -1, "≤": -1, "＜": -1, ">": 1, "≥": 1, "＞": 1}
_BEYOND = rf"^[{''.join(_SIDES)}]=?\s*(?=[-+−.,]?\d)"
# The words for 0 and for 1 in each way of giving a two-valued result. One response must keep to one way.
_OPPOSITES = [
    ("absent|absence", "present|presence"),
    ("negative|neg|-ve", "positive|pos|+ve"),
    ("seronegative", "seropositive"),
    ("not detected|undetected|nondetected|non detected", "detected"),
    ("undetectable", "detectable"),
    ("nonreactive|non reactive", "reactive"),
    ("normal", "abnormal"),
    ("failure|fail|failed", "success|pass|passed"),
    ("nonresponder|non responder", "responder"),
    ("poor|bad", "good"),
    ("low", "high"),
    ("incorrect", "correct"),
    ("unchecked", "checked"),
    ("inactive", "active"),
    ("unoccupied", "occupied"),
    ("uninfected", "infected"),
    ("asymptomatic", "symptomatic"),
    ("alive", "dead"),
    ("off", "on"),
    ("nein|nee|nej|nei", "ja"),
    ("non", "oui"),
    ("no|não|nao", "si|sí|sì|sim"),
]
_CODINGS = [
    cells.FLAGS,
    *(dict.fromkeys(no.split("|"), False) | dict.fromkeys(yes.split("|"), True) for no, yes in _OPPOSITES),
]


def read_results(table: Table, name: str, which: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return a column's values, and their sides: -1 or 1 for a limit, and 0 for a value.

    In a long table, `which` says which response each row holds.
    """
    column = table.column(name)
    if types.is_numeric_dtype(column) or not cells.strip(column.head(SAMPLE)).str.match(r"[^-+.,\d]{2}|[<>]").any():
        with suppress(InputError):  # plain numbers are by far the commonest, and the quickest to read
            return read_numbers(table, name, _ADVICE), np.zeros(len(table), dtype=np.int8)
    if words := grade_words(column):
        grades = some((f"{word!r} as {code}" for code, word in enumerate(words)), 10)
        table.notes.append(f"Column {name!r} holds ordered categories, which are read as grades: {grades}.")
        return column.cat.codes.replace(-1, np.nan).to_numpy(dtype=float), np.zeros(len(table), dtype=np.int8)
    codes, text = table.distinct(name)
    bare = text.astype(object).str.replace(_BEYOND, "", regex=True).astype("str")
    sides = np.where(bare != text, text.str[:1].map(_SIDES).fillna(0), 0).astype(np.int8)[codes]
    answers = _answers(table, name, codes, text, np.zeros(len(table), dtype=int) if which is None else which)
    cleaned = column.astype(object).mask(sides != 0, np.asarray(bare, dtype=object)[codes])
    cleaned = cleaned.mask(~np.isnan(answers), answers)
    frame = table.frame.copy(deep=False)
    frame.isetitem(table.position(name), pd.Series(cleaned, frame.index))
    values = read_numbers(replace(table, frame=frame), name, _ADVICE)
    if sides.any():
        table.notes.append(table.describe(name, sides != 0, "beyond a limit", "They count as censored at that limit."))
    return values, sides


def grade_words(column: pd.Series) -> tuple[str, ...]:
    """Return a column's categories, if they are three or more words in order, such as mild, moderate and severe."""
    if not isinstance(column.dtype, pd.CategoricalDtype) or not column.cat.ordered:
        return ()
    labels = column.cat.categories.astype("str")
    return tuple(labels) if len(labels) > 2 and not labels.str.match(r"\W*\d").all() else ()


def _answers(table: Table, name: str, codes: np.ndarray, text: pd.Index, which: np.ndarray) -> np.ndarray:
    """Return 1 or 0 for the rows of each response whose words are a pair of opposites, and NaN for all others.

    So a word among measurements stays a mistake, and does not become a 1.
    """
    words = text.str.casefold().str.replace(r"\b[-_\s]+\b", " ", regex=True)
    answers = np.full(len(codes), np.nan)
    for rows in pd.Series(which).groupby(which).indices.values():
        if cells.is_flag(text[np.unique(codes[rows])]):
            answers[rows] = text[codes[rows]] != ""
            table.notes.append(f"Column {name!r} of {table.name} has only Y and blanks, which are read as 1 and 0.")
    filled = np.flatnonzero(~cells.missing(text)[codes] & np.isnan(answers))
    for rows in pd.Series(filled).groupby(which[filled]).indices.values():
        rows = filled[rows]
        seen = np.unique(codes[rows])
        coding = next((coding for coding in _CODINGS if words[seen].isin(coding).all()), None)
        if coding is None and len(pair := words[seen].unique()) == 2 and pair.str.fullmatch(_WORD).all():
            coding = _any_two_words(pair)
        if coding is None:
            _refuse_stray_words(table, name, words[codes[rows]], rows)
            continue
        answers[rows] = words.map(coding).to_numpy(dtype=float)[codes[rows]]
        if coding is not cells.FLAGS:
            meanings = sorted(((int(coding[words[at]]), text[at]) for at in seen), reverse=True)
            stated = some((f"{word!r} as {number}" for number, word in meanings), 8)
            table.notes.append(f"Column {name!r} of {table.name} is read as yes or no, with {stated}.")
    return answers


def _any_two_words(pair: pd.Index) -> dict[str, bool] | None:
    """Make the later of two words in the alphabet the 1, unless one of them belongs with a known opposite."""
    is_known = any(word in coding for word in pair for coding in _CODINGS)
    return None if is_known else {min(pair): False, max(pair): True}


def _refuse_stray_words(table: Table, name: str, words: pd.Index, rows: np.ndarray) -> None:
    """Refuse the odd ones out among the words in these rows, if most of them are a pair of opposites."""
    for coding in _CODINGS[1:]:
        if words[:SAMPLE].isin(coding).mean() > 0.5:
            is_stray = np.isin(np.arange(len(table)), rows[~words.isin(coding)])
            what = f"that cannot be read as a number, nor as one of {some(map(repr, coding), 8)}"
            table.refuse(name, is_stray, what, _ADVICE)

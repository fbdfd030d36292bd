"""Which rows `where` keeps."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jointpp.data import cells
from jointpp.errors import InputError, counted, some, suggestion
from jointpp.reading.categories import labelled
from jointpp.reading.lookalikes import as_seen, likeness
from jointpp.reading.numbers import decimal_mark, parse_numbers
from jointpp.reading.options import Options
from jointpp.reading.table import Table


class Selection(NamedTuple):
    kept: np.ndarray  # for each row of the events
    roster: Table | None  # what is left of the subjects table


def select(table: Table, roster: Table | None, options: Options) -> Selection:
    """A condition on a column that describes subjects chooses subjects, with all their rows."""
    kept, listed = np.ones(len(table), dtype=bool), np.ones(len(roster or ()), dtype=bool)
    if not options.conditions:
        return Selection(kept, roster)
    (owner, ids), key = table.distinct(options.subject), options.roster_id
    for name, wanted in options.conditions.items():
        by_row, theirs = None, key if cells.fold(name) == cells.fold(options.subject) else name
        if name in table or roster is None or theirs not in roster:
            by_row = _rows(table, name, wanted, report=len(table) > 0)
            kept &= np.isin(owner, owner[by_row]) if _only_on_undated_rows(table, name, options) else by_row
        if roster is not None and theirs in roster:
            chosen = _rows(roster, theirs, wanted, report=by_row is None and len(roster) > 0)
            rows, known = roster.distinct(key)
            by_subject = (_positions(known[rows[~chosen]], ids) < 0)[owner]  # unknown subjects stay, to be refused
            if by_row is None or np.array_equal(by_row, by_subject):  # else the tables mean different things by it
                kept, listed = kept & by_subject, listed & chosen
    stated = ", ".join(f"{name}={some(map(repr, wanted))}" for name, wanted in options.conditions.items())
    for each, left in ((roster, listed), (table, kept)):
        if each and not left.any():
            raise InputError(f"No row of {each.name} meets all of where: {stated}.")
    if not kept.all():
        note = f"where left out {int((~kept).sum()):,} of the {len(kept):,} rows of {table.name}, keeping {stated}."
        if roster is None and (lost := int((ids != "").sum()) - len(np.unique(owner[kept]))) > 0:
            note += f" It left out every row of {counted(lost, 'subject')}; to count those, list them in subjects=."
        table.notes.append(note)
    if roster is not None and not listed.all():
        table.notes.append(f"where left out {int((~listed).sum()):,} of the {len(listed):,} rows of {roster.name}.")
    return Selection(kept, None if roster is None else roster.only(listed))


def matches(table: Table, name: str, text: pd.Index, wanted: list[Any]) -> np.ndarray:
    """For each of a column's distinct cells, the position of the wanted value that it is, or -1.

    A cell goes by its text or its label. It goes by its number too, unless the value is text that some cell has.
    """
    names, words = labelled(table, name, text), as_seen(cells.as_texts(pd.Index(wanted, object)))
    spellings = [as_seen(text), as_seen(names), text.str.removesuffix(" 00:00:00")]
    exact = np.logical_or.reduce([_positions(spelling, words) >= 0 for spelling in spellings])
    numbers, _ = parse_numbers(pd.Series(text), table.spelling.decimal or decimal_mark(pd.Series(text)) or ".")
    by_number = ~exact | [isinstance(value, Real) for value in wanted]
    found = _positions(pd.to_numeric(words.where(by_number), errors="coerce").astype(float), pd.Index(numbers))
    for spelling in spellings:
        found = np.where((own := _positions(words, spelling)) >= 0, own, found)
    for at, value in enumerate(wanted):
        if pd.isna(value):
            found[cells.missing(text)] = at
        elif isinstance(value, bool | np.bool_):
            found[names.str.casefold().map(cells.FLAGS) == value] = at
    return found


def _positions(keys: pd.Index, values: pd.Index) -> np.ndarray:
    """Where each value first stands among the keys, or -1. A missing value stands nowhere.

    `Index.isin` is slow for many texts.
    """
    usable = np.flatnonzero(keys.notna() & ~keys.duplicated())
    return np.append(usable, -1)[keys[usable].get_indexer(values)]


def _rows(table: Table, name: str, wanted: list[Any], report: bool) -> np.ndarray:
    """With `report`, say which wanted values no row has, and which rows only just miss one."""
    codes, text = table.distinct(name)
    found, names = matches(table, name, text, wanted), labelled(table, name, text)
    chosen = found >= 0
    if not report:
        return chosen[codes]
    table.check_calculated(name, codes, text)
    if absent := [wanted[at] for at in np.setdiff1d(range(len(wanted)), found)]:
        message = (
            f"No row of {table.name} has {name}={some(map(repr, absent))}, which where asks for. Its values are "
            f"{some(map(repr, names.sort_values()), 12)}.{suggestion(str(absent[0]), names[:1000].tolist())}"
        )
        if not chosen.any():
            raise InputError(message)
        table.notes.append(message)
    keys = likeness(names)
    if (near := (_positions(keys[chosen], keys) >= 0) & ~chosen).any():
        what = "that where left out, though they differ from a wanted one only in case or spacing"
        table.notes.append(table.describe(name, near[codes], what, "If they are the same, spell them alike."))
    return chosen[codes]


def _only_on_undated_rows(table: Table, name: str, options: Options) -> bool:
    """As the subjects' own columns are in a REDCap export."""
    filled = ~table.blank(name)
    return bool(filled.any() and table.only(filled).blank(options.coordinates[0]).all())

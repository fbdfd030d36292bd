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
    owner, ids = table.distinct(options.subject)
    for name, wanted in options.conditions.items():
        by_row = None
        if name in table or roster is None or name not in roster:
            by_row = _rows(table, name, wanted, report=True)
            kept &= np.isin(owner, owner[by_row]) if _only_on_undated_rows(table, name, options) else by_row
        if roster is not None and name in roster:
            chosen = _rows(roster, name, wanted, report=by_row is None)
            rows, known = roster.distinct(options.subjects_id or options.subject)
            by_subject = ~ids.isin(known[rows[~chosen]])[owner]  # rows of unknown subjects stay, to be refused
            if by_row is None or np.array_equal(by_row, by_subject):  # else the tables mean different things by it
                kept, listed = kept & by_subject, listed & chosen
    stated = ", ".join(f"{name}={some(map(repr, wanted))}" for name, wanted in options.conditions.items())
    if not kept.any() or (roster is not None and not listed.any()):
        raise InputError(f"No row of {table.name} meets all of where: {stated}.")
    if not kept.all():
        note = f"where left out {int((~kept).sum()):,} of the {len(kept):,} rows of {table.name}, keeping {stated}."
        if roster is None and (lost := int((ids != "").sum()) - len(np.unique(owner[kept]))) > 0:
            note += f" It left out every row of {counted(lost, 'subject')}; to count those, list them in subjects=."
        table.notes.append(note)
    if roster is not None and not listed.all():
        table.notes.append(f"where left out {int((~listed).sum()):,} of the {len(listed):,} rows of {roster.name}.")
    return Selection(kept, None if roster is None else roster.only(listed))


def matches(table: Table, name: str, text: pd.Index, wanted: list[Any]) -> np.ndarray:
    """Which of a column's distinct cells are each wanted value, by their text, label or number: (wanted, cells)."""
    names = labelled(table, name, text)
    spellings = [as_seen(text), as_seen(names)]
    numbers, _ = parse_numbers(pd.Series(text), table.spelling.decimal or decimal_mark(pd.Series(text)) or ".")
    found = np.zeros((len(wanted), len(text)), dtype=bool)
    for at, (value, word) in enumerate(zip(wanted, as_seen(cells.as_texts(pd.Index(wanted, object))), strict=True)):
        if pd.isna(value):
            found[at] = cells.missing(text)
        elif isinstance(value, bool | np.bool_):
            found[at] = names.str.casefold().map(cells.FLAGS) == value
        else:
            found[at] = (spellings[0] == word) | (spellings[1] == word)
            if isinstance(value, Real) or not found[at].any():
                found[at] |= numbers == pd.to_numeric(word, errors="coerce")
    return found


def _rows(table: Table, name: str, wanted: list[Any], report: bool) -> np.ndarray:
    """With `report`, say which wanted values no row has, and which rows only just miss one."""
    codes, text = table.distinct(name)
    found, names = matches(table, name, text, wanted), labelled(table, name, text)
    chosen = np.logical_or.reduce(found)
    if not report:
        return chosen[codes]
    table.check_calculated(name, codes, text)
    if absent := [value for value, cell in zip(wanted, found, strict=True) if not cell.any()]:
        message = (
            f"No row of {table.name} has {name}={some(map(repr, absent))}, which where asks for. Its values are "
            f"{some(map(repr, names.sort_values()), 12)}.{suggestion(str(absent[0]), names[:1000].tolist())}"
        )
        if not found.any():
            raise InputError(message)
        table.notes.append(message)
    keys = likeness(names)
    if (near := keys.isin(keys[chosen]) & ~chosen).any():
        what = "that where left out, though they differ from a wanted one only in case or spacing"
        table.notes.append(table.describe(name, near[codes], what, "If they are the same, spell them alike."))
    return chosen[codes]


def _only_on_undated_rows(table: Table, name: str, options: Options) -> bool:
    """As the subjects' own columns are in a REDCap export."""
    filled = ~table.blank(name)
    return bool(filled.any() and table.only(filled).blank(options.coordinates[0]).all())

"""Find the header among a file's first rows, and the sheet that has the columns."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jointpp.data.cells import fold
from jointpp.errors import InputError, some

HEADER_ROWS = 100  # the header is looked for among this many rows


class Header(NamedTuple):
    """A row that may be the header, and how well it fits."""

    found: int  # of the wanted names
    width: int  # cells that are filled
    row: int


def find_header(rows: Sequence[Sequence[Any]], wanted: Sequence[str]) -> Header:
    """Return the row with the most wanted names. Among equals it is the one with the most cells, and then the first."""
    names = set(map(fold, wanted))
    best = Header(0, 0, 0)
    for at, row in enumerate(rows[:HEADER_ROWS]):
        filled = [cell for cell in row if cell != ""]
        best = max(best, Header(len(names & set(map(fold, set(filled)))), len(filled), at), key=lambda h: h[:2])
    return best


def chosen_sheets(titles: list[str], sheet: str | None, name: str) -> list[str]:
    """Return the sheets to look in: the one that `sheet` names, or else all."""
    if not titles:
        raise InputError(f"{name} holds no table.")
    if sheet is not None and str(sheet) not in titles:
        raise InputError(f"{name} has no sheet {sheet!r}. It has {some(map(repr, titles), 40)}.")
    return titles if sheet is None else [str(sheet)]


def only_match(found: dict[str, int], name: str) -> str:
    """Return the sheet that has the most of the wanted columns, and refuse a tie."""
    most = max(found.values())
    titles = [title for title, count in found.items() if count == most]
    if most and len(titles) > 1:
        raise InputError(
            f"The sheets {', '.join(map(repr, titles))} of {name} all have these columns. Choose the events' with "
            "sheet=; a subjects table must be the only one with its columns."
        )
    return titles[0]

"""What the reader of each format is told about the table that is wanted."""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from jointpp.data.cells import fold
from jointpp.reading.options import Spelling

LONG_TEXT = 256  # bytes in a cell, past which a column that no option names is free text, and is left unread


class Request(NamedTuple):
    """The columns that are asked of a file, and the answers to what the file may leave ambiguous."""

    wanted: Sequence[str]  # names that tell the header from a title, and the right sheet from the others
    spelling: Spelling
    used: Collection[str] | None = None  # every column that an option names; None stands for all

    def uses(self, title: str) -> bool:
        """Tell whether a column must be read, however large it is."""
        return self.used is None or fold(title) in map(fold, (*self.wanted, *self.used))

    def found_among(self, titles: Iterable[str]) -> int:
        """Count the wanted names among these titles of columns."""
        folded = set(map(fold, titles))
        return sum(fold(name) in folded for name in self.wanted)

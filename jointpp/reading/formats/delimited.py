"""Read text with a separator between its cells. The cells stay text here."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jointpp.errors import InputError
from jointpp.reading.formats.encoding import as_utf8
from jointpp.reading.formats.header import HEADER_ROWS, find_header
from jointpp.reading.options import Spelling
from jointpp.reading.table import Table

_TOP = 1_000_000  # bytes in which the separator and the header are looked for


def read_delimited(content: bytes, name: str, wanted: Sequence[str], spelling: Spelling) -> Table:
    """Read the rows below the header. The separator is the one under which a row has the most wanted names."""
    data, notes = as_utf8(content, name, spelling.encoding)
    top = data[:_TOP].decode(errors="ignore")
    with _cells_of_any_length():
        samples = {delimiter: list(islice(_rows(top, delimiter), 2 * HEADER_ROWS)) for delimiter in ",;\t| "}
        headers = {delimiter: find_header(rows, wanted) for delimiter, rows in samples.items()}
        delimiter = max(headers, key=lambda d: (headers[d].found, d != " " and headers[d].width > 1, headers[d].width))
        if not headers[delimiter].width:
            raise InputError(f"{name} is empty.")
        at = headers[delimiter].row
        header = samples[delimiter][at]
        body = [row for row in samples[delimiter][at + 1 :] if any(row)]
        # With commas, an extra cell is more likely an unquoted decimal comma, and is refused below.
        longer = {row[0] for row in body if len(row) == len(header) + 1}
        if delimiter != "," and len(longer) == len(body) > 1 and any(row[-1] for row in body):
            header = ["", *header]
            notes.append(f"Rows of {name} have one cell more than its header: the first was read as R's row name.")
        padded_quotes = re.search(f'{re.escape(delimiter)} +"', top)
        frame = None if delimiter == " " or padded_quotes else _quick_frame(data, delimiter, header, at)
        if frame is None:
            frame = _careful_frame(islice(_rows(data.decode(), delimiter), at + 1, None), header, at + 2, name)
    if b'"' in data and len(frame):
        _check_quotes(frame, data, delimiter, name)
    return Table(frame, name, spelling, from_file=True, dot_is_usual=delimiter == ",", notes=notes)


@contextmanager
def _cells_of_any_length() -> Iterator[None]:
    """Lift the csv module's limit on a cell, which one opened by a quotation mark passes under a wrong separator."""
    before = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(before)


def _rows(text: str, delimiter: str) -> Iterator[list[str]]:
    lines: Iterable[str] = io.StringIO(text, newline=None)
    if delimiter == " ":
        lines = (line.strip().expandtabs() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _quick_frame(data: bytes, delimiter: str, header: list[str], at: int) -> pd.DataFrame | None:
    """Read the rows below the header with Arrow, or return None if they are too irregular for it."""
    names = [str(column) for column in range(len(header))]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(column_names=names, skip_rows_after_names=at + 1),
            pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=b'"' in data, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    empty = np.ones(len(table), dtype=bool)
    for text in table.columns:
        empty &= np.asarray(pc.or_(pc.equal(pc.binary_length(text), 0), pc.ascii_is_space(text)), dtype=bool)
        if not empty.any():
            break
    frame = table.to_pandas().set_axis(header, axis=1).set_axis(range(at + 2, at + 2 + len(table)))
    return frame[~empty] if empty.any() else frame


def _careful_frame(rows: Iterable[list[str]], header: list[str], first: int, name: str) -> pd.DataFrame:
    """Index the rows by their numbers, after checking that each has a cell for every named column."""
    width = max((column + 1 for column, title in enumerate(header) if title.strip()), default=0)
    kept = {}
    for number, row in enumerate(rows, first):
        if not "".join(row).strip():
            continue
        if len(row) < width or "".join(row[len(header) :]).strip():
            advice = "Remove notes and totals, and quote cells that hold the separator."
            if any("\n" in cell for cell in row):
                advice = "A quotation mark in it runs on into the next lines: close or remove it."
            shown = [cell[:40] for cell in row[:8]]
            raise InputError(
                f"Row {number} of {name} has {len(row)} cells where the header has {len(header)}: {shown}. {advice}"
            )
        kept[number] = row[: len(header)] + [""] * (len(header) - len(row))
    return pd.DataFrame(list(kept.values()), index=list(kept), columns=header, dtype="str")


def _check_quotes(frame: pd.DataFrame, data: bytes, delimiter: str, name: str) -> None:
    """Refuse a stray quotation mark, such as a ditto, that swallows rows. A quoted cell may still hold line breaks."""
    last = frame.iat[-1, -1].strip()
    if re.search("[\r\n]", last) and not data.rstrip(b" \t\r\n" + delimiter.encode()).endswith(b'"'):
        raise InputError(f"Row {frame.index[-1]} of {name} runs to the end of the file. Close its quotation mark.")
    width = frame.shape[1]
    for at, (_, column) in enumerate(frame.items()):
        broken = column[column.str.contains("\n", regex=False) | column.str.contains("\r", regex=False)]
        for number, cell in broken.items():
            if _holds_rows(cell, delimiter, at, width):
                raise InputError(
                    f"In row {number} of {name}, a quotation mark in column {frame.columns[at]!r} swallows what look "
                    f"like further rows: {cell[:60]!r}. Remove the mark; or, if that is one cell, its line breaks."
                )


def _holds_rows(cell: str, delimiter: str, at: int, width: int) -> bool:
    """Tell whether a cell holds a whole row, or the end of one and the start of the next, with numbers in it."""
    first, *middle, last = (line.split(delimiter.strip(" ") or None) for line in re.split("\r\n|\r|\n", cell))

    def has_numbers(line: list[str]) -> bool:
        return any(re.fullmatch(r"[-+\d.,:/ TZ]*\d[-+\d.,:/ TZ]*", part) for part in line)

    if any(len(line) >= width and has_numbers(line) for line in middle):
        return True
    slack = delimiter == " "  # splitting at spaces leaves no empty piece for the mark itself
    return len(first) + slack >= width - at and len(last) + slack > at and has_numbers(first[1:] + last)

"""Turn a CSV, TSV, xlsx or Parquet file into a `Table`. Cells of text files stay text here."""

import codecs
import csv
import gzip
import io
import os
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jointpp.errors import InputError
from jointpp.reading.table import Spelling, Table, fold

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Table
_HEADER_ROWS = 100  # the header is looked for among this many rows
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def open_table(source: Source, wanted: Sequence[str], spelling: Spelling, role: str) -> Table:
    """Read a file by its content, whatever its name. The `wanted` column names tell the header from a title."""
    if isinstance(source, Table):
        return source
    if isinstance(source, pd.DataFrame):
        return Table(source, role, spelling)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Expected a DataFrame or a file path for {role}; got {type(source).__name__}.")
    path = Path(source).expanduser()
    try:
        content = path.read_bytes()
        if content.startswith(b"\x1f\x8b"):
            content = gzip.decompress(content)
        if spelling.sheet is not None and not content.startswith(b"PK"):
            raise InputError(f"sheet={spelling.sheet!r} was given, but {path.name} is not a workbook.")
        if content.startswith(b"PAR1"):
            frame = pd.read_parquet(io.BytesIO(content), dtype_backend="numpy_nullable")
            frame = frame.reset_index(drop=not any(frame.index.names))
            return Table(frame.set_axis(range(1, len(frame) + 1)), path.name, spelling, from_file=True)
        if content.startswith(b"PK\x03\x04"):
            return _workbook(content, path.name, wanted, spelling)
        if content.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(f"{path.name} is an old .xls or a protected workbook. Save it as .xlsx or CSV.")
        return _delimited(content, path.name, wanted, spelling)
    except (OSError, EOFError, KeyError, csv.Error, zlib.error, zipfile.BadZipFile, pa.ArrowException) as error:
        raise InputError(f"Cannot read {str(path)!r}: {getattr(error, 'strerror', None) or error}.") from None


def _workbook(content: bytes, name: str, wanted: Sequence[str], spelling: Spelling) -> Table:
    book, formulas = (openpyxl.load_workbook(io.BytesIO(content), data_only=values) for values in (True, False))
    if spelling.sheet not in (None, *book.sheetnames):
        raise InputError(f"{name} has no sheet {spelling.sheet!r}. It has {', '.join(map(repr, book.sheetnames))}.")
    sheets = {
        sheet.title: [[_content(cell, formulas[sheet.title]) for cell in row] for row in sheet.iter_rows()]
        for sheet in book.worksheets
        if spelling.sheet in (None, sheet.title)
    }
    headers = {title: _find_header(rows[:_HEADER_ROWS], wanted) for title, rows in sheets.items()}
    most = max(found for found, _, _ in headers.values())
    titles = [title for title, (found, _, _) in headers.items() if found == most]
    if most and len(titles) > 1:
        raise InputError(
            f"The sheets {', '.join(map(repr, titles))} of {name} all have these columns. Choose the events' with "
            "sheet=; a subjects table must be the only one with its columns."
        )
    at = -headers[titles[0]][2]
    rows = sheets[titles[0]] or [[]]
    frame = _frame(rows[at + 1 :], [str(cell) for cell in rows[at]], at + 2, name, object)
    return Table(frame, name, spelling, from_file=True)


def _content(cell: Any, formulas: Any) -> Any:
    """A formula that was never calculated stays as its text, so that it is refused and not taken as missing."""
    value = formulas[cell.coordinate].value if cell.value is None and cell.data_type == "n" else cell.value
    return "" if value is None else value


def _delimited(content: bytes, name: str, wanted: Sequence[str], spelling: Spelling) -> Table:
    data, notes = _as_utf8(content, name, spelling.encoding)
    top = data[:1_000_000].decode(errors="ignore")
    samples = {delimiter: list(islice(_rows(top, delimiter), 2 * _HEADER_ROWS)) for delimiter in ",;\t| "}
    headers = {delimiter: _find_header(rows[:_HEADER_ROWS], wanted) for delimiter, rows in samples.items()}
    delimiter = max(headers, key=lambda d: (headers[d][0], d != " " and headers[d][1] > 1, headers[d][1]))
    if not headers[delimiter][1]:
        raise InputError(f"{name} is empty.")
    at = -headers[delimiter][2]
    header, body = samples[delimiter][at], [row for row in samples[delimiter][at + 1 :] if any(row)]
    # With commas, an extra cell is more likely an unquoted decimal comma, and is refused below.
    longer = {row[0] for row in body if len(row) == len(header) + 1}
    if delimiter != "," and len(longer) == len(body) > 1 and any(row[-1] for row in body):
        header = ["", *header]
        notes.append(f"Rows of {name} have one cell more than its header: the first was read as R's row name.")
    padded_quotes = re.search(f'{re.escape(delimiter)} +"', top)
    frame = None if delimiter == " " or padded_quotes else _quick_frame(data, delimiter, header, at)
    if frame is None:
        frame = _frame(islice(_rows(data.decode(), delimiter), at + 1, None), header, at + 2, name, "str")
    return Table(frame, name, spelling, from_file=True, dot_is_usual=delimiter == ",", notes=notes)


def _as_utf8(content: bytes, name: str, encoding: str | None) -> tuple[bytes, list[str]]:
    marked = next((codec for mark, codec in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    if not (marked or encoding) and content[:200].count(0) > len(content[:200]) / 5:
        marked = "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
    if not (marked or encoding) and content.isascii():
        return content.rstrip(b"\x1a"), []
    for codec in [marked or encoding] if marked or encoding else ["utf-8", "cp1252"]:
        try:
            text = content.decode(str(codec))
        except (UnicodeError, LookupError):
            continue
        # Western text has its accents one or two at a time. Longer runs are another script in its own code page.
        if codec == "cp1252" and not encoding and re.search(rb"[\x80-\xff]{4}|([\x81-\x9f][\x40-\xfc]){3}", content):
            break
        guess = f"{name} is not UTF-8 and was read as Windows-1252. If its text looks wrong, give encoding=."
        return text.rstrip("\x1a").encode(), [guess] if codec == "cp1252" and not encoding else []
    raise InputError(
        f"{name} is not text in {marked or encoding or 'UTF-8 or Windows-1252'}. Give its encoding=, such as cp1251."
    )


def _rows(text: str, delimiter: str) -> Iterator[list[str]]:
    lines: Iterable[str] = io.StringIO(text, newline=None)
    if delimiter == " ":
        lines = (line.strip().expandtabs() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _find_header(rows: Sequence[Sequence[Any]], wanted: Sequence[str]) -> tuple[int, int, int]:
    """Of the row with the most wanted names, then the most cells, then the first: those two counts and -position."""
    names = set(map(fold, wanted))
    filled = [[fold(cell) for cell in row if cell != ""] for row in rows]
    return max(((len(names & set(row)), len(row), -at) for at, row in enumerate(filled)), default=(0, 0, 0))


def _quick_frame(data: bytes, delimiter: str, header: list[str], at: int) -> pd.DataFrame | None:
    """The body by Arrow's reader, or None if its rows are too irregular for that."""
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
    frame = table.to_pandas().set_axis(header, axis=1).set_axis(range(at + 2, at + 2 + len(table)))
    # An unclosed quote swallows the rows after it, which the careful reader reports.
    return None if len(frame) and "\n" in frame.iat[-1, -1].strip() else _without_empty_rows(frame)


def _frame(rows: Iterable[Sequence[Any]], header: list[str], first: int, name: str, dtype: Any) -> pd.DataFrame:
    """The body, indexed by row number, after checking that each row has a cell for every named column."""
    width = max((column + 1 for column, title in enumerate(header) if title.strip()), default=0)
    kept = {}
    for number, row in enumerate(rows, first):
        filled = [column for column, cell in enumerate(row) if str(cell).strip()]
        if filled and (len(row) < width or filled[-1] >= len(header)):
            raise InputError(
                f"Row {number} of {name} has {len(row)} cells where the header has {len(header)}: {list(row)[:8]}. "
                "Remove notes and totals, and quote cells that hold the separator."
            )
        if filled:
            kept[number] = row[:width]
    if kept and dtype == "str" and "\n" in "".join(kept[max(kept)][-1:]).strip():
        raise InputError(f"Row {max(kept)} of {name} runs to the end of the file. Close its quotation mark.")
    return pd.DataFrame(list(kept.values()), index=list(kept), columns=header[:width], dtype=dtype)


def _without_empty_rows(frame: pd.DataFrame) -> pd.DataFrame:
    blank = frame
    for column in range(frame.shape[1]):
        text = pa.array(blank.iloc[:, column])
        blank = blank[np.asarray(pc.or_(pc.equal(pc.binary_length(text), 0), pc.ascii_is_space(text)))]
    return frame.drop(blank.index) if len(blank) else frame

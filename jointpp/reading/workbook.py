"""The sheets of xlsx, xls and ods workbooks. Only the rows that hold something are kept."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any

import pandas as pd

from jointpp.errors import InputError
from jointpp.limits import check_memory
from jointpp.reading.header import HEADER_ROWS, chosen_sheets, find_header, only_match
from jointpp.reading.options import Spelling
from jointpp.reading.table import Table
from jointpp.reading.xlsx import Rows, Sheets, xlsx_sheets

_EXACT = 1e15  # a longer number has lost digits, and stays a float to show it


def read_workbook(kind: str, content: bytes, name: str, wanted: Sequence[str], spelling: Spelling) -> Table:
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of styles and extensions that go unread
        sheets = {"xlsx": xlsx_sheets, "xls": _xls, "ods": _ods}[kind](content, name)
        titles = chosen_sheets(list(sheets), spelling.sheet, name)
        tops = {title: list(islice(sheets[title](), HEADER_ROWS)) for title in titles}
        headers = {title: find_header([row for _, row in top], wanted) for title, top in tops.items()}
        title = only_match({title: header.found for title, header in headers.items()}, name)
        if not tops[title]:
            raise InputError(f"{name} is empty.")
        first, header = tops[title][headers[title].row]
        rows = {number: row for number, row in sheets[title]() if number > first}
    named = [at for at, cell in enumerate(header) if cell != ""]
    check_memory(f"Sheet {title!r} of {name}", 3.0 * len(rows) * len(named), "Save only the columns you need.")
    body = {number: [row[at] if at < len(row) else "" for at in named] for number, row in rows.items()}
    body = {number: row for number, row in body.items() if any(str(cell).strip() for cell in row)}
    frame = pd.DataFrame(list(body.values()), list(body), [str(header[at]) for at in named], dtype=object)
    return Table(frame, name, spelling, from_file=True, from_workbook=True)


def _xls(content: bytes, name: str) -> Sheets:
    """By xlrd, because calamine gives an error cell as an empty one."""
    if "EncryptedPackage".encode("utf-16-le") in content:
        raise InputError(f"{name} is a workbook with a password. Save it without one.")
    import xlrd

    book = xlrd.open_workbook(file_contents=content, ragged_rows=True, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else _whole(cell.value)

    def rows(sheet: Any) -> Rows:
        return _holding_something([value(cell) for cell in row] for row in sheet.get_rows())

    return {sheet.name: partial(rows, sheet) for sheet in book.sheets()}


def _ods(content: bytes, name: str) -> Sheets:
    from python_calamine import CalamineError, CalamineWorkbook

    archive, plain = zipfile.ZipFile(io.BytesIO(content)), io.BytesIO()
    with zipfile.ZipFile(plain, "w") as copy:
        for member in ("mimetype", "META-INF/manifest.xml"):
            copy.writestr(member, archive.read(member))
        # calamine gives an error cell as an empty one. Without these marks, it gives the error's text.
        errors = rb' office:string-value="" calcext:value-type="error"'
        copy.writestr("content.xml", re.sub(errors, b"", archive.read("content.xml")))
    plain.seek(0)
    try:
        book = CalamineWorkbook.from_filelike(plain)
    except CalamineError:  # it gives no reason
        raise InputError(
            f"{name} is an ods workbook that is damaged, has a password, or has cells very far from its table. "
            "Save the table as xlsx or CSV."
        ) from None

    def rows(title: str) -> Rows:
        sheet = book.get_sheet_by_name(title)
        height, width = (edge + 1 for edge in sheet.end or (0, 0))
        check_memory(f"Sheet {title!r} of {name}", 5.0 * height * width, "Delete the cells far from its table.")
        return _holding_something([_whole(cell) for cell in row] for row in sheet.to_python(skip_empty_area=False))

    return {title: partial(rows, title) for title in book.sheet_names}


def _whole(value: Any) -> Any:
    """These formats hold every number as a float, but 20240331.0 is no date."""
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) <= _EXACT else value


def _holding_something(rows: Iterator[list[Any]]) -> Rows:
    return ((number, row) for number, row in enumerate(rows, 1) if row.count("") < len(row))

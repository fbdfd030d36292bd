"""Read the sheets of xlsx, xls and ods workbooks. Only the rows that hold something are kept."""

import datetime as dt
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
from jointpp.reading.formats.header import HEADER_ROWS, chosen_sheets, find_header, only_match
from jointpp.reading.formats.xlsx import NumberedRows, Sheets, xlsx_sheets
from jointpp.reading.options import Spelling
from jointpp.reading.table import Table, UncalculatedFormula

_EXACT = 1e15  # a longer number has lost digits, and stays a float to show it
_MILLISECONDS = 86_400_000  # in a day, the unit of a spreadsheet's times
_XLWT_AUTHOR = b"\x5c\x00\x70\x00None "  # the record with which that library signs a workbook
_FORMULA_MARK = "\ue000"  # a character for private use, which no real cell begins with
_QUOTED = rb"""(?:"[^"]*"|'[^']*')"""
_FORMULA_CELL = re.compile(
    rb"<table:table-cell(?P<attributes>(?:\s+[\w:-]+=%b)*?\s+table:formula=(?P<formula>%b)(?:\s+[\w:-]+=%b)*)"
    rb"(?P<rest>\s*/?>(?P<paragraph>\s*<text:p(?P<shown>>[^<])?)?)" % (_QUOTED, _QUOTED, _QUOTED)
)
_ISO_DURATION = re.compile(
    r"-?P(?:(?P<days>\d+)D)?T(?P<hours>\d+)H(?:(?P<minutes>\d+)M)?(?:(?P<seconds>\d+(?:\.\d+)?)S)?"
)


def read_workbook(kind: str, content: bytes, name: str, wanted: Sequence[str], spelling: Spelling) -> Table:
    """Read the sheet that has the wanted columns, from its header down."""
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
    body = {number: [_elapsed(row[at]) if at < len(row) else "" for at in named] for number, row in rows.items()}
    body = {number: row for number, row in body.items() if any(str(cell).strip() for cell in row)}
    frame = pd.DataFrame(list(body.values()), list(body), [str(header[at]) for at in named], dtype=object)
    return Table(frame, name, spelling, from_file=True, from_workbook=True)


def _xls(content: bytes, name: str) -> Sheets:
    """Open an xls workbook with xlrd, because calamine gives an error cell as an empty one."""
    if "EncryptedPackage".encode("utf-16-le") in content:
        raise InputError(f"{name} is a workbook with a password. Save it without one.")
    import xlrd
    from openpyxl.styles.numbers import is_timedelta_format

    book = xlrd.open_workbook(file_contents=content, ragged_rows=True, formatting_info=True, logfile=io.StringIO())
    elapsed = {key for key, style in book.format_map.items() if is_timedelta_format(style.format_str)}
    uncalculated = _XLWT_AUTHOR in content  # xlwt stores empty text as the result of every formula

    def value(cell: Any) -> Any:
        if cell.ctype in (xlrd.XL_CELL_DATE, xlrd.XL_CELL_NUMBER) and book.xf_list[cell.xf_index].format_key in elapsed:
            return dt.timedelta(milliseconds=round(_MILLISECONDS * cell.value))
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_TEXT and uncalculated and not cell.value:
            return UncalculatedFormula("=...")
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else _whole(cell.value)

    def rows(sheet: Any) -> NumberedRows:
        return _holding_something([value(cell) for cell in row] for row in sheet.get_rows())

    return {sheet.name: partial(rows, sheet) for sheet in book.sheets()}


def _ods(content: bytes, name: str) -> Sheets:
    """Open an ods workbook with calamine."""
    from python_calamine import CalamineError, CalamineWorkbook

    archive = zipfile.ZipFile(io.BytesIO(content))
    plain = io.BytesIO()
    with zipfile.ZipFile(plain, "w") as copy:
        for member in ("mimetype", "META-INF/manifest.xml"):
            copy.writestr(member, archive.read(member))
        copy.writestr("content.xml", _with_faults_shown(archive.read("content.xml")))
    plain.seek(0)
    try:
        book = CalamineWorkbook.from_filelike(plain)
    except CalamineError:  # it gives no reason
        raise InputError(
            f"{name} is an ods workbook that is damaged, has a password, or has cells very far from its table. "
            "Save the table as xlsx or CSV."
        ) from None

    def rows(title: str) -> NumberedRows:
        sheet = book.get_sheet_by_name(title)
        height, width = (edge + 1 for edge in sheet.end or (0, 0))
        check_memory(f"Sheet {title!r} of {name}", 5.0 * height * width, "Delete the cells far from its table.")
        return _holding_something([_ods_value(cell) for cell in row] for row in sheet.to_python(skip_empty_area=False))

    return {title: partial(rows, title) for title in book.sheet_names}


def _with_faults_shown(xml: bytes) -> bytes:
    """Rewrite an ods file's errors and uncalculated formulas as text, since calamine gives both as empty cells."""
    by_libreoffice = b"calcext:value-type" in xml  # which stores no value for a formula whose result is empty text

    def shown(cell: re.Match[bytes]) -> bytes:
        attributes = cell["attributes"]
        has_result = re.search(rb"office:(\w+-)?value=", attributes) or (cell["shown"] and b'"string"' in attributes)
        if has_result or (by_libreoffice and cell["paragraph"]):
            return cell[0]
        text = _FORMULA_MARK.encode() + cell["formula"][1:-1].replace(b'"', b"&quot;")
        others = re.sub(rb'\soffice:value-type="\w*"', b"", attributes)
        as_text = b'<table:table-cell office:value-type="string" office:string-value="%b"' % text
        return as_text + others + cell["rest"]

    return _FORMULA_CELL.sub(shown, xml.replace(b' office:string-value="" calcext:value-type="error"', b""))


def _ods_value(cell: Any) -> Any:
    """Convert what calamine gives for a cell. A duration of 24 hours or more comes as ISO 8601 text."""
    if isinstance(cell, str) and cell.startswith(_FORMULA_MARK):
        return UncalculatedFormula(cell.removeprefix(_FORMULA_MARK).removeprefix("of:"))
    if isinstance(cell, str) and (parts := _ISO_DURATION.fullmatch(cell)):
        duration = dt.timedelta(**{unit: float(count or 0) for unit, count in parts.groupdict().items()})
        return -duration if cell.startswith("-") else duration
    return _whole(cell)


def _elapsed(cell: Any) -> Any:
    """Return a time of day as the time since midnight, since a spreadsheet stores short durations so."""
    return dt.datetime.combine(dt.date.min, cell) - dt.datetime.min if isinstance(cell, dt.time) else cell


def _whole(value: Any) -> Any:
    """Return a whole number as an integer. These formats hold every number as a float, but 20240331.0 is no date."""
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) <= _EXACT else value


def _holding_something(rows: Iterator[list[Any]]) -> NumberedRows:
    return ((number, row) for number, row in enumerate(rows, 1) if row.count("") < len(row))

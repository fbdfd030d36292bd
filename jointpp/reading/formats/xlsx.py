"""Read the cells of an xlsx workbook, with each formula as its stored result or else as an `UncalculatedFormula`."""

import datetime as dt
import io
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import islice
from typing import Any

from jointpp.reading.table import UncalculatedFormula

NumberedRows = Iterator[tuple[int, list[Any]]]  # each row that holds something, with '' for an empty cell
Sheets = dict[str, Callable[[], NumberedRows]]
_ZEROS = (0, dt.time(0))  # the second is 0 in a cell formatted as a date


def xlsx_sheets(content: bytes, name: str) -> Sheets:
    """Return, for each sheet by title, a function that yields its rows."""
    return {sheet.title: _Sheet(sheet, content).rows for sheet in _load(content, results=False).worksheets}


class _Sheet:
    """One sheet, which is read again for the results of its formulas only if it has any."""

    def __init__(self, sheet: Any, content: bytes) -> None:
        self.sheet = sheet
        self.content = content

    def rows(self) -> NumberedRows:
        for number, row in self._written():
            yield number, ["" if cell is None else self._value(cell, number, at) for at, cell in enumerate(row)]

    def _value(self, cell: Any, number: int, at: int) -> Any:
        if not _may_be_formula(cell):
            return cell
        return self._results.get((number, at), UncalculatedFormula(getattr(cell, "text", cell)))

    def _written(self) -> Iterator[tuple[int, Sequence[Any]]]:
        """Yield the rows that hold something, each up to its last such cell."""
        for number, row in _numbered(self.sheet, values_only=True):
            if filled := len(row) - row.count(None):
                *_, last = islice((at for at, cell in enumerate(row) if cell is not None), filled)
                yield number, row[: last + 1]

    @cached_property
    def _results(self) -> dict[tuple[int, int], Any]:
        """The results of the formulas that were calculated, by row and column."""
        formulas = {n: [at for at, cell in enumerate(row) if _may_be_formula(cell)] for n, row in self._written()}
        found = {
            (number, at): "" if row[at].value is None else row[at].value
            for number, row in _numbered(_load(self.content, results=True)[self.sheet.title], values_only=False)
            for at in formulas.get(number, ())
            if row[at].value is not None or row[at].data_type != "n"
        }
        # XlsxWriter stores 0 for every formula, and asks the spreadsheet to recalculate.
        if _asks_to_recalculate(self.content) and all(v in _ZEROS or _may_be_formula(v) for v in found.values()):
            return {place: value for place, value in found.items() if value not in _ZEROS}
        return found


def _load(content: bytes, results: bool) -> Any:
    import openpyxl  # slow to import, and most files are not workbooks

    return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=results)


def _numbered(sheet: Any, values_only: bool) -> Iterator[tuple[int, Sequence[Any]]]:
    sheet.reset_dimensions()  # the stated range covers cells that are only formatted, and some writers get it wrong
    return enumerate(sheet.iter_rows(values_only=values_only), 1)


def _may_be_formula(cell: Any) -> bool:
    """Tell whether a cell is text that begins with =, or an array or table formula, which has a range."""
    return cell.startswith("=") if isinstance(cell, str) else hasattr(cell, "ref")


def _asks_to_recalculate(content: bytes) -> bool:
    """Tell whether a workbook asks to be recalculated. openpyxl says that it does wherever the file is silent."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    settings = b"".join(archive.read(member) for member in archive.namelist() if member.endswith("workbook.xml"))
    return bool(re.search(rb'fullCalcOnLoad="(1|true)"', settings))

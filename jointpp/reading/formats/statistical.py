"""Read Stata, SAS and SPSS files, with their value labels, missing codes and dates."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jointpp.data.cells import as_text
from jointpp.errors import InputError
from jointpp.reading.formats.encoding import guessed_encoding
from jointpp.reading.formats.request import LONG_TEXT, Request
from jointpp.reading.layouts import tells_layout
from jointpp.reading.table import Table

_READERS = {"Stata": "dta", "SAS": "sas7bdat", "SAS transport": "xport", "SPSS": "sav", "SPSS portable": "por"}
_CARD = 80  # a transport file is a whole number of records of this many bytes
_DAY = 86400
_SAS_EPOCH = "1960-01-01"
_SPSS_EPOCH = "1582-10-14"
_SAS_INSTANTS = r"DATETIME|DATEAMPM|MDYAMPM|NLDATM\w*?|DT[A-Z]+|(IS|[BE])8601(D[TNZX]|LX)|EURDFDT"
_SAS_DAYS = (
    r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(IS|[BE])8601DA|MONYY|YYMON|(WEEK|WORD)DAT[EX]|NLDATE\w*?"
    r"|JULIAN|WEEK[UVW]|EURDF(D[DE]|MY|WDX|WKX)|MINGUO|NENGO"
)
# Display formats that mark dates, with the seconds in a unit and the epoch; None for a duration. pyreadstat's own
# conversion knows only some spellings of each, such as %td but not %tdDD/NN/CCYY, and wraps durations at 24 hours.
_CLOCKS: dict[str, list[tuple[str, float, str | None]]] = {
    "Stata": [(r"%-?t?d.*", _DAY, _SAS_EPOCH), (r"%-?tc.*", 1e-3, _SAS_EPOCH)],
    "SAS": [
        (rf"({_SAS_INSTANTS})[\d.]*", 1, _SAS_EPOCH),
        (rf"({_SAS_DAYS})[\d.]*", _DAY, _SAS_EPOCH),
        (r"(TIME|TIMEAMPM|HHMM|MMSS|TOD|NLTIME|(IS|[BE])8601(TM|TZ|LZ))[\d.]*", 1, None),
    ],
    "SPSS": [(r"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR)[\d.]*", 1, _SPSS_EPOCH), (r"[DM]?TIME[\d.]*", 1, None)],
}


def read_statistical(kind: str, content: bytes, path: Path, request: Request) -> Table:
    """Read a file of one of the kinds in `_READERS`."""
    encoding = None if kind == "SPSS portable" else request.spelling.encoding
    notes = []
    try:
        frame, facts, unread = _read(kind, content, path.name, request, encoding)
    except UnicodeDecodeError:  # transport files do not state their encoding
        if encoding:
            raise
        frame, facts, unread = _read(kind, content, path.name, request, "windows-1252")
        notes.append(guessed_encoding(path.name))
    for column in frame:
        if facts.readstat_variable_types[column] != "string":
            frame[column] = _converted(frame[column], facts.original_variable_types[column] or "", kind.split()[0])
        if facts.readstat_variable_types[column] == "float" and frame[column].dtype == float:
            frame[column] = frame[column].astype(np.float32)  # exact, and it tells that long ids were rounded
    labels = facts.variable_value_labels or (_from_catalog(path, facts) if kind.startswith("SAS") else {})
    by_text = {
        column: {as_text(code): str(label).strip() for code, label in codes.items() if str(label).strip()}
        for column, codes in labels.items()
    }
    frame = frame.set_axis(range(1, len(frame) + 1))
    return Table(frame, path.name, request.spelling, from_file=True, value_labels=by_text, notes=notes, unread=unread)


def _read(kind: str, content: bytes, name: str, request: Request, encoding: str | None) -> tuple[Any, Any, list[str]]:
    """Return the table, pyreadstat's description of it, and the unused columns of long text that were left unread."""
    import pyreadstat

    read = getattr(pyreadstat, f"read_{_READERS[kind]}")
    options = {"disable_datetime_conversion": True} | ({"encoding": encoding} if encoding else {})
    widths = read(io.BytesIO(content), metadataonly=True, **options)[1].variable_storage_width
    if kind == "SAS transport":
        _check_transport(content, sum(widths.values()), name)
    long = [title for title, width in widths.items() if not 0 < width <= LONG_TEXT]  # Stata's strL has no width
    unread = [title for title in long if not request.uses(title) and not tells_layout(title)]
    kept = [title for title in widths if title not in unread]
    frame, facts = read(io.BytesIO(content), usecols=kept if unread else None, **options)
    return frame, facts, unread


def _check_transport(content: bytes, row_bytes: int, name: str) -> None:
    """Refuse a transport file that was cut short or holds several tables, as pyreadstat reads either in silence."""
    if len(re.findall(rb"HEADER RECORD\*{7}MEMB", content)) > 1:
        raise InputError(f"{name} is a SAS transport file with several data sets. Export each to a file of its own.")
    header = content.index(b"HEADER RECORD*******OBS")
    rows, rest = divmod(len(content) - header - _CARD, row_bytes)
    stated = content[header + 48 : header + 63].strip()  # version 8 states the number of rows, and version 5 has zeros
    is_padding = rest < _CARD and not content[len(content) - rest :].strip(b" \0")
    if len(content) % _CARD or not is_padding or (stated.isdigit() and rows < int(stated)):
        raise InputError(
            f"{name} is a SAS transport file that was cut short or damaged: it breaks off after {max(rows, 0):,} "
            "whole rows. Copy or download it again, as a binary file."
        )


def from_epoch(seconds: Any, epoch: str | None) -> Any:
    """Convert seconds since an epoch to dates, or plain seconds to durations if there is no epoch."""
    seconds = np.asarray(seconds, dtype=float)
    elapsed = np.round(1e6 * np.where(np.isfinite(seconds), seconds, np.nan)).astype("m8[us]")
    return elapsed if epoch is None else np.datetime64(epoch, "us") + elapsed


def _converted(column: pd.Series, display: str, program: str) -> Any:
    """Convert a column of numbers to dates or durations, if its display format says that it holds those."""
    for pattern, seconds, epoch in _CLOCKS[program]:
        if re.fullmatch(pattern, display.strip(), re.IGNORECASE):
            return from_epoch(seconds * column.astype(float), epoch)
    return column


def _from_catalog(path: Path, facts: Any) -> dict[str, dict[Any, str]]:
    """Read each column's value labels from the catalog that SAS keeps beside the data, if there is one."""
    import pyreadstat

    for catalog in (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")):
        if catalog.is_file():
            formats = pyreadstat.read_sas7bcat(str(catalog))[1].value_labels
            names = {column: name.rstrip("0123456789.") for column, name in facts.variable_to_label.items()}
            return {column: formats[name] for column, name in names.items() if name in formats}
    return {}

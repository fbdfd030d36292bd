"""Stata, SAS and SPSS files, with their value labels, missing codes and dates."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jointpp.data.cells import as_text
from jointpp.reading.options import Spelling
from jointpp.reading.table import Table

_READERS = {"Stata": "dta", "SAS": "sas7bdat", "SAS transport": "xport", "SPSS": "sav", "SPSS portable": "por"}
_DAY, _SAS_EPOCH, _SPSS_EPOCH = 86400, "1960-01-01", "1582-10-14"
# Display formats that mark dates, with the seconds in a unit and the epoch; None for a duration. pyreadstat's own
# conversion knows only some spellings of each, such as %td but not %tdDD/NN/CCYY, and wraps durations at 24 hours.
_CLOCKS: dict[str, list[tuple[str, float, str | None]]] = {
    "Stata": [(r"%-?t?d.*", _DAY, _SAS_EPOCH), (r"%-?t[cC].*", 1e-3, _SAS_EPOCH)],
    "SAS": [
        (r"(DATETIME|DATEAMPM|MDYAMPM|NLDATM\w*?|DT[A-Z]+|(IS|[BE])8601D[TNZX])[\d.]*", 1, _SAS_EPOCH),
        (
            r"(DATE|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|(IS|[BE])8601DA|MONYY|YYMON|(WEEK|WORD)DAT[EX]|NLDATE\w*?)[\d.]*",
            _DAY,
            _SAS_EPOCH,
        ),
        (r"(TIME|TIMEAMPM|HHMM|MMSS|TOD|(IS|[BE])8601TM)[\d.]*", 1, None),
    ],
    "SPSS": [(r"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR)[\d.]*", 1, _SPSS_EPOCH), (r"[DM]?TIME[\d.]*", 1, None)],
}


def read_statistical(kind: str, content: bytes, path: Path, spelling: Spelling) -> Table:
    import pyreadstat

    read = getattr(pyreadstat, f"read_{_READERS[kind]}")
    encoding = {} if spelling.encoding is None or kind == "SPSS portable" else {"encoding": spelling.encoding}
    notes = []
    try:
        frame, facts = read(io.BytesIO(content), disable_datetime_conversion=True, **encoding)
    except UnicodeDecodeError:  # transport files do not state their encoding
        if encoding:
            raise
        frame, facts = read(io.BytesIO(content), disable_datetime_conversion=True, encoding="windows-1252")
        notes.append(f"{path.name} is not UTF-8 and was read as Windows-1252. If its text looks wrong, give encoding=.")
    for column, display in facts.original_variable_types.items():
        if facts.readstat_variable_types[column] != "string":
            frame[column] = _converted(frame[column], display or "", kind.split()[0])
        if facts.readstat_variable_types[column] == "float" and frame[column].dtype == float:
            frame[column] = frame[column].astype(np.float32)  # exact, and it tells that long ids were rounded
    labels = facts.variable_value_labels or (_from_catalog(path, facts) if kind.startswith("SAS") else {})
    by_text = {
        column: {as_text(code): str(label).strip() for code, label in codes.items() if str(label).strip()}
        for column, codes in labels.items()
    }
    frame = frame.set_axis(range(1, len(frame) + 1))
    return Table(frame, path.name, spelling, from_file=True, value_labels=by_text, notes=notes)


def from_epoch(seconds: Any, epoch: str | None) -> Any:
    """Seconds as dates, or as durations if there is no epoch."""
    elapsed = np.round(1e6 * np.asarray(seconds, dtype=float)).astype("m8[us]")
    return elapsed if epoch is None else np.datetime64(epoch, "us") + elapsed


def _converted(column: pd.Series, display: str, program: str) -> Any:
    for pattern, seconds, epoch in _CLOCKS[program]:
        if re.fullmatch(pattern, display):
            return from_epoch(seconds * column.astype(float), epoch)
    return column


def _from_catalog(path: Path, facts: Any) -> dict[str, dict[Any, str]]:
    """SAS keeps value labels in a catalog beside the data."""
    import pyreadstat

    for catalog in (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")):
        if catalog.is_file():
            formats = pyreadstat.read_sas7bcat(str(catalog))[1].value_labels
            names = {column: name.rstrip("0123456789.") for column, name in facts.variable_to_label.items()}
            return {column: formats[name] for column, name in names.items() if name in formats}
    return {}

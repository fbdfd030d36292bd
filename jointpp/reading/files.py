"""Turn a file or a frame into a `Table`. A file's format is told from its content, whatever its name."""

import io
import os
import re
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from jointpp.domain.projection import as_crs
from jointpp.domain.sources import LAYER_SIGNATURES, read_layer
from jointpp.errors import InputError
from jointpp.reading import archives, arrow, statistical
from jointpp.reading.delimited import read_delimited
from jointpp.reading.header import chosen_sheets, only_match
from jointpp.reading.options import Spelling
from jointpp.reading.rds import read_r
from jointpp.reading.table import Table
from jointpp.reading.workbook import read_workbook

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Table
_SIGNATURES = {
    "Parquet": rb"PAR1",
    "Feather": rb"ARROW1\0",
    "zip": rb"PK\x03\x04",
    "xls": rb"\xd0\xcf\x11\xe0",
    "Stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\0",
    "SAS": rb"\0{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "SPSS": rb"\$FL[23]",
    "SPSS portable": rb".{40}ASCII SPSS PORT FILE",
    "R": rb"(RD[XA][23]\r?\n)?(X\n\0\0\0[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n)",
}
_UNREAD = {  # known, so that the error can name them
    "JSON": rb'(\xef\xbb\xbf)?\s*(\{\s*"|\[\s*[\[{])',
    "XML or HTML": rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)",
    "PDF": rb"%PDF-",
    "an SQLite database": rb"SQLite format 3\0",
    "an Access database": rb"\0\x01\0\0Standard (Jet|ACE)",
    "HDF5": rb"\x89HDF",
    "a MATLAB file": rb"MATLAB \d\.\d MAT-file",
    "a Python pickle": rb"\x80[\x02-\x05]",
    "a NumPy array": rb"\x93NUMPY",
    "a SAS CPORT file": rb"\*\*COMPRESSED\*\* ",
    "a SAS catalog": rb"\0{12}\xc2\xea\x81\x63",
    "a 7-Zip archive": rb"7z\xbc\xaf",
    "a RAR archive": rb"Rar!\x1a",
    "a tar archive": rb".{257}ustar[\0 ]",
    "compressed with Zstandard": rb"\x28\xb5\x2f\xfd",
    "a picture": rb"\x89PNG|\xff\xd8\xff",
}


def open_table(source: Any, wanted: Sequence[str], spelling: Spelling, role: str) -> Table:
    """The `wanted` column names tell the header from a title, and the right sheet from the others."""
    if isinstance(source, Table):
        return source
    if isinstance(source, pd.DataFrame):
        shapes = {name: column for name, column in source.items() if column.dtype.name == "geometry"}
        systems = {str(name): as_crs(own.array.crs) for name, own in shapes.items() if own.array.crs}
        plain = pd.DataFrame(source).astype(dict.fromkeys(shapes, object)) if shapes else source
        return Table(plain, role, spelling, systems=systems)
    if hasattr(source, "__arrow_c_stream__"):
        return Table(arrow.from_stream(source), role, spelling)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"Expected a pandas, polars or Arrow table, or a file path, for {role}; got {type(source).__name__}."
        )
    path = Path(source).expanduser()
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {str(path)!r}: {error.strerror}.") from None
    if re.match(LAYER_SIGNATURES, content, re.DOTALL):
        frame, crs = read_layer(path, spelling.sheet)
        systems = {"geometry": crs} if crs else {}
        return Table(frame.set_axis(range(1, len(frame) + 1)), path.name, spelling, from_file=True, systems=systems)
    return _read(content, path, wanted, spelling)


def _read(content: bytes, path: Path, wanted: Sequence[str], spelling: Spelling) -> Table:
    kind = "a compressed file"
    try:
        content = archives.decompressed(content, path.name)
        if unread := _recognised(content, _UNREAD):
            raise InputError(f"{path.name} is {unread}, which is not read. Save its table as CSV.")
        kind = _recognised(content, _SIGNATURES) or "text"
        if kind == "zip":
            kind = archives.zip_kind(content, path.name)
        return _read_as(kind, content, path, wanted, spelling)
    except (InputError, MemoryError):
        raise
    except ImportError as error:
        raise InputError(
            f"{path.name} is in {kind} format, which needs {error.name}: install jointpp with its formats extra."
        ) from None
    except Exception as error:  # each library has errors of its own for a damaged file, and they share no base
        reason = str(error).strip().rstrip(".") or type(error).__name__
        raise InputError(f"Cannot read {str(path)!r} as {kind}: {reason}. Save or download it again.") from error


def _recognised(content: bytes, signatures: dict[str, bytes]) -> str | None:
    return next((kind for kind, pattern in signatures.items() if re.match(pattern, content, re.DOTALL)), None)


def _read_as(kind: str, content: bytes, path: Path, wanted: Sequence[str], spelling: Spelling) -> Table:
    if kind in ("xlsx", "xls", "ods"):
        return read_workbook(kind, content, path.name, wanted, spelling)
    if kind == "zip":
        return _from_zip(content, path, wanted, spelling)
    if kind == "R":
        return read_r(content, path.name, wanted, spelling)
    if spelling.sheet is not None:
        raise InputError(f"sheet={spelling.sheet!r} was given, but {path.name} is not a workbook.")
    if kind == "text":
        return read_delimited(content, path.name, wanted, spelling)
    if kind in ("Parquet", "Feather"):
        frame = arrow.read_parquet(content) if kind == "Parquet" else arrow.read_feather(content)
        return Table(frame.set_axis(range(1, len(frame) + 1)), path.name, spelling, from_file=True)
    return statistical.read_statistical(kind, content, path, spelling)


def _from_zip(content: bytes, path: Path, wanted: Sequence[str], spelling: Spelling) -> Table:
    """The archive's files count as sheets. Among several, those that are not tables are passed over."""
    archive, inner = zipfile.ZipFile(io.BytesIO(content)), replace(spelling, sheet=None)
    members = chosen_sheets(archives.members(archive), spelling.sheet, path.name)
    tables, refusals = {}, []
    for member in members:
        data = archive.read(member)
        try:
            if _recognised(data, _SIGNATURES) == "zip" and archives.zip_kind(data, member) == "zip":
                raise InputError(f"{member} is an archive within {path.name}. Unpack it first.")
            tables[member] = _read(data, path / member, wanted, inner)
        except InputError as error:
            refusals.append(error)
    found = {member: sum(name in table for name in wanted) for member, table in tables.items()}
    if refusals and max(found.values(), default=0) < len(wanted):
        raise refusals[0]
    table = tables[only_match(found, path.name)]
    table.notes.extend(f"A file in {path.name} was passed over: {error}" for error in refusals)
    return table

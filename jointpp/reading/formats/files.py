"""Turn a file or a frame into a `Table`. A file's format is told from its content, whatever its name."""

import io
import os
import re
import zipfile
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from jointpp.data.domain.layers import (
    LAYER_SIGNATURES,
    Layer,
    archive_members,
    read_layer,
    read_packed_layer,
    with_sidecars,
)
from jointpp.data.domain.projection import as_crs
from jointpp.errors import InputError
from jointpp.reading.formats import archives, columnar
from jointpp.reading.formats.delimited import read_delimited
from jointpp.reading.formats.header import chosen_sheets, only_match
from jointpp.reading.formats.rds import read_r
from jointpp.reading.formats.request import Request
from jointpp.reading.formats.statistical import read_statistical
from jointpp.reading.formats.workbook import read_workbook
from jointpp.reading.options import Spelling
from jointpp.reading.table import Table

TableSource: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Table
_HEAD = 1024  # bytes that are enough to tell text from the other formats
_SIGNATURES = {
    "Parquet": rb"PAR1",
    "Feather": rb"ARROW1\0|FEA1|\xff{4}..\0\0",
    "zip": rb"PK\x03\x04",
    "xls": rb"\xd0\xcf\x11\xe0",
    "Stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\0",
    "SAS": rb"\0{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "SPSS": rb"\$FL[23]",
    "SPSS portable": rb".{40}ASCII SPSS PORT FILE",
    "R": rb"(RD[XA][23]\r?\n)?(X\n\0\0\0[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n)",
    "a map layer": LAYER_SIGNATURES,
}
_UNREAD = {  # formats that are known only so that the error can name them
    "JSON": rb'(\xef\xbb\xbf)?\s*(\{\s*"|\[\s*[\[{])',
    "XML or HTML": rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)",
    "PDF": rb"%PDF-",
    "an SQLite database": rb"SQLite format 3\0(?!.{52}GP)",
    "a DuckDB database": rb".{8}DUCK.\0",
    "an Access database": rb"\0\x01\0\0Standard (Jet|ACE)",
    "a dBase table (for a shapefile, give its .shp)": rb"[\x03\x30\x83].[\x01-\x0c][\x01-\x1f].{8}\0\0",
    "HDF5": rb"\x89HDF",
    "NetCDF": rb"CDF[\x01\x02\x05]",
    "an ORC file": rb"ORC[^\x20-\x7e\t\r\n]|ORC\n.\n",
    "an Avro file": rb"Obj\x01",
    "an encrypted Parquet file": rb"PARE[^\x20-\x7e\t\r\n]",
    "a file of R's qs package": rb"\x0b\x0e\x0a[\x0c\xc1]",
    "a MATLAB file": rb"MATLAB \d\.\d MAT-file",
    "a Python pickle": rb"\x80[\x02-\x05]",
    "a NumPy array": rb"\x93NUMPY",
    "a SAS CPORT file": rb"\*\*COMPRESSED\*\* ",
    "a SAS catalog": rb"\0{12}\xc2\xea\x81\x63",
    "a 7-Zip archive": rb"7z\xbc\xaf",
    "a RAR archive": rb"Rar!\x1a",
    "a tar archive": rb".{257}ustar[\0 ]",
    "compressed with Zstandard": rb"\x28\xb5\x2f\xfd",
    "a picture": rb"\x89PNG|\xff\xd8\xff|II\*\0|MM\0\*",
}


def open_table(
    source: Any, wanted: Sequence[str], spelling: Spelling, role: str, used: Collection[str] | None = None
) -> Table:
    """Return the table in a file or a frame. `role` names it in messages, and `Request` describes the rest."""
    request = Request(wanted, spelling, used)
    if isinstance(source, Table):
        return source
    if isinstance(source, pd.DataFrame):
        shapes = {name: column for name, column in source.items() if column.dtype.name == "geometry"}
        systems = {str(name): as_crs(column.array.crs) for name, column in shapes.items() if column.array.crs}
        plain = pd.DataFrame(source).astype(dict.fromkeys(shapes, object)) if shapes else source
        return Table(plain, role, spelling, systems=systems)
    if hasattr(source, "__arrow_c_stream__"):
        return columnar.from_stream(source, role, request)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"Expected a pandas, polars or Arrow table, or a file path, for {role}; got {type(source).__name__}."
        )
    path = Path(source).expanduser()
    content = _content(path)
    if re.match(LAYER_SIGNATURES, content, re.DOTALL):  # a shapefile's other files lie beside it
        return _layer_table(read_layer(path, spelling.sheet), path.name, spelling)
    return _read(content, path, request)


def _content(path: Path) -> bytes:
    if path.is_dir():
        raise InputError(
            f"{str(path)!r} is a folder. Name one file in it; or, if it holds the parts of a Parquet table as Spark "
            "writes them, give Events.from_frame the result of pyarrow.parquet.read_table(folder)."
        )
    try:
        size, what = path.stat().st_size, f"Reading {path.name}"
        archives.check_size(size, what, copies=1)
        if path.is_file():  # and not a pipe, whose start cannot be read twice
            with path.open("rb") as file:
                if not _recognised(file.read(_HEAD), _SIGNATURES | _UNREAD):
                    archives.check_size(size, what)
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {str(path)!r}: {error.strerror}.") from None


def _read(content: bytes, path: Path, request: Request) -> Table:
    """Tell the format of a file's content and read it. Whatever goes wrong becomes an InputError."""
    kind = "a compressed file"
    try:
        content = archives.decompressed(content, path.name)
        if unread := _recognised(content, _UNREAD):
            raise InputError(f"{path.name} is {unread}, which is not read. Save its table as CSV.")
        kind = _recognised(content, _SIGNATURES) or "text"
        if kind == "zip":
            kind = archives.zip_kind(content, path.name)
        return _read_as(kind, content, path, request)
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


def _read_as(kind: str, content: bytes, path: Path, request: Request) -> Table:
    spelling = request.spelling
    if kind in ("xlsx", "xls", "ods"):
        return read_workbook(kind, content, path.name, request.wanted, spelling)
    if kind == "zip":
        return _from_zip(content, path, request)
    if kind == "R":
        return read_r(content, path.name, request)
    if kind == "a map layer":
        return _layer_table(read_packed_layer({path.name: content}, spelling.sheet), path.name, spelling)
    if spelling.sheet is not None:
        raise InputError(f"sheet={spelling.sheet!r} was given, but {path.name} is not a workbook.")
    if kind == "text":
        archives.check_size(len(content), f"Reading {path.name}")
        return read_delimited(content, path.name, request.wanted, spelling)
    if kind == "Parquet":
        return columnar.read_parquet(content, path.name, request)
    if kind == "Feather":
        return columnar.read_feather(content, path.name, request)
    return read_statistical(kind, content, path, request)


def _layer_table(layer: Layer, name: str, spelling: Spelling) -> Table:
    frame = layer.table.set_axis(range(1, len(layer.table) + 1))
    return Table(frame, name, spelling, from_file=True, systems={"geometry": layer.crs} if layer.crs else {})


def _from_zip(content: bytes, path: Path, request: Request) -> Table:
    """Read the archive's file that has the wanted columns. Its files count as sheets, and a shapefile's as one."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    members, sheet = archive_members(archive), request.spelling.sheet
    if len(members) > 1 or sheet in members or not members:  # or else `sheet` chooses within the only file
        members = chosen_sheets(members, sheet, path.name)
        request = request._replace(spelling=replace(request.spelling, sheet=None))
    tables, refusals = {}, []
    for member in members:
        try:
            tables[member] = _from_member(archive, member, path, request)
        except InputError as error:
            refusals.append(error)
    found = {member: request.found_among(table.titles) for member, table in tables.items()}
    if refusals and max(found.values(), default=0) < len(request.wanted):
        raise refusals[0]
    table = tables[only_match(found, path.name)]
    table.notes.extend(f"A file in {path.name} was passed over: {error}" for error in refusals)
    return table


def _from_member(archive: zipfile.ZipFile, member: str, path: Path, request: Request) -> Table:
    if member.lower().endswith(".shp"):
        return _layer_table(read_packed_layer(with_sidecars(archive, member)), Path(member).name, request.spelling)
    content = archive.read(member)
    if _recognised(content, _SIGNATURES) == "zip" and archives.zip_kind(content, member) == "zip":
        raise InputError(f"{member} is an archive within {path.name}. Unpack it first.")
    return _read(content, path / member, request)

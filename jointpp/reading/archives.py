"""Compressed files, with their size checked before they are unpacked."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import Any

from jointpp.errors import InputError
from jointpp.limits import check_memory

_OPENERS: dict[bytes, Callable[..., Any]] = {rb"\x1f\x8b": gzip.open, rb"BZh\d1AY": bz2.open, rb"\xfd7zXZ": lzma.open}
_BLOCK = 2**24
_COPIES = 4  # of its text that reading a table holds at once
_OTHER_ZIPS = {"xl/workbook.bin": "a binary workbook (xlsb)", "word/document.xml": "a Word document"}
_OTHER_ZIPS |= {"Index/Document.iwa": "an Apple Numbers file"}


def decompressed(content: bytes, name: str) -> bytes:
    """A stream does not state its size, so that is checked as it grows."""
    opener = next((opener for mark, opener in _OPENERS.items() if re.match(mark, content)), None)
    if opener is None:
        return content
    unpacked = io.BytesIO()
    with opener(io.BytesIO(content)) as stream:
        while block := stream.read(_BLOCK):
            _check_size(unpacked.tell() + len(block), name)
            unpacked.write(block)
    return unpacked.getvalue()


def zip_kind(content: bytes, name: str) -> str:
    """'xlsx', 'ods', or 'zip' for an archive of files."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    _check_size(sum(member.file_size for member in archive.infolist()), name)
    names = set(archive.namelist())
    if other := next((kind for member, kind in _OTHER_ZIPS.items() if member in names), None):
        raise InputError(f"{name} is {other}, which is not read. Save its table as xlsx or CSV.")
    if any(member.flag_bits & 1 for member in archive.infolist()):
        raise InputError(f"{name} is an archive with a password. Unpack it first.")
    return "xlsx" if "[Content_Types].xml" in names else "ods" if {"mimetype", "content.xml"} <= names else "zip"


def members(archive: zipfile.ZipFile) -> list[str]:
    """Without folders, and the hidden files that macOS adds."""
    names = [member.filename for member in archive.infolist() if not member.is_dir()]
    return [name for name in names if not PurePosixPath(name).name.startswith(".")]


def _check_size(size: int, name: str) -> None:
    check_memory(f"Unpacking and reading {name}", _COPIES * size / 8, "Save only the rows and columns you need.")

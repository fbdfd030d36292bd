"""Unpack compressed files, once their size is known to be within the limit."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from typing import Any

from jointpp.errors import InputError
from jointpp.limits import check_memory

_OPENERS: dict[bytes, Callable[..., Any]] = {rb"\x1f\x8b": gzip.open, rb"BZh\d1AY": bz2.open, rb"\xfd7zXZ": lzma.open}
_KEPT = 2**28  # bytes that are unpacked before the size is known
_BLOCK = 2**24
_COPIES = 4  # of its text that reading a table holds at once
_OTHER_ZIPS = {"xl/workbook.bin": "a binary workbook (xlsb)", "word/document.xml": "a Word document"}
_OTHER_ZIPS |= {"Index/Document.iwa": "an Apple Numbers file"}


def decompressed(content: bytes, name: str) -> bytes:
    """Unpack gzip, bzip2 or xz. Other content is returned as it is."""
    opener = next((opener for mark, opener in _OPENERS.items() if re.match(mark, content)), None)
    if opener is None:
        return content
    # A stream does not state its size. So a large one is first measured without being kept, and then unpacked again.
    with opener(io.BytesIO(content)) as stream:
        start = stream.read(_KEPT)
        size = len(start)
        check_size(size, f"Unpacking and reading {name}")
        while block := stream.read(_BLOCK):
            size += len(block)
            check_size(size, f"Unpacking and reading {name}")
    if size == len(start):
        return start
    with opener(io.BytesIO(content)) as stream:
        return stream.read(size)


def zip_kind(content: bytes, name: str) -> str:
    """Return "xlsx" or "ods" for a workbook, which is a zip archive too, and "zip" for an archive of files."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    check_size(sum(member.file_size for member in archive.infolist()), f"Unpacking and reading {name}")
    names = set(archive.namelist())
    if other := next((kind for member, kind in _OTHER_ZIPS.items() if member in names), None):
        raise InputError(f"{name} is {other}, which is not read. Save its table as xlsx or CSV.")
    if any(member.flag_bits & 1 for member in archive.infolist()):
        raise InputError(f"{name} is an archive with a password. Unpack it first.")
    return "xlsx" if "[Content_Types].xml" in names else "ods" if {"mimetype", "content.xml"} <= names else "zip"


def check_size(size: int, what: str, copies: int = _COPIES) -> None:
    """Refuse content of this many bytes if the copies that reading it makes would pass the limit on memory."""
    check_memory(what, copies * size / 8, "Save only the rows and columns you need.")

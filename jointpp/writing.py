"""Writing files safely."""

import io
import os
import re
import shutil
import stat
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from jointpp.errors import InputError

_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@＝＋－＠]")
_NUMBER = re.compile(r"-?\d+(\.\d+)?")
_BREAKS = "\n\r\t;\v\f\x1c\x1d\x1e\x85\u2028\u2029"  # at which some reader ends a cell or a row


def write_atomically(path: str | os.PathLike[str], content: bytes) -> Path:
    """Write a file that appears whole or not at all. A file that it replaces keeps its permissions."""
    given = Path(path).expanduser()
    try:
        target = given.resolve()
        _check_replaceable(target)
        partial = target.parent / f".{uuid.uuid4().hex}.partial"
        try:
            # The content is never readable by more people than the file that it replaces is.
            partial.touch(0o600 if target.exists() else 0o666, exist_ok=False)
            with partial.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                _copy_permissions(target, partial)
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {str(given)!r}: {error.strerror}.") from None
    return given


def _check_replaceable(target: Path) -> None:
    """Refuse to replace a file that is protected, or anything that is not a plain file."""
    if not target.exists():
        return
    if not target.is_file():
        raise OSError(0, "it is a folder, a pipe or a device, and not a file")
    if not (os.access(target, os.W_OK) and target.stat().st_mode & 0o222):
        raise OSError(0, "it is read-only")


def _copy_permissions(source: Path, target: Path) -> None:
    """Copy the mode, the group and any access list. If the group cannot be kept, the new one gets no access."""
    before = source.stat()
    shutil.copystat(source, target)
    os.utime(target)
    if hasattr(os, "chown") and (before.st_uid, before.st_gid) != (target.stat().st_uid, target.stat().st_gid):
        with suppress(PermissionError):
            os.chown(target, before.st_uid, -1)
        try:
            os.chown(target, -1, before.st_gid)
        except PermissionError:
            target.chmod(stat.S_IMODE(before.st_mode) & ~stat.S_IRWXG)


def csv_bytes(table: pd.DataFrame) -> bytes:
    """Return CSV in which text that a spreadsheet would run as a formula has a leading apostrophe."""
    named = any(name is not None for name in table.index.names)
    flat = table.reset_index(drop=not named, allow_duplicates=True)
    for at, dtype in enumerate(flat.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            flat.isetitem(at, flat.iloc[:, at].map(_inert))
    text = _Lines()
    flat.rename(columns=_inert).to_csv(text, index=False, lineterminator=_BREAKS)
    return text.getvalue().encode(errors="backslashreplace")


class _Lines(io.StringIO):
    """Takes rows that end in all the `_BREAKS`, since the writer quotes a cell that has any of its line ending."""

    def write(self, row: str) -> int:
        return super().write(row.removesuffix(_BREAKS) + "\n")


def _inert(cell: Any) -> Any:
    return "'" + cell if isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell

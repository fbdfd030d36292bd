"""Writing files safely."""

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


def write_atomically(path: str | os.PathLike[str], content: bytes) -> Path:
    """Write a file that appears whole or not at all. A file that it replaces keeps its permissions."""
    given = Path(path).expanduser()
    try:
        target = given.resolve()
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
    return flat.rename(columns=_inert).to_csv(index=False, lineterminator="\n").encode()


def _inert(cell: Any) -> Any:
    return "'" + cell if isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell

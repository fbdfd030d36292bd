"""The output folder. Results arrive together once they are all written, and earlier ones are moved aside."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from jointpp.errors import InputError

_INDEX = ".jointpp-files"  # lists what the last run wrote


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A scratch folder, made at once so that an unwritable place fails early, whose files then move to `folder`."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        stage = Path(tempfile.mkdtemp(prefix=".partial-", dir=folder))
    except OSError as error:
        raise InputError(f"output: cannot write to {str(folder)!r}: {error.strerror}.") from None
    try:
        yield stage
        names = sorted(file.name for file in stage.iterdir())
        (stage / _INDEX).write_text("\n".join(names))
        kept = _move_aside(folder, {*names, _INDEX})
        for name in (_INDEX, *names):
            (stage / name).replace(folder / name)
    finally:
        shutil.rmtree(stage, ignore_errors=True)
    print(f"\nWrote {', '.join(names)} to {folder}" + (f"\nEarlier results are now in {kept}" if kept else ""))


def _move_aside(folder: Path, names: set[str]) -> Path | None:
    index = folder / _INDEX
    names = names | set(index.read_text().splitlines() if index.exists() else [])
    earlier = [file for file in folder.iterdir() if file.name in names]
    if not earlier:
        return None
    kept = next(path for number in count(1) if not (path := folder / f"previous-{number}").exists())
    kept.mkdir()
    for file in earlier:
        file.replace(kept / file.name)
    return kept

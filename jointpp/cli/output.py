"""The output folder. Results arrive together, earlier ones are moved aside, and a finished fit is never deleted."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from jointpp.cli.console import say
from jointpp.errors import InputError

FIT, SUMMARY = "fit.safetensors", "summary.json"
_INDEX = ".jointpp-files"  # lists what the last run wrote


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A scratch folder, made at once so that an unwritable place fails early, whose files then move to `folder`.

    After an error they move there too, if they hold a result. After an interrupt they go beside it.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        stage = Path(tempfile.mkdtemp(prefix=".partial-", dir=folder))
    except OSError as error:
        raise InputError(f"output: cannot write to {str(folder)!r}: {error.strerror}.") from None
    try:
        yield stage
    except BaseException as error:
        if not any((stage / name).exists() for name in (FIT, SUMMARY)):
            shutil.rmtree(stage, ignore_errors=True)
        elif isinstance(error, Exception):
            _publish(stage, folder)
        else:
            beside = Path(f"{folder}-interrupted") if folder.name else folder / "interrupted"
            say(f"\nThe finished fit is in {_set_apart(stage, beside)}")
        raise
    _publish(stage, folder)


def _publish(stage: Path, folder: Path) -> None:
    """Move all the staged files or none. If one is locked, as by a spreadsheet, they get a folder of their own."""
    names, kept = sorted(file.name for file in stage.iterdir()), _unused(folder / "previous")
    moved: list[tuple[Path, Path]] = []
    try:
        (stage / _INDEX).write_text("\n".join(names), encoding="utf-8")
        earlier = _earlier(folder, {*names, _INDEX})
        if earlier:
            kept.mkdir()
        moves = [(folder / name, kept / name) for name in earlier]
        for source, target in moves + [(stage / name, folder / name) for name in (_INDEX, *names)]:
            source.replace(target)
            moved.append((source, target))
    except OSError as error:
        for source, target in reversed(moved):
            target.replace(source)
        if kept.exists():
            kept.rmdir()
        say(f"Note: cannot replace {error.filename}: {error.strerror}. Is it open in another program?", aside=True)
        say(f"\nWrote {', '.join(names)} to {_set_apart(stage, folder / 'new')}")
        return
    shutil.rmtree(stage, ignore_errors=True)
    say(f"\nWrote {', '.join(names)} to {folder}" + (f"\nEarlier results are now in {kept}" if earlier else ""))


def _earlier(folder: Path, names: set[str]) -> list[str]:
    index = folder / _INDEX
    names = names | set(index.read_text(encoding="utf-8", errors="replace").splitlines() if index.exists() else [])
    return sorted(file.name for file in folder.iterdir() if file.name in names)


def _set_apart(stage: Path, stem: Path) -> Path:
    """Give the scratch folder a name of its own. Where that cannot be done, it stays as it is."""
    try:
        return stage.rename(_unused(stem))
    except OSError:
        return stage


def _unused(stem: Path) -> Path:
    return next(path for number in count(1) if not (path := Path(f"{stem}-{number}")).exists())

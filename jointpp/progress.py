"""One line that says which step a long call is on, such as "Fitting > start 2 of 3 > round 7 [00:12]"."""

import logging
import sys
import threading
import time
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")
log = logging.getLogger("jointpp")
DELAY = 2.0  # seconds that a call may take in silence
_LIVE, _LOGGED = 0.25, 10.0  # seconds between two showings: for someone who watches, and for a log
in_task = ContextVar("in_task", default=False)  # one of many tasks shows no steps of its own
_steps = ContextVar[list["_Step"] | None]("steps", default=None)


@dataclass(eq=False)
class _Step:
    what: str
    number: int = 0  # of the item that a loop is on
    total: int | None = None
    began: float = field(default_factory=time.monotonic)

    def __str__(self) -> str:
        if not self.number:
            return self.what
        if self.total is None:
            return f"{self.what} {self.number}"
        left = (time.monotonic() - self.began) * (self.total - self.number + 1) / max(self.number - 1, 1)
        is_known = self.number > 3 and left > _LOGGED
        forecast = f", about {tqdm.format_interval(left)} left" if is_known else ""
        return f"{self.what} {self.number} of {self.total}{forecast}"


@contextmanager
def step(what: str) -> Iterator[None]:
    """Name the work of a block or of a function, for as long as it lasts."""
    with _shown(_Step(what)):
        yield


def progress(items: Iterable[T], what: str, total: int | None = None) -> Iterator[T]:
    """Yield the items as the numbered parts of a step, where `what` is the noun for one of them."""
    counted = _Step(what, total=len(items) if isinstance(items, Sized) else total)
    with _shown(counted):
        counted.number = 1
        for item in items:
            yield item
            counted.number = min(counted.number + 1, counted.total or sys.maxsize)


@contextmanager
def _shown(entry: _Step) -> Iterator[None]:
    """Add a step to the line. The outermost starts the line, if anyone would see it."""
    steps = _steps.get()
    if in_task.get() or (steps is None and (interval := _interval()) is None):
        yield
    elif steps is not None:
        steps.append(entry)
        try:
            yield
        finally:
            steps.remove(entry)
    else:
        steps, ended = [entry], threading.Event()
        writer = threading.Thread(target=_write_line, args=(steps, interval, ended), daemon=True)
        _steps.set(steps)
        writer.start()
        try:
            yield
        finally:
            _steps.set(None)
            ended.set()
            writer.join()


def _interval() -> float | None:
    """Return how often to show the line: in a terminal, in a notebook, or when the "jointpp" logger is at INFO."""
    if sys.stderr is None:
        return None
    if sys.stderr.isatty() or "ipykernel" in sys.modules:
        return _LIVE
    return _LOGGED if log.isEnabledFor(logging.INFO) else None


def _write_line(steps: list[_Step], interval: float, ended: threading.Event) -> None:
    """Keep the line up to date from a thread, so that its clock also runs during one long operation."""
    if ended.wait(DELAY):
        return

    def text() -> str:
        line = " > ".join(map(str, tuple(steps)))
        return f"{line[:1].upper()}{line[1:]} [{tqdm.format_interval(time.monotonic() - steps[0].began)}]"

    with tqdm(desc=text(), bar_format="{desc}", leave=False, dynamic_ncols=True) as line:
        while not ended.wait(interval):
            line.set_description_str(text())

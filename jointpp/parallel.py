"""Running many small fits: one thread each, side by side, with progress."""

import logging
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

import joblib
import torch
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from jointpp.errors import InputError, check_count

T = TypeVar("T")
Workers = int | str  # a number of local processes, or the address of a Dask scheduler
log = logging.getLogger("jointpp")
_in_task = ContextVar("in_task", default=False)  # a task's own loops get no bar
_thread_pools = cache(ThreadpoolController)


@contextmanager
def one_thread() -> Iterator[None]:
    """The arrays are too small for threads to pay, and results then do not depend on the machine's core count."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with _thread_pools().limit(limits=1, user_api="blas"):
            yield
    finally:
        torch.set_num_threads(before)


def progress(items: Iterable[T], what: str, total: int | None = None) -> Iterable[T]:
    """A bar once the work has taken two seconds: in a terminal, or when the "jointpp" logger is at INFO."""
    terminal = sys.stderr is not None and sys.stderr.isatty()
    shown = terminal or log.isEnabledFor(logging.INFO)
    return tqdm(
        items,
        what,
        total,
        leave=False,
        delay=2,
        mininterval=0.2 if terminal else 10,
        disable=not shown or _in_task.get(),
    )


def run_all(function: Callable[[Any], T], tasks: Sequence[Any], workers: Workers, what: str) -> list[T]:
    """function(task) for each task, in order."""
    results = dict(as_finished(function, tasks, workers, what))
    return [results[at] for at in range(len(tasks))]


def as_finished(
    function: Callable[[Any], T], tasks: Sequence[Any], workers: Workers, what: str
) -> Iterator[tuple[int, T]]:
    """Each task's position and function(task), as soon as it is done."""
    with ExitStack() as stack:
        if isinstance(workers, str):
            stack.enter_context(_cluster(workers))
            jobs = -1
        else:
            jobs = check_count("workers", workers, 1)
            stack.enter_context(joblib.parallel_config("loky", inner_max_num_threads=1))
        calls = (joblib.delayed(_alone)(function, at, task) for at, task in enumerate(tasks))
        yield from progress(joblib.Parallel(jobs, return_as="generator_unordered")(calls), what, len(tasks))


def _alone(function: Callable[[Any], T], at: int, task: Any) -> tuple[int, T]:
    outer = _in_task.set(True)
    try:
        with one_thread():
            return at, function(task)
    finally:
        _in_task.reset(outer)


@contextmanager
def _cluster(address: str) -> Iterator[None]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A scheduler address needs Dask: install jointpp with its dask extra.") from None
    try:
        client = Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"workers must be a count or a Dask scheduler's address; {address!r} gave: {error}") from None
    with client, joblib.parallel_config("dask"):
        yield

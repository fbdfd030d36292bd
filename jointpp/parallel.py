"""Running many small fits: one thread each, side by side, with progress."""

from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing, contextmanager
from functools import cache, partial
from typing import Any, TypeVar

import joblib
import torch
from threadpoolctl import ThreadpoolController

from jointpp.dask_tasks import on_cluster
from jointpp.errors import InputError
from jointpp.options import check_workers
from jointpp.progress import in_task, progress, step

T = TypeVar("T")
Workers = int | str  # a number of local processes, or the address of a Dask scheduler
_thread_pools = cache(ThreadpoolController)


@contextmanager
def one_thread() -> Iterator[None]:
    """Run torch and BLAS on one thread.

    The arrays are too small for threads to pay, and results then do not depend on the machine's core count. A caller's
    inference mode is left too, since the work inside may need gradients of its own.
    """
    before, recording = torch.get_num_threads(), torch.is_grad_enabled()
    torch.set_num_threads(1)
    try:
        blas = _thread_pools().limit(limits=1, user_api="blas")
        with blas, torch.inference_mode(False), torch.set_grad_enabled(recording):
            yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def computing(what: str) -> Iterator[None]:
    """Do some work on `one_thread`, as a step of this name."""
    with one_thread(), step(what):
        yield


def in_threads(function: Callable[[int], T], count: int, threads: int) -> Iterator[T]:
    """Yield function(0), function(1) and so on, in order, with only a few results held at a time."""
    if min(count, threads) == 1 or in_task.get():
        yield from map(function, range(count))
        return
    with ThreadPoolExecutor(threads) as pool:
        pending = deque(pool.submit(function, at) for at in range(min(2 * threads, count)))
        for at in range(2 * threads, count + 2 * threads):
            if at < count:
                pending.append(pool.submit(function, at))
            yield pending.popleft().result()


def run_all(function: Callable[[Any], T], tasks: Sequence[Any], workers: Workers, what: str) -> list[T]:
    """Return function(task) for each task, in order."""
    results = dict(as_finished(function, tasks, workers, what))
    return [results[at] for at in range(len(tasks))]


def as_finished(
    function: Callable[[Any], T], tasks: Sequence[Any], workers: Workers, what: str
) -> Iterator[tuple[int, T]]:
    """Yield each task's position and function(task), as soon as that task is done."""
    check_workers(workers)
    call = partial(_alone, function)
    finished = on_cluster(call, tasks, workers) if isinstance(workers, str) else _on_processes(call, tasks, workers)
    with closing(finished):
        yield from progress(finished, what, len(tasks))


def _alone(function: Callable[[Any], T], at: int, task: Any) -> tuple[int, T]:
    outer = in_task.set(True)
    try:
        with one_thread():
            return at, function(task)
    finally:
        in_task.reset(outer)


def _on_processes(call: Callable[[int, Any], T], tasks: Sequence[Any], count: int) -> Generator[T, None, None]:
    try:
        with joblib.parallel_config("loky", inner_max_num_threads=1):
            calls = (joblib.delayed(call)(at, task) for at, task in enumerate(tasks))
            yield from joblib.Parallel(int(count), return_as="generator_unordered")(calls)
    except BrokenProcessPool as error:
        raise InputError(
            f"A worker process failed: {str(error).splitlines()[0]} Use fewer workers; workers=1 needs none."
        ) from error

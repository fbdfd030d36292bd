"""Tasks on a Dask cluster, with an error wherever Dask would wait for ever."""

import pickle
import time
import warnings
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from jointpp.errors import InputError

T = TypeVar("T")
PATIENCE = 30.0  # seconds without any Dask worker: enough for one that died to be restarted


def on_cluster(call: Callable[[int, Any], T], tasks: Sequence[Any], address: str) -> Generator[T, None, None]:
    """Yield call(position, task) for each task, as a Dask cluster finishes it.

    Work travels as bytes that the task itself unpickles, so a failure to do so comes back as the task's error.
    """
    try:
        import cloudpickle
        import distributed
    except ImportError:
        raise InputError("A scheduler address needs Dask: install jointpp with its dask extra.") from None
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"workers must be a count or a Dask scheduler's address; {address!r} gave: {error}") from None
    with client:
        with warnings.catch_warnings():
            # Scattering, which Dask advises, would lose the data with a worker that dies.
            warnings.filterwarnings("ignore", "Sending large graph")
            shared = client.submit(bytes, cloudpickle.dumps(call), pure=False)
            pickled = [cloudpickle.dumps(pair) for pair in enumerate(tasks)]
            futures = client.map(_unpickler(), [shared] * len(pickled), pickled, pure=False)
        done: SimpleQueue[Any] = SimpleQueue()
        for future in futures:
            future.add_done_callback(done.put)
        try:
            for _ in futures:
                yield _next_result(done, client, address)
        except ImportError as error:
            raise InputError(
                f"A Dask worker cannot import what the work needs: {error}. Install the same jointpp, and the modules "
                "of your own classes, on every worker."
            ) from error
        except (distributed.KilledWorker, CancelledError, distributed.comm.CommClosedError) as error:
            raise InputError(
                f"The Dask cluster at {address} lost its workers or its scheduler ({type(error).__name__}). See their "
                "logs; a worker may have run out of memory."
            ) from error


def _unpickler() -> Callable[[bytes, bytes], Any]:
    """Return what a worker runs. A local function travels as its code, and so reaches even one without jointpp."""

    def unpickle_and_call(call: bytes, arguments: bytes) -> Any:
        return pickle.loads(call)(*pickle.loads(arguments))

    return unpickle_and_call


def _next_result(done: SimpleQueue[Any], client: Any, address: str) -> Any:
    """Return the next finished task's result, or raise an error if no worker is left. Dask would wait for ever."""
    future, last_seen = None, time.monotonic()
    while time.monotonic() - last_seen < PATIENCE:
        try:
            future = future or done.get(timeout=PATIENCE / 10)
            return future.result(timeout=PATIENCE)  # which is lost if its worker has died in the meantime
        except (Empty, TimeoutError):
            if future and future.status == "error":  # the task's own
                raise
            if client.status == "running" and client.nthreads():
                last_seen = time.monotonic()
    raise InputError(f"The Dask cluster at {address} has had no worker for {PATIENCE:g} s. Start some, and run again.")

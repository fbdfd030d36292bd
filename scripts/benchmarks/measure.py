"""Clocks, memory, and the fit that most cases time."""

import argparse
import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

import jointpp as jp

CommandLine = argparse.Namespace
Lines = Iterator[str]
AUCTION_SMOOTHING, DESIGN_SMOOTHING = (1e-4, 1e-4, 1e-6, 1e-4), (1e-5, 1e-5, 1e-5, 1e-5)
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")


def timed(
    work: Callable[[], Any], repeats: int = 9, warm: bool = True, clock: Callable[[], float] = time.perf_counter
) -> tuple[float, Any]:
    times, result = [], work() if warm else None
    for _ in range(repeats):
        started = clock()
        result = work()
        times.append(clock() - started)
    return statistics.median(times), result


def once(work: Callable[[], Any]) -> tuple[float, Any]:
    """Time long work in a single run. A small fit first takes torch's own start-up out of it."""
    jp.fit(jp.datasets.paper_design(40), (1, 1), starts=1).summary()
    return timed(work, 1, warm=False)


def single_fit(events: jp.Events, components: Any = (2, 2), smoothing: Any = DESIGN_SMOOTHING, **more: Any) -> jp.Fit:
    fit = jp.fit(events, components, smoothing=smoothing, starts=1, **more)
    if not fit.converged:
        sys.exit(f"{events} did not converge")
    return fit


def copies(events: jp.Events, times: int) -> jp.Events:
    """Return so many copies of each subject of a cohort in time, as subjects of their own."""
    if times == 1:
        return events
    labels, count = events.labels, len(events)
    visits = pd.DataFrame(events.readings, columns=labels.responses).assign(t=events.points, planned=events.scheduled)
    people = events.covariates.reset_index(drop=True).assign(
        end=events.spans()[:, 1], cause=np.asarray(events.terminal)
    )
    return jp.Events.from_frame(
        pd.concat(visits.assign(id=events.owner + copy * count) for copy in range(times)),
        subjects=pd.concat(people.assign(id=people.index + copy * count) for copy in range(times)),
        subject="id",
        point="t",
        response=list(labels.responses),
        scheduled="planned",
        covariates=list(events.covariates),
        end="end",
        terminal="cause",
        domain=events.domain,
    )


def peak(who: int = resource.RUSAGE_SELF) -> str:
    return f"peak {resource.getrusage(who).ru_maxrss / (2**30 if sys.platform == 'darwin' else 2**20):.2f} GiB"

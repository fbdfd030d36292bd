"""Mending, on real trials and on data that no remedy suits."""

import time

import numpy as np
import pandas as pd

import jointpp as jp
from benchmarks.measure import CommandLine, Lines, copies, timed


def liver(options: CommandLine, times: int = 1) -> Lines:
    yield from _mended(copies(jp.datasets.pbc(terminal=True), times))


def cirrhosis(options: CommandLine) -> Lines:
    columns = {"subject": "id", "point": "time", "response": "pro", "end": "Time", "terminal": "death"}
    yield from _mended(jp.read_events(options.data / "prothro.csv", covariates="treat", scheduled="first", **columns))


def many_visits(options: CommandLine) -> Lines:
    """Mend 400 patients with 250 visits each, which come on a rhythm, and whose readings wander."""
    rng = np.random.default_rng(0)
    times = (rng.gamma(4, 1 / 1000, (400, 500)) * rng.lognormal(0, 0.2, (400, 1))).cumsum(1)
    values = rng.normal(size=(400, 1)) + 0.1 * rng.normal(size=times.shape).cumsum(1) + rng.normal(0, 0.3, times.shape)
    yield from _mended(_events(times, values))


def repeated_doses(options: CommandLine) -> Lines:
    """Mend 605 patients whose dose stays as it was at two visits in three."""
    rng = np.random.default_rng(0)
    times = (rng.gamma(3, 1 / 36, (605, 60)) * rng.lognormal(0, 0.3, (605, 1))).cumsum(1)
    changes = rng.normal(0, 0.3, times.shape) * (rng.random(times.shape) < 1 / 3)
    yield from _mended(_events(times, rng.normal(5, 1, (605, 1)) + changes.cumsum(1)))


def _events(times: np.ndarray, values: np.ndarray) -> jp.Events:
    table = pd.DataFrame({"id": np.nonzero(times < 1)[0], "t": times[times < 1], "y": values[times < 1]})
    return jp.Events.from_frame(table, subject="id", point="t", response="y", domain=(0, 1))


def _mended(events: jp.Events) -> Lines:
    first = jp.fit(events)
    seconds, fit = timed(first.mended, 1, warm=False, clock=time.process_time)
    yield f"{events}: mended in {seconds:.1f} s; log-likelihood {fit.log_likelihood:.2f}"
    yield f"steps: {'; '.join(fit.steps.change)}"
    yield from fit.notes[len(first.notes) :]

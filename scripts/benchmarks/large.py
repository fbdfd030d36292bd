"""Models with many responses, many components or a large cohort."""

import time
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jointpp as jp
from benchmarks.measure import CommandLine, Lines, copies, timed


def panel(responses: int, subjects: int = 1000) -> jp.Events:
    """Simulate about eight visits a subject, and responses that each have a random level and a random slope."""
    rng = np.random.default_rng(0)
    frailty = rng.standard_normal(subjects)
    owner = np.arange(subjects).repeat(1 + rng.poisson(7 * np.exp(0.4 * frailty)))
    times = rng.random(len(owner))
    table = pd.DataFrame({"id": owner, "t": times})
    for at in range(responses):
        level, slope = 0.4 * frailty + rng.standard_normal(subjects), rng.standard_normal(subjects)
        curve = np.sin(2 * times + at) + level[owner] + slope[owner] * (times - 0.5)
        table[f"y{at}"] = curve + 0.5 * rng.standard_normal(len(owner))
    return jp.Events.from_frame(table, subject="id", point="t", response=list(table)[2:], domain=(0, 1))


def rough_fields(replicates: int = 200, points: int = 20) -> jp.Events:
    """Simulate a random field on the unit square for each replicate, which is sampled more often where it is high."""
    rng = np.random.default_rng(0)
    tables = []
    for replicate in range(replicates):
        frequencies, phases = rng.normal(0, 5, (2, 100)), rng.uniform(0, 2 * np.pi, 100)
        places = rng.random((50 * points, 2))
        field = np.cos(places @ frequencies + phases).sum(1) * np.sqrt(2 / len(phases))
        kept = rng.random(len(places)) < np.exp(0.5 * field - 0.125) / 50
        values = field[kept] + 0.3 * rng.standard_normal(kept.sum())
        tables.append(pd.DataFrame({"id": replicate, "x": places[kept, 0], "y": places[kept, 1], "z": values}))
    return jp.Events.from_frame(
        pd.concat(tables), subject="id", point=["x", "y"], response="z", domain=((0, 1), (0, 1))
    )


def many_responses(options: CommandLine, responses: int) -> Lines:
    yield _to_summary(panel(responses), components=(2, 2))[0]


def many_components(options: CommandLine) -> Lines:
    yield _to_summary(rough_fields(), components=(10, 10))[0]


def cohort(options: CommandLine, times: int = 1, **settings: Any) -> Lines:
    events = copies(jp.datasets.nafld(response=["hdl", "sbp"], terminal=True), times)
    line, fit = _to_summary(events, memory="gap", **settings)
    yield line
    for question in (fit.means, fit.contrasts):
        yield f"{question.__name__} by sex: {timed(partial(question, by='male'), 1, warm=False)[0]:.2f} s"


def rare_response(options: CommandLine) -> Lines:
    events = jp.datasets.nafld(response=["hdl", "fib4", "sbp"], terminal=True)
    yield _to_summary(events, components=(1, 1), memory=["gap", "last"])[0]


def survivors(options: CommandLine) -> Lines:
    events = jp.datasets.nafld(terminal=True)
    events = events.select(events.subjects[:4000])
    fit = jp.fit(events, starts=1)
    fit.summary()
    seconds, table = timed(lambda: fit.survival(events, [15.0]), 1, warm=False, clock=time.process_time)
    yield f"{events}: survival to 15 years in {seconds:.1f} s, with mean {table.survival.mean():.4f}"


def liver_trial(options: CommandLine) -> Lines:
    events = jp.datasets.pbc(terminal=True)
    seconds, fit = timed(lambda: jp.fit(events), 3, clock=time.process_time)
    yield f"{events}: a default fit in {seconds:.2f} s"
    yield f"with (0, 2) components and one start: {timed(lambda: jp.fit(events, (0, 2), starts=1))[0]:.2f} s"
    fit.summary()
    jp.plot.raster(events).savefig("warm.png")  # this takes matplotlib's start-up out of the time
    yield f"the report: {timed(lambda: fit.report('report.html'), 1, warm=False, clock=time.process_time)[0]:.1f} s"


def _to_summary(events: jp.Events, **settings: Any) -> tuple[str, jp.Fit]:
    """Time a fit and its summary. The maximum is shown so that two versions can be compared."""
    jp.fit(jp.datasets.paper_design(40), (1, 1), starts=1).summary()  # this takes torch's start-up out of the time
    seconds, fit = timed(partial(jp.fit, events, **settings), 1, warm=False)
    times = f"{seconds:.1f} s, and {seconds + timed(fit.summary, 1, warm=False)[0]:.1f} s to the summary"
    return f"{events}: {times}; log-likelihood {fit.log_likelihood:.2f}, converged {fit.converged}", fit

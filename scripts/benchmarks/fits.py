"""Fits, their errors and their reports."""

import statistics
import time
from functools import partial
from typing import Any

import numpy as np
import torch

import jointpp as jp
from benchmarks.measure import AUCTION_SMOOTHING, DESIGN_SMOOTHING, CommandLine, Lines, once, peak, single_fit, timed
from jointpp.experiments.clinic import Clinic


def auctions(options: CommandLine) -> Lines:
    events = jp.datasets.palm(options.data / "palm_7day.csv")
    yield f"one fit: {timed(lambda: single_fit(events, (2, 3), AUCTION_SMOOTHING), 25)[0]:.3f} s"
    yield f"default fit with standard errors: {timed(lambda: jp.fit(events, (2, 3)).standard_errors(), 3)[0]:.2f} s"
    fit = single_fit(events, (2, 3), AUCTION_SMOOTHING)
    ratios = []
    for _ in range(3):  # in turns, so that a change in the machine's speed affects both
        single, _ = timed(lambda: single_fit(events, (2, 3), AUCTION_SMOOTHING), 25)
        ratios.append(timed(lambda: fit.bootstrap(100), 1, warm=False)[0] / single)
    yield f"100 bootstrap replicates: {statistics.median(ratios):.0f} single fits"
    fit.summary()
    seconds, path = timed(lambda: fit.report("report.html"), 1, warm=False)
    yield f"report, with matplotlib's import: {seconds:.1f} s, {path.stat().st_size / 1e6:.1f} MB"


def scale(options: CommandLine, subjects: int) -> Lines:
    events = jp.datasets.paper_design(subjects)
    seconds, fit = once(lambda: single_fit(events))
    yield f"{events}: fit {seconds:.1f} s, {peak()}"
    yield f"standard errors {timed(fit.standard_errors, 1, warm=False)[0]:.1f} s"


def rochester(options: CommandLine) -> Lines:
    events = jp.datasets.nafld()
    for workers in (1, 2):
        yield f"{events}, workers={workers}: {to_summary(events, workers=workers)}"


def memory(options: CommandLine) -> Lines:
    def with_errors(events: jp.Events, **more: Any) -> jp.Fit:
        fit = jp.fit(events, (1, 2), **more)
        fit.standard_errors()
        return fit

    events = Clinic("rhythm").sample(300, np.random.default_rng(0))
    (plain, fit), (recalling, _) = (timed(partial(with_errors, events, **more), 3) for more in ({}, {"memory": "gap"}))
    yield f"{events}: {plain:.2f} s with errors, and {recalling / plain:.1f} times that with memory"
    yield f"the checks add {timed(fit.checks, 1, warm=False)[0] / plain:.0%}"
    for rate in (10, 40, 160):
        events = jp.datasets.paper_design(200, rate)
        yield f"{events}: {timed(partial(single_fit, events, memory='gap'), 1, warm=False)[0]:.1f} s with memory"


def events_per_subject(options: CommandLine) -> Lines:
    for rate in (30, 300):
        objective = single_fit(events := jp.datasets.paper_design(1000, rate)).solution.objective
        theta = objective.model.theta()
        seconds, _ = timed(partial(objective.likelihood, theta, objective.likelihood(theta)), 51)
        yield f"{events}: {1000 * seconds:.1f} ms an evaluation"
    events = jp.datasets.paper_design(20, 3000)
    yield f"{events}: {timed(lambda: single_fit(events))[0]:.2f} s"


def student_t(options: CommandLine) -> Lines:
    samples = [
        (jp.simulate(jp.datasets.paper_model(latent=jp.StudentT(4)), n), (2, 2), DESIGN_SMOOTHING) for n in (200, 2000)
    ]
    if options.data:
        samples.append((jp.datasets.palm(options.data / "palm_7day.csv"), (2, 3), AUCTION_SMOOTHING))
    for sample in samples:
        gaussian, heavy = (timed(partial(single_fit, *sample, latent=latent), 3)[0] for latent in (None, jp.StudentT()))
        yield f"{sample[0]}: {heavy:.2f} s with df estimated, {heavy / gaussian:.1f} Gaussian fits"


def fires(options: CommandLine) -> Lines:
    columns = {"subject": "month", "point": ["x", "y"], "response": "burnt_area", "transform": "log1p"}
    events = jp.read_events(options.data / "fires.csv", domain=options.data / "fires_region.geojson", **columns)
    yield f"radial: {to_summary(events)}"
    yield f"300 vertices: {to_summary(events, basis=jp.Mesh(events.domain, 300))}"


def large_basis(options: CommandLine) -> Lines:
    events = jp.datasets.spatial_design(2000, rate=14)
    yield f"{events}, 100 kernels: {to_summary(events, basis=jp.Radial(events.domain, 100), starts=1)}"


def to_summary(events: jp.Events, **settings: Any) -> str:
    seconds, fit = once(partial(jp.fit, events, **settings))
    rest, _ = timed(fit.summary, 1, warm=False)
    return f"{fit} in {seconds:.1f} s, and {seconds + rest:.1f} s to the summary"


def minibatches(options: CommandLine) -> Lines:
    for subjects in (2_000, 20_000):
        for size in (32, 128, 512):
            yield f"a step on {size} of {subjects:,} subjects: {_steps(subjects, size)}"


def _steps(subjects: int, size: int) -> str:
    events, basis, rng = jp.datasets.paper_design(subjects), jp.BSpline((0, 1)), np.random.default_rng(0)
    model = jp.JointModel(jp.Intensity(basis, 2), jp.Response(basis, 2))
    data, optimiser = model.prepare(events), torch.optim.Adam(model.parameters(), lr=0.01)
    model.scale_steps(optimiser)

    def step(is_prepared: bool) -> None:
        chosen = rng.choice(subjects, size, replace=False)
        batch = data[chosen] if is_prepared else events.select(events.subjects[chosen])
        optimiser.zero_grad()
        (model.penalty(DESIGN_SMOOTHING) - model.log_prob(batch).mean()).backward()
        optimiser.step()

    prepared, plain = (1000 * timed(partial(step, kept), 25, clock=time.process_time)[0] for kept in (True, False))
    return f"{prepared:.0f} ms prepared, and {plain:.0f} ms from events.select"

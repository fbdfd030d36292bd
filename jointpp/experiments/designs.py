"""Whole studies drawn at random. They are simulated on a fine grid, by code that shares nothing with the model."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely

from jointpp.data.events import Events
from jointpp.experiments.outcomes import KINDS, reported

_CELLS = {1: 1000, 2: 64}  # along each axis of the unit interval or square
_GROUPS, _MOST_TRIALS = 10, 12
_MOST_EVENTS = 20_000  # in a study, on average


@dataclass(frozen=True)
class RandomDesign:
    """The size, the truth and the complications of one study."""

    dimension: int
    subjects: int
    events: float  # of the average subject
    pattern: str
    curved: bool  # whether the first components are
    true_components: int  # of each part
    fitted_components: int
    correlation: float  # of u1 with v1
    windows: bool
    covariates: bool
    outliers: str  # "wide" have scores four times as spread out, and one "shifted" has responses 15 sds too high
    responses: int
    rhythm: bool  # whether each event is followed by a pause
    deaths: bool
    kind: str = "normal"  # of the last response
    effect_curve: bool = False  # whether that of the dose is fitted as one
    varying: bool = False  # whether a covariate that changes at each visit moves the responses
    mesh: bool = False
    gaps: bool = False  # whether half of the subjects have a stretch of their window in which they are not at risk
    grouped: bool = False  # whether deaths are only known to lie in a tenth of the domain
    trials: bool = False  # whether the last response counts successes out of a few trials

    @classmethod
    def draw(cls, rng: np.random.Generator) -> "RandomDesign":
        def log_uniform(low: float, high: float) -> float:
            return float(np.exp(rng.uniform(np.log(low), np.log(high))))

        dimension, subjects = 1 + int(rng.random() < 0.2), round(log_uniform(10, 500))
        true, fitted = [(1, 1), (1, 1), (1, 2), (2, 2)][rng.integers(4)]
        events = log_uniform(2, min(200, _MOST_EVENTS / subjects))
        covariates, kind = bool(rng.random() < 0.35), str(rng.choice(list(KINDS))) if rng.random() < 0.12 else "normal"
        shifted = 0.08 if dimension == 1 and kind == "normal" else 0.0
        design = cls(
            dimension=dimension,
            subjects=subjects,
            events=events,
            pattern=str(rng.choice(["even", "lumps", "lumps", "stretch", "stretch", "peak"])),
            curved=bool(rng.random() < 0.5),
            true_components=true,
            fitted_components=fitted,
            correlation=float(rng.choice([0, rng.uniform(-0.8, 0.8)], p=[0.2, 0.8])),
            windows=bool(rng.random() < (0.4 if dimension == 1 else 0.12)),
            covariates=covariates,
            outliers=str(rng.choice(["none", "wide", "shifted"], p=[0.92 - shifted, 0.08, shifted])),
            responses=1 + int(rng.random() < 0.12),
            rhythm=bool(dimension == 1 and events < 20 and subjects * events > 300 and rng.random() < 0.25),
            deaths=bool(dimension == 1 and subjects > 80 and rng.random() < 0.15),
            kind=kind,
            effect_curve=bool(covariates and subjects > 40 and rng.random() < 0.2),
            varying=bool(dimension == 1 and events < 20 and subjects * events > 100 and rng.random() < 0.08),
            mesh=bool(dimension == 2 and rng.random() < 0.12),
        )
        gaps, grouped, trials = rng.spawn(1)[0].random(3) < [0.3, 0.5, 0.08]
        return replace(
            design,
            gaps=bool(gaps and design.windows and dimension == 1),
            grouped=bool(grouped and design.deaths),
            trials=bool(trials and kind == "normal" and design.outliers != "shifted"),
        )


class Sample(NamedTuple):
    events: Events
    places: np.ndarray  # the grid's cells, in the events' units
    density: np.ndarray  # (cells,): the share of events in each
    components: list[np.ndarray]  # for each part, (cells, components), orthogonal over the domain, times their sds
    correlation: np.ndarray  # of all the scores
    rates: np.ndarray  # (subjects, cells): the events expected of each subject in each cell, if anyone is watched there


def sample(design: RandomDesign, rng: np.random.Generator) -> Sample:
    side = _CELLS[design.dimension]
    cells = (np.indices([side] * design.dimension).reshape(design.dimension, -1).T + 0.5) / side
    density, parts = _density(design.pattern, cells, rng), 1 + design.responses
    components = [_components(design, cells, rng) for _ in range(parts)]
    scores, correlation = _scores(design, rng)
    while True:  # until the windows see a fair share of the events
        roster = _roster(design, rng)
        watched = (roster[["start"]].to_numpy() < cells[:, 0]) & (cells[:, 0] < roster[["end"]].to_numpy())
        if (share := np.mean(watched @ density)) > 0.2:
            break
        density = _density(design.pattern, cells, rng)

    if design.gaps:
        limits = roster.start.to_numpy()[:, None] + np.outer(roster.end - roster.start, [0.3, 0.6])
        roster[["left", "back"]] = np.where(rng.random((len(roster), 1)) < 0.5, np.round(side * limits) / side, np.nan)
        watched &= ~((roster[["left"]].to_numpy() < cells[:, 0]) & (cells[:, 0] < roster[["back"]].to_numpy()))

    # Each part's curves: a first score with sd 0.3 to 0.7 on the log rate and 1 on a response, and a weaker second.
    sds = np.outer([rng.uniform(0.3, 0.7), *[1.0] * design.responses], [1, 0.45])[:, : design.true_components]
    components = [sd * shapes for sd, shapes in zip(sds, components, strict=True)]
    curves = [of_part @ shapes.T for of_part, shapes in zip(np.hsplit(scores, parts), components, strict=True)]
    if design.covariates:
        curves = [curve + 0.3 * roster[["dose"]].to_numpy() for curve in curves]
    intensity = design.events / share * density * np.exp(curves[0].clip(max=4))
    rates = intensity * (watched.any(0) if design.dimension == 1 else watched)
    if design.deaths:  # with a hazard ratio of e^0.5 for each unit of the first response
        hazard = np.cumsum(0.8 / side * np.exp(0.5 * curves[1].clip(max=4)) * watched, axis=1)
        alive = hazard < rng.exponential(size=(design.subjects, 1))
        roster["died"] = ~alive[:, -1]
        when = (alive.sum(1) + 1) / side
        if design.grouped:
            found = np.ceil(_GROUPS * (when - 0.5 / side)) / _GROUPS
            roster["seen"] = np.maximum(found - 1 / _GROUPS, roster.start).where(roster.died)
            when = np.minimum(found, roster.end)
        roster["end"] = roster.end.where(~roster.died, when)
        watched &= cells[:, 0] < roster[["end"]].to_numpy()
        rates *= np.exp(-hazard)
    counts = rng.poisson(intensity * watched)
    owner, cell = (index.repeat(counts[counts > 0]) for index in counts.nonzero())

    length = 10 ** rng.uniform(-1, 3)
    points = length * (cells[cell] + rng.uniform(-0.499, 0.499, (len(cell), design.dimension)) / side)
    table = pd.DataFrame(points, columns=["a", "b"][: design.dimension]).assign(id=owner)
    names, table["x"] = ["y", "z"][: design.responses], rng.normal(size=len(cell))
    for name, curve in zip(names, curves[1:], strict=True):
        values = _wave(cells, 2, rng)[cell] + curve[owner, cell] + 0.3 * design.varying * table.x.to_numpy()
        if design.outliers == "shifted":
            values[owner == 0] += 15
        if name == names[-1] and design.trials:
            table["n"] = rng.integers(1, _MOST_TRIALS + 1, len(cell))
            values = rng.binomial(table.n, 1 / (1 + np.exp(-values)))
        elif name == names[-1] and design.kind != "normal":
            values = reported(design.kind, values, rng)
        else:
            values = 10 ** rng.uniform(-1, 2) * (values + rng.normal(0, rng.uniform(0.2, 1), len(cell)))
        table[name] = np.where(rng.random(len(cell)) < (0.3 if name == "z" else 0), np.nan, values)

    if design.rhythm:
        table = _with_pauses(table, length * 0.3 / design.events / (side * density @ density))
        rates *= len(table) / len(owner)

    options: dict[str, Any] = {"start": "start", "end": "end"} if design.windows or design.deaths else {}
    if design.windows and design.dimension == 2:
        options, roster["plot"] = {"window": "plot"}, shapely.box(length * roster.start, 0, length * roster.end, length)
    options |= {"terminal": "died" if design.deaths else None, "varying": "x" if design.varying else None}
    options |= {"last_seen": "seen" if design.grouped else None, "trials": {names[-1]: "n"} if design.trials else None}
    roster = _start_stop_rows(roster) if design.gaps else roster
    events = Events.from_frame(
        table,
        subject="id",
        point=list(table)[: design.dimension],
        response=names if design.responses > 1 else names[0],
        domain=(0, length) if design.dimension == 1 else (0, 0, length, length),
        subjects=roster.assign(**{name: length * roster[name] for name in ("start", "end", "seen") if name in roster}),
        covariates=["dose", "site"] if design.covariates else None,
        **options,
    )
    places = length * (cells[:, 0] if design.dimension == 1 else cells)
    return Sample(events, places, density, components, correlation, rates)


def _start_stop_rows(roster: pd.DataFrame) -> pd.DataFrame:
    """Give each subject a row for before its gap and, if it was followed that long, one for after it."""
    before = roster.assign(end=np.fmin(roster.end, roster.left))
    return pd.concat([before, roster.assign(start=roster.back)[roster.back < roster.end]], ignore_index=True)


def _with_pauses(table: pd.DataFrame, pause: float) -> pd.DataFrame:
    """Leave out the events that come within a pause of the last one that was kept."""
    kept, last = [], dict[int, float]()
    for row, owner, time in table.sort_values("a")[["id", "a"]].itertuples():
        if time - last.get(owner, -np.inf) > pause:
            kept.append(row)
            last[owner] = time
    return table.loc[kept]


def _density(pattern: str, cells: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    def bump(width: float) -> np.ndarray:
        values = np.exp(-0.5 * np.sum((cells - rng.uniform(0, 1, cells.shape[1])) ** 2, axis=1) / width**2)
        return values / values.sum()

    smooth = np.exp(0.5 * _wave(cells, 2, rng))
    smooth /= smooth.sum()
    if pattern == "lumps":
        lumps = [bump(rng.uniform(0.03, 0.1)) for _ in range(rng.integers(1, 5))]
        smooth = np.mean(lumps, axis=0) + rng.choice([0, 0.05]) * smooth
    elif pattern == "stretch":
        width = rng.uniform(0.25, 0.75)
        start = rng.choice([0, rng.uniform(0, 1 - width)])
        inside = (start < cells[:, 0]) & (cells[:, 0] < start + width)
        smooth = smooth * (~inside if rng.random() < 0.25 else inside)
    elif pattern == "peak":
        smooth = smooth + rng.uniform(0.3, 1.5) * bump(rng.uniform(0.005, 0.02) * cells.shape[1])
    return smooth / smooth.sum()


def _wave(cells: np.ndarray, most_turns: float, rng: np.random.Generator) -> np.ndarray:
    """A sine in a random direction, with from half as many to this many half turns across the domain."""
    direction = rng.normal(size=cells.shape[1])
    along = cells @ direction / np.linalg.norm(direction)
    return np.sin(np.pi * (rng.uniform(0.5, 1) * most_turns * along + rng.uniform(0, 2)))


def _components(design: RandomDesign, cells: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw components with a mean square of one. The first is positive everywhere, and the second is a contrast."""
    first = 1 + 0.6 * design.curved * _wave(cells, 2, rng)
    shapes = np.linalg.qr(np.column_stack([first, _wave(cells, 2, rng)])).Q * np.sqrt(len(cells))
    return (shapes * np.sign(shapes[0]))[:, : design.true_components]


def _scores(design: RandomDesign, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return standardised scores and their correlations. Those of one rank are related through the intensity's."""
    k, parts = design.true_components, 1 + design.responses
    with_u = np.vstack([np.ones(k), rng.uniform(-0.6, 0.6, (design.responses, k))])
    with_u[1, 0] = design.correlation
    correlation = np.outer(with_u, with_u) * np.kron(np.ones((parts, parts)), np.eye(k))
    np.fill_diagonal(correlation, 1)
    scores = rng.multivariate_normal(np.zeros(parts * k), correlation, design.subjects)
    if design.outliers == "wide":
        scores[: design.subjects // 50 + 1] *= 4
    return scores, correlation


def _roster(design: RandomDesign, rng: np.random.Generator) -> pd.DataFrame:
    """Draw the subjects. `dose` affects every part. `site` affects none, and its "c" has one to three subjects."""
    n, side = design.subjects, _CELLS[design.dimension]
    start = rng.uniform(0, 0.3, n) * (rng.random(n) < 0.5)
    end = np.minimum(start + 0.05 + rng.exponential(0.8, n), rng.choice([1, 1, 0.7]))
    limits = np.round(side * np.array([start, end])) / side if design.windows else (0.0, 1.0)
    site = np.where(np.arange(n) >= n - rng.integers(1, 4), "c", np.array(["a", "b"])[np.arange(n) % 2])
    dose = rng.normal(size=n)
    return pd.DataFrame({"id": range(n), "start": limits[0], "end": limits[1], "dose": dose, "site": site})

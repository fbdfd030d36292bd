"""Replicated simulations that can be interrupted and resumed."""

import hashlib
import json
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jointpp.api.fit import Fit, fit
from jointpp.data.events import Events
from jointpp.parallel import Workers, as_finished
from jointpp.questions.warning import quietly

Fitter = Callable[..., Fit]
Replicate = Callable[..., dict[str, float]]


@dataclass
class Study:
    """A simulation study. Each finished replicate is added to a file that is named after all that it depends on."""

    folder: Path
    seed: int
    workers: Workers
    starts: int
    smoothing: Any
    finished: int = 0
    failed: int = 0

    def run(self, replicate: Replicate, replicates: int, **levels: Any) -> pd.DataFrame:
        """Call replicate(fitter, rng, **scenario) for each combination of the levels: a row for each call."""
        choices = [values if isinstance(values, list | tuple) else [values] for values in levels.values()]
        scenarios = [dict(zip(levels, values, strict=True)) for values in product(*choices)]
        fitting = {"starts": self.starts, "smoothing": self.smoothing}
        identity = [version("jointpp"), replicate.__module__, replicate.__name__, self.seed, fitting]
        self.folder.mkdir(parents=True, exist_ok=True)
        files = [self.folder / f"{_digest([*identity, scenario]):016x}.jsonl" for scenario in scenarios]
        done = [_read(file) for file in files]
        pending = [(at, number) for at, rows in enumerate(done) for number in range(replicates) if number not in rows]
        tasks = [(scenarios[at], self.rng(scenarios[at], number)) for at, number in pending]
        for task, row in as_finished(partial(_one, replicate, self.fit), tasks, self.workers, "Replicates"):
            at, number = pending[task]
            done[at][number] = row
            with files[at].open("a") as file:
                file.write("\n" + json.dumps([number, row]))  # a line cut short by a crash stays on its own
        found = zip(scenarios, done, strict=True)
        table = pd.DataFrame([scenario | rows[number] for scenario, rows in found for number in range(replicates)])
        self.finished, self.failed = self.finished + len(table), self.failed + int((table.converged == 0).sum())
        return table

    def averaged(self, replicate: Replicate, replicates: int, **levels: Any) -> pd.DataFrame:
        """Run the replicates, and return each measure's mean in each scenario, with its standard error."""
        return averages(self.run(replicate, replicates, **levels), list(levels))

    def rng(self, scenario: dict[str, Any], number: int) -> np.random.Generator:
        """Return a replicate's own random stream, which is the same on any worker and in a study of any size."""
        return np.random.default_rng([self.seed, _digest(scenario), number])

    def fit(self, events: Events, **options: Any) -> Fit:
        return fit(events, starts=self.starts, smoothing=self.smoothing, **options)


def averages(rows: pd.DataFrame, levels: list[str]) -> pd.DataFrame:
    """Return each measure's mean over the replicates of each scenario, with its standard error."""
    long = rows.drop(columns="converged").melt(levels, var_name="measure").dropna()
    table = long.groupby([*levels, "measure"], sort=False).value.agg(mean="mean", se="sem")
    return table.sort_index(level=levels, sort_remaining=False)


def against(name: str, row: pd.Series, truth: float) -> dict[str, float]:
    """Return an estimate's error, and whether its interval covers the truth."""
    return {f"{name}: error": row.estimate - truth, f"{name}: covered": row.lower <= truth <= row.upper}


def curve_at(fit: Fit, curve: str, point: Any) -> pd.Series:
    """Return a curve's estimate and limits at one point, in the form that `against` takes."""
    band = fit.bands([point]).iloc[0][[curve, f"{curve}_lower", f"{curve}_upper"]]
    return band.set_axis(["estimate", "lower", "upper"])


def in_unit_time(table: pd.DataFrame, response: Any = "y", **options: Any) -> Events:
    """Read simulated visits, whose subjects are in the column id and whose times, from 0 to 1, are in t."""
    return Events.from_frame(table, subject="id", point="t", response=response, domain=(0, 1), **options)


def _one(replicate: Replicate, fit: Fitter, task: tuple[dict[str, Any], np.random.Generator]) -> dict[str, float]:
    scenario, rng = task
    fits = []

    def fitter(events: Events, **options: Any) -> Fit:
        fits.append(fit(events, **options))
        return fits[-1]

    with warnings.catch_warnings(action="ignore"), quietly():  # failures are counted instead
        row = replicate(fitter, rng, **scenario)
    return {name: float(value) for name, value in row.items()} | {"converged": float(all(f.converged for f in fits))}


def _digest(value: Any) -> int:
    return int(hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16], 16)


def _read(file: Path) -> dict[int, dict[str, float]]:
    lines = file.read_text().splitlines() if file.exists() else []
    return dict(json.loads(line) for line in lines if line.endswith("}]"))

"""Replicated simulations that can be interrupted and resumed."""

import hashlib
import json
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from importlib.metadata import version
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jointpp.api.fit import Fit, fit
from jointpp.data.events import Events
from jointpp.errors import InputError, check_count
from jointpp.parallel import Workers, as_finished
from jointpp.questions.warning import quietly

Fitter = Callable[..., Fit]
Replicate = Callable[..., dict[str, float]]
GIVEN = "given"  # stands for the levels of a study's own that a chosen basis has replaced


@dataclass
class Study:
    """What the command hands to an experiment: its seed and workers, and a way to run replicates.

    Each finished replicate is added to a file that is named after all that it depends on, so a study can be resumed.

    Attributes
    ----------
    seed : int
        The command's `seed`.
    workers : int or str
        The command's `workers`.
    """

    folder: Path
    seed: int
    workers: Workers
    starts: int
    smoothing: Any
    chosen: dict[str, Any] = field(default_factory=dict)  # options that every fit takes, as the config has them
    build: Callable[[Events], dict[str, Any]] | None = None  # turns those into arguments of `fit`
    sources: list[str] = field(default_factory=list)  # the user's code, after a change of which nothing is resumed
    finished: int = 0
    failed: int = 0

    def run(self, replicate: Replicate, replicates: int, **levels: Any) -> pd.DataFrame:
        """Run replicates of every scenario, side by side on the workers.

        Parameters
        ----------
        replicate : function
            Called as ``replicate(fit, rng, **scenario)``, where `fit` is `Study.fit` and `rng` is a NumPy generator
            of that replicate's own. It returns a dict of numbers, and must be defined at the top level of a module.
        replicates : int
            How many to run in each scenario.
        **levels
            Numbers or text, or lists of them. Each combination is a scenario.

        Returns
        -------
        pandas.DataFrame
            A row for each call, with its scenario, its numbers, and whether all its fits `converged`.
        """
        module, name = replicate.__module__, getattr(replicate, "__name__", "")
        if getattr(sys.modules.get(module), name, None) is not replicate:
            raise InputError(
                "A replicate must be a function at the top level of its module, so that a study can tell what it "
                f"depends on; got {replicate!r}. Pass it what it needs as levels."
            )
        replicates = check_count("replicates", replicates, 1)
        choices = [values if isinstance(values, list | tuple) else [values] for values in levels.values()]
        scenarios = [dict(zip(levels, values, strict=True)) for values in product(*choices)]
        fitting = {"starts": self.starts, "smoothing": self.smoothing} | self.chosen
        identity = [version("jointpp"), module, name, self.seed, repr(fitting), self.sources]
        self.folder.mkdir(parents=True, exist_ok=True)
        files = [self.folder / f"{_digest([*identity, scenario]):016x}.jsonl" for scenario in scenarios]
        done = [_read(file) for file in files]
        pending = [(at, number) for at, rows in enumerate(done) for number in range(replicates) if number not in rows]
        tasks = [(scenarios[at], self.rng(scenarios[at], number)) for at, number in pending]
        for task, row in as_finished(partial(_one, replicate, self.fit), tasks, self.workers, "replicate"):
            at, number = pending[task]
            done[at][number] = row
            with files[at].open("a") as file:
                file.write("\n" + json.dumps([number, row]))  # a line cut short by a crash stays on its own
        found = zip(scenarios, done, strict=True)
        table = pd.DataFrame([scenario | rows[number] for scenario, rows in found for number in range(replicates)])
        self.finished, self.failed = self.finished + len(table), self.failed + int((table.converged == 0).sum())
        return table

    def averaged(self, replicate: Replicate, replicates: int, **levels: Any) -> pd.DataFrame:
        """Run the replicates as `run` does, and return each number's `mean` in each scenario, with its `se`."""
        return averages(self.run(replicate, replicates, **levels), list(levels))

    def refuse_choices(self) -> None:
        """Refuse any chosen option, for a study that draws its models at random and counts their refusals."""
        for name in self.chosen:
            raise InputError(f"This study chooses a model to suit each design that it draws. Omit {name}=.")

    def rng(self, scenario: dict[str, Any], number: int) -> np.random.Generator:
        """Return a replicate's own random stream, which is the same on any worker and in a study of any size."""
        return np.random.default_rng([int(self.seed), _digest(scenario), number])

    def fit(self, events: Events, **options: Any) -> Fit:
        """Call `jointpp.fit` with these options, and with those of the model that the command was given."""
        common = {"starts": self.starts, "smoothing": self.smoothing} | (self.build(events) if self.build else {})
        for name in (name for name in common if options.get(name) is not None):
            if name not in self.chosen:
                raise InputError(f"A study's fits take {name} from the command. Give {name}= there, and not to fit.")
            raise InputError(f"This study chooses {name} for its own fits, so {name}= would have no effect. Omit it.")
        return fit(events, **options | common)


def averages(rows: pd.DataFrame, levels: list[str]) -> pd.DataFrame:
    """Return each measure's mean over the replicates of each scenario, with its standard error."""
    long = rows.drop(columns="converged").melt(levels, var_name="measure").dropna()
    table = long.groupby([*levels, "measure"], sort=False).value.agg(mean="mean", se="sem")
    return table.sort_index(level=levels, sort_remaining=False) if levels else table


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
    try:
        numbers = {str(name): float(value) for name, value in row.items()}
    except (AttributeError, TypeError, ValueError):
        raise InputError(f"{replicate.__name__} must return a dict of single numbers; got {row!r}.") from None
    return numbers | {"converged": float(all(one.converged for one in fits))}


def _digest(value: Any) -> int:
    try:
        return int(hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16], 16)
    except TypeError as error:
        raise InputError(f"A study's levels must be plain numbers or text, or lists of them. {error}.") from None


def _read(file: Path) -> dict[int, dict[str, float]]:
    lines = file.read_text().splitlines() if file.exists() else []
    return dict(json.loads(line) for line in lines if line.endswith("}]"))

"""Three bootstraps. Each refits from the estimate, with its smoothing held fixed."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from jointpp.data.events import Events
from jointpp.errors import check_choice, check_count, check_fraction
from jointpp.fitting.estimation.canonical import align
from jointpp.fitting.estimation.objective import Objective
from jointpp.fitting.estimation.refit import blocks, refit, report_failures, warm_start
from jointpp.inference.quantities import cross_table, quantities, quantity_index
from jointpp.model.joint import JointModel
from jointpp.model.simulation.draw import simulate
from jointpp.options import SCHEMES
from jointpp.parallel import Workers, run_all

_TOLERANCE = 0.02  # in summed log-likelihood: at worst a fifth of a standard error, in a single direction


@dataclass(frozen=True)
class Bootstrap:
    """A bootstrap, with a row of `draws` for each replicate. Those that did not converge are NaN, and `failed`."""

    method: str
    draws: pd.DataFrame = field(repr=False)
    failed: int
    _model: JointModel = field(repr=False)

    def standard_errors(self) -> pd.DataFrame:
        """Shaped like `Fit.cross_covariance`."""
        return cross_table(self._model, self.draws.std(), "cross_covariance")

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Percentile intervals, with the rows of `Fit.intervals`."""
        tail = (1 - check_fraction("level", level)) / 2
        columns = quantities(self._model), self.draws.std(), self.draws.quantile(tail), self.draws.quantile(1 - tail)
        return pd.concat(columns, axis=1, keys=["estimate", "se", "lower", "upper"])


def bootstrap(
    objective: Objective, events: Events, replicates: int, method: str, seed: int, workers: Workers
) -> Bootstrap:
    check_choice("method", method, SCHEMES)
    task = partial(
        _replicates, objective, events if method == "parametric" else None, method, check_count("seed", seed, 0)
    )
    numbers = range(check_count("replicates", replicates, 2))
    rows = np.concatenate(run_all(task, blocks(numbers), workers, "Bootstrap"))
    failed = int(np.isnan(rows).all(axis=1).sum())
    report_failures(failed, replicates, "bootstrap replicates")
    return Bootstrap(method, pd.DataFrame(rows, columns=quantity_index(objective.model)), failed, objective.model)


def _replicates(
    objective: Objective, design: Events | None, method: str, seed: int, numbers: Sequence[int]
) -> np.ndarray:
    """Refit these replicates. Each has its own random stream, so it is the same on any worker."""
    model, n = objective.model, objective.subjects
    start = warm_start(objective) if design is None else None  # simulated data share nothing with the fit
    rows = np.full((len(numbers), len(quantity_index(model))), np.nan)
    for row, number in zip(rows, numbers, strict=True):
        rng = np.random.default_rng([seed, number])
        if design is not None:
            refitted, maximum = refit(
                objective, np.ones(n), None, _TOLERANCE, batches=model.batches(simulate(model, design, rng))
            )
        else:
            weights = rng.exponential(size=n) if method == "wild" else np.bincount(rng.integers(n, size=n), minlength=n)
            refitted, maximum = refit(objective, weights, start, _TOLERANCE)
        if maximum.converged:
            align(refitted.model, model)
            row[:] = quantities(refitted.model)
    return rows

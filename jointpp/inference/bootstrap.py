"""Three bootstraps. Each refits from the estimate, with its smoothing held fixed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from jointpp.data.events import Events
from jointpp.errors import InputError, check_choice, check_count, check_fraction
from jointpp.fitting.estimation.canonical import align
from jointpp.fitting.estimation.objective import Objective
from jointpp.fitting.estimation.refit import blocks, refit, report_failures, warm_start
from jointpp.inference.quantities import cross_table, quantities, quantity_index
from jointpp.inference.resampling import Resampler
from jointpp.model.joint import JointModel
from jointpp.model.simulation.draw import simulate
from jointpp.model.terms.parameters import flatten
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
    _values: Tensor = field(repr=False)  # the flattened parameters of each replicate that converged

    def root(self, model: JointModel) -> Tensor:
        """Return the replicates' departures from their mean as a root of the covariance of this model's parameters."""
        with torch.no_grad():
            fitted, asked = (flatten(one.values()) for one in (self._model, model))
        if fitted.shape != asked.shape or not torch.allclose(fitted, asked):
            raise InputError("This bootstrap is of another fit. Give method= the result of this fit's bootstrap().")
        if len(self._values) < 2:
            raise InputError("Under two replicates of this bootstrap converged, so it gives no standard errors.")
        return torch.linalg.qr(self._values - self._values.mean(0), mode="r").R / math.sqrt(len(self._values) - 1)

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
    source = events if method == "parametric" else Resampler(objective, events)
    task = partial(_replicates, objective, source, method, check_count("seed", seed, 0))
    numbers = range(check_count("replicates", replicates, 2))
    model, index = objective.model, quantity_index(objective.model)
    rows, values = np.hsplit(np.concatenate(run_all(task, blocks(numbers), workers, "batch")), [len(index)])
    has_failed = np.isnan(values).all(axis=1)
    report_failures(int(has_failed.sum()), len(numbers), "bootstrap replicates")
    draws = pd.DataFrame(rows, columns=index)
    return Bootstrap(method, draws, int(has_failed.sum()), model, model.basis.tensor(values[~has_failed]))


def _replicates(
    objective: Objective, source: Events | Resampler, method: str, seed: int, numbers: Sequence[int]
) -> np.ndarray:
    """Return each replicate's quantities and parameters. Each has its own random stream, the same on any worker."""
    model, everyone = objective.model, np.ones(len(objective.weights))
    start = (
        warm_start(objective) if isinstance(source, Resampler) else None
    )  # simulated data share nothing with the fit
    rows = np.full((len(numbers), len(quantity_index(model)) + len(flatten(model.values()))), np.nan)
    for row, number in zip(rows, numbers, strict=True):
        rng = np.random.default_rng([seed, number])
        if isinstance(source, Resampler):
            refitted, maximum = refit(*source.draw(rng, method == "wild"), start, _TOLERANCE)
        else:
            batches = model.batches(simulate(model, source, rng))
            refitted, maximum = refit(objective, everyone, None, _TOLERANCE, batches=batches)
        if maximum.converged:
            align(refitted.model, model)
            row[:] = np.append(quantities(refitted.model), flatten(refitted.model.values()).detach().cpu().numpy())
    return rows

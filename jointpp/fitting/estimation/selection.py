"""The paper's ways of tuning: cross-validated likelihood, and a sequential grid search for the smoothing."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from jointpp.engine.rows import gather
from jointpp.errors import InputError
from jointpp.fitting.estimation.objective import Objective
from jointpp.fitting.estimation.refit import blocks, refit, report_failures, warm_start
from jointpp.model.smoothing import Smoothing
from jointpp.options import check_smoothing
from jointpp.parallel import Workers, run_all

FOLD_TOLERANCE = 1e-3  # of a fold's fit, in summed log-likelihood


@dataclass(frozen=True)
class CrossValidation:
    """Each subject's weighted log density under the fit without its fold, and how many folds failed."""

    log_prob: pd.Series
    folds: int
    failed: int

    @property
    def log_likelihood(self) -> float:
        return float(self.log_prob.sum(skipna=False))


def cross_validate(
    objective: Objective, ids: pd.Index, folds: int | str, seed: int, workers: Workers
) -> CrossValidation:
    """Return each subject's log density under a refit without its fold."""
    parts = objective.sampling.folds(folds, seed)
    results = run_all(partial(held_out, objective), blocks(parts), workers, "batch of folds")
    failed = sum(failures for _, failures in results)
    report_failures(failed, len(parts), "folds")
    return CrossValidation(pd.Series(sum(values for values, _ in results), ids, name="log_prob"), len(parts), failed)


def search_smoothing(objective: Objective, grid: Any, folds: int | str, seed: int, workers: Workers) -> pd.DataFrame:
    """Choose each ξ in turn on its grid, with the others held at their best values so far."""
    model, current = objective.model, dict(objective.smoothing)
    parts, tables = objective.sampling.folds(folds, seed), []
    if grid is None:
        grids = {name: xi * np.logspace(-2, 2, 5) for name, xi in Smoothing.of(model, current).by_name(model).items()}
    else:
        grid = [grid] * 4 if all(np.ndim(values) == 0 for values in grid) else grid
        if len(grid) != 4 or not all(np.ndim(values) == 1 and len(values) for values in grid):
            raise InputError(f"grid must be a list of values for every ξ, or four such lists; got {grid!r}.")
        checked: Any = [[cast(list[float], check_smoothing([xi] * 4))[0] for xi in values] for values in grid]
        grids = Smoothing(*checked).by_name(model)
    for curve, values in grids.items():
        candidates = [replace(objective, smoothing=current | {curve: xi}) for xi in values]
        results = run_all(partial(held_out, parts=parts), candidates, workers, f"for {curve}, value")
        table = pd.DataFrame({"curve": curve, "smoothing": values, **_score_columns(results)})
        table["chosen"] = table.index == table.cv_log_likelihood.idxmax()
        current[curve] = table.smoothing[table.chosen].item()
        tables.append(table)
    table = pd.concat(tables, ignore_index=True)
    report_failures(table.failed_folds.sum(), len(table) * len(parts), "folds")
    return table


def held_out(objective: Objective, parts: Sequence[np.ndarray]) -> tuple[np.ndarray, int]:
    """Return the weighted held-out log densities in these folds, zero for other subjects, and the failures."""
    values, failed, start = np.zeros(len(objective.weights)), 0, warm_start(objective)
    for part in parts:
        weights = np.ones(len(objective.weights))
        weights[part] = 0
        _, maximum = refit(objective, weights, start, FOLD_TOLERANCE)
        log_prob = gather(objective.batches, [posterior.log_prob for posterior in maximum.likelihood.posteriors])
        values[part], failed = log_prob[part].cpu().numpy(), failed + (not maximum.converged)
    return values * objective.sampling.weights, failed


def _score_columns(results: list[tuple[np.ndarray, int]]) -> dict[str, list[Any]]:
    return {"cv_log_likelihood": [values.sum() for values, _ in results], "failed_folds": [n for _, n in results]}

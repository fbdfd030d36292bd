"""The paper's ways of tuning: cross-validated likelihood, a sequential grid search, and shares of variance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, cast

import numpy as np
import pandas as pd
import torch

from jointpp.data.events import Events
from jointpp.engine.rows import gather
from jointpp.errors import InputError, check_count
from jointpp.estimation.estimate import estimate
from jointpp.estimation.objective import Objective
from jointpp.estimation.refit import blocks, refit, report_failures, warm_start
from jointpp.model.joint import JointModel
from jointpp.options import check_smoothing, each
from jointpp.parallel import Workers, run_all
from jointpp.specification.settings import Settings, Smoothing

FOLD_TOLERANCE = 1e-3  # of a fold's fit, in summed log-likelihood


@dataclass(frozen=True)
class CrossValidation:
    """Each subject's log density under the fit without its fold, and how many folds did not converge."""

    log_prob: pd.Series
    folds: int
    failed: int

    @property
    def log_likelihood(self) -> float:
        return float(self.log_prob.sum(skipna=False))


def cross_validate(
    objective: Objective, ids: pd.Index, folds: int | str, seed: int, workers: Workers
) -> CrossValidation:
    parts = split_subjects(len(ids), folds, seed)
    results = run_all(partial(_held_out, objective), blocks(parts), workers, "Folds")
    failed = sum(failures for _, failures in results)
    report_failures(failed, len(parts), "folds")
    return CrossValidation(pd.Series(sum(values for values, _ in results), ids, name="log_prob"), len(parts), failed)


def search_smoothing(objective: Objective, grid: Any, folds: int | str, seed: int, workers: Workers) -> pd.DataFrame:
    """Each ξ in turn is chosen on its grid, with the others held at their best values so far."""
    model, current = objective.model, dict(objective.smoothing)
    parts, tables = split_subjects(objective.subjects, folds, seed), []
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
        results = run_all(partial(_held_out, parts=parts), candidates, workers, f"Smoothing of {curve}")
        table = pd.DataFrame({"curve": curve, "smoothing": values, **_score_columns(results)})
        table["chosen"] = table.index == table.cv_log_likelihood.idxmax()
        current[curve] = table.smoothing[table.chosen].item()
        tables.append(table)
    table = pd.concat(tables, ignore_index=True)
    report_failures(table.failed_folds.sum(), len(table) * len(parts), "folds")
    return table


def component_table(
    events: Events, settings: Settings, maximum: tuple[int, Any], folds: int | str, workers: Workers
) -> pd.DataFrame:
    """Cross-validated likelihood for every pair of counts from (1, 1) to `maximum`.

    The chosen pair is the smallest whose shortfall from the best is within one standard error of that shortfall.
    Each of several responses is fitted alone with the points, which gives it a table and a count of its own.
    """
    names = events.labels.responses
    largest = each("maximum", maximum[1], names) or [0]
    maximum = (maximum[0] if events.random.any() else 0, maximum[1])
    if not events.labels.listed or not names:
        return _pair_table(events, settings, (maximum[0], largest[0]), folds, workers)
    tables = {
        name: _pair_table(events.only(name), settings.only(name, names), (maximum[0], most), folds, workers)
        for name, most in zip(names, largest, strict=True)
    }
    return pd.concat(tables, names=["variable"]).reset_index(level=0).reset_index(drop=True)


def _pair_table(
    events: Events, settings: Settings, maximum: tuple[int, int], folds: int | str, workers: Workers
) -> pd.DataFrame:
    pairs = list(product(*(range(min(1, most), most + 1) for most in maximum)))
    task = partial(_fit_and_validate, events, split_subjects(len(events), folds, settings.seed))
    fits = run_all(task, [replace(settings, components=(a, b)) for a, b in pairs], workers, "Component counts")
    table = pd.DataFrame(pairs, columns=["intensity", "response"])
    table = table.assign(**_score_columns([held_out for _, _, held_out in fits]), converged=[ok for ok, _, _ in fits])
    best = fits[table.cv_log_likelihood.idxmax()][2][0]
    table["shortfall"] = table.cv_log_likelihood.max() - table.cv_log_likelihood
    table["shortfall_se"] = [np.std(best - values, ddof=1) * np.sqrt(len(best)) for _, _, (values, _) in fits]
    for side, shares in zip(("intensity", "response"), fits[-1][1], strict=True):
        table[f"{side}_share"] = np.cumsum([0, *shares])[table[side]]
    adequate = table[table.shortfall <= table.shortfall_se].assign(total=table.intensity + table.response)
    table["chosen"] = table.index == adequate.sort_values(["total", "shortfall"]).index[0]
    report_failures(table.failed_folds.sum(), len(table) * len(task.args[1]), "folds")
    return table


def chosen_counts(table: pd.DataFrame) -> tuple[int, Any]:
    """With several responses, the intensity gets the most that any of them chose for it."""
    chosen = table[table.chosen]
    responses = chosen.set_index("variable").response.to_dict() if "variable" in table else chosen.response.item()
    return int(chosen.intensity.max()), responses


def counts_for_share(model: JointModel, share: float) -> tuple[int, Any]:
    """Return the fewest of each part's components that hold this share of its variance."""
    counts: dict[Any, int] = {
        part: min(int((np.cumsum(shares) < share).sum()) + 1, len(shares))
        for part, shares in zip(model.parts, variance_shares(model), strict=True)
    }
    return counts.get(model.intensity, 0), model.by_response([counts[part] for part in model.responses]) or 0


@torch.no_grad()
def variance_shares(model: JointModel) -> list[np.ndarray]:
    """Return, for each part, the share of the variance of its curve that each of its scores holds."""
    variances = model.covariance().diagonal() * model.score_sizes() ** 2
    return [(variances[own] / variances[own].sum()).nan_to_num(0).cpu().numpy() for own in model.layout.scores]


def split_subjects(subjects: int, folds: int | str, seed: int) -> list[np.ndarray]:
    """Return the positions of the subjects in each of some random folds."""
    count = subjects if folds == "loo" else check_count("folds, unless it is 'loo',", folds, 2)
    if count > subjects:
        raise InputError(f"folds is {count}, but there are only {subjects} subjects.")
    return np.arraysplit_subjects(np.random.default_rng(check_count("seed", seed, 0)).permutation(subjects), count)


def _held_out(objective: Objective, parts: Sequence[np.ndarray]) -> tuple[np.ndarray, int]:
    """The held-out log densities of the subjects in these folds, zero for the others, and the failures."""
    values, failed, start = np.zeros(objective.subjects), 0, warm_start(objective)
    for part in parts:
        weights = np.ones(objective.subjects)
        weights[part] = 0
        _, maximum = refit(objective, weights, start, FOLD_TOLERANCE)
        log_prob = gather(objective.batches, [posterior.log_prob for posterior in maximum.likelihood.posteriors])
        values[part], failed = log_prob[part].cpu().numpy(), failed + (not maximum.converged)
    return values, failed


def _fit_and_validate(
    events: Events, parts: list[np.ndarray], settings: Settings
) -> tuple[bool, list[np.ndarray], tuple[np.ndarray, int]]:
    result = estimate(events, settings)
    model = result.objective.model
    shares: dict[Any, np.ndarray] = dict(zip(model.parts, variance_shares(model), strict=True))
    sides = [shares.get(part, np.empty(0)) for part in (model.intensity, next(iter(model.responses), None))]
    return result.converged, sides, _held_out(result.objective, parts)


def _score_columns(results: list[tuple[np.ndarray, int]]) -> dict[str, list[Any]]:
    return {"cv_log_likelihood": [values.sum() for values, _ in results], "failed_folds": [n for _, n in results]}

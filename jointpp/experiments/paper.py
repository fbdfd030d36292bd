"""The simulations of Gervini and Baur, beside their published figures, and the independence test on their design."""

from importlib import resources
from typing import Any, cast

import numpy as np
import pandas as pd

from jointpp.data.events import Events
from jointpp.datasets import paper_model
from jointpp.errors import InputError
from jointpp.experiments.study import GIVEN, Fitter, Study
from jointpp.experiments.truth import Comparison, cross_covariances, root_mean_square
from jointpp.inference.covariance import METHODS
from jointpp.inference.quantities import on_boundary
from jointpp.model.basis import BSpline
from jointpp.model.simulation.draw import simulate

_SCENARIO = ["alpha", "knots", "rate", "subjects"]


def table1(study: Study, replicates: int, **levels: Any) -> dict[str, pd.DataFrame]:
    """Root mean squared errors. The paper publishes them for alpha = 0.75 and five knots."""
    rows = study.run(_errors, replicates, **levels)
    errors = rows.drop(columns=["converged", "boundary"]).melt(_SCENARIO, var_name="quantity")
    rmse = errors.groupby([*_SCENARIO, "quantity"], sort=False).value.agg(root_mean_square)
    table = _beside(rmse.rename("rmse").reset_index(), "table1_rmse.csv", {"rmse": "paper"})
    table["ratio"] = table.rmse / table.paper
    scenarios = rows.groupby(_SCENARIO)[["converged", "boundary"]].mean()
    scenarios["geometric_mean_ratio"] = table.groupby(_SCENARIO).ratio.agg(_geometric_mean)
    overall = {
        "cells": table.ratio.count(),
        "geometric_mean_ratio": _geometric_mean(table.ratio),
        "largest_ratio": table.ratio.max(),
    }
    return {
        "scenarios": scenarios,
        "table1": table.sort_values(_SCENARIO, kind="stable", ignore_index=True),
        "overall": pd.DataFrame([overall]),
    }


def table2(study: Study, replicates: int, **levels: Any) -> dict[str, pd.DataFrame]:
    """Measure each method's median standard error over the true sd, and the coverage of its 95% intervals."""
    lines = []
    for scenario, rows in study.run(_standard_errors, replicates, **levels).groupby(_SCENARIO):
        for quantity in rows.filter(regex="^cov_"):
            line = dict(zip(_SCENARIO, scenario, strict=True)) | {"quantity": quantity, "true_sd": rows[quantity].std()}
            for method in METHODS:
                found = rows.reindex(columns=[f"{method}_se_{quantity}", f"{method}_covers_{quantity}"])
                line[f"{method}_ratio"] = found.iloc[:, 0].median() / line["true_sd"]
                line[f"{method}_coverage"] = found.iloc[:, 1].mean()
            lines.append(line | {"outer_product_refused": found.iloc[:, 0].isna().mean()})
    table = _beside(pd.DataFrame(lines), "table2_standard_errors.csv", {"true_sd": "paper_sd", "median_se": "paper_se"})
    return {"table2": table.assign(paper_ratio=table.pop("paper_se") / table.paper_sd)}


def independence(study: Study, replicates: int, **levels: Any) -> dict[str, pd.DataFrame]:
    """How often the 5% test rejects: its size at correlation 0, and its power elsewhere."""
    return {"independence": study.run(_rejects, replicates, **levels).groupby(list(levels))[["rejected"]].mean()}


def _compared(
    fitter: Fitter, rng: np.random.Generator, rate: float, subjects: int, alpha: float, knots: int | str
) -> Comparison:
    truth = paper_model(rate, alpha)
    basis = None if knots == GIVEN else truth.basis if knots == "exact" else BSpline((0, 1), cast(int, knots))
    return Comparison(fitter(simulate(truth, subjects, rng), basis=basis), truth)


def _errors(fitter: Fitter, rng: np.random.Generator, **scenario: Any) -> dict[str, float]:
    comparison = _compared(fitter, rng, **scenario)
    fit, errors = comparison.fit, comparison.errors()
    scores = (fit.scores() * comparison.signs - cast(Events, fit.events).true_scores).apply(root_mean_square)
    row = pd.concat([cross_covariances(errors), comparison.curve_errors, errors["score_sd"].add_prefix("sd_"), scores])
    return row.to_dict() | {"sd_noise": errors["parameter", "noise_sd"], "boundary": on_boundary(fit.model)}


def _standard_errors(fitter: Fitter, rng: np.random.Generator, **scenario: Any) -> dict[str, float]:
    comparison = _compared(fitter, rng, **scenario)
    parts = [cross_covariances(comparison.errors())]
    for method in METHODS:
        try:
            intervals = comparison.fit.intervals(method=method)
        except InputError:  # the outer product is singular
            continue
        parts.append(cross_covariances(intervals.se).add_prefix(f"{method}_se_"))
        parts.append(cross_covariances(comparison.covered(intervals)).add_prefix(f"{method}_covers_"))
    return pd.concat(parts).to_dict()


def _rejects(
    fitter: Fitter, rng: np.random.Generator, rate: float, subjects: int, correlation: float
) -> dict[str, float]:
    fit = fitter(simulate(paper_model(rate, correlation=correlation), subjects, rng))
    return {"rejected": fit.independence_test().p_value < 0.05}


def _beside(table: pd.DataFrame, name: str, columns: dict[str, str]) -> pd.DataFrame:
    with (resources.files("jointpp.experiments") / "published" / name).open() as file:
        knots = GIVEN if GIVEN in set(table.knots) else 5
        published = pd.read_csv(file).assign(alpha=0.75, knots=knots).astype({"knots": object})
    keys = [*_SCENARIO, "quantity"]
    return table.merge(published[[*keys, *columns]].rename(columns=columns), "left", on=keys)


def _geometric_mean(ratios: pd.Series) -> float:
    return float(np.exp(np.log(ratios).mean()))

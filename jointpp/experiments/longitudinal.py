"""Follow-up windows, covariate effects and forecasts, on the paper's design."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from jointpp.datasets import paper_model
from jointpp.experiments.study import Fitter, Study, in_unit_time
from jointpp.experiments.truth import Comparison, root_mean_square
from jointpp.model.simulation.draw import simulate

_NEW_SUBJECTS = 200


def effects(study: Study, replicates: int, **levels: Any) -> dict[str, pd.DataFrame]:
    """Bias and coverage with late entry, censoring, subjects without events, and a group effect on both sides."""
    tables = {}
    for scenario, rows in study.run(_censored, replicates, **levels).groupby(list(levels)):
        errors, covers = (
            rows.filter(like=kind).rename(columns=lambda name: name.split(": ")[1]) for kind in ("error: ", "covers: ")
        )
        columns = {"bias": errors.mean(), "bias_se": errors.sem(), "sd": errors.std(), "coverage": covers.mean()}
        tables[scenario] = pd.DataFrame(columns).assign(share_without_events=rows.without_events.mean())
    return {"effects": pd.concat(tables, names=[*levels, "quantity"])}


def forecasts(study: Study, replicates: int, **levels: Any) -> dict[str, pd.DataFrame]:
    """Coverage and error of forecasts for new subjects, with the cross-covariance and with it fixed at zero."""
    rows = study.run(_forecast, replicates, **levels).drop(columns="converged").set_index(list(levels))
    rows.columns = pd.MultiIndex.from_tuples([name.split(": ") for name in rows], names=["model", "measure"])
    table = rows.stack("model").groupby([*levels, "model"]).mean()
    squared = table.filter(like="_mse")
    roots = squared.pow(0.5).rename(columns=lambda name: name.removesuffix("mse") + "rmse")
    return {"forecast": table.drop(columns=squared.columns).join(roots)}


def _censored(fitter: Fitter, rng: np.random.Generator, rate: float, subjects: int) -> dict[str, float]:
    truth = paper_model(rate, effects={"group": (0.4, -0.5)})
    start = rng.uniform(0, 0.3, subjects) * (rng.random(subjects) < 0.5)
    end = np.minimum(start + rng.exponential(1.0, subjects), 1)
    roster = pd.DataFrame({"id": range(subjects), "start": start, "end": end, "group": rng.integers(2, size=subjects)})
    nothing = pd.DataFrame({"id": [], "t": [], "y": []})
    events = simulate(truth, in_unit_time(nothing, subjects=roster, start="start", end="end", covariates="group"), rng)
    comparison = Comparison(fitter(events), truth)
    measured = {"error": comparison.errors(), "covers": comparison.covered(comparison.fit.intervals())}
    row = {f"{kind}: {' '.join(name)}": value for kind, values in measured.items() for name, value in values.items()}
    return row | {"without_events": events.counts["subjects_without_events"] / subjects}


def _forecast(
    fitter: Fitter, rng: np.random.Generator, rate: float, subjects: int, history_until: float
) -> dict[str, float]:
    truth = paper_model(rate)
    training, new = simulate(truth, subjects, rng), simulate(truth, _NEW_SUBJECTS, rng)
    later = history_until + (1 - history_until) * (np.arange(12) + 0.5) / 12
    with torch.no_grad():
        (mu, phi), (nu, psi) = ([x.numpy() for x in part(truth.basis.tensor(later))] for part in truth.parts)
    scores = np.asarray(new.true_scores)
    true = {"response": (nu + scores[:, 2:] @ psi.T).ravel(), "intensity": np.exp(mu + scores[:, :2] @ phi.T).ravel()}
    true["observation"] = rng.normal(true["response"], 0.3)
    counts, row = np.bincount(new.owner[new.points > history_until], minlength=len(new)), {}
    for model in ("joint", "independent"):
        fit = fitter(training, independent=model == "independent")
        bands = fit.predict(new, later, history_until)
        expected = fit.expected_events(new, (history_until, 1), history_until)
        for name, values in true.items():
            covered = (bands[f"{name}_lower"] <= values) & (values <= bands[f"{name}_upper"])
            row[f"{model}: {name}_coverage"] = covered.mean()
        row[f"{model}: count_coverage"] = ((expected.lower <= counts) & (counts <= expected.upper)).mean()
        row[f"{model}: mean_curve_mse"] = Comparison(fit, truth).curve_errors["nu"] ** 2
        row[f"{model}: response_mse"] = root_mean_square(bands.response - true["response"]) ** 2
        row[f"{model}: log_intensity_mse"] = root_mean_square(np.log(bands.intensity / true["intensity"])) ** 2
    return row

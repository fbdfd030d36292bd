"""Student-t against Gaussian scores, when the truth is Gaussian, heavy-tailed or contaminated."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from jointpp.data.events import Events
from jointpp.datasets import paper_model
from jointpp.errors import check_choice
from jointpp.experiments.study import Fitter, Study
from jointpp.experiments.truth import Comparison, root_mean_square
from jointpp.model.joint import JointModel
from jointpp.model.latent import Gaussian, StudentT
from jointpp.model.simulation.draw import simulate

_OUTLYING, _INFLATION = 0.05, 4.0


def robustness(study: Study, replicates: int, **levels: Any) -> dict[str, pd.DataFrame]:
    """The error of the cross-correlations, and the log-likelihood a subject of a second sample of the same size.

    With scores="outliers", 5% of subjects have scores that are four times as spread out, and uncorrelated.
    """
    rows = study.run(_both_fits, replicates, **levels).groupby(list(levels))
    table = rows[["gaussian_rmse", "student_t_rmse"]].agg(root_mean_square)
    table["rmse_ratio"] = table.student_t_rmse / table.gaussian_rmse
    table = table.assign(held_out_gain=rows.gain.mean(), gain_se=rows.gain.sem(), median_df=rows.df.median())
    return {"robustness": table}


def _both_fits(fitter: Fitter, rng: np.random.Generator, scores: str, subjects: int) -> dict[str, float]:
    check_choice("experiment.scores", scores, ("gaussian", "t4", "outliers"))
    truth = paper_model(latent=StudentT(4) if scores == "t4" else None)
    training, held_out = ((_contaminated if scores == "outliers" else simulate)(truth, subjects, rng) for _ in range(2))
    fits = {"gaussian": fitter(training, latent=Gaussian()), "student_t": fitter(training, latent=StudentT())}
    row = {
        f"{name}_rmse": root_mean_square(Comparison(fit, truth).errors()["cross_correlation"])
        for name, fit in fits.items()
    }
    gaussian, student_t = (fit.model.log_prob(held_out).mean().item() for fit in fits.values())
    return row | {"gain": student_t - gaussian, "df": fits["student_t"].model.latent.estimates()["df"].item()}


@torch.no_grad()
def _contaminated(truth: JointModel, subjects: int, rng: np.random.Generator) -> Events:
    wild, outlying = paper_model(correlation=0), max(round(_OUTLYING * subjects), 1)
    wild.set_factor(_INFLATION * wild.factor())
    usual, unusual = simulate(truth, subjects - outlying, rng).to_frame(), simulate(wild, outlying, rng).to_frame()
    rows = pd.concat([usual, unusual.assign(subject=unusual.subject + subjects - outlying)])
    roster = pd.DataFrame({"subject": range(1, subjects + 1)})
    return Events.from_frame(
        rows, subject="subject", point="point", response="response", domain=(0, 1), subjects=roster
    )

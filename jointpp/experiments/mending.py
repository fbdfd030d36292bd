"""What mending does to a correct model and to a wrong one, on the simulated clinic."""

from typing import Any

import numpy as np
import pandas as pd

from jointpp.errors import check_choice
from jointpp.experiments.clinic import RATE_SD, Clinic
from jointpp.experiments.study import Fitter, Study, against

_CLINICS = {"correct": Clinic(), "recall": Clinic(correlation=0, recall=True), "rhythm": Clinic("rhythm")}


def mending(study: Study, replicates: int, **levels: Any) -> dict[str, pd.DataFrame]:
    """Measure how often mending changes the model, and the estimates and their coverage before and after it."""
    return {"mending": study.averaged(_mended, replicates, **levels)}


def _mended(fitter: Fitter, rng: np.random.Generator, scenario: str, subjects: int) -> dict[str, float]:
    check_choice("experiment.scenario", scenario, _CLINICS)
    clinic = _CLINICS[scenario]
    first = fitter(clinic.sample(subjects, rng), components=(1, 2))
    mended = first.mended()
    row = {"changed": len(mended.steps) > 0, "passes afterwards": mended.checks().passed.all()}
    for name, fit in (("before", first), ("after", mended)):
        table = fit.intervals()
        row |= against(f"{name}, correlation", table.loc["cross_correlation", "u1, v1"], clinic.correlation)
        row |= against(f"{name}, sd of the log rate", table.loc["score_sd", "u1"], RATE_SD)
        row |= against(f"{name}, mean", fit.means().iloc[0], 1.0)
        row[f"{name}, test rejects"] = fit.independence_test().p_value < 0.05
    return row

"""The curves of a formula's smooth terms, with pointwise bands."""

import pandas as pd
import torch

from jointpp.inference.curves import errors_at
from jointpp.inference.uncertainty import Uncertainty
from jointpp.model.joint import JointModel
from jointpp.model.terms.parameters import Key
from jointpp.model.terms.smooth import Smooth

_POINTS = 101


def smooth_terms(model: JointModel) -> dict[Key, Smooth]:
    """Return the smooth functions of covariates, by the names of their part and of the term."""
    return {key: term for key, term in model.terms.items() if isinstance(term, Smooth)}


@torch.no_grad()
def smooth_table(uncertainty: Uncertainty, level: float) -> pd.DataFrame:
    """Return each smooth along the range of its covariate. Each averages zero over the data."""
    critical, rows = uncertainty.critical(level), []
    for key, term in smooth_terms(uncertainty.model).items():
        values, design = term.along_range(_POINTS)
        estimates, errors = design @ uncertainty.centre[key], errors_at(design, uncertainty.changes[key])
        rows += [(*key, *row) for row in zip(values.tolist(), estimates.tolist(), errors.tolist(), strict=True)]
    table = pd.DataFrame(rows, columns=["side", "term", "value", "estimate", "se"]).set_index(["side", "term", "value"])
    return table.assign(lower=table.estimate - critical * table.se, upper=table.estimate + critical * table.se)

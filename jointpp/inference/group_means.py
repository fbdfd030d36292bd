"""The curves of the typical subject in each group of a covariate."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from jointpp.data.covariates import encode
from jointpp.errors import InputError, check_choice
from jointpp.inference.curves import point_index
from jointpp.inference.uncertainty import Uncertainty

_MOST_GROUPS = 5  # a numeric covariate with more values is shown at its quartiles


def groups_of(covariates: pd.DataFrame) -> dict[str, list[float]]:
    """Return the values at which to show each covariate, in the order of reading. A category needs none."""
    numeric = covariates.select_dtypes("number")
    return {name: [] for name in covariates} | {
        name: np.unique(column if column.nunique() <= _MOST_GROUPS else column.quantile([0.25, 0.75])).tolist()
        for name, column in numeric.items()
    }


@torch.no_grad()
def group_means(
    uncertainty: Uncertainty, covariate: str, groups: Sequence[Any] | None, points: np.ndarray, level: float
) -> pd.DataFrame:
    """Return the mean curves of the rate and the responses at each value of a covariate, with the others at average."""
    model, regressors = uncertainty.model, uncertainty.model.layout.regressors
    coding = {one.name: one for one in regressors.covariates}
    if not coding:
        raise InputError("This needs a fit with covariates. Read the events with covariates=.")
    check_choice("covariate", covariate, coding)
    groups = coding[covariate].levels or groups or (0.0, 1.0)
    table, tables = model.table(uncertainty.centre, linked=False)[0], {}
    for group, coded in zip(groups, encode(pd.DataFrame({covariate: groups}), [coding[covariate]]), strict=True):
        subject, columns = regressors.given(coding[covariate], coded), dict[str, np.ndarray]()
        for part in (part for part in model.parts if part.names.score_symbol):
            at = model.columns(part)
            changes = subject @ uncertainty.of_unlinked_table[:, : regressors.width, at]
            found = uncertainty.linear(part.design.typical(points), subject @ table[:, at], changes)
            columns |= found.band(part.names.mean, level)
        tables[group] = pd.DataFrame(columns, point_index(points, [covariate]))
    return pd.concat(tables, names=[covariate])

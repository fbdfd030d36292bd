"""Covariate effects that are curves: is each one constant, and what is each group's mean?"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch import Tensor

from jointpp.data.covariates import Covariate, column_names, encode
from jointpp.errors import InputError, check_choice
from jointpp.inference.quantities import point_index
from jointpp.inference.uncertainty import Uncertainty

_DIRECTIONS = {1: 4, 2: 5}  # by dimension: the smoothest ways of not being constant, which the test looks along
_MOST_GROUPS = 5  # a numeric covariate with more values is shown at its quartiles


@torch.no_grad()
def constancy_tests(
    sandwich: Uncertainty, observed: Uncertainty, smoothing: Mapping[str, float], n: int
) -> pd.DataFrame:
    """Score tests, which smoothing does not bias as it does a Wald test of the fitted curve.

    With the penalty's Hessian S, a curve's coefficients c have observed precision P = information + S. At the
    maximum their score is S c, so at c = 0 it is P c. Its variance is taken both from the model and from the
    subjects, and the larger p-value is kept: the second alone is too bold for a small group.
    """
    model, rows = sandwich.model, {}
    count = min(_DIRECTIONS[model.basis.domain.dimension], model.basis.size - 1)
    for part in model.parts:
        for name, curve in zip(part.effect_curve_names, part.effect_curves, strict=True):
            robust, plain = (own.changes[part.name, name] for own in (sandwich, observed))
            inverse_root = torch.linalg.inv(torch.linalg.qr(plain, mode="r").R)
            precision = inverse_root @ inverse_root.T
            penalty = (2 * n * smoothing[name] * model.basis.roughness[1:]).diag()
            score, pulled = (precision @ curve)[:count], robust @ precision
            variances = [(total - penalty)[:count, :count] for total in (precision, pulled.T @ pulled)]
            statistic = min(_quadratic(score, variance) for variance in variances)
            rows[name] = statistic, count, stats.f.sf(statistic / count, count, max(sandwich.freedom + 1 - count, 1))
    return pd.DataFrame(rows.values(), pd.Index(list(rows), name="curve"), ["statistic", "df", "p_value"])


def _quadratic(score: Tensor, variance: Tensor) -> float:
    values, vectors = torch.linalg.eigh(variance)
    kept = values > 1e-10 * values.max()
    return float(((score @ vectors)[kept] ** 2 / values[kept]).sum())


def groups_of(covariates: pd.DataFrame) -> dict[str, list[float]]:
    """The values at which to show each numeric covariate."""
    numeric = covariates.select_dtypes("number")
    return {
        name: np.unique(column if column.nunique() <= _MOST_GROUPS else column.quantile([0.25, 0.75])).tolist()
        for name, column in numeric.items()
    }


@torch.no_grad()
def group_means(
    uncertainty: Uncertainty, covariate: str, groups: Sequence[Any] | None, points: np.ndarray, level: float
) -> pd.DataFrame:
    """Each part's mean curve at each of these values of a covariate, and at the average of the others."""
    model, coding = uncertainty.model, {own.name: own for own in uncertainty.model.intensity.covariates}
    if not coding:
        raise InputError("This needs a fit with covariates. Read the events with covariates=.")
    check_choice("covariate", covariate, coding)
    own: Covariate = coding[covariate]
    groups = own.levels or groups or (0.0, 1.0)
    columns = [column_names(model.intensity.covariates).index(name) for name in own.columns]
    design, tables = model.basis.at(points), {}
    for group, row in zip(groups, encode(pd.DataFrame({covariate: groups}), [own]), strict=True):
        departure, table = torch.zeros_like(model.intensity.covariate_centre), {}
        departure[columns] = model.basis.tensor(row) - model.intensity.covariate_centre[columns]
        for part in (model.intensity, *model.responses):
            middle, changes = (
                (values[part.name, "mean"] + departure @ part.effect_rows(values)) @ design.T
                for values in (uncertainty.centre, uncertainty.changes)
            )
            margin = uncertainty.critical(level) * changes.norm(dim=0)
            for suffix, side in (("", 0), ("_lower", -1), ("_upper", 1)):
                table[part.mean_name + suffix] = (middle + side * margin).cpu().numpy()
        tables[group] = pd.DataFrame(table, point_index(points))
    return pd.concat(tables, names=[covariate])

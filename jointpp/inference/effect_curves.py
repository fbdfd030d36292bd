"""Covariate effects that are curves: is each one constant, and what is each group's mean?"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch import Tensor

from jointpp.data.covariates import encode
from jointpp.errors import InputError, check_choice
from jointpp.inference.curves import errors_at, point_index, with_limits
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
        for name, key in (
            (name, (part.name, term.name)) for term in part.each_term() for name in term.curves(part.names)
        ):
            curve = sandwich.centre[key]
            robust, plain = (own.changes[key] for own in (sandwich, observed))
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
    """Return the mean curves of the rate and the responses at each value of a covariate, with the others at average."""
    model, regressors = uncertainty.model, uncertainty.model.layout.regressors
    coding = {own.name: own for own in regressors.covariates}
    if not coding:
        raise InputError("This needs a fit with covariates. Read the events with covariates=.")
    check_choice("covariate", covariate, coding)
    groups = coding[covariate].levels or groups or (0.0, 1.0)
    table, tables = model.table(uncertainty.centre, linked=False)[0], {}
    for group, coded in zip(groups, encode(pd.DataFrame({covariate: groups}), [coding[covariate]]), strict=True):
        subject, columns = regressors.given(coding[covariate], coded), dict[str, np.ndarray]()
        for part in (part for part in model.parts if part.names.score_symbol):
            design, own = part.design.typical(points), model.columns(part)
            errors = errors_at(design, subject @ uncertainty.of_unlinked_table[:, : regressors.width, own])
            columns |= with_limits(
                part.names.mean, design @ (subject @ table[:, own]), uncertainty.critical(level) * errors
            )
        tables[group] = pd.DataFrame(columns, point_index(points))
    return pd.concat(tables, names=[covariate])

"""Recovery of a known truth in the plane."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from jointpp.datasets import spatial_model
from jointpp.errors import check_choice
from jointpp.experiments.study import GIVEN, Fitter, Study
from jointpp.experiments.truth import Comparison, cross_covariances, root_mean_square
from jointpp.model.basis import Basis, Radial, TensorBSpline
from jointpp.model.simulation.draw import simulate

_BASES = {"radial": Radial, "tensor": TensorBSpline}


def recovery(study: Study, replicates: int, **levels: Any) -> dict[str, pd.DataFrame]:
    """Errors of the curves and correlations, and the coverage of the cross-covariances' 95% intervals."""
    rows = study.run(_recovered, replicates, **levels).drop(columns="converged").set_index(list(levels))
    coverage = rows.filter(regex="^cov_")
    errors = rows.drop(columns=coverage.columns).groupby(list(levels)).agg(root_mean_square)
    return {"spatial_rmse": errors, "spatial_coverage": coverage.groupby(list(levels)).mean()}


@cache
def _basis(name: str) -> Basis | None:
    if name == GIVEN:
        return None
    check_choice("experiment.basis", name, _BASES)
    return _BASES[name](spatial_model().basis.domain)


def _recovered(fitter: Fitter, rng: np.random.Generator, basis: str, subjects: int) -> dict[str, float]:
    truth = spatial_model()
    comparison = Comparison(fitter(simulate(truth, subjects, rng), basis=_basis(basis)), truth)
    errors = comparison.curve_errors.copy()
    # The means' errors become root mean squares over the region. The components have norm one already.
    errors[["mu", "nu"]] /= truth.basis.domain.measure**0.5
    errors["correlations"] = root_mean_square(comparison.errors()["cross_correlation"])
    return errors.to_dict() | cross_covariances(comparison.covered(comparison.fit.intervals())).to_dict()

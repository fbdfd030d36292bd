"""A fit's errors against the model that made its data, measured as in the paper."""

import numpy as np
import pandas as pd
import torch

from jointpp.api.fit import Fit
from jointpp.inference.quantities import quantities
from jointpp.model.joint import JointModel


class Comparison:
    """Components are compared in their fitted order, each with the sign of its inner product with the true one."""

    @torch.no_grad()
    def __init__(self, fit: Fit, truth: JointModel) -> None:
        self.fit, self.truth = fit, truth
        nodes, weights = fit.model.basis.quadrature()
        fitted = fit.curves(nodes)
        true = np.hstack([np.column_stack(part(truth.basis.tensor(nodes))) for part in truth.parts])
        is_mean = fitted.columns.isin([part.names.mean for part in truth.parts])
        signs = np.where(is_mean | (weights @ (fitted.to_numpy() * true) >= 0), 1, -1)
        self.curve_errors = pd.Series(np.sqrt(weights @ (fitted.to_numpy() * signs - true) ** 2), fitted.columns)
        self.signs = pd.Series(signs[~is_mean], fit.model.score_names)

    def errors(self) -> pd.Series:
        """Estimate minus truth, for the quantities that both models have."""
        estimates = quantities(self.fit.model)
        return (estimates * self._flips(estimates.index)).sub(quantities(self.truth)).dropna()

    def covered(self, intervals: pd.DataFrame) -> pd.Series:
        true = quantities(self.truth)
        true, intervals = true * self._flips(true.index), intervals.reindex(true.index)
        return (intervals.lower <= true) & (true <= intervals.upper)

    def _flips(self, index: pd.Index) -> np.ndarray:
        return np.array([self.signs[term.split(", ")].prod() if "," in term else 1 for _, term in index])


def cross_covariances(values: pd.Series) -> pd.Series:
    """Return the cross-covariances with the names of the paper's tables, such as cov_u1_v2."""
    return values["cross_covariance"].rename(lambda term: "cov_" + term.replace(", ", "_"))


def root_mean_square(values: pd.Series) -> float:
    return float(np.sqrt(np.mean(np.square(values.to_numpy()))))

"""Standard errors, intervals and p-values of the reported scalars, each on the scale that suits it."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from jointpp.inference import quantities
from jointpp.inference.quantities import BOUNDARY, Pairs, entries
from jointpp.inference.uncertainty import Uncertainty

_SIDES = np.array([[-1.0], [1.0]])
Columns = tuple[np.ndarray, np.ndarray, np.ndarray]  # standard errors, limits (2, rows), and statistics against zero


def interval_table(uncertainty: Uncertainty, level: float) -> pd.DataFrame:
    """The rows of `quantities`. Correlations get their intervals on Fisher's scale, and sds on the log scale."""
    model, t = uncertainty.model, uncertainty.critical(level)
    table, pairs = quantities.quantities(model).to_frame("estimate"), quantities.score_pairs(model)
    scores = _Scores(uncertainty, t)
    is_effect = table.index.get_level_values(0).isin([quantities.effect_quantity(part) for part in model.parts])
    groups = [
        scores.covariances(pairs["cross_correlation"]),
        *(scores.correlations(own) for own in pairs.values()),
        scores.standard_deviations(),
        _wald(table.estimate.to_numpy()[is_effect], quantities.effects_of(model.parts, uncertainty.changes), t),
        _intercepts(uncertainty, t),
        _others(uncertainty, t),
    ]
    se, (lower, upper), statistic = (np.concatenate(column, axis=-1) for column in zip(*groups, strict=True))
    return table.assign(se=se, lower=lower, upper=upper, p_value=2 * uncertainty.reference.sf(np.abs(statistic)))


def _wald(estimate: np.ndarray, changes: Tensor, t: float) -> Columns:
    """An estimate that is NaN gets NaN throughout."""
    se = np.where(np.isnan(estimate), np.nan, changes.norm(dim=0).cpu().numpy())
    statistic = np.divide(estimate, se, out=0 * estimate * se, where=se > 0)
    return se, estimate + _SIDES * t * se, statistic


def _intercepts(uncertainty: Uncertainty, t: float) -> Columns:
    model, centre = uncertainty.model, uncertainty.centre
    offsets = quantities.intercepts(model, {key: 0 * value for key, value in centre.items()})
    changes = quantities.intercepts(model, uncertainty.changes) - offsets
    return _wald(quantities.intercepts(model, centre).cpu().numpy(), changes, t)


class _Scores:
    """The covariance of the scores, in its three forms."""

    def __init__(self, uncertainty: Uncertainty, t: float) -> None:
        self.uncertainty, self.t, model = uncertainty, t, uncertainty.model
        with torch.enable_grad():
            variance = model.latent.variance()
            self.of_log_variance = uncertainty.through_others(variance) / variance.item()
        self.variance, self.correlation, gone = (
            variance.item(),
            quantities.correlation(model),
            quantities.collapsed(model),
        )
        self.undefined = gone | gone[:, None]

    def covariances(self, pairs: Pairs) -> Columns:
        scale = self.uncertainty.scale
        changes = self.variance * (self.uncertainty.of_scale + self.of_log_variance[:, None, None] * scale)
        se, limits, statistic = _wald(_array(self.variance * scale, pairs), entries(changes, pairs), self.t)
        return se, limits, statistic * ~_array(self.undefined, pairs)

    def correlations(self, pairs: Pairs) -> Columns:
        sd = self.uncertainty.scale.diagonal().sqrt()
        changes = quantities.correlation_changes(self.correlation, self.uncertainty.of_scale / sd / sd[:, None])
        r, se, undefined = (_array(matrix, pairs) for matrix in (self.correlation, changes.norm(dim=0), self.undefined))
        if quantities.on_boundary(self.uncertainty.model):
            # The boundary holds the estimate still in some directions. It is known no better than if scores were seen.
            se = np.maximum(se, (1 - r**2) / np.sqrt(max(self.uncertainty.freedom - 2, 1)))
        if self.uncertainty.least_errors is not None:
            se = np.maximum(se, _array(self.uncertainty.least_errors, pairs))
        # At ±1 a correlation's standard error vanishes and says nothing, so it gets [-1, 1] and its covariance's test.
        vague = undefined | (np.abs(r) > BOUNDARY)
        with np.errstate(all="ignore"):
            fisher, fisher_se = np.arctanh(r), se / (1 - r**2)
            limits = np.where(vague, _SIDES, np.tanh(fisher + _SIDES * self.t * fisher_se))
            statistic = np.where(vague, self.covariances(pairs)[2], fisher / fisher_se)
        return np.where(undefined, np.nan, se), limits, statistic

    def standard_deviations(self) -> Columns:
        sd = (self.variance * self.uncertainty.scale.diagonal()).sqrt()
        changes = sd * (self.uncertainty.of_log_scale + self.of_log_variance[:, None] / 2)
        estimate = sd.cpu().numpy()
        se, plain, _ = _wald(estimate, changes, self.t)
        with np.errstate(all="ignore"):
            logged = estimate * np.exp(_SIDES * self.t * se / estimate)
        # The log scale suits a standard deviation only when it is clearly above zero.
        return se, np.where(estimate > self.t * se, logged, plain.clip(min=0)), np.nan * se


def _others(uncertainty: Uncertainty, t: float) -> Columns:
    """Their limits are the range of each estimate as the unconstrained parameters cross their intervals in turn."""
    with torch.enable_grad():
        estimates = quantities.other_estimates(uncertainty.model).values()
        se = np.array([float(uncertainty.through_others(value).norm()) for value in estimates])
    with torch.no_grad():
        model = uncertainty.model.copy()
        seen, parameters = [[float(value) for value in estimates]], model.other_parameters()
        centre = parameters_to_vector(parameters) if parameters else None
        for step in (t * uncertainty.of_others.norm(dim=0)).diag():
            for fraction in np.linspace(-1, 1, 101):
                vector_to_parameters(centre + fraction * step, parameters)
                seen.append([float(value) for value in quantities.other_estimates(model).values()])
    return se, np.stack([np.min(seen, axis=0), np.max(seen, axis=0)]), np.nan * se


def _array(matrix: Tensor, pairs: Pairs) -> np.ndarray:
    return entries(matrix, pairs).cpu().numpy()

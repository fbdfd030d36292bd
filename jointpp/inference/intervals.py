"""Standard errors, intervals and p-values of the reported scalars, each on the scale that suits it."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
import scipy
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from jointpp.inference import quantities
from jointpp.inference.estimates import Estimates
from jointpp.inference.quantities import BOUNDARY, Pairs, entries
from jointpp.inference.uncertainty import Uncertainty
from jointpp.model.joint import JointModel
from jointpp.model.terms.parameters import Key


def interval_table(
    uncertainty: Uncertainty, reliabilities: Mapping[Key, tuple[float, float]], level: float
) -> pd.DataFrame:
    """Return the rows of `quantities` with their errors, limits and p-values."""
    model, centre, changes = uncertainty.model, uncertainty.centre, uncertainty.changes
    scores, pairs = _Scores(uncertainty, level), quantities.score_pairs(model)
    effects = quantities.effects_of(model.parts, centre), quantities.effects_of(model.parts, changes)
    offsets = quantities.intercepts(model, {key: 0 * value for key, value in centre.items()})
    intercepts = quantities.intercepts(model, centre), quantities.intercepts(model, changes) - offsets
    groups = [
        scores.covariances(pairs["cross_correlation"]),
        *map(scores.correlations, pairs.values()),
        scores.standard_deviations(),
        uncertainty.estimates(*effects).table(level, tested=True),
        uncertainty.estimates(*intercepts).table(level, tested=True),
        _random_sds(model, reliabilities, level),
        _other_parameters(uncertainty, level),
    ]
    return pd.concat(groups).set_axis(quantities.quantity_index(model))


class _Scores:
    """The covariance of the scores, in its three forms."""

    def __init__(self, uncertainty: Uncertainty, level: float) -> None:
        self.uncertainty, self.level, model = uncertainty, level, uncertainty.model
        with model.recording_others():
            variance = model.latent.variance()
            self.of_log_variance = uncertainty.through_others(variance) / variance.item()
        self.variance, self.correlation = variance.item(), quantities.correlation(model)
        collapsed = quantities.collapsed(model)
        self.undefined = collapsed | collapsed[:, None]

    def covariances(self, pairs: Pairs) -> pd.DataFrame:
        scale = self.uncertainty.scale
        changes = self.variance * (self.uncertainty.of_scale + self.of_log_variance[:, None, None] * scale)
        found = self.uncertainty.estimates(entries(self.variance * scale, pairs), entries(changes, pairs))
        table = found.table(self.level, tested=True)
        return table.assign(p_value=table.p_value.mask(_array(self.undefined, pairs), 1.0))

    def correlations(self, pairs: Pairs) -> pd.DataFrame:
        uncertainty, sd = self.uncertainty, self.uncertainty.scale.diagonal().sqrt()
        changes = quantities.correlation_changes(self.correlation, uncertainty.of_scale / sd / sd[:, None])
        r, errors, freedom, *_ = uncertainty.estimates(entries(self.correlation, pairs), entries(changes, pairs))
        if quantities.on_boundary(uncertainty.model):
            # The boundary holds the estimate still in some directions. It is known no better than if scores were seen.
            errors = np.maximum(errors, (1 - r**2) / np.sqrt(max(uncertainty.freedom.overall - 2, 1)))
        if uncertainty.least_errors is not None:
            errors = np.maximum(errors, _array(uncertainty.least_errors, pairs))
        table = Estimates(r, errors, freedom, (-1, 1)).table(self.level)
        with np.errstate(all="ignore"):
            table["p_value"] = Estimates(np.arctanh(r), errors / (1 - r**2), freedom).p_values()
        # At ±1 a correlation's standard error vanishes and says nothing, so it gets [-1, 1] and its covariance's test.
        is_undefined = _array(self.undefined, pairs)
        vague = self.covariances(pairs).assign(estimate=r, se=np.where(is_undefined, np.nan, errors), lower=-1, upper=1)
        return table.mask(pd.Series(is_undefined | (np.abs(r) > BOUNDARY)), vague, axis=0)

    def standard_deviations(self) -> pd.DataFrame:
        sd = (self.variance * self.uncertainty.scale.diagonal()).sqrt()
        found = self.uncertainty.estimates(sd, sd * (self.uncertainty.of_log_scale + self.of_log_variance[:, None] / 2))
        plain, logged = found.table(self.level), found._replace(limits=(0, math.inf)).table(self.level)
        # The log scale suits a standard deviation only when it is clearly above zero.
        return logged.where(plain.lower > 0, plain.clip(lower=0), axis=0)


def _random_sds(model: JointModel, reliabilities: Mapping[Key, tuple[float, float]], level: float) -> pd.DataFrame:
    """The variance of the groups' own estimates is a multiple of chi-squared, of which a known part is only noise."""
    rows = []
    for part in model.parts:
        for term in part.random_intercepts:
            signal, freedom = reliabilities.get((part.name, term.name), (np.nan, np.nan))
            total, quantiles = term.sd**2 / signal, scipy.stats.chi2.interval(level, freedom)[::-1]
            limits = np.sqrt(np.maximum(total * (freedom / np.array(quantiles) - 1) + term.sd**2, 0))
            rows.append([term.sd, min(total / term.sd / math.sqrt(2 * freedom), limits[1] / 2), *limits])
    return pd.DataFrame(rows, columns=["estimate", "se", "lower", "upper"], dtype=float)


def _other_parameters(uncertainty: Uncertainty, level: float) -> pd.DataFrame:
    """Their limits are the range of each estimate as the unconstrained parameters cross their intervals in turn."""
    with uncertainty.model.recording_others():
        estimates = quantities.other_estimates(uncertainty.model).values()
        errors = [float(uncertainty.through_others(value).norm()) for value in estimates]
    with torch.no_grad():
        model = uncertainty.model.copy()
        seen, parameters = [list(map(float, estimates))], model.other_parameters()
        centre = parameters_to_vector(parameters) if parameters else uncertainty.of_others[0]
        margins = uncertainty.estimates(0 * centre, uncertainty.of_others).interval(level)[1]
        for step in centre.new_tensor(margins).diag():
            for fraction in np.linspace(-1, 1, 101):
                vector_to_parameters(centre + fraction * step, parameters)
                seen.append(list(map(float, quantities.other_estimates(model).values())))
    columns = {"estimate": seen[0], "se": errors, "lower": np.min(seen, axis=0), "upper": np.max(seen, axis=0)}
    return pd.DataFrame(columns, dtype=float)


def _array(matrix: Tensor, pairs: Pairs) -> np.ndarray:
    return entries(matrix, pairs).cpu().numpy()

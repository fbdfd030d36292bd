"""The plain rival of a joint model: a Cox model from a landmark, on the covariates and the latest values.

It is written here because it needs sampling weights, which statsmodels and scikit-survival lack, and pandas 3, which
lifelines does not take.
"""

from typing import Any

import numpy as np
import scipy

from jointpp.data.events import Events
from jointpp.data.sampling import Sampling
from jointpp.data.spells import Spells
from jointpp.errors import InputError
from jointpp.model.covariates import covariates_with_effects
from jointpp.model.joint import JointModel
from jointpp.questions.forecasts.scoring import FollowUp, TimePair

_PRIOR_SD = 10.0  # of the effect of one standard deviation, which only keeps a separated effect finite


def cox_chances(model: JointModel, training: Events, events: Events, pair: TimePair, folds: Any) -> np.ndarray:
    """Return each subject's chance of reaching the horizon, by a model of the `training` subjects who were at risk.

    With folds, those are the events themselves, less each fold in turn.
    """
    follow_up, at_risk = FollowUp.of(model, training, *pair)
    known, asked = _latest(model, training, pair[0])[at_risk], _latest(model, events, pair[0])
    if folds is None:
        return cox_survival(known, follow_up, asked)
    chances = np.empty(len(events))
    for fold in Sampling.of(events).folds(folds, 0):
        kept = ~np.isin(np.flatnonzero(at_risk), fold)
        chances[fold] = cox_survival(known[kept], follow_up.only(kept), asked[fold])
    return chances


def _latest(model: JointModel, events: Events, until: float) -> np.ndarray:
    """Return the covariates and the last value of each response by a time, with NaN where there was none yet."""
    names = covariates_with_effects(model)
    fixed, varying = (
        [covariate for covariate in coding if covariate.name in names]
        for coding in (model.layout.regressors.covariates, model.layout.varying)
    )
    spells = Spells.of(events.until(until), varying)
    return np.hstack([events.design(fixed), spells.values[np.diff(spells.owner, append=len(events)) > 0]])


def cox_survival(known: np.ndarray, follow_up: FollowUp, asked: np.ndarray) -> np.ndarray:
    """Fit a Cox model to the `known` rows, with Breslow's ties and baseline, and return the survival of those `asked`.

    A value that is missing counts as average, and has an effect of its own.
    """
    if not follow_up.failed.any():
        raise InputError("The Cox model has no terminal event between these times to be fitted to. Choose other times.")
    recorded = np.ma.masked_invalid(known)
    centre, spread = recorded.mean(0).filled(0), recorded.std(0).filled(0)
    x, new = (
        np.hstack([np.nan_to_num(rows - centre) / np.where(spread > 0, spread, np.inf), np.isnan(rows)])
        for rows in (known, asked)
    )
    position, weight = np.unique(follow_up.length, return_inverse=True)[1], follow_up.weight / follow_up.weight.mean()
    deaths = np.bincount(position, weight * follow_up.failed)

    def risk_sets(effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        risks = weight * np.exp((x @ effects).clip(-300, 300))
        return risks, np.maximum(np.bincount(position, risks)[::-1].cumsum()[::-1], 1e-300)

    def loss(effects: np.ndarray) -> tuple[float, np.ndarray]:
        risks, totals = risk_sets(effects)
        residuals = weight * follow_up.failed - risks * (deaths / totals).cumsum()[position]
        value = deaths @ np.log(totals) - (weight * follow_up.failed) @ x @ effects
        return value + effects @ effects / _PRIOR_SD**2 / 2, effects / _PRIOR_SD**2 - residuals @ x

    effects = np.zeros(x.shape[1])
    effects = scipy.optimize.minimize(loss, effects, jac=True, method="BFGS").x if len(effects) else effects
    return np.exp(-(deaths / risk_sets(effects)[1]).sum() * np.exp((new @ effects).clip(-300, 300)))

"""How a rate with memory depends on the past, in the terms that users ask about."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from jointpp.errors import InputError
from jointpp.inference.curves import loadings_at
from jointpp.inference.regressions import CurveAverage
from jointpp.inference.uncertainty import Uncertainty
from jointpp.model.joint import JointModel
from jointpp.model.parts.part import Part

_GAP, _LAST = ("intensity", "gap"), ("intensity", "last")  # the keys of the terms for the two kinds of memory


class Pathway(NamedTuple):
    """The two ways in which a response that is `sd` above the mean adds to its subject's log rate."""

    response: str
    sd: float  # between subjects
    through_reading: float
    through_scores: float


@torch.no_grad()
def gap_effect(uncertainty: Uncertainty, gaps: np.ndarray, level: float) -> pd.DataFrame:
    """Return the rate after each gap relative to that after the median gap, with its limits."""
    intensity = uncertainty.model.intensity
    if intensity is None or intensity.design.gap is None:
        raise InputError("gap_effect needs a fit with memory='gap'.")
    if gaps.ndim != 1 or not (gaps >= 0).all():
        raise InputError(f"gaps must be a list of non-negative lengths of time; got {gaps.tolist()}.")
    found = uncertainty.linear(intensity.design.gap.after(gaps), uncertainty.centre[_GAP], uncertainty.changes[_GAP])
    ratios = np.exp([found.values, *found.interval(level)]).T
    return pd.DataFrame(ratios, pd.Index(gaps, name="gap"), ["ratio", "lower", "upper"])


@torch.no_grad()
def pathways(model: JointModel, responses: tuple[str, ...]) -> list[Pathway]:
    """Regress the log rate on each response's curve, between subjects and on average over the places with data."""
    if model.intensity is None or _LAST not in model.terms:
        return []
    grid, found = model.basis.domain.grid(200), []
    for name, effect, part in zip(responses, model.terms[_LAST].value(), model.responses, strict=True):
        rate, curve = (loadings_at(model, one, grid[part.seen(grid)]) for one in (model.intensity, part))
        if sd := float(curve.square().sum(1).mean().sqrt()):
            slope = float(effect) * _reading_slopes(model, part, grid[part.seen(grid)]).mean()
            found.append(Pathway(name, sd, slope * sd, float((rate * curve).sum(1).mean()) / sd))
    return found


@torch.no_grad()
def total_rate(uncertainty: Uncertainty, places: np.ndarray, weights: np.ndarray) -> CurveAverage:
    """Return how a weighted sum of the log rate differs between subjects, with what their last readings add to it."""
    model = uncertainty.model
    loading, changes = CurveAverage.of(uncertainty, model.part("intensity"), places, weights)
    for at, part in enumerate(model.responses if _LAST in model.terms else ()):
        reading = CurveAverage.of(uncertainty, part, places, weights * _reading_slopes(model, part, places))
        effect, of_effect = uncertainty.centre[_LAST][at], uncertainty.changes[_LAST][:, at]
        loading = loading + effect * reading.loading
        changes = changes + effect * reading.changes + torch.outer(of_effect, reading.loading)
    return CurveAverage(loading, changes)


def _reading_slopes(model: JointModel, part: Part, places: np.ndarray) -> np.ndarray:
    """Return the slope, between subjects, of a response's expected reading on its predictor at each place."""
    curves = model.theta()[:, model.columns(part)] @ part.design.typical(places).T
    variances, step = loadings_at(model, part, places).square().sum(1), 1e-4 * part.spread
    lower, upper = (part.family.mean_over_normal(curves[0] + shift, variances) for shift in (-step, step))
    return ((upper - lower) / (2 * step)).cpu().numpy()

"""Subjects' curves given their history, with pointwise bands."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from jointpp.data.checks import check_inside
from jointpp.data.events import Events
from jointpp.data.labels import Labels
from jointpp.data.spells import Spells
from jointpp.domain import Domain
from jointpp.errors import InputError, check_fraction, some
from jointpp.families.family import Family
from jointpp.inference.uncertainty import Uncertainty
from jointpp.limits import check_memory
from jointpp.prediction.beliefs import Belief, beliefs
from jointpp.prediction.futures import futures, rates_with_memory
from jointpp.terms.design import Design

_OF_INTENSITY = ["intensity", "intensity_lower", "intensity_upper"]
_OF_RESPONSE = [
    "response",
    "response_lower",
    "response_upper",
    "observation_lower",
    "observation_upper",
    "observation_mean",
]
_NODES = 41  # over the predictor, for the limits of a count
_LARGEST_COUNT = 2.0**50


def checked_points(points: Any, domain: Domain, labels: Labels) -> np.ndarray:
    """Return the argument `points` as an array of times or of places, all inside the domain."""
    values = labels.times(points, "points")
    values = np.atleast_1d(values) if domain.dimension == 1 else np.atleast_2d(values)
    if values.shape[1:] != (() if domain.dimension == 1 else (2,)):
        expected = "a list of times" if domain.dimension == 1 else "a list of (x, y) pairs"
        raise InputError(f"points must be {expected}; got an array of shape {values.shape}.")
    check_inside(values, domain, labels, lambda bad: f"positions {some(np.flatnonzero(bad))} of points")
    return values


@torch.no_grad()
def predict(uncertainty: Uncertainty, events: Events, points: np.ndarray, level: float) -> pd.DataFrame:
    """Return a row for each subject, point and measured outcome."""
    model, tail = uncertainty.model, (1 - check_fraction("level", level)) / 2
    shape = len(events), len(points), max(len(model.measured), 1)
    request = f"Predicting {len(events):,} subjects at {len(points):,} points"
    check_memory(request, 25.0 * np.prod(shape), "Select fewer.")
    columns: dict[str, np.ndarray] = defaultdict(lambda: np.full(shape, np.nan))
    spells = Spells.of(events, model.layout.varying) if points.ndim == 1 and model.layout.varying else None
    typical = {part: part.design.typical(points) for part in model.parts if part not in model.terminals}
    for belief in beliefs(uncertainty, events, max(design.numel() for design in typical.values())):
        who = belief.subjects.cpu().numpy()
        for at, part in enumerate(model.measured):
            design = typical[part] if spells is None else _as_last_recorded(part.design, spells, who, points)
            curve = _Curve(belief.of(model.columns(part)), design, tail)
            values = [*curve.band(part.family.mean), *curve.observations(part.family)]
            for name, own in zip(_OF_RESPONSE, values, strict=False):
                columns[name][who, :, at] = own.cpu().numpy()
        if model.intensity is not None:
            curve = _Curve(belief.of(model.columns(model.intensity)), typical[model.intensity], tail)
            for name, own in zip(_OF_INTENSITY, curve.band(torch.exp), strict=True):
                columns[name][who] = own.cpu().numpy()[..., None]
    for group in futures(uncertainty, events, 1) if model.intensity and model.intensity.design.of_past else ():
        for at, subject in enumerate(group.subjects):
            for name, band in zip(_OF_INTENSITY, rates_with_memory(group, at, points, tail).T, strict=True):
                columns[name][subject] = band[:, None]
    if all(part.family.noise_sd() is not None for part in model.measured):
        columns.pop("observation_mean", None)  # it would only repeat the response

    subject, point, variable = np.indices(shape).reshape(3, -1)
    keys: dict[str, Any] = {"subject": events.subjects[subject]}
    keys |= {"point": points[point]} if points.ndim == 1 else {"point_x": points[point, 0], "point_y": points[point, 1]}
    if model.outcomes or any(part.names.label for part in model.responses):
        keys["variable"] = np.array([part.wording(events.labels).column for part in model.measured])[variable]
    order = [*_OF_RESPONSE[:3], *_OF_INTENSITY, *_OF_RESPONSE[3:]]
    return pd.DataFrame(keys | {name: columns[name].ravel() for name in order if name in columns})


def _as_last_recorded(design: Design, spells: Spells, subjects: np.ndarray, points: np.ndarray) -> Tensor:
    """Return each subject's design matrix, (subjects, points, width), with its varying covariates carried forward."""
    times = np.tile(points, len(subjects))
    sites = design.within(spells.at(subjects.repeat(len(points)), times, after=True), times)
    return design.at(sites).unflatten(0, (len(subjects), len(points)))


class _Curve:
    """One part's predictor at some points, as mixtures of normals: (n, J, points)."""

    def __init__(self, belief: Belief, design: Tensor, tail: float) -> None:
        self.weight, self.tail = belief.weight[..., None], tail
        rows = design.unsqueeze(-3)
        self.mean, self.variance = belief.mean @ design.mT, ((rows @ belief.covariance()) * rows).sum(-1)

    def band(self, link: Callable[[Tensor], Tensor]) -> list[Tensor]:
        """Return the middle of the predictor and its two limits, each put through this increasing function."""
        return [link(values) for values in ((self.weight * self.mean).sum(1), *self.limits(0.0))]

    def observations(self, family: Family) -> list[Tensor]:
        """The limits and the mean of a new observation, if the family has any."""
        if (noise := family.noise_sd()) is not None:
            return [*self.limits(noise**2), (self.weight * self.mean).sum(1)]
        if not family.holds:
            return []
        z = torch.linspace(-4, 4, _NODES).to(self.mean)
        predictors = (self.mean[..., None] + self.variance[..., None].sqrt() * z).movedim(1, 2).flatten(2)
        weights = (self.weight * (-z * z / 2).softmax(0)).flatten(1)[:, None].expand_as(predictors)
        limits = [_whole_quantile(family, predictors, weights, share) for share in (self.tail, 1 - self.tail)]
        return [*limits, (weights * family.mean(predictors)).sum(-1)]

    def limits(self, noise_variance: Tensor | float) -> list[Tensor]:
        sd = (self.variance + noise_variance).clamp(min=1e-300).sqrt()
        return [self._quantile(sd, probability) for probability in (self.tail, 1 - self.tail)]

    def _quantile(self, sd: Tensor, probability: float) -> Tensor:
        """By bisection between the normals' own quantiles."""
        low, high = (self.mean + sd * torch.special.ndtri(sd.new_tensor(probability))).aminmax(dim=1)
        for _ in range(30 if sd.shape[1] > 1 else 0):
            middle = (low + high) / 2
            below = (self.weight * torch.special.ndtr((middle[:, None] - self.mean) / sd)).sum(1) < probability
            low, high = middle.where(below, low), high.where(below, middle)
        return (low + high) / 2


def _whole_quantile(family: Family, predictors: Tensor, weights: Tensor, probability: float) -> Tensor:
    """Of a mixture along the last axis, by doubling and then bisection on the whole numbers."""
    low, high = predictors.new_full(predictors.shape[:-1], -1), predictors.new_full(predictors.shape[:-1], torch.inf)
    while (open_ := (high - low > 1) & (low < _LARGEST_COUNT)).any():
        tried = torch.where(high.isinf(), 2 * low + 2, ((low + high) / 2).floor())[open_]
        below = (weights[open_] * cast(Tensor, family.cdf(tried[:, None], predictors[open_]))).sum(-1) < probability
        low[open_], high[open_] = tried.where(below, low[open_]), high[open_].where(below, tried)
    return high

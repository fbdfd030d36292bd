"""Subjects' curves given their history, with pointwise bands."""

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
from jointpp.inference.uncertainty import Uncertainty
from jointpp.limits import check_memory
from jointpp.model.family import Family
from jointpp.model.response import Response
from jointpp.prediction.beliefs import Belief, beliefs
from jointpp.prediction.futures import futures, rates_with_memory

_NODES = 41  # over the predictor, for the limits of a count
_LARGEST_COUNT = 2.0**50


def checked_points(points: Any, domain: Domain, labels: Labels) -> np.ndarray:
    values = labels.times(points, "points")
    values = np.atleast_1d(values) if domain.dimension == 1 else np.atleast_2d(values)
    if values.shape[1:] != (() if domain.dimension == 1 else (2,)):
        expected = "a list of times" if domain.dimension == 1 else "a list of (x, y) pairs"
        raise InputError(f"points must be {expected}; got an array of shape {values.shape}.")
    check_inside(values, domain, labels, lambda bad: f"positions {some(np.flatnonzero(bad))} of points")
    return values


@torch.no_grad()
def predict(uncertainty: Uncertainty, events: Events, points: np.ndarray, level: float) -> pd.DataFrame:
    """A row for each subject, point and response."""
    model, tail = uncertainty.model, (1 - check_fraction("level", level)) / 2
    shape = len(events), len(points), len(model.responses)
    check_memory(
        f"Predicting {len(events):,} subjects at {len(points):,} points", 25.0 * np.prod(shape), "Select fewer."
    )
    design, columns = model.basis.at(points), dict(zip(model.parts, model.columns, strict=True))
    names = [curve + suffix for curve in ("response", "intensity") for suffix in ("", "_lower", "_upper")]
    if any(part.family.noise_sd() is not None or part.family.holds for part in model.responses):
        names += ["observation_lower", "observation_upper"]
    if any(part.family.holds for part in model.responses):
        names.append("observation_mean")
    table = design.new_full((*shape, len(names)), torch.nan)
    spells = model.intensity.spells(events) if model.varying_coding else None
    for belief in beliefs(uncertainty, events, design.numel()):
        rate, who = _Curve(belief.of(slice(0, model.basis.size)), design, tail), belief.subjects
        table[who, :, :, 3:6] = rate.band(torch.exp)[:, :, None]
        for at, part in enumerate(model.responses):
            own = design if spells is None else _with_states(part, spells, who.cpu().numpy(), points)
            curve = _Curve(belief.of(columns[part]), own, tail)
            table[who, :, at, :3] = curve.band(part.family.mean)
            if observations := curve.observations(part.family):
                table[who, :, at, 6:] = torch.stack(observations[: len(names) - 6], dim=-1)
    if (memory := model.memory) is not None:
        for future in futures(uncertainty, events):
            table[future.position, :, :, 3:6] = model.basis.tensor(rates_with_memory(future, memory, points, tail))[
                :, None
            ]

    subject, point, variable = np.indices(shape).reshape(3, -1)
    keys: dict[str, Any] = {"subject": events.subjects[subject]}
    keys |= {"point": points[point]} if points.ndim == 1 else {"point_x": points[point, 0], "point_y": points[point, 1]}
    if model.responses[0].label is not None:
        keys["variable"] = np.array([part.label for part in model.responses])[variable]
    return pd.DataFrame(keys | dict(zip(names, table.flatten(0, 2).T.cpu().numpy(), strict=True)))


def _with_states(part: Response, spells: Spells, subjects: np.ndarray, points: np.ndarray) -> Tensor:
    """The design for each subject, with the varying covariates that it last had recorded: (n, points, width)."""
    times = np.tile(points, len(subjects))
    states = spells.at(subjects.repeat(len(points)), times, after=True).values
    return part.design(times, states).unflatten(0, (len(subjects), len(points)))


class _Curve:
    """One part's predictor at some points, as mixtures of normals: (n, J, points)."""

    def __init__(self, belief: Belief, design: Tensor, tail: float) -> None:
        self.weight, self.tail = belief.weight[..., None], tail
        rows = design.unsqueeze(-3)
        self.mean, self.variance = belief.mean @ design.mT, ((rows @ belief.covariance()) * rows).sum(-1)

    def band(self, link: Callable[[Tensor], Tensor]) -> Tensor:
        """The middle and both limits, along a new last axis."""
        return torch.stack([link(values) for values in ((self.weight * self.mean).sum(1), *self.limits(0.0))], dim=-1)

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

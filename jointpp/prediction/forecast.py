"""Subjects' curves given their history, with pointwise bands."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from jointpp.data.checks import check_inside
from jointpp.data.events import Events
from jointpp.data.labels import Labels
from jointpp.domain import Domain
from jointpp.errors import InputError, check_fraction, some
from jointpp.inference.uncertainty import Uncertainty
from jointpp.limits import check_memory
from jointpp.prediction.beliefs import Belief, beliefs
from jointpp.prediction.futures import futures, rates_with_memory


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
    if any(part.family.noise_sd() is not None for part in model.responses):
        names += ["observation_lower", "observation_upper"]
    table = design.new_full((*shape, len(names)), torch.nan)
    for belief in beliefs(uncertainty, events, design.numel()):
        table[belief.subjects, :, :, 3:6] = _Curve(belief.of(slice(0, model.basis.size)), design, tail).band(torch.exp)[
            :, :, None
        ]
        for at, part in enumerate(model.responses):
            curve = _Curve(belief.of(columns[part]), design, tail)
            table[belief.subjects, :, at, :3] = curve.band(part.family.mean)
            if (noise := part.family.noise_sd()) is not None:
                table[belief.subjects, :, at, 6:] = torch.stack(curve.limits(noise**2), dim=-1)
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


class _Curve:
    """One part's predictor at some points, as mixtures of normals: (n, J, points)."""

    def __init__(self, belief: Belief, design: Tensor, tail: float) -> None:
        self.weight, self.tail = belief.weight[..., None], tail
        self.mean, self.variance = belief.mean @ design.T, ((design @ belief.covariance()) * design).sum(-1)

    def band(self, link: Callable[[Tensor], Tensor]) -> Tensor:
        """The middle and both limits, along a new last axis."""
        return torch.stack([link(values) for values in ((self.weight * self.mean).sum(1), *self.limits(0.0))], dim=-1)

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

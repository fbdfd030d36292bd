"""How many events to expect of each subject in an interval, and limits for their actual number."""

import math
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from jointpp.data.events import Events
from jointpp.errors import InputError, check_fraction
from jointpp.inference.uncertainty import Uncertainty
from jointpp.model.intensity import Intensity
from jointpp.prediction.beliefs import Belief, beliefs
from jointpp.simulation.draw import MOST_EVENTS

_DRAWS = 1024
# A log rate with a larger standard error rests on less than one event. Its error is then far from normal: it could be
# much lower, but not much higher, or there would have been events.
_LARGEST_ERROR = 1.0


def checked_interval(interval: Any, events: Events, history_until: Any) -> np.ndarray | None:
    """By default what is left of the domain after the history. None is the whole domain."""
    domain = events.domain
    if interval is None and history_until is None:
        return None
    if interval is None:
        low, high = domain.bounds[0]
        return np.array([np.clip(events.labels.times(history_until, "history_until"), low, high), high])
    edges = events.labels.times(interval, "interval")
    if domain.dimension != 1 or edges.shape != (2,):
        raise InputError(f"interval must be (start, end), and needs points in time; got {interval!r}.")
    if not (domain.contains(edges).all() and edges[0] <= edges[1]):
        raise InputError(f"interval must run forwards within the domain, {domain}; got {interval!r}.")
    return edges


@torch.no_grad()
def expected_events(
    uncertainty: Uncertainty, events: Events, interval: np.ndarray | None, level: float
) -> pd.DataFrame:
    model, tail = uncertainty.model, (1 - check_fraction("level", level)) / 2
    table = np.empty((len(events), 3))
    for belief in beliefs(uncertainty, events, _DRAWS * model.intensity.exposure().size):
        rates = _integrated_rates(model.intensity, belief.of(model.columns[0]), interval)
        expected = rates.median(1).values if model.latent.heavy_tailed else rates.mean(1)
        limits = [_count_quantile(rates, at) for at in (tail, 1 - tail)]
        table[belief.subjects.cpu().numpy()] = torch.stack([expected, *limits], dim=1).cpu().numpy()
    return pd.DataFrame(table, events.subjects, ["expected", "lower", "upper"])


def _integrated_rates(intensity: Intensity, belief: Belief, interval: np.ndarray | None) -> Tensor:
    """Draws of ∫ λ: (n, draws)."""
    rules = intensity.exposure().over(None if interval is None else interval[None])
    design = torch.cat([rule.rows.design.flatten(0, -2) for rule in rules])
    weights = torch.cat([rule.rows.offset.flatten() for rule in rules]).exp()
    points = rules[0].points if interval is None else np.concatenate([rule.points.ravel() for rule in rules])
    return log_rates(intensity, belief, belief.draws(_DRAWS), design, points).exp_() @ weights


def log_rates(intensity: Intensity, belief: Belief, draws: Tensor, design: Tensor, points: np.ndarray) -> Tensor:
    """These draws' log rates at points all over the domain, (n, draws, points), held in check away from the data."""
    centre = belief.weight[:, None] @ belief.mean
    of_scores = belief.weight[:, None] @ (belief.of_scores @ design.T).square().sum(2)
    of_parameters = ((design @ (belief.of_parameters.mT @ belief.of_parameters)) * design).sum(-1)[:, None]
    believed = (of_scores + of_parameters.clamp(max=_LARGEST_ERROR**2)) / (of_scores + of_parameters)
    spread = design.T * believed.nan_to_num(1).sqrt()

    def at(chosen: Tensor | slice, less: Tensor) -> Tensor:
        return torch.baddbmm((centre - less) @ design[chosen].T, draws - centre, spread[..., chosen])

    values, seen = at(slice(None), 0 * centre), torch.as_tensor(intensity.seen(points), device=design.device)
    if seen.all() or not seen.any():
        return values
    # Away from all events a component is an extrapolation, so a subject stands out no more there than elsewhere.
    typical = belief.typical[:, None]
    most = at(seen, typical).amax(-1, keepdim=True)
    return values.clamp_(max=(typical @ design.T).masked_fill(seen, math.inf) + most)


def _count_quantile(rates: Tensor, probability: float) -> Tensor:
    """Of a Poisson count whose rate is drawn from each row, by bisection on the whole numbers."""
    rates = rates.clamp(max=1e4 * MOST_EVENTS)
    high = (2 * rates.quantile((1 + probability) / 2, dim=1) + 30).ceil()
    low = torch.full_like(high, -1)
    for _ in range(math.ceil(math.log2(high.max() + 1))):
        middle = ((low + high) / 2).ceil()
        below = torch.special.gammaincc(middle[:, None] + 1, rates).mean(1) < probability
        low, high = middle.where(below, low), high.where(below, middle)
    return high

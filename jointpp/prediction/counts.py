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
from jointpp.prediction.beliefs import ALONE, Belief, beliefs, log_rates
from jointpp.prediction.futures import DRAWS, Future, futures
from jointpp.simulation.draw import MOST_EVENTS
from jointpp.simulation.tables import Grid

_COLUMNS = ["expected", "lower", "upper"]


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
    table, typical = np.empty((len(events), 3)), np.median if model.latent.heavy_tailed else np.mean
    if model.memory is None and not model.terminals:
        plots = events.windows if events.domain.dimension == 2 else None  # there each subject has its own count
        for belief in beliefs(
            uncertainty, events, ALONE if plots is not None else DRAWS * model.intensity.exposure().size
        ):
            window = (
                plots[belief.subjects.cpu().numpy()]
                if plots is not None
                else None
                if interval is None
                else interval[None]
            )
            rates = _integrated_rates(model.intensity, belief.of(model.columns[0]), window)
            table[belief.subjects.cpu().numpy()] = _of_poisson(rates, tail, model.latent.heavy_tailed)
        return pd.DataFrame(table, events.subjects, _COLUMNS)

    low, high = events.domain.bounds[0] if interval is None else interval
    for future in futures(uncertainty, events):
        rng = np.random.default_rng(0)
        ends = np.clip(future.last_moments(rng), low, high)
        if model.memory is None:
            rates = model.basis.tensor(_rates_until(future, low, ends))[None]
            table[future.position] = _of_poisson(rates, tail, model.latent.heavy_tailed)
        else:
            _, visits = future.visits(model.memory, min(low, future.known_until), ends, rng)
            counted = ~visits.scheduled & (visits.time > low) & (visits.time < ends[visits.path])
            counts = np.bincount(visits.path[counted], minlength=DRAWS)
            table[future.position] = typical(counts), *np.quantile(counts, [tail, 1 - tail], method="inverted_cdf")
    return pd.DataFrame(table, events.subjects, _COLUMNS)


def _of_poisson(rates: Tensor, tail: float, heavy_tailed: bool) -> np.ndarray:
    expected = rates.median(1).values if heavy_tailed else rates.mean(1)
    return torch.stack([expected, *(_count_quantile(rates, at) for at in (tail, 1 - tail))], dim=1).cpu().numpy()


def _rates_until(future: Future, start: float, ends: np.ndarray) -> np.ndarray:
    """Draws of ∫ λ, each up to its own end."""
    grid, draws = Grid.of(future.model.basis), np.arange(DRAWS)
    totals = grid.integrals(np.exp(future.log_rates))
    return grid.read(totals, draws, ends) - grid.read(totals, draws, np.full(DRAWS, start))


def _integrated_rates(intensity: Intensity, belief: Belief, window: np.ndarray | None) -> Tensor:
    """Draws of ∫ λ over one window, given as an array of one: (n, draws)."""
    rules = intensity.exposure().over(window)
    design = torch.cat([rule.design.flatten(0, -2) for rule in rules])
    weights = torch.cat([rule.offset.flatten() for rule in rules]).exp()
    return log_rates(intensity, belief, belief.draws(DRAWS), design[weights > 0]).exp_() @ weights[weights > 0]


def _count_quantile(rates: Tensor, probability: float) -> Tensor:
    """Of a Poisson count whose rate is drawn from each row, by bisection on the whole numbers."""
    rates = rates.clamp(max=1e4 * MOST_EVENTS)
    high = (2 * rates.quantile((1 + probability) / 2, dim=1) + 30).ceil()
    low = torch.full_like(high, -1)
    for _ in range(math.ceil(math.log2(high.max() + 1))):
        middle = ((low + high) / 2).ceil()
        below = torch.special.gammaincc(middle[:, None] + 1, rates).mean(1) < probability
        low, high = middle.where(below, low), high.where(below, middle)
    return high.abs()  # not -0

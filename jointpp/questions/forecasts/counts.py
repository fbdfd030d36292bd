"""How many events to expect of each subject in an interval, and limits for their actual number."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from jointpp.data.events import Events
from jointpp.errors import InputError, check_fraction
from jointpp.inference.outcomes import cell_edges
from jointpp.inference.uncertainty import Uncertainty
from jointpp.model.parts.intensity import Intensity
from jointpp.model.parts.process import MOST_EVENTS
from jointpp.questions.forecasts.beliefs import ALONE, beliefs, log_rates
from jointpp.questions.forecasts.futures import DRAWS, futures

CountRows = Iterator[tuple[Any, Any]]  # the positions of some subjects, with their expected counts and limits


def checked_interval(interval: Any, events: Events, history_until: Any, name: str = "interval") -> np.ndarray | None:
    """Return the interval as two numbers: by default what is left of the domain after the history, or None for all."""
    domain = events.domain
    if interval is None and history_until is None:
        return None
    if interval is None:
        low, high = domain.bounds[0]
        return np.array([np.clip(events.labels.times(history_until, "history_until"), low, high), high])
    edges = events.labels.times(interval, name)
    if domain.dimension != 1 or edges.shape != (2,):
        raise InputError(f"{name} must be (start, end), and needs points in time; got {interval!r}.")
    if not (domain.contains(edges).all() and edges[0] <= edges[1]):
        raise InputError(f"{name} must run forwards within the domain, {domain}; got {interval!r}.")
    return edges


@torch.no_grad()
def expected_events(
    uncertainty: Uncertainty, events: Events, interval: np.ndarray | None, level: float
) -> pd.DataFrame:
    """Return each subject's expected count in the interval, and limits for the count itself."""
    model, tail = uncertainty.model, (1 - check_fraction("level", level)) / 2
    if model.intensity is None:
        raise InputError("expected_events needs a rate of events, and in this fit every point was planned.")
    table = np.empty((len(events), 3))
    method = _in_sequence if model.sequential else _of_poisson_process
    for subjects, rows in method(uncertainty, model.intensity, events, interval, tail):
        table[subjects] = rows
    return pd.DataFrame(table, events.subjects, ["expected", "lower", "upper"])


def _of_poisson_process(
    uncertainty: Uncertainty, intensity: Intensity, events: Events, interval: np.ndarray | None, tail: float
) -> CountRows:
    """Integrate the rate with the likelihood's own rule. In the plane, each subject has its own window."""
    model, exposure = uncertainty.model, intensity.exposure()
    plots = events.windows if events.domain.dimension == 2 else None
    for belief in beliefs(uncertainty, events, DRAWS * exposure.size if plots is None else ALONE):
        subjects, belief = belief.subjects.cpu().numpy(), belief.of(model.columns(intensity))
        rules = exposure.over(plots[subjects] if plots is not None else None if interval is None else interval[None])
        design = torch.cat([rule.design.flatten(0, -2) for rule in rules])
        weights = torch.cat([rule.offset.flatten() for rule in rules]).exp()
        rates = log_rates(intensity, belief, belief.draws(DRAWS), design[weights > 0]).exp_() @ weights[weights > 0]
        yield subjects, _poisson_mixture(rates, tail, model.latent.heavy_tailed)


def _in_sequence(
    uncertainty: Uncertainty, intensity: Intensity, events: Events, interval: np.ndarray | None, tail: float
) -> CountRows:
    """Count only until a terminal event comes, and simulate the visits if they depend on the past."""
    model, bounds = uncertainty.model, events.domain.bounds[0] if interval is None else interval
    edges, typical = cell_edges(model, bounds), np.median if model.latent.heavy_tailed else np.mean
    for group in futures(uncertainty, events, len(edges) * len(model.processes)):
        ends = group.ends(edges).clip(max=bounds[1])
        if not intensity.design.of_past:
            within = np.tile(edges.clip(*bounds), (len(ends), 1))
            alive = ((ends[..., None] - edges[:-1]) / np.diff(edges)).clip(0, 1)
            rates = (group.masses(intensity, within) * model.basis.tensor(alive)).sum(-1)
            yield group.subjects, _poisson_mixture(rates, tail, model.latent.heavy_tailed)
            continue
        for at, subject in enumerate(group.subjects):
            *_, visits = group.visits(at, min(bounds[0], group.known_until[at]), ends[at])
            counts = np.bincount(visits.path[~visits.scheduled & (visits.time > bounds[0])], minlength=DRAWS)
            yield subject, (typical(counts), *np.quantile(counts, [tail, 1 - tail], method="inverted_cdf"))


def _poisson_mixture(rates: Tensor, tail: float, heavy_tailed: bool) -> np.ndarray:
    """Return the expected value and the limits of Poisson counts whose means are drawn from each row."""
    expected = rates.median(1).values if heavy_tailed else rates.mean(1)
    return torch.stack([expected, *(_count_quantile(rates, at) for at in (tail, 1 - tail))], dim=1).cpu().numpy()


def _count_quantile(rates: Tensor, probability: float) -> Tensor:
    """Return a quantile of a Poisson count whose mean is drawn from each row, by bisection on the whole numbers."""
    rates = rates.clamp(max=1e4 * MOST_EVENTS)
    high = (2 * rates.quantile((1 + probability) / 2, dim=1) + 30).ceil()
    low = torch.full_like(high, -1)
    for _ in range(math.ceil(math.log2(high.max() + 1))):
        middle = ((low + high) / 2).ceil()
        below = torch.special.gammaincc(middle[:, None] + 1, rates).mean(1) < probability
        low, high = middle.where(below, low), high.where(below, middle)
    return high.abs()  # not -0

"""Subjects' curves and event counts given their history, with the uncertainty of the scores and of the parameters."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from jointpp.data.checks import check_inside
from jointpp.data.events import Events
from jointpp.data.labels import Labels
from jointpp.domain import Domain
from jointpp.errors import InputError, check_fraction, some
from jointpp.estimation.information import linearise
from jointpp.inference.intervals import Uncertainty
from jointpp.limits import check_memory
from jointpp.simulation.draw import MOST_EVENTS

_BLOCK = 2**21
_DRAWS = 1024


class Belief(NamedTuple):
    """For some subjects, a mixture of Gaussians for the coefficients of the log intensity and of the response."""

    subjects: Tensor  # (n,)
    weight: Tensor  # (n, J)
    mean: Tensor  # (n, J, 2, q)
    covariance: Tensor  # (n, J, 2, q, q)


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
    model, tail = uncertainty.model, (1 - check_fraction("level", level)) / 2
    check_memory(
        f"Predicting {len(events):,} subjects at {len(points):,} points",
        25.0 * len(events) * len(points),
        "Select fewer.",
    )
    family, design = model.response.family, model.basis.at(points)
    noise = family.noise_sd()
    curves = ["response", "intensity"]
    names = [curve + suffix for curve in curves for suffix in ("", "_lower", "_upper")]
    names += [] if noise is None else ["observation_lower", "observation_upper"]
    table = design.new_empty(len(events), len(points), len(names))
    for belief in _beliefs(uncertainty, events, design.numel()):
        mean, variance = belief.mean @ design.T, ((design @ belief.covariance) * design).sum(-1)
        weight = belief.weight[..., None]
        columns: list[Tensor] = []
        for side, link in ((1, family.mean), (0, torch.exp)):
            limits = [_quantile(weight, mean[:, :, side], variance[:, :, side], at) for at in (tail, 1 - tail)]
            columns += map(link, [(weight * mean[:, :, side]).sum(1), *limits])
        if noise is not None:
            columns += [_quantile(weight, mean[:, :, 1], variance[:, :, 1] + noise**2, at) for at in (tail, 1 - tail)]
        table[belief.subjects] = torch.stack(columns, dim=-1)
    where = {"point": points} if points.ndim == 1 else {"point_x": points[:, 0], "point_y": points[:, 1]}
    keys = {"subject": events.subjects.repeat(len(points))} | {k: np.tile(v, len(events)) for k, v in where.items()}
    return pd.DataFrame(keys | dict(zip(names, table.flatten(0, 1).T.cpu().numpy(), strict=True)))


@torch.no_grad()
def expected_events(uncertainty: Uncertainty, events: Events, interval: Any, level: float) -> pd.DataFrame:
    model, tail = uncertainty.model, (1 - check_fraction("level", level)) / 2
    domain, q, windows = model.basis.domain, model.basis.size, None
    if interval is not None:
        edges = events.labels.times(interval, "interval")
        if domain.dimension != 1 or edges.shape != (2,):
            raise InputError(f"interval must be (start, end), and needs points in time; got {interval!r}.")
        if not (domain.contains(edges).all() and edges[0] <= edges[1]):
            raise InputError(f"interval must run forwards within the domain, {domain}; got {interval!r}.")
        windows = np.tile(edges, (len(events), 1))
    # Every subject gets the same quasi-random draws, so its answer does not depend on who else is asked about.
    uniform = model.basis.tensor(
        torch.quasirandom.SobolEngine(q + 2, True, 0).draw(_DRAWS, dtype=torch.float64).numpy()
    )
    normal, table = torch.special.ndtri(uniform[:, 2:].clamp(1e-9, 1 - 1e-9)), np.empty((len(events), 3))
    for belief in _beliefs(uncertainty, events, _DRAWS * q):
        variances, axes = torch.linalg.eigh(belief.covariance[:, :, 0])
        draws = belief.mean[:, :, :1] + normal @ (axes * variances.clamp(min=0).sqrt()[..., None, :]).flip(-1).mT
        node = (belief.weight.cumsum(1)[:, :-1, None] < uniform[:, 0]).sum(1)
        draws = draws.take_along_dim(node[:, None, :, None], dim=1)[:, 0]
        rows = belief.subjects.cpu().numpy()
        rates = model.intensity.integral(draws, None if windows is None else windows[rows])
        expected = rates.median(1).values if model.latent.heavy_tailed else rates.mean(1)
        limits = [_count_quantile(rates, at) for at in (tail, 1 - tail)]
        table[rows] = torch.stack([expected, *limits], dim=1).cpu().numpy()
    return pd.DataFrame(table, events.subjects, ["expected", "lower", "upper"])


def _beliefs(uncertainty: Uncertainty, events: Events, cost: int) -> Iterator[Belief]:
    """In groups small enough to hold `cost` numbers for each subject and Gaussian."""
    model = uncertainty.model
    theta, changes = model.theta(), uncertainty.theta_changes().flatten(2)
    for batch in model.batches(events):
        laplace, fixed = model.laplace(batch, theta), batch.regressors.shape[1]
        posterior, _ = laplace.solve()
        check_solved(posterior.log_prob, events.subjects[batch.subjects.cpu().numpy()])
        local, spread = linearise(laplace, posterior.average(posterior.mode)), posterior.average(posterior.covariance)
        loadings, e = theta[fixed:], posterior.mode + posterior.shift
        each = max(changes[:, 0].numel(), 2 * e.shape[1] * max(cost, model.basis.size**2))
        for rows in torch.arange(len(e)).split(_BLOCK // each + 1):
            # A change of Θ moves a subject's coefficients directly, and its scores then make up for part of that.
            direct = torch.einsum("nm,dma->nda", local.regressors[rows], changes)
            push = torch.einsum("na,dpa->ndp", local.residual[rows], changes[:, fixed:]) - direct @ local.pull[rows].mT
            moved = (direct + push @ spread[rows] @ loadings.flatten(1)).unflatten(-1, (2, -1)).transpose(1, 2)
            of_scores = torch.einsum("psa,njpk,ksb->njsab", loadings, posterior.covariance[rows], loadings)
            mean = torch.tensordot(batch.regressors[rows, None], theta[:fixed], 1) + torch.tensordot(
                e[rows], loadings, 1
            )
            yield Belief(batch.subjects[rows], posterior.weight[rows], mean, of_scores + (moved.mT @ moved)[:, None])


def check_solved(log_prob: Tensor, subjects: pd.Index) -> None:
    if (lost := ~log_prob.isfinite().cpu().numpy()).any():
        raise InputError(f"The model gives no finite density to subjects {some(subjects[lost])}. Check their values.")


def _quantile(weight: Tensor, mean: Tensor, variance: Tensor, probability: float) -> Tensor:
    """Of mixtures of normals along axis 1, by bisection between the components' own quantiles."""
    sd = variance.clamp(min=1e-300).sqrt()
    low, high = (mean + sd * torch.special.ndtri(mean.new_tensor(probability))).aminmax(dim=1)
    for _ in range(30 if mean.shape[1] > 1 else 0):
        middle = (low + high) / 2
        below = (weight * torch.special.ndtr((middle[:, None] - mean) / sd)).sum(1) < probability
        low, high = middle.where(below, low), high.where(below, middle)
    return (low + high) / 2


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

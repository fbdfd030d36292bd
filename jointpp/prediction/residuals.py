"""Fitted values at the observed events, for checking the model."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from jointpp.data.events import Events
from jointpp.model.joint import JointModel
from jointpp.simulation.draw import draw_subjects


@torch.no_grad()
def residuals(model: JointModel, events: Events, e: Tensor) -> pd.DataFrame:
    """A row per event, for subjects with posterior means e.

    `rescaled` is the share of its subject's fitted intensity that falls before an unscheduled event: time-rescaling
    makes it uniform on (0, 1) if the model is right. In the plane, "before" is "left of".
    """
    coefficients = model.coefficients(events, e)
    table = events.to_frame()
    for part in model.responses:
        fitted = part.family.mean(model.basis.curves_at(coefficients[part], events.owner, events.points)).cpu().numpy()
        table[part.named("fitted")], table[part.named("residual")] = fitted, part.column(events) - fitted
    rescaled = _shares_before(model, events, coefficients[model.intensity])
    return table.assign(rescaled=np.where(events.random, rescaled, np.nan))


@torch.no_grad()
def simulated_counts(model: JointModel, events: Events, replicates: int, seed: int) -> np.ndarray:
    """Numbers of unscheduled events for these subjects' windows and covariates: (replicates, subjects)."""
    rng = np.random.default_rng(seed)
    return np.stack([rng.poisson(draw_subjects(model, events, rng)[2]) for _ in range(replicates)])


def _shares_before(model: JointModel, events: Events, log_intensity: Tensor) -> np.ndarray:
    """From the cumulative intensity over thin strips of the first coordinate."""
    basis = model.basis
    first, *rest = basis.cells()
    edges = np.union1d(first, np.linspace(first[0], first[-1], 1000 if not rest else 60))
    nodes, weights = basis.domain.quadrature([edges, *rest], 2)
    across = nodes.reshape(len(nodes), -1)[:, 0]
    strip = torch.as_tensor((np.searchsorted(edges, across) - 1).clip(0, len(edges) - 2), device=log_intensity.device)
    design, sizes, shares = basis.at(nodes), basis.tensor(weights), np.empty(len(events.owner))
    position = events.points.reshape(len(events.owner), basis.domain.dimension)[:, 0]
    firsts = np.searchsorted(events.owner, np.arange(len(events) + 1))
    for subject, coefficients in enumerate(log_intensity):
        masses = torch.bincount(strip, sizes * (design @ coefficients).exp(), len(edges) - 1).cpu().numpy()
        own = slice(firsts[subject], firsts[subject + 1])
        window = edges[[0, -1]] if events.windows is None else events.windows[subject]
        start, end, *reached = np.interp([*window, *position[own]], edges, np.cumsum([0, *masses]))
        shares[own] = (np.array(reached) - start) / max(end - start, 1e-300)
    return shares

"""Data drawn from a model."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from jointpp.basis import Basis
from jointpp.data.covariates import column_names
from jointpp.data.events import Events
from jointpp.data.labels import Labels
from jointpp.errors import InputError, check_count, counted
from jointpp.limits import check_memory
from jointpp.model.joint import JointModel

MOST_EVENTS = 100_000  # expected of one subject
_BLOCK = 2**21  # numbers held at once


@torch.no_grad()
def simulate(model: JointModel, subjects: int | Events, seed: Any = 0) -> Events:
    """Draw data from a model. The drawn scores are in the result's `true_scores`.

    `subjects` is their number, or events whose subjects, windows, covariates and scheduled visits are kept.
    Responses go missing at random, at those events' rate. Scores under which one subject would expect more than
    100,000 events are drawn again, with a warning.
    """
    rng, basis = np.random.default_rng(seed), model.basis
    design = subjects.on(basis.domain) if isinstance(subjects, Events) else _blank(model, subjects)
    e, coefficients, expected, redrawn = draw_subjects(model, design, rng)
    check_memory(f"Simulating {expected.sum():,.0f} events", 10 * expected.sum(), "Use fewer subjects.")
    owner, points = _draw_points(basis, coefficients[:, 0], design.windows, rng)

    fixed = design.scheduled
    scheduled = np.append(np.zeros(len(owner), dtype=bool), fixed[fixed])
    owner, points = np.append(owner, design.owner[fixed]), np.concatenate([points, design.points[fixed]])
    order = np.lexsort((points if points.ndim == 1 else points[:, 0], owner))
    owner, points, scheduled = owner[order], points[order], scheduled[order]
    predictor = curves_at(basis, coefficients[:, 1], owner, points)
    responses = model.response.family.sample(predictor, rng).cpu().numpy().astype(float)
    for kind in (False, True):
        if (absent := np.isnan(design.responses[fixed == kind])).any():
            responses[(scheduled == kind) & (rng.random(len(owner)) < absent.mean())] = np.nan

    notes = (f"Drew {counted(redrawn, 'score')} again that implied over {MOST_EVENTS:,} events.",) if redrawn else ()
    for note in notes:
        warnings.warn(note, stacklevel=3)
    scores = pd.DataFrame((e @ model.factor().T).cpu().numpy(), design.subjects, model.score_names)
    return replace(
        design, owner=owner, points=points, responses=responses, scheduled=scheduled, notes=notes, true_scores=scores
    )


def curves_at(basis: Basis, coefficients: Tensor, owner: np.ndarray, points: np.ndarray) -> Tensor:
    """Each point's value on its owner's curve, for coefficients (n, q)."""
    step = _BLOCK // basis.size
    values = [
        (basis.at(points[at : at + step]) * coefficients[owner[at : at + step]]).sum(1)
        for at in range(0, len(points), step)
    ]
    return torch.cat([coefficients.new_zeros(0), *values])


def _blank(model: JointModel, subjects: int) -> Events:
    if names := column_names(model.intensity.covariates):
        raise InputError(f"The model has effects of {', '.join(names)}: give events with those covariates as subjects.")
    check_memory(f"Simulating {check_count('subjects', subjects, 1):,} subjects", 6.0 * subjects * model.basis.size, "")
    domain, ids = model.basis.domain, pd.RangeIndex(1, subjects + 1, name="subject")
    labels = Labels() if domain.dimension == 1 else Labels(point=("x", "y"))
    points, empty = domain.grid(1)[:0], np.empty(0, dtype=int)
    return Events(ids, empty, points, empty.astype(float), empty > 0, domain, pd.DataFrame(index=ids), labels=labels)


def draw_subjects(
    model: JointModel, design: Events, rng: np.random.Generator
) -> tuple[Tensor, Tensor, np.ndarray, int]:
    """Each subject's e, coefficients, (n, 2, q), and expected count, and how many had to be drawn again."""
    e = model.free.new_zeros(len(design), sum(model.components))
    pending, redrawn = np.arange(len(design)), 0
    for _ in range(50):
        scale = model.latent.sample(len(pending), rng)[:, None] ** -0.5
        e[pending] = model.basis.tensor(scale * rng.standard_normal((len(pending), e.shape[1])))
        coefficients = model.coefficients(design, e[:, None])[:, 0]
        expected = model.intensity.integral(coefficients[:, :1], design.windows)[:, 0].cpu().numpy()
        pending = np.flatnonzero(~(expected <= MOST_EVENTS))
        if not len(pending):
            return e, coefficients, expected, redrawn
        redrawn += len(pending)
    raise InputError(f"The model expects more than {MOST_EVENTS:,} events of a typical subject. Lower its intensity.")


def _draw_points(
    basis: Basis, log_intensity: Tensor, windows: np.ndarray | None, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Thinning: uniform candidates at a rate above the intensity, each kept with probability intensity / rate."""
    domain = basis.domain
    grid = np.concatenate([basis.quadrature()[0], domain.grid(200 * domain.dimension**3)])
    on_grid, step = basis.at(grid).T, _BLOCK // len(grid)
    peaks = []
    for at in range(0, len(log_intensity), step):
        values = (log_intensity[at : at + step] @ on_grid).cpu().numpy()
        if windows is not None:  # outside its window a subject's intensity may be far higher
            start, end = windows[at : at + step].T[:, :, None]
            values[(grid < start - domain.measure / 150) | (grid > end + domain.measure / 150)] = -np.inf
        peaks.append(values.max(axis=1))
    log_rate = np.concatenate(peaks) + 0.1
    exposure = domain.measure if windows is None else windows[:, 1] - windows[:, 0]

    owners, points = [np.empty(0, dtype=int)], [grid[:0]]
    pending = np.ones(len(log_rate), dtype=bool)
    while pending.any():
        ends = np.cumsum(rng.poisson(np.exp(log_rate) * exposure * pending))
        excess = np.zeros(len(log_rate))
        for at in range(0, ends[-1], _BLOCK):
            owner = np.searchsorted(ends, np.arange(at, min(at + _BLOCK, ends[-1])), side="right")
            tried = domain.sample(len(owner), rng) if windows is None else rng.uniform(*windows[owner].T)
            log_ratio = curves_at(basis, log_intensity, owner, tried).cpu().numpy() - log_rate[owner]
            np.maximum.at(excess, owner, log_ratio)
            kept = np.log(rng.random(len(owner))) < log_ratio
            owners.append(owner[kept])
            points.append(tried[kept])
        # Where the grid missed a peak, the rate was too low: raise it and draw that subject afresh.
        pending = excess > 0
        log_rate += pending * (excess + 0.5)
        points = [found[~pending[owner]] for found, owner in zip(points, owners, strict=True)]
        owners = [owner[~pending[owner]] for owner in owners]
    return np.concatenate(owners), np.concatenate(points)

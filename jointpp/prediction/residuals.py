"""Fitted values at the observed events, for checking the model."""

import warnings
from collections.abc import Iterator
from typing import cast

import numpy as np
import pandas as pd
import torch
from scipy import special
from torch import Tensor

from jointpp.data.events import Events
from jointpp.data.spells import Spells
from jointpp.domain import Region
from jointpp.domain.windows import in_plane, window_grid
from jointpp.model.joint import JointModel
from jointpp.model.response import Response
from jointpp.model.spell_rules import spell_nodes
from jointpp.simulation.draw import draw_subjects, simulate
from jointpp.simulation.endings import closing_times, with_endings

_SPELLS = 2**14  # integrated at once


@torch.no_grad()
def residuals(model: JointModel, events: Events, e: Tensor) -> pd.DataFrame:
    """A row per event, for subjects with posterior means e.

    `rescaled` is the share of its subject's fitted intensity that falls before an unscheduled event: time-rescaling
    makes it uniform on (0, 1) if the model is right. In the plane, "before" is "left of".
    """
    coefficients = model.coefficients(events, e)
    table, states = events.to_frame(), events.states(model.varying_coding)
    for part in model.responses:
        predictor = part.predictor(coefficients[part], events.owner, events.points, states)
        table[part.named("fitted")] = fitted = part.family.mean(predictor).cpu().numpy()
        table[part.named("residual")] = np.where(part.sides(events), np.nan, part.column(events) - fitted)
        if (
            normal := quantile_residuals(part, events, predictor, np.random.default_rng(list(b"residuals")))
        ) is not None:
            table[part.named("quantile_residual")] = normal
    shares = _shares_before if model.memory is None else _shares_with_memory
    shares = _shares_in_plots if events.domain.dimension == 2 and events.windows is not None else shares
    rescaled = shares(model, events, coefficients[model.intensity])
    return table.assign(rescaled=np.where(events.random, rescaled, np.nan))


def quantile_residuals(
    part: Response, events: Events, predictor: Tensor, rng: np.random.Generator
) -> np.ndarray | None:
    """At each event, the normal quantile of the response's place in its distribution, if the family has a `cdf`.

    A whole number or a censored value covers a range of places, and one is drawn from it (Dunn and Smyth, 1996).
    """
    values, sides, family = part.column(events), part.sides(events), part.family
    responses = part.basis.tensor(np.nan_to_num(values))
    upper, lower = (family.cdf(responses - step, predictor) for step in (0, bool(family.holds) * 1))
    if upper is None or lower is None:
        return None
    low, high = np.where(sides < 0, 0, lower.cpu().numpy()), np.where(sides > 0, 1, upper.cpu().numpy())
    normal = special.ndtri((low + (high - low) * rng.random(len(values))).clip(1e-15, 1 - 1e-15))
    if (noise := family.noise_sd()) is not None:  # exactly, however far out
        normal = np.where(sides, normal, ((responses - predictor) / noise).cpu().numpy())
    return np.where(np.isnan(values), np.nan, normal)


@torch.no_grad()
def simulated_counts(model: JointModel, events: Events, replicates: int, seed: int) -> np.ndarray:
    """Numbers of unscheduled events for these subjects' windows and covariates: (replicates, subjects)."""
    rng = np.random.default_rng(seed)
    if model.memory is None and not model.terminals:
        return np.stack([rng.poisson(draw_subjects(model, events, rng)[2]) for _ in range(replicates)])
    with warnings.catch_warnings(action="ignore"):  # of the rare subject who is given up on
        samples = (simulate(model, events, rng) for _ in range(replicates))
        return np.stack([np.bincount(sample.owner[sample.random], minlength=len(events)) for sample in samples])


@torch.no_grad()
def simulated_endings(model: JointModel, events: Events, replicates: int, seed: int) -> list[Events]:
    """These subjects with their windows and terminal events drawn afresh."""
    rng = np.random.default_rng(seed)
    if model.varying_coding:  # the hazard needs the visits too
        return [simulate(model, events, rng) for _ in range(replicates)]
    drawn = (draw_subjects(model, events, rng)[1] for _ in range(replicates))
    return [with_endings(model, events, closing_times(events, rng), coefficients, rng) for coefficients in drawn]


@torch.no_grad()
def spell_masses(model: JointModel, spells: Spells, coefficients: Tensor) -> np.ndarray:
    """The integral of the rate over each spell, for subjects whose intensities have these coefficients."""
    memory, basis, masses = model.memory, model.basis, []
    for rows in np.array_split(np.arange(len(spells.owner)), len(spells.owner) // _SPELLS + 1):
        own = spells.only(rows)
        spell, times, weights = spell_nodes(own, basis, model.gap_curve, int(model.intensity.refinement))
        logs = basis.curves_at(coefficients[:, : basis.size], own.owner[spell], times).cpu().numpy()
        logs += 0 if memory is None else memory.effect(own.only(spell), times)
        masses.append(np.bincount(spell, weights * np.exp(logs), len(rows)))
    return np.concatenate(masses)


def _shares_with_memory(model: JointModel, events: Events, coefficients: Tensor) -> np.ndarray:
    spells = model.intensity.spells(events)
    masses = pd.Series(spell_masses(model, spells, coefficients)).groupby(spells.owner)
    shares = np.full(len(events.owner), np.nan)
    shares[events.random] = (masses.cumsum() / masses.transform("sum").clip(lower=1e-300))[spells.happened]
    return shares


def _shares_before(model: JointModel, events: Events, log_intensity: Tensor) -> np.ndarray:
    """From the cumulative intensity over thin strips of the first coordinate."""
    basis = model.basis
    first, *rest = basis.breaks()
    edges = np.union1d(first, np.linspace(first[0], first[-1], 1000 if not rest else 60))
    nodes, weights = basis.domain.quadrature([edges, *rest], 2)
    across = basis.domain.project(nodes).reshape(len(nodes), -1)[:, 0]
    strip = torch.as_tensor((np.searchsorted(edges, across) - 1).clip(0, len(edges) - 2), device=log_intensity.device)
    design, sizes, shares = basis.at(nodes), basis.tensor(weights), np.empty(len(events.owner))
    position = basis.domain.project(events.points).reshape(len(events.owner), basis.domain.dimension)[:, 0]
    firsts = np.searchsorted(events.owner, np.arange(len(events) + 1))
    for subject, coefficients in enumerate(log_intensity):
        masses = torch.bincount(strip, sizes * (design @ coefficients).exp(), len(edges) - 1).cpu().numpy()
        own = slice(firsts[subject], firsts[subject + 1])
        window = edges[[0, -1]] if events.windows is None else events.windows[subject]
        start, end, *reached = np.interp([*window, *position[own]], edges, np.cumsum([0, *masses]))
        shares[own] = (np.array(reached) - start) / max(end - start, 1e-300)
    return shares


def plot_masses(model: JointModel, events: Events, log_intensity: Tensor) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each subject with a window in the plane: the events expected in each cell of a fine grid on it, (side, side),
    and its own rows' points, with the grid's box as the unit square."""
    region, firsts = cast(Region, events.domain), np.searchsorted(events.owner, np.arange(len(events) + 1))
    assert events.windows is not None
    for subject, window in enumerate(in_plane(region, events.windows)):
        places, masses = window_grid(window)
        design = model.basis.at(region.unproject(places[masses > 0]))
        masses[masses > 0] *= (design @ log_intensity[subject]).exp().cpu().numpy()
        (low, high), own = np.reshape(window.bounds, (2, 2)), events.points[firsts[subject] : firsts[subject + 1]]
        yield (
            masses.reshape(round(len(masses) ** 0.5), -1),
            ((region.project(own) - low) / (high - low)).clip(0, 1 - 1e-9),
        )


def _shares_in_plots(model: JointModel, events: Events, log_intensity: Tensor) -> np.ndarray:
    shares = []
    for masses, points in plot_masses(model, events, log_intensity):
        totals = np.cumsum([0, *masses.sum(1)])
        shares.append(np.interp(points[:, 0], np.linspace(0, 1, len(totals)), totals / max(totals[-1], 1e-300)))
    return np.concatenate(shares)

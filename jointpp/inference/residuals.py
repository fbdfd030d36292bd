"""Fitted values at the observed events, for checking the model."""

from collections.abc import Iterator
from typing import cast

import numpy as np
import pandas as pd
import torch
from scipy import special
from torch import Tensor

from jointpp.data.domain import Region
from jointpp.data.domain.windows import in_plane, window_grid
from jointpp.data.events import Events
from jointpp.model.families.family import Family
from jointpp.model.joint import JointModel
from jointpp.model.parts.intensity import Intensity
from jointpp.model.parts.observations import Observations


@torch.no_grad()
def residuals(model: JointModel, events: Events, e: Tensor) -> pd.DataFrame:
    """Return a row for each event, for subjects whose e have these posterior means.

    `rescaled` is the share of its subject's fitted intensity that falls before an unscheduled event: time-rescaling
    makes it uniform on (0, 1) if the model is right. In the plane, "before" is "left of".
    """
    coefficients, table = model.coefficients(events, e), events.to_frame()
    every_row = Observations.of_events(events.owner, events.points, slice(None))
    for part in model.responses:
        predictor = part.design.predictor(coefficients[part], events.owner, part.sites(events, every_row, part.design))
        data, fitted = part.observed(events), part.family.mean(predictor).cpu().numpy()
        table[part.names.of("fitted")] = fitted
        table[part.names.of("residual")] = data.by_row(
            np.where(data.sides, np.nan, data.readings - fitted[data.rows]), events
        )
        normal = quantile_residuals(part.family, data, predictor[data.rows], np.random.default_rng(list(b"residuals")))
        if normal is not None:
            table[part.names.of("quantile_residual")] = data.by_row(normal, events)
    if (intensity := model.intensity) is None:
        return table
    shares = _shares_by_spell if intensity.design.of_past or events.gaps is not None else _shares_before
    shares = _shares_in_plots if events.domain.dimension == 2 and events.windows is not None else shares
    return table.assign(rescaled=np.where(events.random, shares(intensity, events, coefficients[intensity]), np.nan))


def quantile_residuals(
    family: Family, data: Observations, predictor: Tensor, rng: np.random.Generator
) -> np.ndarray | None:
    """Return the normal quantile of each observation's place in its distribution, if the family has a `cdf`.

    A count, a grade, an exact zero or a censored value covers a range of places, and one is drawn from it
    (Dunn and Smyth, 1996).
    """
    values, *columns = map(predictor.new_tensor, (data.values, *data.columns))
    just_below = values - (1 if family.takes_whole_numbers() else 1e-12 * values.abs() + 1e-300)
    upper, lower = family.cdf(values, predictor, *columns), family.cdf(just_below, predictor, *columns)
    if upper is None or lower is None:
        return None
    low, high = np.where(data.sides < 0, 0, lower.cpu().numpy()), np.where(data.sides > 0, 1, upper.cpu().numpy())
    normal = special.ndtri((low + (high - low) * rng.random(len(values))).clip(1e-15, 1 - 1e-15))
    if (noise := family.noise_sd()) is not None:  # exactly, however far out
        normal = np.where(data.sides, normal, ((values - predictor) / noise).cpu().numpy())
    return normal


def _shares_by_spell(intensity: Intensity, events: Events, coefficients: Tensor) -> np.ndarray:
    spells = intensity.design.spells(events)
    masses = pd.Series(intensity.masses(spells, coefficients)).groupby(spells.owner)
    shares = np.full(len(events.owner), np.nan)
    shares[events.random] = (masses.cumsum() / masses.transform("sum").clip(lower=1e-300))[spells.happened]
    return shares


def _shares_before(intensity: Intensity, events: Events, coefficients: Tensor) -> np.ndarray:
    """Read the shares off the cumulative intensity over thin strips of the first coordinate."""
    basis, domain = intensity.basis, intensity.basis.domain
    first, *rest = basis.breaks()
    edges = np.union1d(first, np.linspace(first[0], first[-1], 1000 if not rest else 60))
    edges = edges if rest else np.union1d(edges, intensity.design.breaks())
    nodes, weights = domain.quadrature([edges, *rest], 2)
    across = domain.project(nodes).reshape(len(nodes), -1)[:, 0]
    strip = torch.as_tensor((np.searchsorted(edges, across) - 1).clip(0, len(edges) - 2), device=coefficients.device)
    design, sizes = intensity.design.typical(nodes), basis.tensor(weights)
    position = domain.project(events.points).reshape(len(events.owner), domain.dimension)[:, 0]
    firsts, shares = np.searchsorted(events.owner, np.arange(len(events) + 1)), np.empty(len(events.owner))
    for subject, own_coefficients in enumerate(coefficients):
        masses = torch.bincount(strip, sizes * (design @ own_coefficients).exp(), len(edges) - 1).cpu().numpy()
        of_subject = slice(firsts[subject], firsts[subject + 1])
        window = edges[[0, -1]] if events.windows is None else events.windows[subject]
        start, end, *reached = np.interp([*window, *position[of_subject]], edges, np.cumsum([0, *masses]))
        shares[of_subject] = (np.array(reached) - start) / max(end - start, 1e-300)
    return shares


def plot_masses(intensity: Intensity, events: Events, coefficients: Tensor) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Lay a fine grid on each subject's window in the plane.

    Yield the events expected in each cell, (side, side), and the subject's own points, with the grid's box as the
    unit square.
    """
    region, firsts = cast(Region, events.domain), np.searchsorted(events.owner, np.arange(len(events) + 1))
    assert events.windows is not None
    for subject, window in enumerate(in_plane(region, events.windows)):
        places, masses = window_grid(window)
        design = intensity.design.typical(region.unproject(places[masses > 0]))
        masses[masses > 0] *= (design @ coefficients[subject]).exp().cpu().numpy()
        low, high = np.reshape(window.bounds, (2, 2))
        points = region.project(events.points[firsts[subject] : firsts[subject + 1]])
        yield masses.reshape(round(len(masses) ** 0.5), -1), ((points - low) / (high - low)).clip(0, 1 - 1e-9)


def _shares_in_plots(intensity: Intensity, events: Events, coefficients: Tensor) -> np.ndarray:
    shares = []
    for masses, points in plot_masses(intensity, events, coefficients):
        totals = np.cumsum([0, *masses.sum(1)])
        shares.append(np.interp(points[:, 0], np.linspace(0, 1, len(totals)), totals / max(totals[-1], 1e-300)))
    return np.concatenate(shares)

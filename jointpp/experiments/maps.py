"""Meshes, windows and projections, on data drawn by code that shares nothing with the model."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import shapely

from jointpp.data.domain import Region
from jointpp.data.events import Events
from jointpp.errors import check_choice
from jointpp.experiments.study import GIVEN, Fitter, Study, against, curve_at
from jointpp.model.basis import Basis, Mesh, Radial

RATE, CORRELATION = 1e-4, 0.6  # in the north: events per km², and of a replicate's log rate with its level
_EARTH, _ECCENTRICITY = 6378.137, 0.0818191908426  # WGS 84
_BASES = {"mesh": Mesh, "radial": Radial}


def horseshoe(study: Study, replicates: int, **levels: Any) -> dict[str, pd.DataFrame]:
    """The error of a mean surface that climbs from one tip of a horseshoe round to the other."""
    return {"horseshoe": study.averaged(_around_the_bay, replicates, **levels)}


def north(study: Study, replicates: int, **levels: Any) -> dict[str, pd.DataFrame]:
    """A constant rate, and the correlation, from replicates seen on different rectangles of longitude and latitude."""
    return {"north": study.averaged(_on_rectangles, replicates, **levels)}


@cache
def horseshoe_region() -> Region:
    """Return Ramsay's (2002) horseshoe: arms 0.8 wide and 3.4 long, with 0.2 of water between them."""
    bend = 0.5 * np.exp(1j * np.linspace(np.pi / 2, 3 * np.pi / 2, 60))
    return Region(shapely.LineString([(3, 0.5), *zip(bend.real, bend.imag, strict=True), (3, -0.5)]).buffer(0.4))


def along_horseshoe(points: np.ndarray) -> np.ndarray:
    """Return the distance along the horseshoe's middle, from -4.2 at one tip to 4.2 at the other."""
    x, y = points.T
    return np.where(x < 0, 0.5 * np.arctan2(y, np.abs(x)), np.sign(y) * (np.pi / 4 + x))


def horseshoe_sample(rng: np.random.Generator, noise: float = 0.5, subjects: int = 60) -> Events:
    """Draw replicates on the horseshoe, of about 25 points each. A replicate's level has sd 0.3."""
    rate, level = rng.multivariate_normal([0, 0], [[0.09, 0.045], [0.045, 0.09]], subjects).T
    owner = np.arange(subjects).repeat(rng.poisson(24 * np.exp(rate)))
    points = horseshoe_region().sample(len(owner), rng)
    values = along_horseshoe(points) + (level - level.mean())[owner] + rng.normal(0, noise, len(owner))
    table = pd.DataFrame({"id": owner, "x": points[:, 0], "y": points[:, 1], "value": values})
    return Events.from_frame(table, subject="id", point=["x", "y"], response="value", domain=horseshoe_region())


def northern_sample(rng: np.random.Generator, subjects: int) -> Events:
    """Draw plots in 0-30° east and 55-70° north. The log rate has sd 0.5, the level 1 and the noise 0.5."""
    size = rng.uniform([5, 3], [15, 8], (subjects, 2))
    low = rng.uniform([0, 55], np.array([30, 70]) - size)
    high, scores = low + size, rng.multivariate_normal([0, 0], [[1, CORRELATION], [CORRELATION, 1]], subjects)
    latitudes = np.linspace(55, 70, 3001)
    south, top = (np.interp(edge[:, 1], latitudes, _zone_area(latitudes)) for edge in (low, high))
    owner = np.arange(subjects).repeat(rng.poisson(RATE * np.exp(0.5 * scores[:, 0]) * size[:, 0] * (top - south)))
    table = {
        "id": owner,
        "lon": rng.uniform(low[owner, 0], high[owner, 0]),
        "lat": np.interp(rng.uniform(south[owner], top[owner]), _zone_area(latitudes), latitudes),
        "value": scores[owner, 1] + rng.normal(0, 0.5, len(owner)),
    }
    plots = pd.DataFrame({"id": range(subjects), "plot": shapely.box(*low.T, *high.T)})
    places = {"point": ["lon", "lat"], "domain": (0, 55, 30, 70), "crs": "EPSG:4326", "window": "plot"}
    return Events.from_frame(pd.DataFrame(table), subject="id", response="value", subjects=plots, **places)


def _zone_area(latitudes: np.ndarray) -> np.ndarray:
    """Return the area in km² of one degree of longitude on the ellipsoid, from the equator to this latitude."""
    sine, e = np.sin(np.radians(latitudes)), _ECCENTRICITY
    return np.pi / 360 * _EARTH**2 * (1 - e**2) * (sine / (1 - (e * sine) ** 2) + np.arctanh(e * sine) / e)


@cache
def _basis(name: str, region: Region) -> Basis | None:
    if name == GIVEN:
        return None
    check_choice("experiment.basis", name, _BASES)
    return _BASES[name](region)


def _around_the_bay(fitter: Fitter, rng: np.random.Generator, basis: str, noise: float) -> dict[str, float]:
    fit = fitter(horseshoe_sample(rng, noise), components=(1, 1), basis=_basis(basis, horseshoe_region()))
    grid = horseshoe_region().grid(3000)
    return {"root mean square error": np.sqrt(np.mean((fit.curves(grid).nu - along_horseshoe(grid)) ** 2))}


def _on_rectangles(fitter: Fitter, rng: np.random.Generator, basis: str, subjects: int) -> dict[str, float]:
    events = northern_sample(rng, subjects)
    fit = fitter(events, components=(1, 1), basis=_basis(basis, events.domain))
    row = against("correlation", fit.intervals().loc["cross_correlation", "u1, v1"], CORRELATION)
    for latitude in (58, 67):
        row |= against(f"log rate at {latitude}°", curve_at(fit, "mu", (15, latitude)), np.log(RATE))
    return row | {"any check fails": not fit.checks().passed.all()}

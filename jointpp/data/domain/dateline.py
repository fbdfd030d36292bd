"""Longitudes as one unbroken stretch, such as 170 to 190, for places across the date line."""

import numpy as np
import shapely

from jointpp.data.domain.projection import TURN


def east_of(west: float, points: np.ndarray) -> np.ndarray:
    """Move longitudes into the 360° that begin at `west`. Any that are already there stay exactly as they are."""
    return np.column_stack([points[:, 0] - TURN * np.floor((points[:, 0] - west) / TURN), points[:, 1]])


def gathered(points: np.ndarray) -> np.ndarray:
    """Move longitudes by whole turns into the shortest stretch that holds them all."""
    longitudes = np.unique(points[:, 0] % TURN)
    if len(longitudes) < 2 or np.ptp(points[:, 0]) <= TURN / 2:
        return points
    gaps = np.diff(longitudes, append=longitudes[0] + TURN)
    if TURN - gaps.max() > np.ptp(points[:, 0]) - 1e-9:
        return points
    return east_of(longitudes[gaps.argmax()] + gaps.max() / 2 - TURN * (longitudes[gaps.argmax()] > TURN / 2), points)


def short_way(polygon: shapely.Polygon) -> shapely.Polygon:
    """Take each edge that spans over half a turn, but not a whole one, the other way round the Earth."""
    longitudes = shapely.get_coordinates(polygon.exterior)[:, 0]
    steps = np.abs(np.diff(longitudes))
    if not ((steps > TURN / 2) & (steps < TURN)).any():
        return polygon
    unbroken = np.unwrap(longitudes, period=TURN)
    if abs(unbroken[0] - unbroken[-1]) > 1:  # it circles a pole
        return polygon
    west = (unbroken.min() - (TURN - np.ptp(unbroken)) / 2) % TURN
    return shapely.transform(polygon, lambda points: east_of(west - TURN * (west > TURN / 2), points))


def joined(polygons: list[shapely.Polygon]) -> list[shapely.Polygon]:
    """Move polygons by whole turns, if that brings them closer together."""
    wests, _, easts, _ = shapely.bounds(polygons).T
    order = np.argsort(wests)
    gaps = wests[order][1:] - np.maximum.accumulate(easts[order])[:-1]
    if not len(gaps) or gaps.max() <= TURN - (easts.max() - wests.min()) + 1e-9:
        return polygons
    first = wests[order][gaps.argmax() + 1]
    moved = shapely.transform(polygons, lambda xy: xy + np.array([TURN, 0]))
    return list(np.where(wests < first, moved, polygons))

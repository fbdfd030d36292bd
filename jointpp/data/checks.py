"""Checks that points and windows lie where they should."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import shapely

from jointpp.data.domain import Domain, Region
from jointpp.data.domain.cubature import polygon_parts
from jointpp.data.domain.windows import placed
from jointpp.data.labels import Labels
from jointpp.errors import InputError, counted, some

_OVERHANG = 1e-4  # the share of a window that may lie outside its region by rounding


def check_inside(
    points: np.ndarray, domain: Domain, labels: Labels, locate: Callable[[np.ndarray], str], otherwise: str = ""
) -> None:
    """Refuse points outside the domain. `locate` names the source of those in a mask; `otherwise` adds advice."""
    outside = ~domain.contains(points)
    if not outside.any():
        return
    advice = swap_advice(points, domain, labels) or (
        f"Widen the domain, or correct or remove those points; check that both use the same units.{otherwise}"
    )
    raise InputError(
        f"{counted(int(outside.sum()), 'point')} of {len(points):,} in {' and '.join(map(repr, labels.point))} "
        f"outside the domain, {domain}: {some(points[outside][:3].tolist())} ({locate(outside)}). {advice}"
    )


def swap_advice(points: np.ndarray, domain: Domain, labels: Labels) -> str:
    """Advise swapping the coordinates if places would then fit the region far better, and else return ''."""
    if points.ndim == 1:
        return ""
    swapped = int((~domain.contains(points[:, ::-1])).sum())
    if swapped >= (~domain.contains(points)).sum() / 2:
        return ""
    return (
        f"With the coordinates swapped, {swapped:,} would be outside: give point={list(labels.point[::-1])}, "
        "with x (or longitude) first."
    )


def check_windows(windows: np.ndarray, domain: Domain, subjects: pd.Index) -> None:
    """Refuse windows in time that end before they start, or that reach outside the domain."""
    start, end = windows.T
    if (backwards := end < start).any():
        raise InputError(f"end is before start for subjects {some(subjects[backwards])}. Correct their windows.")
    if (outside := ~domain.contains(start) | ~domain.contains(end)).any():
        raise _overhang(subjects[outside], domain)


def check_plots(windows: np.ndarray, region: Region, subjects: pd.Index, cut: list[str] | None = None) -> np.ndarray:
    """Trim windows in the plane to the region. One that truly overhangs is refused, or noted in `cut` if given."""
    windows = placed(region, windows)
    shapely.prepare(region.geometry)
    inside = windows.copy()
    for at in np.flatnonzero(~shapely.covers(region.geometry, windows)):
        inside[at] = shapely.MultiPolygon(list(polygon_parts(np.array([windows[at].intersection(region.geometry)]))[0]))
    if (reaching := shapely.area(inside) < (1 - _OVERHANG) * shapely.area(windows)).any():
        if cut is None:
            raise _overhang(subjects[reaching], region)
        cut.append(f"The windows of {counted(int(reaching.sum()), 'subject')} were cut at the edge of the domain.")
    return inside


def _overhang(subjects: pd.Index, domain: Domain) -> InputError:
    return InputError(
        f"The windows of subjects {some(subjects)} reach outside the domain, {domain}. "
        "Widen the domain, or read with outside='drop' to cut those windows and their events at its edge."
    )

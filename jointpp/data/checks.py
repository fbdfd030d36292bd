"""Checks that points and windows lie where they should."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from jointpp.data.labels import Labels
from jointpp.domain import Domain
from jointpp.errors import InputError, counted, some


def check_inside(points: np.ndarray, domain: Domain, labels: Labels, locate: Callable[[np.ndarray], str]) -> None:
    """`locate` says where the points picked by a mask come from."""
    outside = ~domain.contains(points)
    if not outside.any():
        return
    advice = "Widen the domain, or correct or remove those points; check that both use the same units."
    if points.ndim == 2 and (swapped := int((~domain.contains(points[:, ::-1])).sum())) < outside.sum() / 2:
        advice = (
            f"With the coordinates swapped, {swapped:,} would be outside: give point={list(labels.point[::-1])}, "
            "with x (or longitude) first."
        )
    raise InputError(
        f"{counted(int(outside.sum()), 'point')} of {len(points):,} in {' and '.join(map(repr, labels.point))} "
        f"outside the domain, {domain}: {some(points[outside][:3].tolist())} ({locate(outside)}). {advice}"
    )


def check_windows(windows: np.ndarray, domain: Domain, subjects: pd.Index) -> None:
    start, end = windows.T
    if (backwards := end < start).any():
        raise InputError(f"end is before start for subjects {some(subjects[backwards])}. Correct their windows.")
    if (outside := ~domain.contains(start) | ~domain.contains(end)).any():
        raise InputError(
            f"The windows of subjects {some(subjects[outside])} reach outside the domain, {domain}. "
            "Widen the domain, or cut those windows and their events at its edge."
        )

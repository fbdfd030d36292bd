"""Tell which of two named coordinates is x and which is y."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jointpp.data.cells import fold
from jointpp.errors import InputError, some

_USUAL = dict.fromkeys(["x", "lon", "long", "lng", "longitude", "easting"], "x") | dict.fromkeys(
    ["y", "lat", "latitude", "northing"], "y"
)


def usual_axes(names: Sequence[Any]) -> str:
    """Return 'xy' for longitude and latitude, 'yx' for the reverse, with '?' for a name that does not tell."""
    return "".join(_USUAL.get(fold(name), "?") for name in names)


def in_order(values: pd.DataFrame | pd.Series | Mapping[Any, Any], point: Sequence[str], name: str) -> np.ndarray:
    """Put named coordinates in the order of `point`. Where their names say nothing, they are taken as they come."""
    titles = list(values.keys())
    folded = [fold(title) for title in titles]
    expected = [fold(title) for title in point]
    as_predicted = ["point"] if len(point) == 1 else ["point_x", "point_y"]  # the columns of `predict`'s tables
    for wanted in (expected, as_predicted):
        if all(folded.count(title) == 1 for title in wanted):
            columns = [np.asarray(values[titles[folded.index(title)]]) for title in wanted]
            return columns[0] if len(point) == 1 else np.stack(columns, axis=-1)
    if len(titles) != len(point):
        raise InputError(f"{name} must have the columns {some(map(repr, point))}; it has {some(map(repr, titles))}.")
    if len(point) == 1:
        return np.asarray(values[titles[0]])
    model_axes = "yx" if usual_axes(point) == "yx" else "xy"
    if folded[0] == expected[1] or folded[1] == expected[0] or usual_axes(titles) == model_axes[::-1]:
        titles.reverse()
    elif not isinstance(values, Mapping):
        return np.asarray(values)
    return np.stack([np.asarray(values[title]) for title in titles], axis=-1)

"""Maps of estimates: their colour scales, the limits beside them, and the grey of places that have none."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal, cast

import numpy as np
import shapely
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpec
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator
from matplotlib.transforms import offset_copy
from scipy.spatial import KDTree

from jointpp.data.domain import Region
from jointpp.model.parts.part import Part
from jointpp.present.plots import canvas
from jointpp.questions.results import Results

Scale = Literal["linear", "log", "difference", "correlation", "ratio"]  # the last three diverge from their middle
_PIXELS = 200
_DEPTH = 1e-4  # of the highest value, below which a logarithmic scale has one colour
_OF_LIMITS = 0.1  # the share of each limit's map that may lie off the scale, so that the estimate keeps its contrast
_WIDTH, _MARGINS = 3.6, 1.0  # of each of several maps, and the height of its labels, in inches


def scale_of(part: Part, undone: str | None = None) -> Scale:
    """Return the scale for a part's mean, perhaps with a transform undone. Rates and densities get logarithms."""
    return "log" if undone or part.family.mean_range() == (0, math.inf) else "linear"


def beside_limits(
    ax: Axes | None, fit: Results, points: np.ndarray, maps: Mapping[str, Any], label: str, scale: Scale, level: float
) -> Figure:
    """Draw a row for each title: an estimate and its two limits, from an array of shape (3, points)."""
    rows = [
        {title: values[0], f"Lower {level:.0%} limit": values[1], f"Upper {level:.0%} limit": values[2]}
        for title, values in maps.items()
    ]
    estimates, lower, upper = np.moveaxis(np.array(list(maps.values())), 1, 0)
    spanned = np.append(estimates, [np.nanquantile(lower, _OF_LIMITS), np.nanquantile(upper, 1 - _OF_LIMITS)])
    return _draw(ax, fit, points, rows, label, scale, spanned)


def in_a_row(
    ax: Axes | None, fit: Results, points: np.ndarray, maps: Mapping[str, Any], label: str, scale: Scale
) -> Figure:
    """Draw a map for each title, from its values at the points."""
    return _draw(ax, fit, points, [maps], label, scale, np.ravel(list(maps.values())))


def _draw(
    ax: Axes | None,
    fit: Results,
    points: np.ndarray,
    rows: Sequence[Mapping[str, Any]],
    label: str,
    scale: Scale,
    spanned: np.ndarray,
) -> Figure:
    """Colour each place by the value at the nearest point, on one scale that holds the `spanned` values."""
    region, width = cast(Region, fit.model.basis.domain), len(rows[0])
    left, bottom, right, top = region.geometry.bounds
    pixels = np.stack(np.meshgrid(np.linspace(left, right, _PIXELS), np.linspace(bottom, top, _PIXELS)), axis=-1)
    tree = KDTree(region.unwrapped(points))
    distance, nearest = tree.query(pixels, eps=0.2)
    reach = 2 * np.median(tree.query(tree.data[canvas.spread_out(len(points), 200)], [5])[0])
    norm, axes = (
        _norm(spanned[np.isfinite(spanned)], scale),
        _axes(ax, len(rows), width, (top - bottom) / (right - left)),
    )
    palette = canvas.colours(canvas.SEQUENTIAL if scale in ("linear", "log") else canvas.DIVERGING)
    maps = [(title, np.asarray(values, float)) for row in rows for title, values in row.items()]
    for at, (pane, (title, values)) in enumerate(zip(axes, maps, strict=True)):
        _, outline = canvas.map_panel(pane, title, fit.labels, region)
        painted = np.where(distance < reach, values[nearest], np.nan)
        placed: Any = {"extent": (left, right, bottom, top), "origin": "lower", "aspect": pane.get_aspect()}
        image = pane.imshow(np.clip(painted, norm.vmin, norm.vmax), palette, norm, interpolation="bilinear", **placed)
        image.set_clip_path(outline)
        if at % width:
            pane.set_ylabel("")
            pane.tick_params(labelleft=False)
    every = np.array([values for _, values in maps])
    ends = ("neither", "min", "max", "both")[int((every < norm.vmin).any() + 2 * (every > norm.vmax).any())]
    bar = canvas.colour_bar(axes, image, label, extend=ends)
    if isinstance(norm, LogNorm):
        decades = math.log10(cast(float, norm.vmax) / cast(float, norm.vmin))
        bar.locator = MaxNLocator(5) if decades < 1 else LogLocator(subs=(1, 2, 5) if decades < 3 else (1,))
        bar.ax.yaxis.set(major_formatter="{x:,g}", minor_locator=NullLocator())
    if (np.isnan(painted) & shapely.contains_xy(region.geometry, pixels[..., 0], pixels[..., 1])).any():
        _explain_grey(axes[-width], palette.get_bad(), bool(fit.model.maps))
    return canvas.figure(axes[0])


def _norm(values: np.ndarray, scale: Scale) -> Normalize:
    low, high = (values.min(), values.max()) if len(values) else (0.0, 1.0)
    if scale == "difference":
        return Normalize(-(size := max(-low, high) or 1), size)
    if scale == "correlation":
        return Normalize(-1, 1)
    if scale == "ratio":
        return LogNorm(1 / (size := max(1 / low, high, 1.01)), size)
    if high - low <= 1e-9 * abs(high):  # a constant, but for rounding
        low, high = low - (margin := abs(high) / 10 or 1), high + margin
    return LogNorm(max(low, _DEPTH * high), high) if scale == "log" and low >= 0 else Normalize(low, high)


def _axes(ax: Axes | None, rows: int, columns: int, aspect: float) -> list[Axes]:
    """Return a grid of axes, on a new figure or in the place of `ax`, which is then the first of them."""
    if ax is None:
        size = max(canvas.SIZE[0], _WIDTH * columns + 0.6), rows * min(_WIDTH * aspect + _MARGINS, canvas.SIZE[1])
        ax = pyplot.figure(figsize=size, layout="compressed").subplots()
    if rows * columns == 1:
        return [ax]
    left, bottom, right, top = ax.get_position().extents
    whole = ax.get_subplotspec() or GridSpec(1, 1, canvas.figure(ax), left, bottom, right, top)[0]
    first, *others = cast(Any, whole.subgridspec(rows, columns))
    ax.set_subplotspec(first)
    return [ax, *(ax.figure.add_subplot(cell) for cell in others)]


def _explain_grey(ax: Axes, grey: Any, has_maps: bool) -> None:
    below = offset_copy(ax.transAxes, canvas.figure(ax), y=-32, units="points")
    text = "hardly any data" + (", or off the maps" if has_maps else "")
    placed: Any = {"loc": "upper left", "bbox_to_anchor": (0, 0), "bbox_transform": below, "borderaxespad": 0}
    ax.legend([Patch(color=grey)], [text], fontsize="small", frameon=False, **placed)

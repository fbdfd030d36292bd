"""Axes, colours and maps that all the plots share."""

import re
import textwrap
from typing import Any, cast

import numpy as np
import shapely
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.colorbar import Colorbar
from matplotlib.colors import Colormap
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator

from jointpp.data.domain import Region
from jointpp.data.labels import Labels
from jointpp.model.joint import JointModel

# From Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, ORANGE, GREEN, PINK, SKY, GREY = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#56B4E9", "#666666"
PALE = "#EBEBEB"  # where there are hardly any data
COLOURS, DASHES = (BLUE, ORANGE, GREEN, PINK, SKY), ("-", "--", "-.", ":")
SEQUENTIAL, DIVERGING = "viridis", "RdBu_r"  # neither has a grey, which stands for no value
SIZE = (4.8, 3.6)
MOST_MARKS, _MOST_TICKS = 5000, 10
_UNLABELLED = re.compile(r"(_child\d+|_container\d+|_nolegend_)?")  # what matplotlib calls a mark without a label


def new_axes(count: int) -> list[Axes]:
    """Return this many axes, side by side on a new figure."""
    figure = pyplot.figure(figsize=(count * SIZE[0], SIZE[1]), layout="constrained")
    return list(figure.subplots(1, count, squeeze=False)[0])


def panel(ax: Axes | None, title: str, x: str, y: str) -> Axes:
    """Return axes with a title and labels. The labels hold users' text, so `$` is never read as mathematics."""
    ax = new_axes(1)[0] if ax is None else ax
    ax.set_title(textwrap.fill(title, 46), fontsize="medium", y=1, parse_math=False)
    ax.set_xlabel(textwrap.fill(x, 50), parse_math=False)
    ax.set_ylabel(textwrap.fill(y, 36), parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    return ax


def figure(ax: Axes) -> Figure:
    return cast(Figure, ax.get_figure(root=True))


def with_legend(ax: Axes) -> Figure:
    """Return the figure, with a legend for all that has a label, even one that begins with an underscore."""
    marks: list[Any] = [*ax.lines, *ax.collections, *ax.patches, *ax.containers]
    if labelled := [mark for mark in marks if not _UNLABELLED.fullmatch(str(mark.get_label() or ""))]:
        order = {child: at for at, child in enumerate(ax.get_children())}
        labelled.sort(key=lambda mark: order.get(mark, len(order)))
        box = ax.legend(labelled, ["label"] * len(labelled), fontsize="small", framealpha=0.7, edgecolor="none")
        for text, mark in zip(box.get_texts(), labelled, strict=True):
            text.set(text=mark.get_label(), parse_math=False)
    return figure(ax)


def band(ax: Axes, points: np.ndarray, values: Any, colour: str, label: str, dash: str = "-") -> None:
    """Draw a curve between its two limits. `values` holds the curve, the lower limit and the upper limit."""
    middle, lower, upper = values
    ax.plot(points, middle, dash, color=colour, label=label)
    ax.fill_between(points, lower, upper, color=colour, alpha=0.18, linewidth=0)


def bands(ax: Axes, points: np.ndarray, curves: dict[str, np.ndarray]) -> None:
    """Draw a `band` for each label, each in a style of its own."""
    for at, (label, values) in enumerate(curves.items()):
        band(ax, points, values, COLOURS[at % 5], label, DASHES[at % 4])


def error_bars(ax: Axes, times: np.ndarray, curves: dict[str, np.ndarray]) -> None:
    """Draw what `bands` would, for values that exist only at these times. The groups stand a little apart."""
    shifts = (np.arange(len(curves)) - (len(curves) - 1) / 2) * np.ptp(times) / 60
    for at, (label, (middle, lower, upper)) in enumerate(curves.items()):
        style = "os^Dv"[at % 5] + DASHES[at % 4]
        ax.errorbar(
            times + shifts[at], middle, [middle - lower, upper - middle], fmt=style, color=COLOURS[at % 5], label=label
        )
    if len(times) <= _MOST_TICKS:
        ax.set_xticks(times)


def colour_bar(axes: Axes | list[Axes], image: Any, label: str, extend: str = "neither") -> Colorbar:
    """Draw the scale of an image beside some axes. It has arrows at the ends to which values `extend`."""
    bar = image.figure.colorbar(image, ax=axes, shrink=0.85, extend=extend)
    bar.set_label(textwrap.fill(label, 32), parse_math=False)
    return bar


def spread_out(count: int, most: int = MOST_MARKS) -> np.ndarray:
    """Return evenly spaced positions, the first and last included, so that large data draw fast and stay legible."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def shown(drawn: int, total: int, noun: str) -> str:
    """Return what a title adds if only some of the data are drawn."""
    return "" if drawn == total else f" ({drawn:,} of {total:,} {noun})"


def map_panel(ax: Axes | None, title: str, labels: Labels, region: Region) -> tuple[Axes, PathPatch]:
    """Return axes with equal aspect, and the region's outline that is drawn on them."""
    ax = panel(ax, title, *labels.point)
    outline = draw_shape(ax, region.geometry, edgecolor=GREY, linewidth=0.7)
    ax.autoscale_view()
    latitude = np.clip(region.geometry.centroid.y, -80, 80)
    ax.set_aspect(1 / np.cos(np.radians(latitude)) if region.in_degrees else "equal")
    ax.xaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
    if region.signed:
        ax.xaxis.set_major_formatter(lambda x, _: f"{x - 360 if x > 180 else x:g}".replace("-", "−"))
    return ax, outline


def draw_shape(ax: Axes, geometry: shapely.Geometry, **style: Any) -> PathPatch:
    polygons = shapely.get_parts(shapely.orient_polygons(geometry))
    rings = [Path(shapely.get_coordinates(ring), closed=True) for ring in shapely.get_rings(polygons)]
    outline = PathPatch(Path.make_compound_path(*rings), facecolor="none", zorder=3, **style)
    ax.add_patch(outline)
    return outline


def scatter(ax: Axes, region: Region, points: np.ndarray, linewidths: float = 0, **style: Any) -> Any:
    places = region.unwrapped(points)
    return ax.scatter(places[:, 0], places[:, 1], linewidths=linewidths, **style)


def colours(name: str) -> Colormap:
    return pyplot.get_cmap(name).with_extremes(bad="#D4D4D4")


def drawing_grid(model: JointModel) -> np.ndarray:
    """Return the points at which to draw a model's curves or maps."""
    return model.grid(8000 if model.basis.domain.dimension == 2 else 201)

"""A plot as a PNG file of a standard size."""

import io
from collections.abc import Callable, Collection
from typing import Any, NamedTuple, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpec
from matplotlib.image import imsave

from jointpp.inference.doubts import Result
from jointpp.model.parts.part import Part
from jointpp.present.plots.canvas import ORANGE, SIZE

_DOTS_PER_INCH = 140
_USUAL_MARGINS = {"left": 0.18, "right": 0.96, "bottom": 0.14, "top": 0.89}


class Panel(NamedTuple):
    """A picture of a report, with the kinds of result that it shows."""

    draw: Callable[..., Figure]
    caption: str
    rests_on: Collection[Result] = ()
    wide: bool = False  # whether it takes a whole row
    parts: Collection[Part] = ()  # that it shows, if only some


def stamped(draw: Callable[..., Figure], ax: Axes) -> Figure:
    """Draw a plot with a mark of doubt across it, which stays with the picture if that is copied."""
    figure = draw(ax=ax)
    style: Any = {"fontsize": 24, "fontweight": "bold", "color": ORANGE, "alpha": 0.22, "rotation": 20, "zorder": 5}
    ax.text(0.5, 0.5, "IN DOUBT", ha="center", va="center", transform=ax.transAxes, in_layout=False, **style)
    return figure


def as_png(draw: Callable[..., Figure], wide: bool) -> bytes:
    """Return the picture that a plot draws on the axes that it is given.

    Fitting the margins to the labels costs more than the drawing does, so it is only done where the usual ones fail.
    """
    figure = Figure(figsize=(SIZE[0] * (1 + wide), SIZE[1]), dpi=_DOTS_PER_INCH, layout="constrained")
    canvas = FigureCanvasAgg(figure)
    draw(ax=(ax := figure.subplots(gridspec_kw=_USUAL_MARGINS)))
    figure.set_figheight(SIZE[1] * cast(GridSpec, ax.get_gridspec()).nrows)  # a row of maps for each group
    if simple := len(figure.axes) == 1 and not wide:
        figure.set_layout_engine(None)
        canvas.draw()
    if not simple or _overflows(canvas):
        figure.set_layout_engine("constrained")
        canvas.draw()
    buffer = io.BytesIO()
    quick = {"compress_level": 3}  # which takes half the time of the usual level
    imsave(buffer, np.asarray(canvas.buffer_rgba()), format="png", metadata={"Software": "jointpp"}, pil_kwargs=quick)
    return buffer.getvalue()


def _overflows(canvas: FigureCanvasAgg) -> bool:
    """Return whether anything that was drawn reaches the edge of the picture, or a label lies beyond it."""
    ax, pixels = canvas.figure.axes[0], np.asarray(canvas.buffer_rgba())
    corners = [label.get_window_extent().corners() for label in (ax.title, ax.xaxis.label, ax.yaxis.label)]
    inside = all(canvas.figure.bbox.contains(*corner) for corner in np.concatenate(corners))
    return not inside or pixels[[0, -1]].min() < 255 or pixels[:, [0, -1]].min() < 255

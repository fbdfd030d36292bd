"""A plot as a PNG file of a standard size."""

import io
from collections.abc import Callable
from typing import cast

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpec
from matplotlib.image import imsave

from jointpp.present.plots.canvas import SIZE

_DOTS_PER_INCH = 140
_USUAL_MARGINS = {"left": 0.18, "right": 0.96, "bottom": 0.14, "top": 0.89}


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
    imsave(buffer, np.asarray(canvas.buffer_rgba()), format="png", metadata={"Software": "jointpp"})
    return buffer.getvalue()


def _overflows(canvas: FigureCanvasAgg) -> bool:
    """Return whether anything that was drawn reaches the edge of the picture, or a label lies beyond it."""
    ax, pixels = canvas.figure.axes[0], np.asarray(canvas.buffer_rgba())
    corners = [label.get_window_extent().corners() for label in (ax.title, ax.xaxis.label, ax.yaxis.label)]
    inside = all(canvas.figure.bbox.contains(*corner) for corner in np.concatenate(corners))
    return not inside or pixels[[0, -1]].min() < 255 or pixels[:, [0, -1]].min() < 255

"""A mesh on its region."""

from typing import cast

import shapely
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from jointpp.data.domain import Region
from jointpp.data.labels import Labels
from jointpp.errors import InputError
from jointpp.model.basis import Mesh
from jointpp.present.plots import canvas
from jointpp.questions.results import Results


def mesh(basis: Mesh | Results, ax: Axes | None = None) -> Figure:
    """Draw the triangles of a mesh, or of a fit's, as the coast cuts them.

    Parameters
    ----------
    basis : Mesh or Fit
        A mesh, or a fit whose basis is one.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    labels, drawn = (basis.labels, basis.model.basis) if isinstance(basis, Results) else (None, basis)
    if not isinstance(drawn, Mesh):
        raise InputError(f"This plot needs a Mesh, or a fit with one; got {type(drawn).__name__}.")
    region = cast(Region, drawn.domain)
    labels = labels or Labels(point=("longitude", "latitude") if region.in_degrees else ("x", "y"))
    ax, _ = canvas.map_panel(ax, f"A mesh of {drawn.size} functions", labels, region)
    rings = [region.unproject(shapely.get_coordinates(ring)) for ring in shapely.get_rings(drawn.pieces)]
    lines = [region.unwrapped(ring) for ring in rings]
    ax.add_collection(LineCollection(lines, colors=canvas.BLUE, linewidths=0.5), autolim=False)
    return canvas.figure(ax)

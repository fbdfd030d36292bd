"""How subjects' curves vary together."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from jointpp.data.domain import Region
from jointpp.inference.curves import loadings_at
from jointpp.present.plots import canvas, maps
from jointpp.questions.results import Results
from jointpp.questions.surfaces import varying_parts


def covariance_surface(fit: Results, of: str = "response", ax: Axes | None = None) -> Figure:
    """Draw the covariance of subjects' curves between each two times. In the plane, draw the variance at each place.

    It is grey beyond the part's data.

    Parameters
    ----------
    fit : Fit
        The fit.
    of : str, default "response"
        As for `Fit.covariance_surface`. Of several responses, "response" stands for the first.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    domain, labels, part = fit.model.basis.domain, fit.labels, varying_parts(fit.model, fit.labels, of)[0]
    name, points = part.wording(labels).predictor, canvas.drawing_grid(fit.model)
    if isinstance(domain, Region):
        variances = loadings_at(fit.model, part, points).square().sum(1).cpu().numpy()
        shown = {f"Variance of {name} between {labels.subject_nouns}": np.where(part.seen(points), variances, np.nan)}
        return maps.in_a_row(ax, fit, points, shown, "variance", "linear")
    visits = part.visit_levels
    points = points if visits is None else np.array(visits.levels)
    seen = part.seen(points) | (visits is not None)
    seen = np.maximum.accumulate(seen) & np.maximum.accumulate(seen[::-1])[::-1]
    surface = np.where(np.outer(seen, seen), fit.covariance_surface(points, part.name), np.nan)
    ax = canvas.panel(ax, f"Covariance of {name}", labels.point_axis, labels.point_axis)
    image = ax.pcolormesh(
        points, points, surface, cmap=canvas.colours(canvas.DIVERGING), norm=CenteredNorm(), rasterized=True
    )
    canvas.colour_bar(ax, image, "covariance")
    return canvas.figure(ax)

"""How the points and the responses are related."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jointpp.domain import Region
from jointpp.errors import InputError, check_choice
from jointpp.inference.quantities import pointwise_correlation
from jointpp.plot import canvas
from jointpp.results.cautions import negligible_scores
from jointpp.results.fit import Fit


def correlations(fit: Fit, level: float = 0.95, ax: Axes | None = None) -> Figure:
    """The cross-correlations with their intervals. Those of a score without variance are left out."""
    _needs_both_sides(fit)
    table, negligible = fit.intervals(level).loc["cross_correlation"], set(negligible_scores(fit))
    ax = canvas.panel(ax, f"Cross-correlations with {level:.0%} intervals", "correlation", "")
    for row, (pair, found) in enumerate(table.iterrows()):
        if set(pair.split(", ")) & negligible:
            ax.text(0.03, row, "no variance to correlate", va="center", color=canvas.GREY, fontsize="small")
        else:
            ax.plot([found.lower, found.upper], [row, row], color=canvas.BLUE)
            ax.plot(found.estimate, row, "o", color=canvas.BLUE)
    ax.axvline(0, color=canvas.GREY, linewidth=0.6)
    ax.set(xlim=(-1.05, 1.05), ylim=(len(table) - 0.5, -0.5), yticks=range(len(table)), yticklabels=table.index)
    return canvas.figure(ax)


def scores(fit: Fit, u: str = "u1", v: str = "v1", ax: Axes | None = None) -> Figure:
    """Subjects' predicted scores. Each borrows from the other side, so they look more correlated than they are."""
    for name in (u, v):
        check_choice("score", name, fit.model.score_names)
    table = fit.scores()
    drawn = table.iloc[canvas.spread_out(len(table))]
    ax = canvas.panel(ax, "Predicted scores" + canvas.shown(len(drawn), len(table), "subjects"), u, v)
    ax.scatter(drawn[u], drawn[v], s=12 if len(drawn) < 1000 else 3, color=canvas.BLUE, alpha=0.6, linewidths=0)
    return canvas.figure(ax)


def correlation_surface(fit: Fit, ax: Axes | None = None) -> Figure:
    """The correlation of the log intensity at s with the response at t. In the plane, of both at the same place."""
    _needs_both_sides(fit)
    domain, labels = fit.model.basis.domain, fit.labels
    points = canvas.drawing_grid(domain)
    of_intensity, of_response = pointwise_correlation(fit.model, points)
    title = f"Correlation of log intensity and {labels.response_axis}"
    if isinstance(domain, Region):
        ax, outline = canvas.map_panel(ax, title + " at each place", labels, domain)
        canvas.paint(ax, outline, points, np.sum(of_intensity * of_response, axis=1), "correlation", diverging=True)
        ax.images[-1].set_clim(-1, 1)
        return canvas.figure(ax)
    ax = canvas.panel(ax, title, f"{labels.point_axis} of the intensity", f"{labels.point_axis} of the response")
    surface = of_response @ of_intensity.T
    image = ax.imshow(
        surface, canvas.DIVERGING, vmin=-1, vmax=1, origin="lower", extent=(*domain, *domain), aspect="auto"
    )
    canvas.colour_bar(ax, image, "correlation")
    return canvas.figure(ax)


def _needs_both_sides(fit: Fit) -> None:
    if not all(fit.components):
        raise InputError(f"This plot needs components on both sides; the fit has {fit.components}.")

"""How the points and the responses are related."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch.nn.functional import normalize

from jointpp.data.domain import Region
from jointpp.errors import InputError, check_choice
from jointpp.inference.curves import loadings_at
from jointpp.inference.quantities import score_pairs
from jointpp.present.plots import canvas, maps
from jointpp.present.plots.naming import has_data, intensity_part, response_part
from jointpp.present.text.tables import meaningful_pairs
from jointpp.questions.results import Results


def correlations(
    fit: Results, level: float = 0.95, ax: Axes | None = None, *, between_responses: bool = False
) -> Figure:
    """Draw the cross-correlations with their intervals, or the correlations of one response's scores with another's.

    Those of a score without variance are left out.

    Parameters
    ----------
    fit : Fit
        The fitted model.
    level : float, default 0.95
        The coverage of the bands or intervals.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.
    between_responses : bool, default False
        Whether to show the correlations between the scores of different responses.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not between_responses:
        _needs_both_sides(fit)
        return _intervals(fit, "cross_correlation", "Cross-correlations", level, ax)
    if not score_pairs(fit.model)["response_correlation"]:
        raise InputError(f"between_responses needs several responses with components; the fit has {fit.components}.")
    return _intervals(fit, "response_correlation", "Between responses,", level, ax)


def scores(fit: Results, u: str = "u1", v: str | None = None, ax: Axes | None = None) -> Figure:
    """Draw subjects' predicted scores, by default u1 and the first v.

    Each borrows from the other side, so they look more correlated than they are.

    Parameters
    ----------
    fit : Fit
        The fitted model.
    u : str, default "u1"
        The score on the horizontal axis.
    v : str, optional
        The score on the vertical axis.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    v = response_part(fit, None).names.of("v1") if v is None else v
    for name in (u, v):
        check_choice("score", name, fit.model.score_names)
    table = fit.scores()
    drawn = table.iloc[canvas.spread_out(len(table))]
    ax = canvas.panel(ax, "Predicted scores" + canvas.shown(len(drawn), len(table), fit.labels.subject_nouns), u, v)
    ax.scatter(drawn[u], drawn[v], s=12 if len(drawn) < 1000 else 3, color=canvas.BLUE, alpha=0.6, linewidths=0)
    return canvas.figure(ax)


def correlation_surface(fit: Results, ax: Axes | None = None, *, variable: str | None = None) -> Figure:
    """Draw the correlation of the log intensity at s with the response at t. In the plane, of both at the same place.

    Parameters
    ----------
    fit : Fit
        The fitted model.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.
    variable : str, optional
        The response to show, if there are several.

    Returns
    -------
    matplotlib.figure.Figure
    """
    _needs_both_sides(fit)
    domain, labels, response = fit.model.basis.domain, fit.labels, response_part(fit, variable)
    points = canvas.drawing_grid(fit.model)
    of_intensity, of_response = (
        np.where(
            has_data(fit, part, points)[:, None], normalize(loadings_at(fit.model, part, points), eps=1e-300), np.nan
        )
        for part in (intensity_part(fit), response)
    )
    title = f"Correlation of the log rate of {labels.nouns} and {response.wording(labels).predictor}"
    if isinstance(domain, Region):
        shown = {f"{title} at each place": np.sum(of_intensity * of_response, axis=1)}
        return maps.in_a_row(ax, fit, points, shown, "correlation", "correlation")
    ax = canvas.panel(ax, title, f"{labels.point_axis}, for the rate", f"{labels.point_axis}, for the response")
    surface, colours = of_response @ of_intensity.T, canvas.colours(canvas.DIVERGING)
    image = ax.imshow(surface, colours, vmin=-1, vmax=1, origin="lower", extent=(*domain, *domain), aspect="auto")
    canvas.colour_bar(ax, image, "correlation")
    return canvas.figure(ax)


def _intervals(fit: Results, quantity: str, title: str, level: float, ax: Axes | None) -> Figure:
    table, meaningful = fit.intervals(level).loc[quantity], meaningful_pairs(fit, quantity)
    ax = canvas.panel(ax, f"{title} with {level:.0%} intervals", "correlation", "")
    for row, (pair, found) in enumerate(table.iterrows()):
        if meaningful[pair]:
            ax.plot([found.lower, found.upper], [row, row], color=canvas.BLUE)
            ax.plot(found.estimate, row, "o", color=canvas.BLUE)
        else:
            ax.text(0, row, "no variance to correlate", ha="center", va="center", color=canvas.GREY, fontsize="small")
    ax.axvline(0, color=canvas.GREY, linewidth=0.6)
    ax.set(xlim=(-1.05, 1.05), ylim=(len(table) - 0.5, -0.5))
    ax.set_yticks(range(len(table)), table.index, parse_math=False)
    return canvas.figure(ax)


def _needs_both_sides(fit: Results) -> None:
    if not fit.cross_covariance.size:
        raise InputError(f"This plot needs components on both sides; the fit has {fit.components}.")

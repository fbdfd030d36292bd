"""Checks of the model against the data it was fitted to."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from jointpp.data.domain import Region
from jointpp.model.parts.part import Part
from jointpp.present.plots import canvas
from jointpp.present.plots.naming import fitted_events, intensity_part, response_part
from jointpp.questions.results import Results


def normal_scores(fit: Results, ax: Axes | None = None) -> Figure:
    """Draw a normal plot of each predicted score that has any variance.

    Parameters
    ----------
    fit : Fit
        The fitted model.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    ax = _against_diagonal(ax, "Normal plot of the scores", "normal quantile", "standardised score")
    for at, (name, values) in enumerate(fit.scores().drop(columns=fit.collapsed).items()):
        ax.plot(*_normal_quantiles(values), "o^sDv"[at % 5], ms=2.5, color=canvas.COLOURS[at % 5], label=name)
    return canvas.with_legend(ax)


def normal_residuals(fit: Results, ax: Axes | None = None, *, variable: str | None = None) -> Figure:
    """Draw a normal plot of the responses' residuals: for yes/no answers, counts and limits, randomised quantile ones.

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
    name = _residual_name(response_part(fit, variable))
    ax = _against_diagonal(ax, "Normal plot of the residuals", "normal quantile", f"standardised {name}")
    ax.plot(*_normal_quantiles(fit.residuals()[name].dropna()), "o", ms=2.5, color=canvas.BLUE)
    return canvas.figure(ax)


def residuals(fit: Results, ax: Axes | None = None, *, variable: str | None = None) -> Figure:
    """Draw the residuals against the point, with their mean in twenty bins. In the plane, on a map.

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
    part = response_part(fit, variable)
    domain, values = fit.model.basis.domain, fit.residuals()[_residual_name(part)].to_numpy()
    points, values = fitted_events(fit).points[~np.isnan(values)], values[~np.isnan(values)]
    rows, kind = canvas.spread_out(len(values)), "quantile residual" if _coarse(part) else "residual"
    name = f"{kind} of {part.wording(fit.labels).outcome}"
    title = "Residuals" + canvas.shown(len(rows), len(values), fit.labels.nouns)
    if isinstance(domain, Region):
        ax, _ = canvas.map_panel(ax, title, fit.labels, domain)
        limit = np.quantile(np.abs(values), 0.98)
        scale = {"cmap": canvas.DIVERGING, "vmin": -limit, "vmax": limit}
        marks = canvas.scatter(ax, domain, points[rows], c=values[rows], s=6, **scale)
        canvas.colour_bar(ax, marks, name)
        return canvas.figure(ax)
    ax = canvas.panel(ax, title, fit.labels.point_axis, name)
    ax.scatter(points[rows], values[rows], s=4, color=canvas.BLUE, alpha=0.35, linewidths=0)
    means, edges, _ = stats.binned_statistic(points, values, bins=20)
    ax.axhline(0, color=canvas.GREY, linewidth=0.6)
    ax.plot((edges[1:] + edges[:-1]) / 2, means, color=canvas.ORANGE, label="local mean")
    return canvas.with_legend(ax)


def rescaling(fit: Results, ax: Axes | None = None) -> Figure:
    """Draw the check by time-rescaling. Under the model the events' rescaled positions are uniform, and so are their
    gaps' probabilities.

    Gaps above the diagonal at the left mean events that are more regular than a Poisson process; below it, clustered.

    Parameters
    ----------
    fit : Fit
        The fitted model.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    intensity_part(fit)
    events, shares = fitted_events(fit), fit.residuals().rescaled.to_numpy()
    owner, shares = events.owner[~np.isnan(shares)], shares[~np.isnan(shares)]
    nouns = events.labels.nouns
    title = f"{nouns.capitalize()}, rescaled {'from left to right' if isinstance(events.domain, Region) else 'in time'}"
    ax = _against_diagonal(ax, title, "uniform quantile", "observed quantile")
    # Among m uniform points, a gap exceeds g with probability (1 - g)^m.
    gaps = np.where(np.diff(owner, prepend=-1) > 0, shares, np.diff(shares, prepend=0))
    probabilities = 1 - (1 - gaps.clip(0, 1)) ** np.bincount(owner)[owner]
    levels = np.linspace(0, 1, 201)
    ax.plot(levels, np.quantile(shares, levels), color=canvas.BLUE, label="positions")
    ax.plot(levels, np.quantile(probabilities, levels), "--", color=canvas.ORANGE, label=f"gaps between {nouns}")
    return canvas.with_legend(ax)


def counts(fit: Results, seed: int = 0, ax: Axes | None = None) -> Figure:
    """Draw the subjects' numbers of events, sorted, against the range of those in 19 simulations from the fit.

    Parameters
    ----------
    fit : Fit
        The fitted model.
    seed : int, default 0
        The seed of the simulations.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    intensity_part(fit)
    events = fitted_events(fit)
    rows = canvas.spread_out(len(events), 400)
    observed = np.sort(np.bincount(events.owner[events.random], minlength=len(events)))[rows]
    simulated = np.sort(fit.solution.replicates(seed).counts, axis=1)[:, rows]
    title = f"{fit.labels.nouns.capitalize()} per {fit.labels.subject_noun}, observed and simulated"
    ax = canvas.panel(ax, title, f"share of {fit.labels.subject_nouns} with fewer", f"unscheduled {fit.labels.nouns}")
    shares, fewest, most = (rows + 0.5) / len(events), simulated.min(0), simulated.max(0)
    ax.fill_between(shares, fewest, most, color=canvas.SKY, alpha=0.5, linewidth=0, label="19 simulations")
    ax.plot(shares, observed, color="black", label="observed")
    ax.set_ylim(0, min(ax.get_ylim()[1], 2.5 * observed.max() + 1))
    return canvas.with_legend(ax)


def _coarse(part: Part) -> bool:
    """Tell whether a response's plain residuals would only show the values that it can take."""
    return bool(part.family.holds or part.limits or part.family.takes_whole_numbers())


def _residual_name(part: Part) -> str:
    return part.names.of("quantile_residual" if _coarse(part) else "residual")


def _against_diagonal(ax: Axes | None, title: str, x: str, y: str) -> Axes:
    ax = canvas.panel(ax, title, x, y)
    ax.axline((0, 0), slope=1, color=canvas.GREY, linewidth=0.6)
    return ax


def _normal_quantiles(values: Any) -> tuple[np.ndarray, np.ndarray]:
    ordered, rows = np.sort(values), canvas.spread_out(len(values), 1000)
    return stats.norm.ppf((rows + 0.5) / len(ordered)), (ordered[rows] - ordered.mean()) / ordered.std()

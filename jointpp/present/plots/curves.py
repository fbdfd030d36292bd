"""The means and the components. Where a part has no data, its curves are not drawn."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jointpp.data.domain import Region
from jointpp.errors import InputError
from jointpp.inference.curves import typical_band
from jointpp.model.parts.part import Part
from jointpp.model.smoothing import Smoothing
from jointpp.parallel import one_thread
from jointpp.present.plots import canvas, maps
from jointpp.present.plots.naming import (
    at_average,
    component_of,
    has_data,
    intensity_part,
    mean_axis,
    on_data_scale,
    points_of,
    response_part,
)
from jointpp.questions.results import Results
from jointpp.questions.solving import solve

_MOVES = (1, "high", canvas.ORANGE, "--"), (0, "mean", "black", "-"), (-1, "low", canvas.BLUE, ":")  # of a score


def intensity(fit: Results, level: float = 0.95, ax: Axes | None = None) -> Figure:
    """Draw the baseline intensity exp(μ) with its band, at the average covariates.

    Parameters
    ----------
    fit : Fit
        The fitted model.
    level : float, default 0.95
        The coverage of the bands or intervals.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    return _curve(fit, intensity_part(fit), "mu", f"Typical rate of {fit.labels.nouns}", level, ax)


def response(fit: Results, level: float = 0.95, ax: Axes | None = None, *, variable: str | None = None) -> Figure:
    """Draw the mean response ν with its band, at the average covariates.

    Parameters
    ----------
    fit : Fit
        The fitted model.
    level : float, default 0.95
        The coverage of the bands or intervals.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.
    variable : str, optional
        The response to show, if there are several.

    Returns
    -------
    matplotlib.figure.Figure
    """
    part = response_part(fit, variable)
    return _curve(fit, part, part.names.mean, f"Mean {part.names.label or 'response'}", level, ax)


def component(fit: Results, score: str, level: float = 0.95, ax: Axes | None = None) -> Figure:
    """Draw the component of a score, with its band.

    Parameters
    ----------
    fit : Fit
        The fitted model.
    score : str
        The name of a score, such as "u1" or "v2".
    level : float, default 0.95
        The coverage of the bands or intervals.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    part, name = component_of(fit, score)
    title = f"Component {score}: {fit.variance_share[score]:.0%} of the {part.names.kind}'s variance"
    return _curve(fit, part, name, title, level, ax)


def effect(fit: Results, score: str, ax: Axes | None = None) -> Figure:
    """Draw the mean, and where one standard deviation of a score moves it. In the plane, a map of that move.

    Parameters
    ----------
    fit : Fit
        The fitted model.
    score : str
        The name of a score, such as "u1" or "v2".
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    (part, name), domain = component_of(fit, score), fit.model.basis.domain
    points = points_of(fit, part)
    curves, seen = fit.curves(points, average=True), has_data(fit, part, points)
    move = (fit.score_sd[score] * curves[name]).where(seen)
    if isinstance(domain, Region):
        title, axis = f"Effect of one standard deviation of {score}", f"change in {part.wording(fit.labels).predictor}"
        return maps.in_a_row(ax, fit, points, {title: move}, axis, "difference")
    ax = canvas.panel(ax, f"Mean ± one standard deviation of {score}", fit.labels.point_axis, mean_axis(fit, part))
    for sign, label, colour, dash in _MOVES:
        ax.plot(points, on_data_scale(part, curves[part.names.mean] + sign * move), dash, color=colour, label=label)
    return finish(ax, fit, part, part.names.mean, points)


def smoothing(fit: Results, curve: str, values: Sequence[float] | None = None, ax: Axes | None = None) -> Figure:
    """Draw one curve ("mu", "nu", or a score's component) refitted for several ξ: by default 0.01 to 100 times the
    fit's.

    Parameters
    ----------
    fit : Fit
        The fitted model.
    curve : str
        The curve to draw.
    values : array_like, optional
        The values of ξ to refit with.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if isinstance(fit.model.basis.domain, Region):
        raise InputError("The smoothing plot needs points in time; these are spatial.")
    means = {part.names.mean: part for part in fit.model.parts if part.names.score_symbol}
    part, name = (means[curve], curve) if curve in means else component_of(fit, curve)
    penalty, fitted = curve if curve in means else part.names.components, fit.smoothing.by_name(fit.model)
    if penalty not in fitted:
        raise InputError(f"{curve!r} has a fixed shape in this fit, and so no smoothing.")
    ax = canvas.panel(ax, f"{curve} under different smoothing", fit.labels.point_axis, _axis(fit, part, name))
    points = points_of(fit, part)
    reference = fit.curves(points)[name]
    for at, value in enumerate(fitted[penalty] * np.logspace(-2, 2, 5) if values is None else values):
        settings = replace(fit.solution.settings(), smoothing=Smoothing.of(fit.model, fitted | {penalty: value}))
        with one_thread():
            other = Results(solve(fit.solution.fitted_events(), replace(settings, smoothing_chosen_by="user")))
        drawn = other.curves(points, average=True)[name]
        drawn = -drawn if curve not in means and drawn @ reference < 0 else drawn
        label = f"ξ = {value:.2g}" + ("" if other.converged else " (not converged)")
        values_drawn = _drawn(fit, part, name, drawn, points)
        ax.plot(points, values_drawn, canvas.DASHES[at % 4], color=canvas.COLOURS[at % 5], label=label)
    return finish(ax, fit, part, name, points)


def finish(ax: Axes, fit: Results, part: Part, curve: str, points: np.ndarray) -> Figure:
    """Return the figure of a part's curve, with a legend and with shade where there are hardly any data.

    A rate that spans orders of magnitude gets a log axis, and any curve but a mean gets a line at zero.
    """
    if curve != part.names.mean:
        ax.axhline(0, color=canvas.GREY, linewidth=0.6)
    elif part is fit.model.intensity and ax.dataLim.ymax > 30 * ax.dataLim.ymin:
        ax.set_yscale("log")
        ax.set_ylim(bottom=max(ax.dataLim.ymin, 1e-5 * ax.dataLim.ymax) / 1.5, top=1.5 * ax.dataLim.ymax)
    if not (seen := has_data(fit, part, points)).all():
        shade: Any = {"color": canvas.PALE, "linewidth": 0, "transform": ax.get_xaxis_transform(), "zorder": 0}
        ax.fill_between(points, 0, 1, where=~seen, label="hardly any data", **shade)
    return canvas.with_legend(ax)


def _axis(fit: Results, part: Part, curve: str) -> str:
    if curve == part.names.mean:
        return mean_axis(fit, part)
    return f"{curve} (unit norm)" if part in fit.model.shaped else curve


def _drawn(fit: Results, part: Part, curve: str, values: Any, points: np.ndarray) -> np.ndarray:
    return np.where(
        has_data(fit, part, points), on_data_scale(part, values) if curve == part.names.mean else values, np.nan
    )


def _curve(fit: Results, part: Part, name: str, title: str, level: float, ax: Axes | None) -> Figure:
    domain, is_mean = fit.model.basis.domain, name == part.names.mean
    points = points_of(fit, part)
    title += at_average(fit) if is_mean else ""
    bands = typical_band(fit.solution.uncertainty(), part, points, level) if is_mean else fit.bands(points, level)
    drawn = [_drawn(fit, part, name, bands[name + suffix], points) for suffix in ("", "_lower", "_upper")]
    if isinstance(domain, Region):
        scale = maps.scale_of(part) if is_mean else "difference"
        return maps.beside_limits(ax, fit, points, {title: drawn}, _axis(fit, part, name), scale, level)
    ax = canvas.panel(ax, title, fit.labels.point_axis, _axis(fit, part, name))
    canvas.band(ax, points, drawn, canvas.BLUE, f"estimate, {level:.0%} band")
    return finish(ax, fit, part, name, points)

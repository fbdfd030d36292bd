"""What covariates do: effects that are curves, and each group's mean."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jointpp.data.domain import Region
from jointpp.errors import InputError, check_choice
from jointpp.present.plots import canvas, maps
from jointpp.present.plots.curves import finish
from jointpp.present.plots.naming import has_data, mean_axis, named_part, on_data_scale, points_of, with_limits
from jointpp.questions.results import Results


def effect_curve(fit: Results, name: str, level: float = 0.95, ax: Axes | None = None) -> Figure:
    """Draw an effect that is a curve, such as "nu:arm[b]", with its band. In the plane, a map of it.

    Parameters
    ----------
    fit : Fit
        The fitted model.
    name : str
        The curve's name, as the fit's tables have it.
    level : float, default 0.95
        The coverage of the bands or intervals.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    parts = {curve: part for part in fit.model.parts for curve in part.effect_curves}
    if not parts:
        raise InputError("This plot needs a fit with effect_curves.")
    check_choice("name", name, parts)
    part, domain = parts[name], fit.model.basis.domain
    points, axis = points_of(fit, part), f"change in {part.wording(fit.labels).predictor}"
    title = f"Effect of {part.effect_curves[name].effect.name()}"
    bands = np.where(has_data(fit, part, points), with_limits(fit.bands(points, level), name), np.nan)
    if isinstance(domain, Region):
        return maps.beside_limits(ax, fit, points, {title: bands}, axis, "difference", level)
    ax = canvas.panel(ax, title, fit.labels.point_axis, axis)
    canvas.band(ax, points, bands, canvas.BLUE, f"{level:.0%} band")
    return finish(ax, fit, part, name, points)


def smooth(
    fit: Results, term: str | None = None, of: str | None = None, level: float = 0.95, ax: Axes | None = None
) -> Figure:
    """Draw one of a formula's smooth terms, with its band.

    Parameters
    ----------
    fit : Fit
        The fit.
    term : str, optional
        The term as `Fit.smooths` names it, such as "s(age)". The default is the first.
    of : str, optional
        The part, such as "terminal". The default is the first that has the term.
    level : float, default 0.95
        The coverage of the band at each value.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not (terms := {(part.name, smooth.name): smooth for part in fit.model.parts for smooth in part.smooths}):
        raise InputError("This plot needs a fit whose formula has a smooth of a covariate, such as s(age).")
    for argument, value, position in (("term", term, 1), ("of", of, 0)):
        if value is not None:
            check_choice(argument, value, dict.fromkeys(key[position] for key in terms))
            terms = {key: smoothed for key, smoothed in terms.items() if key[position] == value}
    (side, name), smoothed = next(iter(terms.items()))
    rows, predictor = fit.smooths(level).xs(side).xs(name), fit.model.part(side).wording(fit.labels).predictor
    ax = canvas.panel(ax, f"Effect of {name}", smoothed.effect.columns[0], f"change in {predictor}")
    canvas.band(ax, rows.index, rows[["estimate", "lower", "upper"]].to_numpy().T, canvas.BLUE, f"{level:.0%} band")
    ax.axhline(0, color=canvas.GREY, linewidth=0.6)
    return canvas.with_legend(ax)


def groups(
    fit: Results,
    covariate: str,
    curve: str = "response",
    level: float = 0.95,
    ax: Axes | None = None,
    *,
    variable: str | None = None,
) -> Figure:
    """Draw the mean "response" or "intensity" in each of a covariate's groups. In the plane, a map for each.

    Parameters
    ----------
    fit : Fit
        The fitted model.
    covariate : str
        The covariate whose groups are drawn.
    curve : str, default "response"
        The curve to draw.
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
    part = named_part(fit, curve, variable)
    domain, name = fit.model.basis.domain, part.names.mean
    points = points_of(fit, part)
    means = {}
    for group, rows in fit.group_means(covariate, points, level).groupby(level=0, sort=False):
        label = f"{covariate} = {group:.4g}" if isinstance(group, float) else f"{covariate} = {group}"
        means[label] = np.where(has_data(fit, part, points), on_data_scale(part, with_limits(rows, name)), np.nan)
    if isinstance(domain, Region):
        return maps.beside_limits(ax, fit, points, means, mean_axis(fit, part), maps.scale_of(part), level)
    ax = canvas.panel(ax, f"Means by {covariate}, with {level:.0%} bands", fit.labels.point_axis, mean_axis(fit, part))
    canvas.bands(ax, points, means)
    return finish(ax, fit, part, name, points)

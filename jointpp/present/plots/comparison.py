"""The joint model beside two analyses that ignore the timing."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jointpp.data.domain import Region
from jointpp.errors import InputError
from jointpp.present.plots import canvas, maps
from jointpp.present.plots.curves import finish
from jointpp.present.plots.naming import at_average, has_data, mean_axis, on_data_scale, points_of, response_part
from jointpp.questions.results import Results

_STYLES = {
    "pooled": ("all measurements pooled", canvas.GREEN, ":"),
    "mixed": ("mixed model", canvas.ORANGE, "--"),
    "joint": ("joint model", canvas.BLUE, "-"),
}


def compare_means(fit: Results, level: float = 0.95, ax: Axes | None = None, *, variable: str | None = None) -> Figure:
    """Draw the mean response three ways, with the joint model's band. In the plane, a map for each.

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
    part, domain = response_part(fit, variable), fit.model.basis.domain
    points = points_of(fit, part)
    table = fit.compare_means(points, level)
    table = table if part.names.label is None else table.loc[part.names.label]
    seen = has_data(fit, part, points)
    curves = {name: np.where(seen, on_data_scale(part, column.to_numpy()), np.nan) for name, column in table.items()}
    if isinstance(domain, Region):
        shown = {label: curves[name] for name, (label, *_) in _STYLES.items()}
        return maps.in_a_row(ax, fit, points, shown, mean_axis(fit, part), maps.scale_of(part))
    title = f"Mean {part.names.label or 'response'} three ways" + at_average(fit)
    ax = canvas.panel(ax, title, fit.labels.point_axis, mean_axis(fit, part))
    for name, (label, colour, dash) in _STYLES.items():
        if name == "joint":
            limits = [curves[name + suffix] for suffix in ("", "_lower", "_upper")]
            canvas.band(ax, points, limits, colour, f"{label}, {level:.0%} band")
        else:
            ax.plot(points, curves[name], dash, color=colour, label=label, linewidth=2, zorder=3)
    return finish(ax, fit, part, part.names.mean, points)


def compare_effects(
    fit: Results, level: float = 0.95, ax: Axes | None = None, *, variable: str | None = None
) -> Figure:
    """Draw the covariates' effects on a response three ways. Each is in units of its own margin in the joint model.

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
    part, table = response_part(fit, variable), fit.compare_effects(level)
    table = table[table.index.get_level_values("side") == part.name].droplevel("side").dropna(subset="joint")
    if table.empty:
        raise InputError("This plot needs a fit with covariates.")
    title = f"Effects on {part.wording(fit.labels).predictor} three ways, with {level:.0%} intervals"
    ax = canvas.panel(ax, title, "difference from the joint model, in its margins", "")
    scaled = table.sub(table.joint, axis=0).div(table.joint_upper - table.joint, axis=0)
    for offset, marker, (name, (label, colour, _)) in zip((-0.2, 0, 0.2), "^so", _STYLES.items(), strict=True):
        rows, margins = np.arange(len(table)) + offset, scaled[f"{name}_upper"] - scaled[name]
        ax.errorbar(scaled[name], rows, xerr=margins, fmt=marker, color=colour, label=label)
    ax.axvspan(-1, 1, color=canvas.PALE, zorder=0)
    ax.set_yticks(range(len(table)), table.index, parse_math=False)
    ax.set_ylim(len(table) - 0.5, -0.5 - 0.4 * len(table))
    return canvas.with_legend(ax)

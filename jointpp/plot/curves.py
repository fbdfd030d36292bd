"""The means and the components."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jointpp.domain import Region
from jointpp.errors import check_choice
from jointpp.inference.quantities import curve_table
from jointpp.plot import canvas
from jointpp.results.fit import Fit
from jointpp.results.fitting import refitted


def intensity(fit: Fit, level: float = 0.95, ax: Axes | None = None) -> Figure:
    """The baseline intensity exp(μ) with its band, at the average covariates."""
    return _curve(fit, "mu", "Baseline intensity", level, ax)


def response(fit: Fit, level: float = 0.95, ax: Axes | None = None) -> Figure:
    """The mean response ν with its band, at the average covariates."""
    return _curve(fit, "nu", "Mean response", level, ax)


def component(fit: Fit, score: str, level: float = 0.95, ax: Axes | None = None) -> Figure:
    """The component of a score, with its band."""
    name = curve_name(fit, score)
    side = "intensity" if score[0] == "u" else "response"
    return _curve(fit, name, f"Component {score}: {fit.variance_share[score]:.0%} of the {side}'s variance", level, ax)


def effect(fit: Fit, score: str, ax: Axes | None = None) -> Figure:
    """The mean, and where one standard deviation of a score moves it. In the plane, a map of that move."""
    name, domain = curve_name(fit, score), fit.model.basis.domain
    mean, points = "mu" if score[0] == "u" else "nu", canvas.drawing_grid(domain)
    curves = curve_table(fit.model, points, average=True)
    move = fit.score_sd[score] * curves[name]
    if isinstance(domain, Region):
        ax, outline = canvas.map_panel(ax, f"Effect of one standard deviation of {score}", fit.labels, domain)
        unit = "log intensity" if mean == "mu" else fit.labels.response_axis
        canvas.paint(ax, outline, points, move, f"change in {unit}", diverging=True)
        return canvas.figure(ax)
    ax = canvas.panel(ax, f"Mean ± one standard deviation of {score}", fit.labels.point_axis, axis_name(fit, mean))
    for sign, label, colour, dash in (
        (1, "high", canvas.ORANGE, "--"),
        (0, "mean", "black", "-"),
        (-1, "low", canvas.BLUE, ":"),
    ):
        ax.plot(points, on_data_scale(fit, mean, curves[mean] + sign * move), dash, color=colour, label=label)
    finish(ax, mean)
    canvas.legend(ax)
    return canvas.figure(ax)


def smoothing(fit: Fit, curve: str, values: Sequence[float] | None = None, ax: Axes | None = None) -> Figure:
    """One curve ("mu", "nu", or a score's component) refitted for several ξ: by default 0.01 to 100 times the fit's."""
    domain = fit.model.basis.domain
    canvas.needs_time(domain, "smoothing")
    name = curve if curve in ("mu", "nu") else curve_name(fit, curve)
    penalty, points = name.rstrip("0123456789"), canvas.drawing_grid(domain)
    values = list(getattr(fit.smoothing, penalty) * np.logspace(-2, 2, 5)) if values is None else values
    ax = canvas.panel(ax, f"{curve} under different smoothing", fit.labels.point_axis, axis_name(fit, name))
    reference = fit.curves(points)[name]
    for at, value in enumerate(values):
        other = refitted(fit, fit._data(), smoothing=fit.smoothing._replace(**{penalty: value}))
        drawn = curve_table(other.model, points, average=True)[name]
        drawn = -drawn if name != penalty and drawn @ reference < 0 else drawn
        label = f"ξ = {value:.2g}" + ("" if other.converged else " (not converged)")
        ax.plot(
            points, on_data_scale(fit, name, drawn), canvas.DASHES[at % 4], color=canvas.COLOURS[at % 5], label=label
        )
    finish(ax, name)
    canvas.legend(ax)
    return canvas.figure(ax)


def curve_name(fit: Fit, score: str) -> str:
    check_choice("score", score, fit.model.score_names)
    return ("phi" if score[0] == "u" else "psi") + score[1:]


def axis_name(fit: Fit, curve: str) -> str:
    unit = (
        "unit area" if len(fit.labels.point) == 2 else (fit.labels.time_unit or f"unit of {fit.labels.point[0]} ")[:-1]
    )
    return {"mu": f"events per {unit}", "nu": fit.labels.response_axis}.get(curve, f"{curve} (unit norm)")


def on_data_scale(fit: Fit, curve: str, values: Any) -> np.ndarray:
    if curve == "nu":
        return fit.model.response.family.mean(fit.model.basis.tensor(values)).detach().cpu().numpy()
    return np.exp(np.asarray(values)) if curve == "mu" else np.asarray(values)


def finish(ax: Axes, curve: str) -> None:
    """An intensity that spans orders of magnitude gets a log axis, and a component its zero line."""
    if curve == "mu" and ax.dataLim.ymax > 30 * ax.dataLim.ymin:
        ax.set_yscale("log")
    elif curve not in ("mu", "nu"):
        ax.axhline(0, color=canvas.GREY, linewidth=0.6)


def _curve(fit: Fit, name: str, title: str, level: float, ax: Axes | None) -> Figure:
    domain, is_mean = fit.model.basis.domain, name in ("mu", "nu")
    points = canvas.drawing_grid(domain)
    title += ", at average covariates" if is_mean and fit.model.intensity.covariates else ""
    if isinstance(domain, Region):
        ax, outline = canvas.map_panel(ax, title, fit.labels, domain)
        values = on_data_scale(fit, name, curve_table(fit.model, points, average=True)[name])
        canvas.paint(ax, outline, points, values, axis_name(fit, name), diverging=not is_mean)
        return canvas.figure(ax)
    ax = canvas.panel(ax, title, fit.labels.point_axis, axis_name(fit, name))
    bands = fit._uncertainty("sandwich").bands(points, level, average=True)
    middle, lower, upper = (on_data_scale(fit, name, bands[name + suffix]) for suffix in ("", "_lower", "_upper"))
    ax.plot(points, middle, color=canvas.BLUE)
    ax.fill_between(points, lower, upper, color=canvas.BLUE, alpha=0.2, linewidth=0, label=f"{level:.0%} band")
    finish(ax, name)
    canvas.legend(ax)
    return canvas.figure(ax)

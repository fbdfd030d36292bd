"""Single subjects: fitted curves and forecasts."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jointpp.data.events import Events
from jointpp.domain import Region
from jointpp.errors import check_choice
from jointpp.plot import canvas
from jointpp.plot.curves import axis_name, finish
from jointpp.results.fit import Fit


def subject(
    fit: Fit,
    subject: Any,
    events: Events | None = None,
    curve: str = "response",
    history_until: Any = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Figure:
    """One subject's "response" or "intensity" with its band and its data. Data after `history_until` are hollow."""
    check_choice("curve", curve, ("response", "intensity"))
    own, domain = (fit._data() if events is None else events).select([subject]), fit.model.basis.domain
    title, name = f"{fit.labels.subject} {subject}", axis_name(fit, "nu" if curve == "response" else "mu")
    if isinstance(domain, Region):
        ax, outline = canvas.map_panel(ax, title, fit.labels, domain)
        points = canvas.drawing_grid(domain)
        canvas.paint(ax, outline, points, fit.predict(own, points, history_until, level)[curve], name)
        canvas.scatter(ax, own.points, s=8, color="white", edgecolors="black", linewidths=0.4, zorder=4)
        return canvas.figure(ax)
    ax = canvas.panel(ax, title, fit.labels.point_axis, name)
    _draw(ax, fit, own, curve, history_until, level, 0, f"prediction, {level:.0%} band")
    canvas.legend(ax)
    return canvas.figure(ax)


def extremes(fit: Fit, score: str, level: float = 0.95, ax: Axes | None = None) -> Figure:
    """The subjects with the highest and the lowest value of a score. In the plane, the highest alone."""
    check_choice("score", score, fit.model.score_names)
    values, curve = fit.scores()[score], "intensity" if score[0] == "u" else "response"
    if isinstance(fit.model.basis.domain, Region):
        ax = canvas.panel(ax, "", "", "")
        subject(fit, values.idxmax(), curve=curve, ax=ax)
        ax.set_title(f"Highest {score}: {ax.get_title()}", fontsize="medium", parse_math=False)
        return canvas.figure(ax)
    name = axis_name(fit, "nu" if curve == "response" else "mu")
    ax = canvas.panel(ax, f"The subjects with extreme {score}", fit.labels.point_axis, name)
    for style, (word, who) in enumerate([("lowest", values.idxmin()), ("highest", values.idxmax())]):
        _draw(ax, fit, fit._data().select([who]), curve, None, level, style, f"{word}: {who}")
    canvas.legend(ax)
    return canvas.figure(ax)


def _draw(ax: Axes, fit: Fit, own: Events, curve: str, until: Any, level: float, style: int, label: str) -> None:
    points, colour = canvas.drawing_grid(fit.model.basis.domain), canvas.COLOURS[style]
    bands = fit.predict(own, points, until, level)
    ax.plot(points, bands[curve], canvas.DASHES[style], color=colour, label=label)
    ax.fill_between(points, bands[f"{curve}_lower"], bands[f"{curve}_upper"], color=colour, alpha=0.18, linewidth=0)
    cut = points[-1] if until is None else float(own.labels.times(until, "history_until"))
    if until is not None:
        ax.axvline(cut, color=canvas.GREY, linestyle=":", label="end of history")
    if curve == "intensity":
        finish(ax, "mu")
        heights = [0.02 + 0.04 * style] * len(own.points)
        ax.plot(own.points, heights, "|", color=colour, transform=ax.get_xaxis_transform())
        return
    for rows, face in ((own.points <= cut, colour), (own.points > cut, "white")):
        ax.plot(own.points[rows], own.responses[rows], "os"[style], ms=3.5, color=colour, markerfacecolor=face)

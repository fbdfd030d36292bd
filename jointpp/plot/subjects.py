"""Single subjects: fitted curves and forecasts."""

from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jointpp.data.events import Events
from jointpp.domain import Region
from jointpp.errors import check_choice
from jointpp.model.part import Part
from jointpp.model.response import Response
from jointpp.plot import canvas
from jointpp.plot.curves import finish
from jointpp.plot.follow_up import survival
from jointpp.plot.naming import component_of, fitted_events, mean_axis, response_part
from jointpp.results.fit import Fit


def subject(
    fit: Fit,
    subject: Any,
    events: Events | None = None,
    curve: str = "response",
    history_until: Any = None,
    level: float = 0.95,
    ax: Axes | None = None,
    *,
    variable: str | None = None,
) -> Figure:
    """One subject's "response" or "intensity" with its band and its data. Data after `history_until` are hollow.

    With a terminal event, a new figure has the subject's survival beside it.
    """
    check_choice("curve", curve, ("response", "intensity"))
    own = (fitted_events(fit) if events is None else events).select([subject])
    part = response_part(fit, variable) if curve == "response" else fit.model.intensity
    title = f"{fit.labels.subject} {subject}"
    if isinstance(fit.model.basis.domain, Region):
        return _map(ax, fit, own, part, title, history_until)
    beside = []
    if ax is None and fit.model.terminals:
        ax, *beside = canvas.new_axes(2)
    ax = canvas.panel(ax, title, fit.labels.point_axis, mean_axis(fit, part))
    points = _draw(ax, fit, own, part, history_until, level, 0, f"prediction, {level:.0%} band")
    finish(ax, part, part.mean_name, points)
    if beside:
        survival(fit, subject, own, history_until, level, beside[0])
    return canvas.figure(ax)


def extremes(fit: Fit, score: str, level: float = 0.95, ax: Axes | None = None) -> Figure:
    """The subjects with the highest and the lowest value of a score. In the plane, the highest alone."""
    part, events = component_of(fit, score)[0], fitted_events(fit)
    lowest, highest = fit.scores()[score].idxmin(), fit.scores()[score].idxmax()
    if isinstance(fit.model.basis.domain, Region):
        return _map(ax, fit, events.select([highest]), part, f"Highest {score}: {fit.labels.subject} {highest}", None)
    ax = canvas.panel(ax, f"The subjects with extreme {score}", fit.labels.point_axis, mean_axis(fit, part))
    for style, (word, who) in enumerate([("lowest", lowest), ("highest", highest)]):
        points = _draw(ax, fit, events.select([who]), part, None, level, style, f"{word}: {who}")
    finish(ax, part, part.mean_name, points)
    return canvas.figure(ax)


def _predicted(fit: Fit, own: Events, part: Part, points: np.ndarray, until: Any, level: float) -> np.ndarray:
    """A part's curve and its two limits, (3, points), where it has data."""
    table = fit.predict(own, points, until, level)
    if "variable" in table:
        table = table[table.variable == (part.label or table.variable[0])]
    values = table[[part.kind + suffix for suffix in ("", "_lower", "_upper")]].to_numpy().T
    return np.where(part.seen(points), values, np.nan)


def _map(ax: Axes | None, fit: Fit, own: Events, part: Part, title: str, until: Any) -> Figure:
    region = cast(Region, fit.model.basis.domain)
    (ax, outline), points = canvas.map_panel(ax, title, fit.labels, region), canvas.drawing_grid(region)
    canvas.paint(ax, outline, points, _predicted(fit, own, part, points, until, 0.95)[0], mean_axis(fit, part))
    canvas.scatter(ax, region, own.points, s=8, color="white", edgecolors="black", linewidths=0.4, zorder=4)
    if (windows := own.on(region).windows) is not None:
        canvas.draw_shape(ax, windows[0], edgecolor=canvas.ORANGE, linewidth=1.5)
    return canvas.figure(ax)


def _draw(ax: Axes, fit: Fit, own: Events, part: Part, until: Any, level: float, style: int, label: str) -> np.ndarray:
    """Returns the points at which it drew."""
    points, colour = canvas.drawing_grid(fit.model.basis.domain), canvas.COLOURS[style]
    canvas.band(ax, points, _predicted(fit, own, part, points, until, level), colour, label, canvas.DASHES[style])
    cut = points[-1] if until is None else float(own.labels.times(until, "history_until"))
    if until is not None:
        ax.axvline(cut, color=canvas.GREY, linestyle=":", label="end of history")
    if not isinstance(part, Response):
        heights = [0.02 + 0.04 * style] * len(own.points)
        ax.plot(own.points, heights, "|", color=colour, transform=ax.get_xaxis_transform())
    elif part.label is None or part.label in own.labels.responses:
        for rows, face in ((own.points <= cut, colour), (own.points > cut, "white")):
            for side, marker in ((0, "os"[style]), (-1, "v"), (1, "^")):  # a censored value points past its limit
                drawn = rows & (part.sides(own) == side)
                ax.plot(own.points[drawn], part.column(own)[drawn], marker, ms=3.5, color=colour, markerfacecolor=face)
    return points

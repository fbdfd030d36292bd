"""Single subjects: fitted curves and forecasts."""

from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jointpp.data.domain import Region
from jointpp.data.events import Events
from jointpp.model.parts.part import Part
from jointpp.present.plots import canvas, maps
from jointpp.present.plots.curves import finish
from jointpp.present.plots.follow_up import survival
from jointpp.present.plots.naming import (
    component_of,
    fitted_events,
    has_data,
    mean_axis,
    named_part,
    points_of,
    with_limits,
)
from jointpp.questions.results import Results


def subject(
    fit: Results,
    subject: Any,
    events: Events | None = None,
    curve: str = "response",
    history_until: Any = None,
    level: float = 0.95,
    ax: Axes | None = None,
    *,
    variable: str | None = None,
) -> Figure:
    """Draw one subject's "response" or "intensity" with its band and its data. Data after `history_until` are hollow.

    With a terminal event, a new figure has the subject's survival beside it.

    Parameters
    ----------
    fit : Fit
        The fitted model.
    subject : id
        The subject to draw.
    events : Events, optional
        Events that hold the subject. The default is those that were fitted.
    curve : str, default "response"
        The curve to draw.
    history_until : float or date, optional
        Use only what was known by this time.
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
    chosen = (fitted_events(fit) if events is None else events).select([subject])
    part = named_part(fit, curve if fit.model.responses else "intensity", variable)
    title = f"{fit.labels.subject} {subject}"
    if isinstance(fit.model.basis.domain, Region):
        return _map(ax, fit, chosen, part, title, history_until, level)
    beside = []
    if ax is None and fit.model.terminals:
        ax, *beside = canvas.new_axes(2)
    ax = canvas.panel(ax, title, fit.labels.point_axis, mean_axis(fit, part))
    points = _draw(ax, fit, chosen, part, history_until, level, 0, f"prediction, {level:.0%} band")
    finish(ax, fit, part, part.names.mean, points)
    if beside:
        survival(fit, subject, chosen, history_until, level, beside[0])
    return canvas.figure(ax)


def extremes(fit: Results, score: str, level: float = 0.95, ax: Axes | None = None) -> Figure:
    """Draw the subjects with the highest and the lowest value of a score. In the plane, the highest alone.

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
    part, events = component_of(fit, score)[0], fitted_events(fit)
    lowest, highest = fit.scores()[score].idxmin(), fit.scores()[score].idxmax()
    if isinstance(fit.model.basis.domain, Region):
        return _map(
            ax, fit, events.select([highest]), part, f"Highest {score}: {fit.labels.subject} {highest}", None, level
        )
    ax = canvas.panel(
        ax, f"The {fit.labels.subject_nouns} with extreme {score}", fit.labels.point_axis, mean_axis(fit, part)
    )
    for style, (word, who) in enumerate([("lowest", lowest), ("highest", highest)]):
        points = _draw(ax, fit, events.select([who]), part, None, level, style, f"{word}: {who}")
    return finish(ax, fit, part, part.names.mean, points)


def _predicted(fit: Results, events: Events, part: Part, points: np.ndarray, until: Any, level: float) -> np.ndarray:
    """Return one subject's curve for a part and its two limits, (3, points), with NaN where the part has no data."""
    table = fit.predict(events, points, until, level)
    if "variable" in table:
        variable = table.variable[0] if part is fit.model.intensity else part.wording(fit.labels).column
        table = table[table.variable == variable]
    return np.where(has_data(fit, part, points), with_limits(table, part.names.kind), np.nan)


def _map(ax: Axes | None, fit: Results, events: Events, part: Part, title: str, until: Any, level: float) -> Figure:
    region, points = cast(Region, fit.model.basis.domain), canvas.drawing_grid(fit.model)
    shown = {title: _predicted(fit, events, part, points, until, level)}
    figure = maps.beside_limits(ax, fit, points, shown, mean_axis(fit, part), maps.scale_of(part), level)
    ax = ax or figure.axes[0]
    canvas.scatter(ax, region, events.points, s=8, color="white", edgecolors="black", linewidths=0.4, zorder=4)
    if (windows := events.on(region).windows) is not None:
        canvas.draw_shape(ax, windows[0], edgecolor=canvas.ORANGE, linewidth=1.5)
    return canvas.figure(ax)


def _draw(
    ax: Axes, fit: Results, events: Events, part: Part, until: Any, level: float, style: int, label: str
) -> np.ndarray:
    """Draw one subject's curve and data, and return the points at which the curve was drawn."""
    points = points_of(fit, *fit.model.measured)
    colour = canvas.COLOURS[style]
    canvas.band(ax, points, _predicted(fit, events, part, points, until, level), colour, label, canvas.DASHES[style])
    cut = points[-1] if until is None else float(events.labels.times(until, "history_until"))
    if until is not None:
        ax.axvline(cut, color=canvas.GREY, linestyle=":", label="end of history")
    if part is fit.model.intensity:
        heights = [0.02 + 0.04 * style] * len(events.points)
        ax.plot(events.points, heights, "|", color=colour, transform=ax.get_xaxis_transform())
    elif part.names.label is None or part.names.label in events.labels.responses:
        has_spare_responses = events.labels.listed and not part.names.label
        data = part.observed(events.only(fit.labels.responses[0]) if has_spare_responses else events)
        for rows, face in ((data.points <= cut, colour), (data.points > cut, "white")):
            for side, marker in ((0, "os"[style]), (-1, "v"), (1, "^")):  # a censored value points past its limit
                drawn = rows & (data.sides == side)
                ax.plot(data.points[drawn], data.readings[drawn], marker, ms=3.5, color=colour, markerfacecolor=face)
    return points

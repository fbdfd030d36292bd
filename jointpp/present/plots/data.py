"""The data themselves."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jointpp.data.domain import Region
from jointpp.data.events import Events
from jointpp.errors import InputError
from jointpp.present.plots import canvas


def trajectories(events: Events, subjects: int = 20, ax: Axes | None = None, *, variable: str | None = None) -> Figure:
    """Draw the responses of this many subjects, joined in time. In the plane, everyone's responses on a map.

    Parameters
    ----------
    events : Events
        The data.
    subjects : int, default 20
        The most subjects to draw, of those who have a response.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.
    variable : str, optional
        The response to show, if there are several.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not events.labels.responses:
        raise InputError("This plot is of a response, and these events have none.")
    events = events.only(events.labels.responses[0] if variable is None else variable)
    labels, readings = events.labels, events.readings[:, 0]
    axis = labels.response_axis if events.trials is None else f"proportion of {labels.response_axis}"
    if isinstance(events.domain, Region):
        rows = np.flatnonzero(~np.isnan(readings))
        rows, total = rows[np.argsort(readings[rows])][canvas.spread_out(len(rows))], len(rows)
        ax, _ = canvas.map_panel(ax, "Responses" + canvas.shown(len(rows), total, labels.nouns), labels, events.domain)
        size = np.clip(2000 / max(len(rows), 1), 5, 30)
        points, values = events.points[rows], readings[rows]
        marks = canvas.scatter(ax, events.domain, points, c=values, s=size, cmap=canvas.SEQUENTIAL)
        canvas.colour_bar(ax, marks, axis)
        return canvas.figure(ax)
    measured = np.unique(events.owner[~np.isnan(readings)])
    chosen = measured[canvas.spread_out(len(measured), subjects)]
    title = "Trajectories" + canvas.shown(len(chosen), len(events), events.labels.subject_nouns)
    ax = canvas.panel(ax, title, labels.point_axis, axis)
    for at, owner in enumerate(chosen):
        rows = (events.owner == owner) & ~np.isnan(readings)
        colour = canvas.COLOURS[at % 5]
        ax.plot(events.points[rows], readings[rows], ".-", color=colour, ms=3, lw=0.7, alpha=0.8)
    return canvas.figure(ax)


def raster(events: Events, subjects: int = 60, ax: Axes | None = None) -> Figure:
    """Draw a row of ticks for each of this many subjects, over its time at risk. In the plane, a map of five subjects'
    points.

    Parameters
    ----------
    events : Events
        The data.
    subjects : int, default 60
        The most subjects to draw.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    ranked = np.argsort(np.bincount(events.owner, minlength=len(events)), kind="stable")
    if isinstance(events.domain, Region):
        chosen = ranked[canvas.spread_out(len(events), min(subjects, 5))]
        title = events.labels.nouns.capitalize() + canvas.shown(len(chosen), len(events), events.labels.subject_nouns)
        ax, _ = canvas.map_panel(ax, title, events.labels, events.domain)
        for owner, colour, marker in zip(chosen[::-1], canvas.COLOURS, "o^sDv", strict=False):
            canvas.scatter(ax, events.domain, events.points[events.owner == owner], s=9, color=colour, marker=marker)
            if events.windows is not None:
                canvas.draw_shape(ax, events.windows[owner], edgecolor=colour, linewidth=0.8)
        return canvas.figure(ax)
    chosen = ranked[canvas.spread_out(len(events), subjects)]
    labels = events.labels
    title = f"When {labels.nouns} happen" + canvas.shown(len(chosen), len(events), events.labels.subject_nouns)
    ax = canvas.panel(ax, title, labels.point_axis, f"{labels.subject_nouns}, by number of {labels.nouns}")
    periods = events.at_risk[chosen]
    ax.hlines(periods.owner, periods.start, periods.end, color="#DDDDDD", linewidth=0.8, zorder=0)
    ax.eventplot([events.points[events.owner == owner] for owner in chosen], colors=canvas.BLUE, linewidths=1)
    ax.set_yticks([])
    return canvas.figure(ax)

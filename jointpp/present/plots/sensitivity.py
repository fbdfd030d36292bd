"""The picture of a sensitivity analysis."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jointpp.errors import InputError
from jointpp.present.plots import canvas
from jointpp.present.text.bias import describe_place
from jointpp.questions.means import parts_named, transform_to_undo
from jointpp.questions.results import Results
from jointpp.questions.sensitivity import two_groups
from jointpp.questions.solution import Method


def sensitivity(
    fit: Results,
    shifts: Any,
    by: Any = None,
    points: Any = None,
    since: Any = None,
    ax: Axes | None = None,
    *,
    of: str = "response",
    level: float = 0.95,
    original: bool = False,
    method: Method = "auto",
) -> Figure:
    """Draw the mean against the shift at unplanned visits, or with `by` the contrast over the two groups' shifts.

    The contrast is shaded where its interval excludes zero, and a heavy line marks where that conclusion tips.

    Parameters
    ----------
    fit : Fit
        The fit.
    shifts, by, points, since, of, level, original, method
        As for `Fit.sensitivity`. The picture is of the last point, and of the first of several responses.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    part, labels = next(iter(parts_named(fit.model, fit.labels, of).values()))[0], fit.labels
    point = None if points is None else fit._points(points)[-1:]
    table = fit.sensitivity(shifts, by, point, since, of=part.name, level=level, original=original, method=method)
    table, words = table.sort_index(), part.wording(labels)
    if len(values := table.index.get_level_values(0).unique().to_numpy()) < 2:
        raise InputError(f"The picture needs two shifts or more; got {shifts!r}.")
    what = words.column if transform_to_undo(part, labels, original) else words.mean
    where = "over the domain" if point is None else f"at {describe_place(fit, point[0])}"
    if by is None:
        ax = canvas.panel(
            ax, f"Population mean {where}", f"shift of {words.predictor} at unplanned {labels.nouns}", what
        )
        canvas.band(ax, values, table[["estimate", "lower", "upper"]].to_numpy().T, canvas.BLUE, f"{level:.0%} band")
        return canvas.with_legend(ax)

    names = two_groups(fit.solution, by)[1]
    title = f"Difference in {what}, {names.name} = {names[1]} less {names[0]}, {where}"
    title += "" if since is None else f", in the change since {since}"
    ax = canvas.panel(ax, title, *(f"shift with {names.name} = {name}" for name in names))
    estimate, lower, upper = table[["estimate", "lower", "upper"]].to_numpy().reshape(len(values), len(values), 3).T
    if np.ptp(estimate) > 1e-6 * table.se.max():
        ax.clabel(ax.contour(values, values, estimate, 6, colors=canvas.GREY, linewidths=0.6), fontsize="small")
    for margin, colour, label in ((lower, canvas.ORANGE, "clearly higher"), (-upper, canvas.BLUE, "clearly lower")):
        if margin.max() > 0:
            ax.contourf(values, values, margin, [0, 2 * margin.max()], colors=[colour], alpha=0.2)
            ax.fill([], [], color=colour, alpha=0.2, label=label)
        if margin.min() < 0 < margin.max():
            ax.contour(values, values, margin, [0], colors=[colour], linewidths=2)
    if lower.min() <= 0 <= upper.max():
        ax.fill([], [], facecolor="white", edgecolor=canvas.GREY, label=f"the {level:.0%} interval includes zero")
    ax.set(xlim=values[[0, -1]], ylim=values[[0, -1]])
    return canvas.with_legend(ax)

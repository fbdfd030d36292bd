"""Pictures of the answers to a study's questions."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jointpp.data.events import Events
from jointpp.errors import InputError
from jointpp.inference.stencils import planned_times
from jointpp.model.parts.part import Part
from jointpp.present.plots import canvas, maps
from jointpp.present.plots.naming import has_data, response_part, survival_axis
from jointpp.questions.forecasts.validation import scored_forecasts
from jointpp.questions.means import parts_named, transform_to_undo
from jointpp.questions.results import Results
from jointpp.questions.solution import Method

_LIMITS = ["estimate", "lower", "upper"]
_MOST_ROWS = 40  # that are named on an axis
_TIMES = 4  # one point in this many of the drawing grid, since these curves are costly


def means(
    fit: Results,
    by: Any = None,
    of: str = "response",
    survivors: bool = False,
    level: float = 0.95,
    ax: Axes | None = None,
    *,
    original: bool = False,
    derivative: int = 0,
    method: Method = "auto",
) -> Figure:
    """Draw the population mean of each group with its band, or in the plane a map for each group.

    Parameters
    ----------
    fit : Fit
        The fit.
    by, of, survivors, level, original, derivative, method
        As for `Fit.means`. Of several responses, "response" stands for the first.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    of, part, points = _part_and_points(fit, of)
    title = ("Survival" if part in fit.model.terminals else "Population mean") + (" of survivors" if survivors else "")
    table = fit.means(points, by, of, survivors, level, original=original, derivative=derivative, method=method)
    axis = ("", "slope of ", "acceleration of ")[int(derivative)] + _axis(fit, of, part, original)
    scale = maps.scale_of(part, transform_to_undo(part, fit.labels, original))
    return _curves(fit, table, part, points, title, axis, scale, level, ax)


def contrasts(
    fit: Results,
    by: Any,
    of: str = "response",
    since: Any = None,
    survivors: bool = False,
    level: float = 0.95,
    ax: Axes | None = None,
    *,
    original: bool = False,
    ratio: bool = False,
    method: Method = "auto",
) -> Figure:
    """Draw each group's difference from the reference group with its band, or in the plane a map of each.

    Parameters
    ----------
    fit : Fit
        The fit.
    by, of, since, survivors, level, original, ratio, method
        As for `Fit.contrasts`. Of several responses, "response" stands for the first.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    of, part, points = _part_and_points(fit, of)
    table = fit.contrasts(by, points, of, since, survivors, level, original=original, ratio=ratio, method=method)
    title = "Ratio to the reference" if ratio else "Difference from the reference"
    title += f", in the change since {since}" if since is not None else ""
    axis = f"{'ratio of' if ratio else 'difference in'} {_axis(fit, of, part, original)}"
    figure = _curves(fit, table, part, points, title, axis, "ratio" if ratio else "difference", level, ax)
    if points.ndim == 1:
        (ax or figure.axes[0]).axhline(1 if ratio else 0, color=canvas.GREY, linewidth=0.6)
    return figure


def totals(
    fit: Results,
    events: Events | None = None,
    over: Any = None,
    level: float = 0.95,
    ax: Axes | None = None,
    *,
    variable: str | None = None,
    area: str | float | None = None,
    original: bool = False,
    method: Method = "auto",
) -> Figure:
    """Draw each subject's total with its interval: in order of the ids if they are few, and otherwise of size.

    Parameters
    ----------
    fit : Fit
        The fit.
    events, over, level, area, original, method
        As for `Fit.totals`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.
    variable : str, optional
        The response. The default is the first.

    Returns
    -------
    matplotlib.figure.Figure
    """
    part = response_part(fit, variable)
    table = fit.totals(events, over, level, area=area, original=original, method=method)
    table = table.xs(part.names.label) if table.index.nlevels > 1 else table
    few, name = len(table) <= _MOST_ROWS, fit.labels.subject
    title, axis = (
        f"Totals with {level:.0%} intervals",
        f"total of {part.column(fit.labels) if original else part.wording(fit.labels).outcome}",
    )
    ax = canvas.panel(ax, title, name if few else f"{name}, in order of the total", axis)
    table = table if few else table.sort_values("estimate").iloc[canvas.spread_out(len(table), 300)]
    ids = pd.to_numeric(table.index.astype(str), errors="coerce")  # a file's years are read as text
    numbered = few and len(table) > 1 and np.isfinite(ids).all() and ids.is_unique
    places = ids if numbered else np.arange(len(table))
    ax.vlines(places, table.lower, table.upper, color=canvas.BLUE, alpha=1 if few else 0.3)
    ax.plot(places, table.estimate, "o", color=canvas.BLUE, markersize=5 if few else 2)
    ax.yaxis.set_major_formatter("{x:,.10g}")
    if numbered and pd.api.types.is_integer_dtype(places):
        ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=True))
    if not few:
        ax.set_xticks([])
    elif not numbered:
        ax.set_xticks(places, map(str, table.index), rotation=90, parse_math=False)
    return canvas.figure(ax)


def total_effects(fit: Results, ax: Axes | None = None) -> Figure:
    """Draw each covariate's total effect beside its direct effect, as ratios with 95% intervals.

    Parameters
    ----------
    fit : Fit
        A fit with covariates, and with a terminal event or `follows`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if (total := fit.total_effects[:_MOST_ROWS]).empty:
        raise InputError("This plot needs a fit with covariates, and with a terminal event or follows.")
    ax = canvas.panel(ax, "Total and direct effects, with 95% intervals", "change in the log hazard or rate", "")
    direct = fit.effects.reindex(total.index)
    styles = (total, "total", canvas.BLUE, "o", -0.12), (direct, "direct", canvas.GREY, "s", 0.12)
    for table, label, colour, marker, shift in styles:
        rows = np.arange(len(table)) + shift
        ax.errorbar(table.estimate, rows, xerr=table.upper - table.estimate, fmt=marker, color=colour, label=label)
    several = total.index.get_level_values("side").nunique() > 1
    _name_rows(ax, [f"{side}: {name}" if several else name for side, name in total.index])
    ax.axvline(0, color=canvas.GREY, linewidth=0.6)
    return canvas.with_legend(ax)


def term_tests(fit: Results, ax: Axes | None = None, *, method: Method = "auto") -> Figure:
    """Draw the p-value of each term, on a log scale.

    Parameters
    ----------
    fit : Fit
        A fit with covariates, links or memory.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.
    method
        As for `Fit.term_tests`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if (table := fit.term_tests(method=method)[:_MOST_ROWS]).empty:
        raise InputError("This plot needs a fit with covariates, links or memory.")
    ax = canvas.panel(ax, "Tests of the terms", "p-value, shown down to 0.000001", "")
    ax.plot(table.p_value.clip(lower=1e-6), range(len(table)), "o", color=canvas.BLUE)
    ax.axvline(0.05, color=canvas.GREY, linewidth=0.6)
    ax.set(xscale="log", xlim=(5e-7, 1.5))
    _name_rows(ax, [f"{side}: {name}" for side, name in table.index])
    return canvas.figure(ax)


def calibration(
    fit: Results,
    history_until: Any,
    horizon: Any,
    events: Events | None = None,
    folds: int | str | None = None,
    ax: Axes | None = None,
    *,
    of: str | None = None,
    method: Method = "auto",
) -> Figure:
    """Draw what happened against its forecast, in groups of subjects with like forecasts.

    That is Kaplan and Meier's risk of a terminal event, or the mean count or sum, with a 95% interval. Good forecasts
    follow the diagonal.

    Parameters
    ----------
    fit : Fit
        A fit in time.
    history_until, horizon, events, folds
        As for `Fit.validate`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.
    of, method
        As for `Fit.validate`. Of several responses, "response" draws the first.

    Returns
    -------
    matplotlib.figure.Figure
    """
    by_response = scored_forecasts(fit.solution, history_until, horizon, events, folds, of, method)
    part, found = next(iter(by_response.values()))
    title, quantity = "Calibration" if folds is None else "Calibration, cross-validated", "risk"
    if not part.ends_follow_up:
        quantity = f"{part.wording(fit.labels).column} per {fit.labels.subject_noun}"
    ax = canvas.panel(ax, title, f"forecast {quantity}", f"observed {quantity}")
    ax.axline((0, 0), slope=1, color=canvas.GREY, linewidth=0.6)
    pairs = pd.DataFrame(index=pd.MultiIndex.from_tuples(list(found)))
    asked = fit._dated(fit._dated(pairs, history_until, 0), horizon).index
    for at, (times, scored) in enumerate(zip(asked, found.values(), strict=True)):
        forecast, observed, lower, upper = scored.calibration()
        errors, style = [observed - lower, upper - observed], "os^Dv"[at % 5] + canvas.DASHES[at % 4]
        until, reached = (f"{time:%Y-%m-%d}" if isinstance(time, pd.Timestamp) else f"{time:g}" for time in times)
        ax.errorbar(
            forecast, observed, errors, fmt=style, color=canvas.COLOURS[at % 5], label=f"from {until} to {reached}"
        )
    return canvas.with_legend(ax)


def _part_and_points(fit: Results, of: str) -> tuple[str, Part, np.ndarray]:
    """Return the name of one part or of all the causes, that part or the first, and the points at which it has data."""
    label, (part, *_) = next(iter(parts_named(fit.model, fit.labels, of).items()))
    points = canvas.drawing_grid(fit.model)[:: _TIMES if len(fit.labels.point) == 1 else 1]
    if (visits := planned_times(part)) is not None:
        points = visits
    elif part not in fit.model.terminals:
        points = points[has_data(fit, part, points)]
    return of if label is None else part.name, part, points


def _axis(fit: Results, of: str, part: Part, original: bool) -> str:
    if transform_to_undo(part, fit.labels, original):
        return part.column(fit.labels)
    if part not in fit.model.terminals:
        return part.wording(fit.labels).mean
    return survival_axis(fit, fit.model.terminals if of == "terminal" else [part])


def _curves(
    fit: Results,
    table: pd.DataFrame,
    part: Part,
    points: np.ndarray,
    title: str,
    axis: str,
    scale: maps.Scale,
    level: float,
    ax: Axes | None,
) -> Figure:
    """Draw a table whose rows are the points within each group."""
    names, curves = table.index.names[: -points.ndim], {}
    limits = "band" if planned_times(part) is None else "interval"
    for first in range(0, len(table), len(points)):
        label = ", ".join(f"{name} = {table.index[first][at]}" for at, name in enumerate(names))
        curves[label or f"{level:.0%} {limits}"] = table[_LIMITS].iloc[first : first + len(points)].to_numpy().T
    if points.ndim == 2:
        shown = curves if names else dict.fromkeys([title], *curves.values())
        return maps.beside_limits(ax, fit, points, shown, axis, scale, level)
    title += f", with {level:.0%} {limits}s" if names else ""
    ax = canvas.panel(ax, title, fit.labels.point_axis, axis)
    (canvas.bands if limits == "band" else canvas.error_bars)(ax, points, curves)
    return canvas.with_legend(ax)


def _name_rows(ax: Axes, names: list[str]) -> None:
    ax.set_yticks(range(len(names)), names, parse_math=False)
    ax.set_ylim(len(names) - 0.5, -0.5)

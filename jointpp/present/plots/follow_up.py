"""What follows from the past: the effect of a gap, and survival."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jointpp.data.at_risk import AtRisk
from jointpp.data.events import Events
from jointpp.data.spells import Spells
from jointpp.data.survival import turnbull
from jointpp.errors import InputError
from jointpp.inference.replicates import REPLICATES, replicates
from jointpp.present.plots import canvas
from jointpp.present.plots.naming import fitted_events, intensity_part, survival_axis, with_limits
from jointpp.questions.results import Results


def gap_effect(fit: Results, level: float = 0.95, ax: Axes | None = None) -> Figure:
    """Draw the rate after each gap, relative to that after the median gap. Ticks mark some of the observed gaps.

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
    if (curve := intensity_part(fit).design.gap) is None:
        raise InputError("This plot needs a fit with memory='gap'.")
    gaps = np.geomspace(curve.floor, curve.longest + curve.floor, 300) - curve.floor
    table, unit = fit.gap_effect(gaps.clip(min=0), level), fit.labels.time_unit or f"time (as in {fit.labels.point[0]})"
    title = f"The rate of {fit.labels.nouns} after a gap"
    ax = canvas.panel(ax, title, f"{unit} since the last {fit.labels.noun}", "relative to the median gap")
    canvas.band(ax, gaps, table.to_numpy().T, canvas.BLUE, f"estimate, {level:.0%} band")
    ax.axhline(1, color=canvas.GREY, linewidth=0.6)
    if fit.events is not None:
        spells = Spells.of(fit.events)
        seen = np.sort((spells.end - spells.previous)[spells.happened & ~np.isnan(spells.previous)])
        seen = seen[canvas.spread_out(len(seen), 200)]
        ax.plot(seen, [0.02] * len(seen), "|", color=canvas.GREY, alpha=0.4, transform=ax.get_xaxis_transform())
    ax.set_yscale("log")
    ax.set_ylim(max(table.ratio.min() / 3, 1e-4), 3 * table.ratio.max())
    if curve.longest > 100 * curve.floor:
        ax.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(curve.floor)))
    ax.set_xlim(0, curve.longest)
    return canvas.with_legend(ax)


def survival(
    fit: Results,
    subject: Any = None,
    events: Events | None = None,
    history_until: Any = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Figure:
    """Draw the fitted share without a terminal event against Kaplan and Meier's, or one subject's forecast of it.

    Events that were read with `last_seen` count when they were found, in the data and in the fit's simulations alike,
    and the estimate is Turnbull's.

    Parameters
    ----------
    fit : Fit
        The fitted model.
    subject : id, optional
        The subject to draw.
    events : Events, optional
        Events that hold the subject. The default is those that were fitted.
    history_until : float or date, optional
        Use only what was known by this time.
    level : float, default 0.95
        The coverage of the bands or intervals.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not fit.model.terminals:
        raise InputError("This plot needs a fit to events that were read with terminal=.")
    events, points = fitted_events(fit) if events is None else events, canvas.drawing_grid(fit.model)
    title = "Survival, fitted and observed" if subject is None else f"Survival of {fit.labels.subject} {subject}"
    ax = canvas.panel(ax, title, fit.labels.point_axis, survival_axis(fit, fit.model.terminals))
    if subject is None:
        events = events.on(fit.model.basis.domain)
        at_risk, is_vague = events.at_risk, (events.event_free_until < events.at_risk.exit).any()
        points = np.append(points[points < at_risk.exit.max()], at_risk.exit.max())
        drawn = fit.solution.replicates(0) if events is fit.events else replicates(fit.model, events, 0)
        endings = zip(drawn.ends, drawn.ended, drawn.last_seen, strict=True)
        simulated = [
            _survivors(at_risk.between(at_risk.entry, ends), ended, seen, points) for ends, ended, seen in endings
        ]
        observed = _survivors(at_risk, fit.model.ended(events), events.event_free_until, points)
        band = np.array([np.mean(simulated, axis=0), np.min(simulated, axis=0), np.max(simulated, axis=0)])
        ax.step(
            points, observed, where="post", color="black", linewidth=1, label="Turnbull" if is_vague else "Kaplan-Meier"
        )
        label = f"fitted, and {REPLICATES} simulations"
    else:
        table = fit.survival(events.select([subject]), points, history_until, level)
        band, label = with_limits(table, "survival"), f"{level:.0%} band"
    canvas.band(ax, points, band, canvas.ORANGE, label)
    ax.set_ylim(0, 1.02)
    return canvas.with_legend(ax)


def _survivors(at_risk: AtRisk, ended: np.ndarray, last_seen: np.ndarray, points: np.ndarray) -> np.ndarray:
    times, shares = turnbull(at_risk, ended, last_seen)
    return np.append(1, shares)[np.searchsorted(times, points, side="right")]

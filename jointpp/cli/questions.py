"""The tasks that ask a question of a fit. Each gives a table and a picture."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from jointpp import plot
from jointpp.api.fit import Fit
from jointpp.data.events import Events
from jointpp.errors import InputError
from jointpp.inference.doubts import Result
from jointpp.model.parts.process import Process
from jointpp.present.text.units import doubt
from jointpp.questions.means import parts_named
from jointpp.questions.surfaces import varying_parts

Answer = tuple[pd.DataFrame, Callable[..., Any] | None]  # a table, and what draws it on some axes
_SURFACE_POINTS = 11


def answer(fit: Fit, task: dict[str, Any], events: Events | None) -> Answer:
    """Return the answer to the question of this task. `events` are other subjects than those who were fitted."""
    name = task["name"]
    options = {key: value for key, value in task.items() if key not in ("name", "fit", "classes")}
    if name in ("total_effects", "term_tests"):
        table = fit.total_effects if name == "total_effects" else fit.term_tests()
        if table.empty and name == "total_effects":
            raise InputError("task=total_effects needs a fit with covariates and a terminal event or other link.")
        return table, None if table.empty else partial(getattr(plot, name), fit)
    if name in ("totals", "validate"):
        options["events"] = events
    if name == "covariance_surface" and options["points"] is None:
        visits = varying_parts(fit.model, fit.labels, options["of"] or "response")[0].visit_levels
        options["points"] = fit.model.grid(_SURFACE_POINTS) if visits is None else visits.levels
    if name in ("means", "contrasts", "covariance_surface") and options["of"] is None:
        options["of"] = "response"
    drawn = {key: value for key, value in options.items() if key != "points"}
    draw = getattr(plot, "calibration" if name == "validate" else name)
    return getattr(fit, name)(**options), partial(draw, fit, **drawn)


def doubt_about(fit: Fit, task: dict[str, Any]) -> str:
    """Return the mark for an answer that a failed check puts in doubt, or nothing."""
    part = next(iter(parts_named(fit.model, fit.labels, task.get("of") or "response").values()))[0]
    of_response = {
        "term_tests": [Result.EFFECTS, Result.HAZARDS, Result.RATE],
        "contrasts": [Result.EFFECTS, Result.MEANS],
    }
    kinds = [Result.effects_on(part)] if isinstance(part, Process) else of_response.get(task["name"], [Result.MEANS])
    kinds = [Result.HAZARDS] if task["name"] in ("total_effects", "validate") else kinds
    kinds = [Result.VARIANCES] if task["name"] == "covariance_surface" else kinds
    return next(filter(None, (doubt(fit, kind) for kind in kinds)), "").strip()

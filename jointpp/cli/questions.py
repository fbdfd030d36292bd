"""The tasks that ask a question of a fit. Each gives a table and a picture."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from jointpp import plot
from jointpp.api.fit import Fit
from jointpp.data.events import Events
from jointpp.errors import InputError
from jointpp.questions.means import parts_named
from jointpp.questions.surfaces import varying_parts

Answer = tuple[pd.DataFrame, Callable[..., Any] | None]  # a table, and what draws it on some axes
_SURFACE_POINTS = 11


def answer(fit: Fit, task: dict[str, Any], events: Events | None) -> Answer:
    """Return the answer to the question of this task. `events` are other subjects than those who were fitted."""
    name = task["name"]
    options = {key: value for key, value in task.items() if key not in ("name", "fit", "classes")}
    if name == "total_effects":
        if (table := fit.total_effects).empty:
            raise InputError("task=total_effects needs a fit with covariates and a terminal event or other link.")
        return table, partial(plot.total_effects, fit)
    if name == "term_tests":
        table = fit.term_tests(**options)
        return table, None if table.empty else partial(plot.term_tests, fit, **options)
    if name in ("totals", "validate"):
        options["events"] = events
    if name == "covariance_surface" and options["points"] is None:
        visits = varying_parts(fit.model, fit.labels, options["of"] or "response")[0].visit_levels
        options["points"] = fit.model.grid(_SURFACE_POINTS) if visits is None else visits.levels
    if name in ("means", "contrasts", "sensitivity", "covariance_surface") and options["of"] is None:
        options["of"] = "response"
    drawn = {key: value for key, value in options.items() if key != "points" or name == "sensitivity"}
    drawn.pop("against", None)
    draw = getattr(plot, "calibration" if name == "validate" else name)
    return getattr(fit, name)(**options), partial(draw, fit, **drawn)


def write_map(fit: Fit, task: dict[str, Any], path: Path) -> Callable[..., Any]:
    """Write the GeoTIFF of task=map, and return what draws the same map."""
    of, subject, level = task["of"] or "response", task["subject"], task["level"]
    options = {"original": task["original"], "method": task["method"]}
    fit.write_map(path, task["by"], of, level, subject=subject, cell=task["cell"], **options)
    if subject is None:
        return partial(plot.means, fit, task["by"], of, level=level, **options)
    part = next(iter(parts_named(fit.model, fit.labels, of).values()))[0]
    return partial(plot.subject, fit, subject, curve=part.names.kind, level=level, variable=part.names.label)

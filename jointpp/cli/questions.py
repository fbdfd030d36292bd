"""The tasks that ask a question of a fit. Each gives a table and a picture."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from jointpp import plot
from jointpp.api.fit import Fit
from jointpp.data.events import Events
from jointpp.errors import InputError
from jointpp.inference.checks.consequences import EFFECTS, HAZARDS, MEANS, RATE
from jointpp.present.text.units import doubt

Answer = tuple[pd.DataFrame, Callable[..., Any] | None]  # a table, and what draws it on some axes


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
    if name in ("means", "contrasts") and options["of"] is None:
        options["of"] = _default_part(fit)
    drawn = {key: value for key, value in options.items() if key != "points"}
    return getattr(fit, name)(**options), partial(
        getattr(plot, "calibration" if name == "validate" else name), fit, **drawn
    )


def doubt_about(fit: Fit, task: dict[str, Any]) -> str:
    """Return the mark for an answer that a failed check puts in doubt, or nothing."""
    of = task.get("of") or _default_part(fit)
    if task["name"] in ("total_effects", "validate") or of.startswith("terminal"):
        kinds = [HAZARDS]
    elif of == "intensity":
        kinds = [RATE]
    else:
        kinds = {"term_tests": [EFFECTS, HAZARDS, RATE], "contrasts": [EFFECTS, MEANS]}.get(task["name"], [MEANS])
    return next(filter(None, (doubt(fit.solution.checks, kind) for kind in kinds)), "").strip()


def _default_part(fit: Fit) -> str:
    return "response" if fit.model.responses else "intensity"

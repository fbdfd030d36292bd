"""The tasks that ask a question of a fit. Each gives a table and a picture."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from jointpp import plot
from jointpp.api.fit import Fit
from jointpp.data.events import Events

Answer = tuple[pd.DataFrame, Callable[..., Any] | None]  # a table, and what draws it on some axes


def answer(fit: Fit, task: dict[str, Any], events: Events | None) -> Answer:
    """Return the answer to the question of this task. `events` are other subjects than those who were fitted."""
    name = task["name"]
    options = {key: value for key, value in task.items() if key not in ("name", "fit", "classes")}
    if name in ("total_effects", "term_tests"):
        table = fit.total_effects if name == "total_effects" else fit.term_tests()
        return table, None if table.empty else partial(getattr(plot, name), fit)
    if name in ("totals", "validate"):
        options["events"] = events
    if name in ("means", "contrasts") and options["of"] is None:
        options["of"] = "response" if fit.model.responses else "intensity"
    drawn = {key: value for key, value in options.items() if key != "points"}
    return getattr(fit, name)(**options), partial(
        getattr(plot, "calibration" if name == "validate" else name), fit, **drawn
    )

"""From the names that users give to the parts of a fit, and from those to words and scales on an axis."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import torch

from jointpp.data.events import Events
from jointpp.errors import InputError, check_choice
from jointpp.inference.stencils import planned_times
from jointpp.model.parts.intensity import Intensity
from jointpp.model.parts.part import Part
from jointpp.present.plots.canvas import drawing_grid
from jointpp.questions.results import Results


def fitted_events(fit: Results) -> Events:
    """Return the events of a fit, or say how to supply them."""
    if fit.events is None:
        raise InputError("This plot needs the events, which a saved fit does not hold. Use load(path, events=...).")
    return fit.events


def intensity_part(fit: Results) -> Intensity:
    """Return the intensity of a fit that has one."""
    if fit.model.intensity is None:
        raise InputError("This plot is of the rate of events, and in this fit every point was planned.")
    return fit.model.intensity


def response_part(fit: Results, variable: str | None) -> Part:
    """Return the response with this name, or by default the first."""
    if not fit.model.responses:
        raise InputError("This plot is of a response, and these events have none.")
    if variable is not None:
        check_choice("variable", variable, fit.labels.responses)
    return fit.model.responses[0 if variable is None else fit.labels.responses.index(variable)]


def named_part(fit: Results, curve: str, variable: str | None) -> Part:
    """Return the part that the argument `curve` names: the "intensity", or a "response"."""
    check_choice("curve", curve, ("response", "intensity"))
    return response_part(fit, variable) if curve == "response" else intensity_part(fit)


def component_of(fit: Results, score: str) -> tuple[Part, str]:
    """Return the part that a score belongs to, and the name of the score's component."""
    check_choice("score", score, fit.model.score_names)
    part = next(part for part in fit.model.parts if score in part.score_names)
    return part, part.names.component_curves(part.scores.width)[part.score_names.index(score)]


def points_of(fit: Results, *parts: Part) -> np.ndarray:
    """Return the points at which to draw these parts: a grid, or the planned times if they have means only at those."""
    planned = planned_times(*parts)
    return drawing_grid(fit.model) if planned is None else planned


def has_data(fit: Results, part: Part, points: np.ndarray) -> np.ndarray:
    """Return which of these points, which are in order, have data near them. So have those between planned visits."""
    seen = part.seen(points) | (planned_times(part) is not None)
    if points.ndim == 1 and 2 * fit.counts["scheduled_visits"] > fit.counts["events"]:
        return np.maximum.accumulate(seen) & np.maximum.accumulate(seen[::-1])[::-1]
    return seen


def mean_axis(fit: Results, part: Part) -> str:
    """Return the label of an axis that shows a part's rate or expected response."""
    return part.wording(fit.labels).mean


def at_average(fit: Results) -> str:
    """Return what a title adds if the curve that it shows depends on covariates."""
    return ", at average covariates" if fit.model.layout.regressors.covariates else ""


def survival_axis(fit: Results, causes: Iterable[Part]) -> str:
    """Return the label of an axis that shows the chance of escaping these terminal events."""
    return f"probability of no {' or '.join(cause.wording(fit.labels).outcome for cause in causes)}"


def with_limits(table: pd.DataFrame, name: str) -> np.ndarray:
    """Return a table's column and those of its lower and upper limits, as three rows."""
    return table[[name, f"{name}_lower", f"{name}_upper"]].to_numpy().T


@torch.no_grad()
def on_data_scale(part: Part, values: Any) -> np.ndarray:
    """Turn a part's predictor into a rate, or into an expected response."""
    return part.family.mean(part.basis.tensor(values)).cpu().numpy()

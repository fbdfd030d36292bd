"""From the names that users give to the parts of a fit, and from those to words and scales on an axis."""

from typing import Any

import numpy as np

from jointpp.data.events import Events
from jointpp.domain import Region
from jointpp.errors import InputError, check_choice
from jointpp.model.part import Part
from jointpp.model.response import Response
from jointpp.results.fit import Fit


def fitted_events(fit: Fit) -> Events:
    if fit.events is None:
        raise InputError("This plot needs the events, which a saved fit does not hold. Use load(path, events=...).")
    return fit.events


def response_part(fit: Fit, variable: str | None) -> Response:
    """By default the first."""
    if variable is not None:
        check_choice("variable", variable, fit.labels.responses)
    return fit.model.responses[0 if variable is None else fit.labels.responses.index(variable)]


def component_of(fit: Fit, score: str) -> tuple[Part, str]:
    """The part that a score belongs to, and the name of its curve."""
    check_choice("score", score, fit.model.score_names)
    part = next(part for part in fit.model.parts if score in part.score_names)
    return part, part.component_names[part.score_names.index(score)]


def mean_axis(fit: Fit, part: Part) -> str:
    labels = fit.labels
    if isinstance(part, Response):
        return part.family.mean_words.format(part.axis(labels))
    if isinstance(domain := part.basis.domain, Region):
        return "events per km²" if domain.crs else "events per unit area"
    return f"events per {labels.time_unit[:-1] if labels.time_unit else f'unit of {labels.point[0]}'}"


def on_data_scale(part: Part, values: Any) -> np.ndarray:
    """A part's curve as a rate, or as an expected response."""
    predictor = part.basis.tensor(values)
    return (part.family.mean(predictor) if isinstance(part, Response) else predictor.exp()).detach().cpu().numpy()

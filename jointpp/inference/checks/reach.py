"""The check that the map of a response keeps near the range of its data."""

import numpy as np

from jointpp.data.labels import in_data_units
from jointpp.inference.checks.departure import Completed, Departure, worst
from jointpp.model.parts.part import Part

_BEYOND = (
    1.0  # of the data's range. Real fields do pass the extremes of a sample, and by half its range if it is clustered
)
_PLACES = 2000


def reach(data: Completed) -> Departure | None:
    """The statistic is how far a mean map goes beyond the data, as a share of their range, in their own units."""
    responses = zip(data.model.responses, data.events.labels.transforms, strict=True)
    return worst([_of_response(data, part, transform) for part, transform in responses])


def _of_response(data: Completed, part: Part, transform: str | None) -> Departure:
    model, observed = data.model, part.observed(data.events)
    typical, places = model.theta()[0, model.columns(part)], model.grid(_PLACES)
    # Effort, and any other covariate of the visit, is taken as it was in the data.
    shift = (data.predictor(part) - part.design.typical(observed.points) @ typical).nanmean()
    surface = part.family.mean(part.design.typical(places) @ typical + shift).cpu().numpy()
    surface, readings = in_data_units(surface, transform), in_data_units(observed.readings, transform)
    beyond = np.fmax(surface - readings.max(), readings.min() - surface) / np.ptp(readings)
    at = np.nanargmax(beyond)
    follows = model.intensity is not None and part.name in [link.source for link in model.intensity.links]
    advice = (
        f"The map of {part.column(data.events.labels)} reaches {surface[at]:.3g} near ({places[at, 0]:.6g}, "
        f"{places[at, 1]:.6g}), far outside the range of the data. "
    ) + (
        "Under follows, a place without points is taken to have an extreme response. Compare the fit without it, and "
        "leave out of the domain any ground that could have no points."
        if follows
        else "Cut the domain to where there are data. If a covariate goes beyond them, write s() around it."
    )
    # No chance is involved: the statistic describes the fitted map itself.
    return Departure(max(beyond[at], 0), _BEYOND, float(beyond[at] <= _BEYOND), advice)

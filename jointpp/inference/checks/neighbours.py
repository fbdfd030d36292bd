"""Checks of a response's residuals in the plane, against each point's nearest neighbour in the same replicate."""

from collections.abc import Iterator

import numpy as np
import scipy

from jointpp.inference.checks.departure import Completed, Departure, two_sided
from jointpp.inference.checks.remedies import Remedy
from jointpp.inference.doubts import Result
from jointpp.model.parts.part import Part
from jointpp.model.terms.columns import Sites

_FEW = 30  # pairs of neighbours, below which nothing is tested
# Correlations that matter: of a residual with its neighbour's, and with the local density of points.
_ALIKE, _CROWDED = 0.1, 0.05


def in_the_plane(data: Completed, part: Part, residuals: np.ndarray) -> Iterator[Departure]:
    """Yield whether nearby residuals are alike, and whether residuals are higher or lower where points crowd."""
    model, events, observed = data.model, data.events, part.observed(data.events)
    apart = 4 * np.linalg.norm(np.diff(events.domain.bounds))  # a third coordinate that keeps the replicates apart
    places = np.column_stack([events.domain.project(observed.points), apart * observed.owner])
    distances, found = scipy.spatial.KDTree(places).query(places, 2)
    paired = np.flatnonzero(distances[:, 1] < apart / 2)
    distance, neighbour = distances[paired, 1], np.where(found[paired, 0] == paired, found[paired, 1], found[paired, 0])
    if len(paired) < _FEW:
        return

    name, intensity = part.wording(events.labels).outcome, model.intensity
    may_follow = (
        intensity is not None and part in model.responses and part.name not in [link.source for link in intensity.links]
    )
    richer = (Remedy("component", part.name), Remedy("finer basis")) if len(events) > 1 else (Remedy("finer basis"),)
    remedy = "Use more centres or vertices" if len(events) == 1 else "Give the response more components"
    remedy += ", and fit with follows=True if the places may have been chosen for it." if may_follow else "."
    spoils = (
        (Result.VARIANCES, Result.LIMITS)
        if intensity is None
        else (Result.MEANS, Result.ASSOCIATION, Result.VARIANCES, Result.LIMITS)
    )

    products = residuals[np.unique(np.sort(np.column_stack([paired, neighbour]), axis=1), axis=0)].prod(1)
    advice = (
        f"Nearby residuals of {{}} in one {events.labels.subject} are alike, so the model misses some of its "
        f"field. {remedy}"
    )
    p_value = two_sided(products.sum(), products @ products)
    yield Departure(max(products.mean(), 0), _ALIKE, p_value if products.sum() > 0 else 1, advice, name, richer, spoils)
    if intensity is None:
        return

    # Whatever the points do, a residual's mean is zero if the model is right, so any measure of crowding is valid.
    log_rate = intensity.design.predictor(
        data.coefficients[intensity], observed.owner[paired], Sites(observed.points[paired])
    )
    ranks = scipy.stats.rankdata(distance**2 * log_rate.exp().cpu().numpy())
    crowding = (ranks.mean() - ranks) / (ranks.std() or 1)
    products = np.nan_to_num(residuals[paired] * crowding)
    advice = (
        f"Residuals of {{}} are {'higher' if products.sum() > 0 else 'lower'} where points crowd more than the model "
        f"expects, which biases the mean. {remedy}"
    )
    remedies = (Remedy("follows", part.name), *richer) if may_follow else richer
    yield Departure(
        products.mean(), _CROWDED, two_sided(products.sum(), products @ products), advice, name, remedies, spoils
    )

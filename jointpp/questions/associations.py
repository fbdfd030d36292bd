"""How subjects' responses go with their rates and with each other, in all: through the scores, links and memory.

Curves are averaged over the places where they have data, so a thin stretch decides nothing.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from jointpp.data.labels import Labels, rounded
from jointpp.inference.estimates import Estimates
from jointpp.inference.pathways import total_rate
from jointpp.inference.regressions import CurveAverage
from jointpp.inference.uncertainty import Uncertainty
from jointpp.model.parts.part import Part

_LEAST_SHARE = 0.25  # of a part's data, in each half of the domain


class Half(NamedTuple):
    """One side of a cut at the median of the data, along one axis."""

    axis: int
    cut: float
    is_upper: bool

    def holds(self, places: np.ndarray) -> np.ndarray:
        """Return which places lie in this half."""
        return (places.reshape(len(places), -1)[:, self.axis] > self.cut) == self.is_upper

    def words(self, labels: Labels) -> str:
        """Return a phrase such as "after week 3"."""
        if len(labels.point) == 1:
            return f"{'after' if self.is_upper else 'before'} {labels.moment(self.cut)}"
        return f"where {labels.point[self.axis]} is {'above' if self.is_upper else 'below'} {self.cut:.12g}"


class Association(NamedTuple):
    """The regression, between subjects, of a response's average on that of another part."""

    response: Part
    where: Half | None  # over which the response is averaged
    other: Part
    lean: Half | None  # with this, the regressor is the other's excess there, among subjects who are alike overall
    sd: float  # of the regressor
    correlation: float
    slope: Estimates

    def row(self, level: float = 0.95) -> pd.Series:
        """Return the slope with its interval and p-value, the correlation, and the regressor's `sd`."""
        return self.slope.table(level, tested=True).assign(correlation=self.correlation, sd=self.sd).iloc[0]


def association_table(found: list[Association], labels: Labels, level: float) -> pd.DataFrame:
    """Return a row for each association."""
    keys = [
        (
            one.response.name,
            "overall" if one.where is None else one.where.words(labels),
            one.other.name if one.lean is None else f"{one.other.name} {one.lean.words(labels)}",
        )
        for one in found
    ]
    columns = ["estimate", "se", "lower", "upper", "p_value", "correlation", "sd"]
    index = pd.MultiIndex.from_tuples(keys, names=["side", "where", "on"])
    return pd.DataFrame([one.row(level).tolist() for one in found], index, columns, float)


@torch.no_grad()
def associations(uncertainty: Uncertainty, shares: pd.DataFrame, negligible: Sequence[str]) -> list[Association]:
    """Regress each response on the log rate and on each earlier response. `shares` says where each part has data."""
    model, curves = uncertainty.model, _Curves(uncertainty, shares)
    responses = [part for part in model.responses if set(part.score_names) - set(negligible)]
    pairs: list[tuple[Part, Part, Half | None, CurveAverage]]
    pairs = [(second, first, None, curves.average(first)) for first, second in combinations(responses, 2)]
    if (rate := model.intensity) is not None:
        overall, scores = curves.average(rate), set(rate.score_names) - set(negligible)
        is_related = (scores and not model.independent) or rate.links or rate.design.needs_readings
        regressors: list[tuple[Half | None, CurveAverage]] = [(None, overall)] if is_related else []
        for lower, upper in curves.halves(rate) if is_related and len(scores) > 1 else ():
            excess = curves.weights(rate, upper) - curves.weights(rate, lower)
            regressors.append((upper, total_rate(uncertainty, curves.places, excess).beyond(overall)))
        pairs[:0] = [(part, rate, *regressor) for part in responses for regressor in regressors]
    found = []
    for part, other, lean, regressor in pairs:
        for where in (None, *(half for both in curves.halves(part) for half in both)):
            average = curves.average(part, where)
            slope = uncertainty.estimates(*average.slope_on(regressor))
            correlation = slope.values.item() * regressor.sd / max(average.sd, 1e-300)
            found.append(Association(part, where, other, lean, regressor.sd, correlation, slope))
    return found


class _Curves:
    def __init__(self, uncertainty: Uncertainty, shares: pd.DataFrame) -> None:
        self.uncertainty, self.shares, self.places = uncertainty, shares, np.array(shares.index.tolist())

    def weights(self, part: Part, within: Half | None = None) -> np.ndarray:
        weights = self.shares[part.name].to_numpy() * (within is None or within.holds(self.places))
        return weights / weights.sum()

    def average(self, part: Part, within: Half | None = None) -> CurveAverage:
        if part is self.uncertainty.model.intensity:
            return total_rate(self.uncertainty, self.places, self.weights(part, within))
        return CurveAverage.of(self.uncertainty, part, self.places, self.weights(part, within))

    def halves(self, part: Part) -> Iterator[tuple[Half, Half]]:
        weights = self.weights(part)
        for axis, values in enumerate(self.places.reshape(len(weights), -1).T):
            cut = rounded(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"), np.ptp(values))
            if _LEAST_SHARE < weights @ (values > cut) < 1 - _LEAST_SHARE:
                yield Half(axis, cut, False), Half(axis, cut, True)

"""One comparison between values of a covariate as a sentence, whose numbers are those of `contrasts`."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jointpp.data.labels import rounded
from jointpp.inference.doubts import Result
from jointpp.model.covariates import categories
from jointpp.model.parts.part import Part
from jointpp.present.text.units import Finding, Units
from jointpp.questions.population import groups_of_covariate, values_of_covariate
from jointpp.questions.results import Results

_SAME = 0.005  # the relative difference below which two contrasts would be written alike


class Values(NamedTuple):
    """The values of a covariate to compare, with the reference first, and for a number the words for their step."""

    name: str
    values: list[Any]
    step: str = ""
    typical: float = 0.5  # how many such steps one standard deviation of the covariate is
    further: float | None = None  # the value one more step away

    @classmethod
    def of(cls, fit: Results, name: str) -> "Values":
        """Return a category's levels, or a number's lower quartile and a round step above that."""
        model, cohort = fit.model, fit.solution.known_cohort()
        if name in categories(model) or name in cohort.binary:
            return cls(name, groups_of_covariate(model, cohort, name))
        values, weights = values_of_covariate(model, cohort, name)
        start, sd = float(np.quantile(values, 0.25, weights=weights, method="inverted_cdf")), cohort.spreads[name]
        forms = {
            one.variable.function
            for part in model.parts
            for effect in part.effects
            for one in effect.factors
            if one.variable.column == name
        }
        if forms == {"log"}:
            start = float(f"{start:.2g}")
            return cls(name, [start, 2 * start], f"{name} twice as high", 1, 4 * start)
        step, words = Units(name, False).step(sd)
        start = float(f"{start:.2g}") if "log" in forms else rounded(start, 20 * sd)
        return cls(name, [start, start + step], words, sd / step, start + 2 * step)

    def words(self, at: int = 1) -> str:
        """Return a phrase such as "arm = drug rather than placebo"."""
        first, other = (
            f"{value:.10g}" if isinstance(value, float) else value for value in (self.values[0], self.values[at])
        )
        return f"{self.name} = {other} rather than {first}"


def comparisons(fit: Results, values: Values, part: Part, point: Any) -> Iterator[Finding]:
    """Yield each clear contrast of a later value with the first, at one point or else on average over the domain.

    A contrast that is the same at every point, or for every such step in a number, says so.
    """
    labels, (units, as_ratio) = fit.labels, _units_of_mean(part, fit)

    def contrasts(compared: list[Any], points: Any) -> pd.DataFrame:
        table = fit.contrasts({values.name: compared}, points, part.name, ratio=as_ratio)
        return table.assign(**np.log(table[["estimate", "lower", "upper"]])) if as_ratio else table

    table = contrasts(values.values, None if point is None else [point])
    if not (table.p_value < 0.05).any():
        return
    further = [] if values.further is None else [values.further]
    probes = _spread_points(fit, part)
    around = contrasts(values.values + further, probes).estimate.to_numpy().reshape(-1, len(probes))
    is_even = bool(further) and np.allclose(around[1], 2 * around[0], rtol=_SAME, atol=0)
    for at, row in enumerate(table.itertuples()):
        if not row.p_value < 0.05:
            continue
        if np.allclose(around[at], row.estimate, rtol=_SAME, atol=0):
            when = "at every time" if probes.ndim == 1 else "everywhere"
        else:
            when = f"at {labels.moment(point)}" if point is not None else _whole_domain(fit, part)
        change, (low, high) = units.changed(row.estimate, (row.lower, row.upper)), part.family.mean_range()
        size = abs(row.estimate) * values.typical / ((high - low) / 2 if high - low < math.inf else units.scale(part))
        sentence = f"With {values.step if is_even else values.words(at + 1)}, {units.subject()} is {change} {when}."
        yield Finding(size, sentence, Result.effects_on(part), (Result.means_of(part),))


def _units_of_mean(part: Part, fit: Results) -> tuple[Units, bool]:
    """Return the units of a part's population mean, and whether its contrasts are told as ratios."""
    wording, limits = part.wording(fit.labels), part.family.mean_range()
    if wording.logged and limits in ((0, math.inf), (-math.inf, math.inf)):
        return Units.of(part, fit.labels), limits[0] == 0
    return Units(wording.mean, False, wording.mean != wording.outcome), False


def _spread_points(fit: Results, part: Part) -> np.ndarray:
    """Return a few points that are spread over a part's data."""
    if (visits := part.visit_levels) is not None:
        return np.array(visits.levels)
    shares = fit.data_share[part.name]
    return np.array(shares.index.tolist())[np.searchsorted(shares.cumsum(), np.linspace(0.02, 0.98, 5))]


def _whole_domain(fit: Results, part: Part) -> str:
    if len(fit.labels.point) == 2:
        return "on average over the region"
    if (visits := part.visit_levels) is not None:
        return f"on average over the {len(visits.levels)} planned times"
    start, end = fit.model.basis.domain.bounds[0]
    return f"on average from {fit.labels.moment(rounded(start, end - start))} to {rounded(end, end - start):.12g}"

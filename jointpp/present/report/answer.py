"""The numbers that answer a report's question, which are those of `means` and `contrasts`, and their names."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jointpp.data.labels import SECONDS, in_data_units
from jointpp.fitting.specification.calls import arguments_as_code
from jointpp.inference.doubts import Result
from jointpp.inference.stencils import planned_times
from jointpp.model.covariates import covariates_with_effects, names_in
from jointpp.model.parts.part import Part
from jointpp.model.terms.linear import Offset
from jointpp.present.plots.naming import has_data
from jointpp.present.report.question import Asked
from jointpp.present.text.bias import well_observed
from jointpp.present.text.units import listing
from jointpp.questions.averages import Average, Averager
from jointpp.questions.means import Question, contrast_table, mean_table, transform_to_undo
from jointpp.questions.population import Population
from jointpp.questions.results import Results

MOST_GROUPS = 4  # that are compared in one sentence, and drawn as curves
LIMITS = ["estimate", "lower", "upper"]
_TIMES, _TIMES_WITH_DEATHS = 41, 9  # at which the curves are found; each takes an integral over time if deaths count
_SAME = 0.005  # the relative difference below which two contrasts would be written alike


class _Remembering(Averager):
    """Takes each average once, since the means and their contrasts need the same ones."""

    def __init__(self, fit: Results) -> None:
        solution = fit.solution
        super().__init__(solution.uncertainty(), solution.known_cohort(), solution.at_limits())
        self.found: dict[tuple[Any, ...], Average] = {}

    def over(self, population: Population, parts: Sequence[Part], points: np.ndarray, **options: Any) -> Average:
        key = points.tobytes(), *(values.tobytes() for values in population.given.values())
        if key not in self.found:
            self.found[key] = super().over(population, parts, points, **options)
        return self.found[key]


class Answer:
    """The population means and contrasts that a question asks for, in the data's units.

    A transformed response has geometric means and their ratios, and a terminal event has its risk. Rates and other
    positive means are compared by ratios, unless the question says otherwise.
    """

    def __init__(self, fit: Results, asked: Asked) -> None:
        self.fit, self.asked, part = fit, asked, asked.part
        transform, limits = transform_to_undo(part, fit.labels, True), part.family.mean_range()
        self.transform = None if asked.original or asked.ratio is False else transform  # undone after averaging
        self.is_share = part.ends_follow_up or limits == (0, 1)
        self.is_risk = part.ends_follow_up and not asked.ratio
        is_positive = limits == (0, math.inf) and not part.ends_follow_up
        self.is_ratio = bool(self.transform or (is_positive if asked.ratio is None else asked.ratio))
        self.question = Question(asked.points, asked.by or None, asked.of, asked.survivors, original=asked.original)
        self._averager = _Remembering(fit) if part.ends_follow_up else fit.solution.averager()

    @cached_property
    def quantity(self) -> str:
        """What is estimated, such as "mean CD4" or "risk of death"."""
        labels, part = self.fit.labels, self.asked.part
        words = part.wording(labels)
        if part.ends_follow_up:
            return f"{'risk of' if self.is_risk else 'chance of no'} {self.outcome}"
        if part is self.fit.model.intensity:
            return f"rate of {words.mean}"
        if self.transform:
            return f"geometric mean {words.column}" + (" (shifted by 1)" if self.transform == "log1p" else "")
        outcome = words.column if self.asked.original else words.outcome
        offsets = [term for term in part.each_term() if isinstance(term, Offset) and len(labels.point) == 2]
        exposures = names_in(side for term in offsets for side in term.point)
        exposures -= set(covariates_with_effects(self.fit.model))
        exposures &= {covariate.name for covariate in self.fit.model.layout.varying}
        per = "".join(f" per unit of {name}" for name in sorted(exposures))
        return (words.mean if self.is_share else f"mean {outcome}") + per

    @property
    def outcome(self) -> str:
        """The outcome's name, such as "CD4" or "death or transplant"."""
        part, labels = self.asked.part, self.fit.labels
        if part.ends_follow_up:
            return listing([cause.wording(labels).outcome for cause in self.asked.parts], "or")
        return f"the rate of {labels.nouns}" if part is self.fit.model.intensity else part.column(labels)

    @property
    def rests_on(self) -> tuple[Result, ...]:
        """The kinds of result that the answer needs."""
        part, asked = self.asked.part, self.asked
        effects = [Result.effects_on(part)] if len(asked.groups) > 1 else []
        return Result.means_of(part), *effects, *([Result.SURVIVAL] if asked.survivors else [])

    def shown(self, values: np.ndarray) -> np.ndarray:
        """Turn values on the scale of `Fit.means` into those of the `quantity`. Shares are percentages."""
        values = 1 - values if self.is_risk else in_data_units(values, self.transform)
        return 100 * values if self.is_share else values

    @cached_property
    def grid(self) -> np.ndarray | None:
        """The points at which the means are found: those asked for, and in time enough others to draw curves."""
        asked, fit = self.asked, self.fit
        if asked.points is None or asked.points.ndim == 2 or len(asked.groups) > MOST_GROUPS:
            return asked.points
        if (planned := planned_times(asked.part)) is not None:
            return planned
        (start, end), usual = fit.model.basis.domain.bounds[0], well_observed(fit, asked.part.name)
        watched = fit.solution.record.watched or (start, end)
        last = min(end, watched[1], usual.max(initial=start) + (end - start) / 40)
        times = np.linspace(watched[0], max(last, asked.points.max()), _TIMES)
        if not asked.part.ends_follow_up:
            return np.union1d(times[times >= times[has_data(fit, asked.part, times)].min(initial=end)], asked.points)
        shares = fit.data_share[asked.part.name].cumsum()
        events = np.interp(times, shares.index, shares)
        progress = np.linspace(0, 1, _TIMES) + events - events[0]  # so that the times are closer where events are
        return np.union1d(np.interp(np.linspace(0, progress[-1], _TIMES_WITH_DEATHS), progress, times), asked.points)

    @cached_property
    def _means(self) -> np.ndarray:
        table = mean_table(self._averager, self.fit.labels, self.question._replace(points=self.grid))
        return table[LIMITS].to_numpy().reshape(len(self.asked.groups), -1, 3)

    @cached_property
    def curves(self) -> np.ndarray:
        """The `quantity` with its limits, (groups, points of the `grid`, 3)."""
        return _ordered(self.shown(self._means))

    @property
    def means(self) -> np.ndarray:
        """The same at the points that were asked for."""
        return self._where_asked(self.curves)

    def _where_asked(self, values: np.ndarray) -> np.ndarray:
        points, grid = self.asked.points, self.grid
        return values if points is None or grid is None or grid is points else values[:, grid.searchsorted(points)]

    @cached_property
    def contrasts(self) -> np.ndarray:
        """Each later group against the first, with its limits and p-value: (groups - 1, points, 4)."""
        asked, as_ratio = self.asked, self.is_ratio and not self.transform
        on_grid = asked.part.ends_follow_up and asked.since is None  # where the costly averages are already known
        question = self.question._replace(points=self.grid) if on_grid else self.question
        table = contrast_table(self._averager, self.fit.labels, question, asked.since, as_ratio)
        values = table[LIMITS].to_numpy()
        if self.transform:
            values = np.exp(values)
        elif self.is_share and not self.is_ratio:
            values = (-100 if self.is_risk else 100) * values
        values = np.column_stack([_ordered(values), table.p_value]).reshape(len(asked.groups) - 1, -1, 4)
        return self._where_asked(values) if on_grid else values

    def when(self, at: int = -1) -> str:
        """Return words such as "at week 6" for one of the points that were asked for."""
        if self.asked.points is None:
            return "on average over the region"
        return f"{'by' if self.asked.part.ends_follow_up else 'at'} {self.point(self.asked.points[at])}"

    def point(self, point: np.ndarray) -> str:
        """Return words for a time or a place, such as "week 6"."""
        labels = self.fit.labels
        if point.ndim:
            return ", ".join(f"{name} = {value:.10g}" for name, value in zip(labels.point, point, strict=True))
        if not (labels.has_calendar and labels.time_unit):
            return labels.moment(float(point))
        instant = pd.Timestamp(str(labels.origin)) + pd.Timedelta(seconds=float(point) * SECONDS[labels.time_unit])
        return f"{labels.moment(float(f'{point:.5g}'))} ({instant:%Y-%m-%d})"

    def call(self) -> str:
        """Return the Python that gives the answer's numbers."""
        asked = self.asked
        arguments: dict[str, Any] = {
            "by": asked.by or None,
            "points": asked.points,
            "of": asked.of,
            "since": asked.since,
        }
        arguments |= {"survivors": asked.survivors, "original": asked.original}
        arguments["ratio"] = self.is_ratio and not self.transform and len(asked.groups) > 1
        given = {name: value for name, value in arguments.items() if value is not None and value is not False}
        code = f"fit.{'contrasts' if len(asked.groups) > 1 else 'means'}({arguments_as_code(given)})"
        if self.transform:
            return f"{code}  # on the scale of {asked.part.wording(self.fit.labels).outcome}"
        return f"{code}  # of the chance of no {self.outcome}" if self.is_risk else code

    def is_constant(self) -> bool:
        """Return whether the groups' curves are the same distance apart, or in the same ratio, at every time."""
        values = self._means[..., 0]
        if len(values) < 2 or values.shape[1] < 2 or self.grid is self.asked.points:
            return False
        gaps = values[1:] / values[0] - 1 if self.is_ratio and not self.transform else values[1:] - values[0]
        return bool(gaps.any()) and np.allclose(gaps, gaps[:, -1:], rtol=_SAME, atol=0)

    def is_seen(self, point: np.ndarray) -> bool:
        """Return whether the outcome has data around a time or a place."""
        if point.ndim:
            return bool(self.asked.part.seen(point[None])[0])
        times = np.union1d(self.fit.solution.record.places, point)
        return bool(has_data(self.fit, self.asked.part, times)[times.searchsorted(point)])


def _ordered(values: np.ndarray) -> np.ndarray:
    """Return estimates and their limits, along the last axis, with the lower limit first."""
    return np.concatenate([values[..., :1], np.sort(values[..., 1:])], axis=-1)

"""The answer to a report's question in sentences, whose numbers are those of `means` and `contrasts`."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jointpp.data.labels import SECONDS, in_data_units
from jointpp.errors import counted
from jointpp.fitting.specification.calls import arguments_as_code
from jointpp.inference.doubts import Result
from jointpp.inference.stencils import planned_times
from jointpp.model.covariates import covariates_with_effects, names_in
from jointpp.model.parts.part import Part
from jointpp.model.terms.linear import Offset
from jointpp.present.plots.naming import has_data
from jointpp.present.report.question import Asked
from jointpp.present.text.bias import well_observed
from jointpp.present.text.units import listing, p_phrase, p_value_text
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
        return f"{'by' if self.asked.part.ends_follow_up else 'at'} {self._point(self.asked.points[at])}"

    def _point(self, point: np.ndarray) -> str:
        labels = self.fit.labels
        if point.ndim:
            return ", ".join(f"{name} = {value:.10g}" for name, value in zip(labels.point, point, strict=True))
        if not (labels.has_calendar and labels.time_unit):
            return labels.moment(float(point))
        instant = pd.Timestamp(str(labels.origin)) + pd.Timedelta(seconds=float(point) * SECONDS[labels.time_unit])
        return f"{labels.moment(float(f'{point:.5g}'))} ({instant:%Y-%m-%d})"

    def title(self) -> str:
        """Return a title that names the covariates, the outcome and the time."""
        when = "" if self.asked.points is None else f" {self.when()}"
        if len(self.asked.groups) > 1:
            return f"The effect of {listing(list(self.asked.by), 'and')} on {self.outcome}{when}"
        return f"The {self.quantity}{when or ' over the region'}"

    def sentence(self) -> str:
        """Return the answer at the last of the points, with its interval, its units and its time."""
        asked, count = self.asked, len(self.asked.groups)
        lead, quantity = self.when()[0].upper() + self.when()[1:] + ",", f"the {self.quantity}"
        if count == 1:
            return f"{lead} {quantity}{f' with {asked.label(0)}' if asked.by else ''} is {self._level(0, True)}."
        if count > MOST_GROUPS and asked.since is None and not np.isnan(levels := self.means[:, -1, 0]).all():
            low, high = (
                f"{self._level(at, True)} with {asked.label(at)}"
                for at in map(int, (np.nanargmin(levels), np.nanargmax(levels)))
            )
            return f"{lead} {quantity} ranges over the {count} groups from {low} to {high}."
        if asked.since is not None:
            quantity = (
                f"the {'relative ' if self.is_ratio else ''}change in {quantity} since {self._point(asked.since[0])}"
            )
        rows = self.contrasts[:, -1]
        if np.isnan(rows[:, 3]).all() and not np.isnan(rows[:, 0]).any():
            return f"{lead} the model itself makes {quantity} the same in every group, whatever the data are."
        if count == 2:
            if np.isnan(rows[0, 0]):
                return f"{lead} the difference in {quantity} between the groups cannot be estimated."
            size, evidence = self._difference(rows[0])
            claim = f"{size} with {asked.label(1)} {'as' if self.is_ratio else 'than'} with {asked.label(0, False)}"
            if rows[0, 3] < 0.05:
                return f"{lead} {quantity} is {claim} {evidence}."
            return f"{lead} there is no clear difference in {quantity}: it is {claim} {evidence}."
        told = np.sort(np.argsort(rows[:, 3], kind="stable")[: MOST_GROUPS - 1])
        claims = [f" with {asked.label(at + 1, False)} ".join(self._difference(rows[at])).strip() for at in told]
        if not (rows[:, 3] < 0.05).any():
            lead, quantity = f"{lead} no group clearly differs in {quantity}:", "it"
        return f"{lead} compared with {asked.label(0)}, {quantity} is {listing(claims, 'and')}."

    def remarks(self) -> str:
        """Return each group's own mean, and what else a reader must know to state the answer correctly."""
        asked, labels, count, found = self.asked, self.fit.labels, len(self.asked.groups), []
        if 1 < count <= MOST_GROUPS:
            each = [f"{self._level(at)} with {asked.label(at, False)}" for at in range(count)]
            found.append(f"The {self.quantity} is {listing(each, 'and')}.")
        elif count > MOST_GROUPS:
            found.append("By chance alone, the extremes of so many groups lie further apart than they should.")
            for (side, term), test in self.fit.solution.term_tests().items():
                if side == asked.part.name and term.role == "covariate" and term.columns == tuple(asked.by):
                    found.append(f"A test of the whole term {term.name()} gives {p_phrase(test.p_value)}.")
        if self._is_constant():
            found.append(
                f"The model takes the {'ratio' if self.is_ratio else 'difference'} to be the same at every time."
            )
        causes = [cause.wording(labels).outcome for cause in self.fit.model.terminals]
        if asked.survivors:
            found.append(f"This is among the {labels.subject_nouns} with no {listing(causes, 'or')} by then.")
        elif causes and not asked.part.ends_follow_up:
            found.append(
                f"This is for all {labels.subject_nouns}, as if none had been lost to {listing(causes, 'or')}."
            )
        if asked.points is not None and not asked.part.ends_follow_up and not self._is_seen(asked.points[-1]):
            found.append("There are hardly any data there, so this is an extrapolation.")
        if asked.points is None and asked.part.support is not None:
            found.append("The region includes ground with hardly any data, where the map is an extrapolation.")
        if left_out := self.fit.solution.known_cohort().left_out:
            found.append(f"It leaves out {counted(left_out, labels.subject_noun)} in groups that have no responses.")
        return " ".join(found)

    def table(self) -> pd.DataFrame:
        """Return every group's mean and contrast at every point that was asked for."""
        asked, rows = self.asked, {}
        against = f"{'ratio to' if self.is_ratio else 'difference from'} the first"
        against += "" if asked.since is None else f", in the change since {self._point(asked.since[0])}"
        for at, group in np.ndindex(self.means.shape[1], len(asked.groups)):
            row = {self.quantity + (" (%)" if self.is_share else ""): _cell(self.means[group, at], self.means[:, at])}
            if group:
                *values, p_value = self.contrasts[group - 1, at]
                row |= {against: _cell(np.array(values)), "p": "-" if np.isnan(p_value) else p_value_text(p_value)}
            rows[", ".join(filter(None, [asked.label(group), self.when(at)]))] = row
        return pd.DataFrame(rows.values(), list(rows)).fillna("")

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

    def _level(self, group: int, with_interval: bool = False) -> str:
        if np.isnan((values := self.means[group, -1])[0]):
            return "not estimable"
        middle, lower, upper = (text + ("%" if self.is_share else "") for text in written(values, self.means[:, -1]))
        return f"{middle} (95% interval {lower} to {upper})" if with_interval else middle

    def _difference(self, row: np.ndarray) -> tuple[str, str]:
        """Return the words for a contrast's size, and those for its interval and p-value."""
        if np.isnan(row[3]):
            return "not estimable" if np.isnan(row[0]) else "the same by the model's own form", ""
        if self.is_ratio:
            middle, lower, upper = written(row[:3])
            return f"{middle} times as high", f"(95% interval {lower} to {upper}; {p_phrase(row[3])})"
        texts = [text.lstrip("−") for text in written(row[:3])]
        ways = ["higher" if value >= 0 else "lower" for value in row[:3]]
        if ways[1] == ways[2]:
            limits = f"{' to '.join(texts[1:] if row[1] >= 0 else texts[:0:-1])} {ways[1]}"
        else:
            limits = f"{texts[1]} lower to {texts[2]} higher"
        unit = " percentage point" if texts[0] == "1" else " percentage points"
        size = f"{texts[0]}{unit if self.is_share else ''} {ways[0]}"
        return size, f"(95% interval {limits}; {p_phrase(row[3])})"

    def _is_constant(self) -> bool:
        """Return whether the groups' curves are the same distance apart, or in the same ratio, at every time."""
        values = self._means[..., 0]
        if len(values) < 2 or values.shape[1] < 2 or self.grid is self.asked.points:
            return False
        gaps = values[1:] / values[0] - 1 if self.is_ratio and not self.transform else values[1:] - values[0]
        return bool(gaps.any()) and np.allclose(gaps, gaps[:, -1:], rtol=_SAME, atol=0)

    def _is_seen(self, point: np.ndarray) -> bool:
        if point.ndim:
            return bool(self.asked.part.seen(point[None])[0])
        times = np.union1d(self.fit.solution.record.places, point)
        return bool(has_data(self.fit, self.asked.part, times)[times.searchsorted(point)])


def written(values: np.ndarray, among: np.ndarray | None = None) -> list[str]:
    """Write an estimate and its limits to two digits of the least margin, its own or that `among` rows like it."""
    rows = values[None] if among is None else among
    margins = np.abs(rows[:, 1:] - rows[:, :1])
    margin = margins[margins > 0].min(initial=np.inf)
    if not 1e-7 < margin < 1e12:
        return [f"{value:z.3g}".replace("-", "−") for value in values]
    decimals = 1 - math.floor(math.log10(margin))
    texts = (f"{round(x, decimals):z,.{max(decimals, 0)}f}" if abs(x) < 1e15 else f"{x:.2g}" for x in values)
    return [text.replace("-", "−") for text in texts]


def _cell(values: np.ndarray, among: np.ndarray | None = None) -> str:
    return "not estimable" if np.isnan(values[0]) else "{} [{}, {}]".format(*written(values, among))


def _ordered(values: np.ndarray) -> np.ndarray:
    """Return estimates and their limits, along the last axis, with the lower limit first."""
    return np.concatenate([values[..., :1], np.sort(values[..., 1:])], axis=-1)

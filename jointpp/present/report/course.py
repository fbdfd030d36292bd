"""The picture of an answer: each group's fitted course over its own data, with the numbers at risk below."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator
from matplotlib.transforms import offset_copy

from jointpp.data.domain import Region
from jointpp.data.labels import in_data_units
from jointpp.inference.stencils import planned_times
from jointpp.model.covariates import covariates_in, covariates_with_effects
from jointpp.model.terms.design import by_covariate
from jointpp.present.plots import canvas, maps
from jointpp.present.plots.naming import has_data
from jointpp.present.report import observed
from jointpp.present.report.answer import MOST_GROUPS, Answer
from jointpp.present.text.units import listing
from jointpp.questions.means import mean_table, transform_to_undo, why_no_mean
from jointpp.questions.population import Population, groups

_MOST_ROWS = 30  # groups that are named on an axis
_ROW, _BELOW = 11, 44  # the height of a row of numbers at risk, and the depth of the first below the axis, in points


class Course:
    """Draws an answer, and says what the picture shows.

    The bands are population means, which differ from the raw data wherever subjects leave or the groups differ in other
    ways. So a dotted line gives what the model expects of the very subjects that the raw data describe. If the model
    has no population mean, the picture has only the data.
    """

    def __init__(self, answer: Answer) -> None:
        self.answer, self.fit, self.asked, self.part = answer, answer.fit, answer.asked, answer.asked.part
        self.split, model = observed.Split.of(self.fit, self.asked), self.fit.model
        self.competes = self.part.ends_follow_up and len(self.asked.parts) < len(model.terminals)
        self.as_survival = self.part.ends_follow_up and not (self.competes and answer.is_risk)
        self.undone = transform_to_undo(self.part, self.fit.labels, self.asked.original)
        self.has_means = not why_no_mean(model, self.part, self.undone)
        if not self.has_means:
            self.has_dotted = False
        elif self.part.ends_follow_up:
            others = set(covariates_with_effects(model)) - set(self.asked.by)
            self.has_dotted = bool(self.asked.by) and (bool(others) or any(map(self._is_numeric, self.asked.by)))
        else:
            self.has_dotted = self.part is model.intensity or (self.part in model.responses and not self.undone)

    def caption(self) -> str:
        """Return what the marks of the picture stand for."""
        asked, labels, events = self.asked, self.fit.labels, self.fit.events
        if len(labels.point) == 2:
            return "The estimate at each place." + ("" if events is None else f" Dots mark the {labels.nouns}.")
        fitted = "the model's estimate" + (f", had all {labels.subject_nouns} been in each group" if asked.by else "")
        if len(asked.groups) > MOST_GROUPS:
            return f"Each dot is {fitted}, with its 95% interval."
        text = f"Lines: {fitted}, with 95% limits." if self.has_means else "The model has no curve for a whole group."
        if self.split is None or events is None:
            return text
        weighted = "weighted " if labels.sampling_weights else ""
        if self.part.ends_follow_up:
            text += (
                f" Steps: the {weighted}{'observed cumulative incidence' if self.competes else 'Kaplan-Meier curve'}"
            )
            text += ", with each event spread over its interval." if self.fit.counts.get("interval_censored") else "."
        else:
            text += f" Dots: the {weighted}observed {'rates' if self.part is self.fit.model.intensity else 'means'}"
            text += " of those still followed" if self.fit.model.terminals else ""
            text += ", with censored values at their limits." if self.part.limits else "."
        return text + (" Dotted: what the model expects of those data." if self.has_dotted else "")

    def draw(self, ax: Axes) -> Figure:
        """Draw the answer on these axes."""
        answer, asked, grid = self.answer, self.asked, self.answer.grid
        if grid is None or isinstance(self.fit.model.basis.domain, Region):
            return self._map(ax)
        if len(asked.groups) > MOST_GROUPS:
            return self._groups(ax)
        axis = f"free of {answer.outcome}" if self.as_survival else answer.quantity
        ax = canvas.panel(ax, "", self.fit.labels.point_axis, axis + (" (%)" if answer.is_share else ""))
        seen = has_data(self.fit, self.part, grid) | self.part.ends_follow_up
        for at, values in enumerate(answer.curves if self.has_means else ()):
            label = asked.label(at) or "fitted"
            canvas.band(ax, grid, self._turned(values).T, canvas.COLOURS[at], label, ("-", "--", "-.", "-")[at])
        if not seen.all():
            shade: Any = {"color": canvas.PALE, "linewidth": 0, "transform": ax.get_xaxis_transform(), "zorder": 0}
            ax.fill_between(grid, 0, 1, where=~seen, label="hardly any data", **shade)
        for time in asked.points if asked.points is not None and self.has_means else ():
            ax.axvline(time, color=canvas.GREY, linewidth=0.6, zorder=0)
        if (planned := planned_times(self.part)) is not None:
            ax.set_xticks(planned[canvas.spread_out(len(planned), 8)])
        if self.split is not None:
            for at, who in enumerate(self.split.masks):
                if who.any():
                    self._data(ax, at, who, grid)
            self._numbers(ax, self.split, grid)
        ax.set_xlim(grid[0] - np.ptp(grid) / 20, grid[-1] + np.ptp(grid) / 20 + 1e-12)
        if self.has_means:
            self._fit_the_height(ax)
        return canvas.with_legend(ax) if asked.by or not seen.all() else canvas.figure(ax)

    def _fit_the_height(self, ax: Axes) -> None:
        """Use a logarithmic axis for geometric means, and for positive means that span orders of magnitude."""
        middles = self.answer.curves[..., 0]
        is_wide = self.answer.is_ratio and not self.answer.is_share and np.nanmax(middles) > 30 * np.nanmin(middles)
        if (self.answer.transform == "log" or is_wide) and np.nanmin(middles) > 0:
            ax.set_yscale("log")
            low, high = ax.get_ylim()
            ticks = MaxNLocator(5) if high < 8 * low else LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,))
            ax.yaxis.set(major_locator=ticks, major_formatter="{x:,g}", minor_locator=NullLocator())

    def _turned(self, values: np.ndarray) -> np.ndarray:
        """Turn the answer's quantity into what is drawn, which for a risk may be survival."""
        return 100 - values if self.as_survival and self.answer.is_risk else values

    def _data(self, ax: Axes, at: int, who: np.ndarray, grid: np.ndarray) -> None:
        events, part, colour = self.fit.solution.fitted_events(), self.part, canvas.COLOURS[at]

        def drawn(values: np.ndarray) -> np.ndarray:
            return self._turned(self.answer.shown(values))

        if part.ends_follow_up:
            times, risks = observed.incidence(events, [cause.column(events.labels) for cause in self.asked.parts], who)
            early = times <= grid[-1]
            times, risks = np.append(times[early], min(times[-1], grid[-1])), np.append(risks[early], risks[early][-1:])
            ax.step(times[: len(risks)], drawn(1 - risks), where="post", color=colour, linewidth=0.8)
            expected = (grid, self._of_own_subjects(at, grid)) if self.has_dotted else None
        else:
            if part is self.fit.model.intensity:
                found = observed.rates(events, who, grid)
                has_line = self.has_dotted and len(found) > 0
                expected = (found[:, 0], self._of_own_subjects(at, found[:, 0])) if has_line else None
            else:
                data = part.observed(events)
                columns = [in_data_units(data.readings, self.undone)]
                if self.has_dotted:
                    columns.append(self.fit.solution.residuals[part.names.of("fitted")].to_numpy()[data.rows])
                found = observed.means(events, part, np.column_stack(columns), who, grid)
                expected = (found[:, 0], found[:, 2]) if self.has_dotted else None
            style: Any = {"color": colour, "markerfacecolor": "white", "ms": 4.5, "zorder": 4}
            style |= {} if self.has_means else {"linestyle": "-", "linewidth": 0.8, "label": self.asked.label(at)}
            ax.plot(found[:, 0], drawn(found[:, 1]), "os^D"[at], **style)
        if expected is not None:
            ax.plot(expected[0], drawn(expected[1]), ":", color=colour, linewidth=1.2)

    def _of_own_subjects(self, at: int, grid: np.ndarray) -> np.ndarray:
        """Return the survival of the subjects who really are in a group, or the rate of its survivors."""
        model, averager = self.fit.model, self.fit.solution.averager().without_errors()
        members, given = averager.cohort.members, groups(model, averager.cohort, self.asked.by or None)[0][at].given
        coded, inside = by_covariate(members.coded, model.layout.regressors.covariates), np.ones(len(members.counts))
        for (name, values), value in zip(self.asked.by.items(), self.asked.groups[at], strict=True):
            if covariates_in(model)[name].levels is not None:  # a row of the cohort may pool several levels
                inside *= coded[name] @ given[name] if given[name].any() else 1 - coded[name].sum(1)
            elif self._is_numeric(name):
                inside *= observed.nearest(coded[name][:, 0], values) == values.index(value)
            else:
                inside *= np.abs(coded[name][:, 0] - given[name][0]) < 0.5
        shares = members.shares * members.shares.new_tensor(inside)
        averager.cohort = averager.cohort._replace(members=members._replace(shares=shares / shares.sum()))
        survivors = bool(model.terminals) and not self.part.ends_follow_up
        population = Population(model, averager.cohort, {})
        return averager.over(population, self.asked.parts, grid, survivors=survivors).values.cpu().numpy()

    def _is_numeric(self, name: str) -> bool:
        return observed.is_numeric(self.fit, name)

    def _numbers(self, ax: Axes, split: observed.Split, grid: np.ndarray) -> None:
        """Write each group's numbers at risk below the ticks of the axis."""
        figure, times = canvas.figure(ax), observed.visit_times(self.fit.solution.fitted_events(), self.part)
        if times is None:
            times = np.asarray(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(grid[0], grid[-1]))
        times = times[(grid[0] <= times) & (times <= grid[-1])]
        ax.set_xticks(times := times[canvas.spread_out(len(times), 8)])
        bottom = (_BELOW + _ROW * len(split.masks) + 5) / 72 / figure.get_figheight()
        ax.set_position((0.21, bottom, 0.76, 0.97 - bottom))
        ax.set_in_layout(True)
        style: Any = {"fontsize": 8.5, "parse_math": False}
        for at, (who, name) in enumerate(zip(split.masks, split.names, strict=True)):
            word, counts = observed.numbers(self.fit, self.part, who, times)
            depth = -_BELOW - _ROW * (at + 1)
            row = offset_copy(ax.get_xaxis_transform(), figure, y=depth, units="points")
            for time, count in zip(times, counts, strict=True):
                ax.text(time, 0, f"{count:,}", transform=row, ha="center", color=canvas.COLOURS[at], **style)
            margin = offset_copy(ax.transAxes, figure, x=-69, y=depth, units="points")
            ax.text(
                0,
                0,
                name if len(name) < 14 else f"{name[:7]}…{name[-5:]}",
                transform=margin,
                color=canvas.COLOURS[at],
                **style,
            )
        heading = offset_copy(ax.transAxes, figure, x=-69, y=-_BELOW, units="points")
        ax.text(0, 0, f"{self.fit.labels.subject_nouns.capitalize()} {word}", transform=heading, **style)

    def _groups(self, ax: Axes) -> Figure:
        """Draw the means of many groups at one time, in order of size."""
        answer = self.answer
        order = np.argsort(answer.means[:, -1, 0])
        (middle, lower, upper), rows = answer.means[order, -1].T, np.arange(len(order))
        axis = f"{answer.quantity}{' (%)' if answer.is_share else ''} {answer.when()}"
        ax = canvas.panel(ax, "", axis, listing(list(self.asked.by), "and"))
        ax.hlines(rows, lower, upper, color=canvas.BLUE)
        ax.plot(middle, rows, "o", color=canvas.BLUE, ms=4)
        names = [", ".join(map(str, self.asked.groups[at])) for at in order] if len(order) <= _MOST_ROWS else []
        ax.set_yticks(rows[: len(names)], [textwrap.shorten(name, 30) for name in names], parse_math=False, fontsize=7)
        return canvas.figure(ax)

    def _map(self, ax: Axes) -> Figure:
        """Draw the mean at each place, or the second group's contrast with the first."""
        fit, answer, asked = self.fit, self.answer, self.asked
        points = canvas.drawing_grid(fit.model)
        points = points[self.part.seen(points)]
        table = mean_table(
            fit.solution.averager().without_errors(), fit.labels, answer.question._replace(points=points)
        )
        values = answer.shown(table.estimate.to_numpy().reshape(len(asked.groups), -1))
        axis, scale = (
            answer.quantity + (" (%)" if answer.is_share else ""),
            maps.scale_of(self.part, answer.transform or self.undone),
        )
        shown = {asked.label(0): values[0]}
        if len(values) > 1:
            scale = "ratio" if answer.is_ratio else "difference"
            contrast = values[1] / values[0] if answer.is_ratio else values[1] - values[0]
            shown, axis = {f"{asked.label(1)} against {asked.label(0, False)}": contrast}, f"{scale} in {axis}"
        figure = maps.in_a_row(ax, fit, points, shown, axis, scale)
        if (events := fit.events) is not None and isinstance(events.domain, Region):
            places = events.points[canvas.spread_out(len(events.points), 1000)]
            canvas.scatter(ax, events.domain, places, s=2, color="black", alpha=0.6, zorder=4)
        return figure

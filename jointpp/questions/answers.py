"""The members of `Fit` that answer a study's questions. Each only forwards to the layers below."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jointpp.data.events import Events
from jointpp.data.labels import Labels
from jointpp.errors import counted, warn
from jointpp.inference.curves import by_variable
from jointpp.inference.doubts import Result
from jointpp.inference.term_tests import table_of_tests
from jointpp.model.joint import JointModel
from jointpp.model.parts.part import Part
from jointpp.parallel import computing
from jointpp.questions.associations import association_table
from jointpp.questions.calendar import with_dates
from jointpp.questions.forecasts.curves import checked_points
from jointpp.questions.forecasts.scoring import score_table
from jointpp.questions.forecasts.validation import scored_forecasts
from jointpp.questions.means import Question, contrast_table, mean_table, parts_named
from jointpp.questions.new_subjects import comparable
from jointpp.questions.sensitivity import sensitivity_table
from jointpp.questions.solution import Method, Solution
from jointpp.questions.totals import total_table
from jointpp.questions.warning import warn_of_doubts


class Answers:
    """Means, contrasts, totals, total effects, tests of terms and the validation of forecasts."""

    solution: Solution
    model: JointModel
    labels: Labels

    @computing("means")
    def means(
        self,
        points: Any = None,
        by: Any = None,
        of: str = "response",
        survivors: bool = False,
        level: float = 0.95,
        *,
        original: bool = False,
        derivative: int = 0,
        method: Method = "auto",
    ) -> pd.DataFrame:
        """Estimate population means: averages over the fitted subjects, each with what its data say of its scores.

        Parameters
        ----------
        points : array_like, optional
            Times, or (x, y) pairs. Without them, the mean is averaged over the domain.
        by : str, list or dict, optional
            A category or a 0/1 covariate, a list of those, or values to compare, such as ``{"age": [50, 70]}``. Every
            subject is given each value in turn, so the groups are alike in their other covariates.
        of : str, default "response"
            The part. A response's mean is on its own scale, after any transform. That of "intensity" is a rate. That of
            "terminal" is the chance of no terminal event, and that of "terminal[death]" the chance of not that one.
        survivors : bool, default False
            Whether to average over only those who are still alive at each point.
        level : float, default 0.95
            The coverage of the intervals, which allow for the parameters and for which subjects were sampled.
        original : bool, default False
            Whether to undo a response's `transform` before averaging over the scores and the noise.
        derivative : {0, 1, 2}
            With 1, the slope of the mean along time, and with 2 its acceleration.
        method : str or Bootstrap, default "auto"
            How the errors are found. See `intervals`.

        Returns
        -------
        pandas.DataFrame
            The `estimate`, `se`, `lower` and `upper` for each group and point, and for each of several responses.

        Examples
        --------
        >>> import jointpp as jp
        >>> fit = jp.fit(jp.datasets.paper_design(100), (1, 1), starts=1)
        >>> fit.means([0.25, 0.75]).shape
        (2, 4)
        """
        question = Question(
            None if points is None else self._points(points), by, of, survivors, level, original, derivative
        )
        table = mean_table(self.solution.averager(method), self.labels, question)
        return self._dated(self._warned(table, question), points)

    @computing("contrasts")
    def contrasts(
        self,
        by: Any,
        points: Any = None,
        of: str = "response",
        since: Any = None,
        survivors: bool = False,
        level: float = 0.95,
        *,
        original: bool = False,
        ratio: bool = False,
        method: Method = "auto",
    ) -> pd.DataFrame:
        """Estimate each group's population mean less that of the reference group, which is the first.

        Parameters
        ----------
        by, points, of
            As for `means`.
        since : float, date or (x, y), optional
            A point of reference. The contrast is then the difference between the groups' changes since that point.
        survivors, level, original, method
            As for `means`.
        ratio : bool, default False
            Whether to give the ratio of the means, and not their difference. The p-value is then against a ratio of 1.

        Returns
        -------
        pandas.DataFrame
            The `estimate`, `se`, `lower`, `upper` and `p_value` for each other group and each point.
        """
        question = Question(None if points is None else self._points(points), by, of, survivors, level, original)
        baseline = None if since is None else self._points(since)
        table = contrast_table(self.solution.averager(method), self.labels, question, baseline, ratio)
        return self._dated(self._warned(table, question, of_effects=True), points)

    @computing("the sensitivity analysis")
    def sensitivity(
        self,
        shifts: Any,
        by: Any = None,
        points: Any = None,
        since: Any = None,
        *,
        of: str = "response",
        level: float = 0.95,
        original: bool = False,
        method: Method = "auto",
    ) -> pd.DataFrame:
        """Estimate the mean, or a contrast, if the response at unplanned visits lay some shift above a planned one.

        The assumed shift replaces any that `flares` estimated. If some visits were planned, each row takes a refit.

        Parameters
        ----------
        shifts : array_like
            The shifts, on the scale of the response's curves: after any transform, or as log odds or a log mean.
        by : str or dict, optional
            A covariate of the subjects with two groups, or two of its values, as in ``{"arm": ["placebo", "high"]}``.
        points, since, level, original, method
            As for `contrasts`.
        of : str, default "response"
            The response. Several are shifted one at a time.

        Returns
        -------
        pandas.DataFrame
            The rows of `means` for each shift. With `by`, they are those of `contrasts` for each pair of a shift in the
            first group and one in the second, since a shift that both share mostly cancels.

        Examples
        --------
        >>> import jointpp as jp
        >>> fit = jp.fit(jp.datasets.paper_design(100), (1, 1), starts=1)
        >>> fit.sensitivity([0, 0.1, 0.2]).shape
        (3, 4)
        """
        question = Question(None if points is None else self._points(points), by, of, False, level, original)
        table = sensitivity_table(
            self.solution, shifts, question, None if since is None else self._points(since), method
        )
        return self._dated(self._warned(table, question, of_effects=by is not None), points)

    @computing("totals")
    def totals(
        self,
        events: Events | None = None,
        over: Any = None,
        level: float = 0.95,
        *,
        area: str | float | None = None,
        original: bool = False,
        method: Method = "auto",
    ) -> pd.DataFrame:
        """Estimate each subject's integral of its expected response: an abundance index, or an area under the curve.

        Parameters
        ----------
        events : Events, optional
            The subjects, who may be new. The default is those who were fitted.
        over : optional
            What to integrate over: (start, end) in time, or in the plane a polygon, bounds, a map file, or a table of
            the centres of cells. A column of that table with the name of a map or of a varying covariate gives its
            values. A stratum of the maps is ``{"depth": (100, 200)}``, which leaves out the upper limit, or
            ``{"habitat": ["reef", "sand"]}``. The default is each subject's own window.
        level : float, default 0.95
            The coverage of the intervals, which allow for the uncertainty of the scores and of the parameters.
        area : str or float, optional
            The column of that table with each cell's area, or one area for all. The cells may then lie anywhere, and
            the total is in that unit of area. Without it they must be those of a regular grid, or of the maps.
        original, method
            As for `means`.

        Returns
        -------
        pandas.DataFrame
            The `estimate`, `se`, `lower` and `upper` for each subject, in the response's unit times that of time or of
            area. With a reference system, areas are in km².
        """
        record = self.solution.record
        events = self.solution.fitted_events() if events is None else comparable(events, record, self.model)
        table = total_table(
            self.solution.uncertainty(method), self.solution.at_limits(), events, over, area, level, original
        )
        warn_of_doubts(self.solution, [Result.MEANS], self.model.responses)
        return table

    @property
    def total_effects(self) -> pd.DataFrame:
        """Each covariate's whole effect on each log hazard: its direct effect, plus what it does through the links.

        The effect is averaged over the times of the terminal events, and has the rows and columns of `effects`. Any
        other part that has links is included too.
        """
        linked, table = (
            [part for part in self.model.parts if part.links or part.ends_follow_up],
            self.solution.overall_effects,
        )
        self._warn_of_effects(linked)
        return table[table.index.get_level_values("side").isin([part.name for part in linked])].drop(columns="effect")

    @property
    def separated_effects(self) -> pd.DataFrame:
        """The effects that are too strong for a finite estimate, as when nobody in one group has the outcome.

        The rows are as in `effects`. One of `lower` and `upper` is infinite, and the other is a one-sided 95% limit
        from the profile likelihood. The `p_value` is that of the likelihood ratio.
        """
        found = self.solution.separation.effects
        names = [(one.part, one.effect.name(self.model.part(one.part).effects)) for one in found]
        rows = [(one.sign * np.inf, *sorted([one.sign * np.inf, one.limit]), one.p_value) for one in found]
        index = pd.MultiIndex.from_tuples(names, names=["side", "covariate"])
        return pd.DataFrame(rows, index, ["estimate", "lower", "upper", "p_value"], float)

    @computing("associations")
    def associations(self, level: float = 0.95, *, method: Method = "auto") -> pd.DataFrame:
        """Regress, between subjects, each response's average on the average log rate and on each earlier response.

        These are total relations. Beside ``memory="last"`` or `follows`, `cross_correlation` is only the direct one.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals.
        method : str or Bootstrap, default "auto"
            How the errors are found. See `intervals`.

        Returns
        -------
        pandas.DataFrame
            The slope with its interval and p-value, the `correlation`, and the regressor's `sd`. The index has the
            response, where it is averaged (overall, or in one half of its data), and what it is regressed `on`.
        """
        warn_of_doubts(self.solution, [Result.ASSOCIATION, Result.BETWEEN_RESPONSES])
        return association_table(self.solution.associations(method), self.labels, level)

    def random_effects(self, level: float = 0.95) -> dict[str, pd.DataFrame]:
        """Predict each group's random intercept, for the terms such as ``(1 | centre)``.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals, which come from the model's own information.

        Returns
        -------
        dict
            For each grouping column, the `estimate`, `se`, `lower` and `upper`, indexed by the part and the level.
            `intervals` has each standard deviation, in a row such as ``("response_sd", "centre")``.
        """
        uncertainty, tables = self.solution.tester().observed, defaultdict[str, dict[str, pd.DataFrame]](dict)
        for part in self.model.parts:
            for term in part.random_intercepts:
                key = part.name, term.name
                found = uncertainty.estimates(uncertainty.centre[key], uncertainty.changes[key])
                tables[term.grouping][part.name] = found.table(level, pd.Index(term.levels))
        return {grouping: pd.concat(by_part, names=["side", "level"]) for grouping, by_part in tables.items()}

    def term_tests(self, *, method: Method = "auto") -> pd.DataFrame:
        """Test each term of each part as a whole, such as a category with four levels, or a smooth.

        These are type II tests: each term is tested after all the others, but for any interactions that contain it.

        Parameters
        ----------
        method : str or Bootstrap, default "auto"
            How the errors are found. See `intervals`.

        Returns
        -------
        pandas.DataFrame
            The chi-squared `statistic`, its `df` and its `p_value`, indexed by the part and the term.
        """
        self._warn_of_effects(self.model.parts)
        return table_of_tests(self.solution.term_tests(method))

    @property
    def aic(self) -> float:
        """Akaike's criterion, in which a penalised curve counts by its effective degrees of freedom."""
        return 2 * (self.solution.tester().effective_parameters() - self.solution.record.log_likelihood)

    def validate(
        self,
        history_until: Any,
        horizon: Any,
        events: Events | None = None,
        folds: int | str | None = None,
        *,
        of: str | None = None,
        against: str | None = None,
        method: Method = "auto",
    ) -> pd.DataFrame:
        """Measure how good the forecasts are from one time to another, among the subjects at risk at the first.

        Censoring is allowed for by inverse probability weights. Any sampling weights weigh the scores, and any clusters
        are kept whole in the folds and in the resamples that give the errors.

        Parameters
        ----------
        history_until : float, date or list of them
            When the forecasts are made.
        horizon : float, date or list of them
            The time to reach. Each is paired with every earlier `history_until`.
        events : Events, optional
            Other subjects, or the same ones followed for longer. The default is those who were fitted.
        folds : int or "loo", optional
            Cross-validate by subject: forecast each fold from a refit without it, at this fit's smoothing.
        of : str, optional
            What is scored: "terminal" for `survival`, "intensity" for `expected_events`, and "response" or one
            response's name for `expected_sums`. The default is "terminal" if the fit has one, and else "intensity".
        against : "cox", optional
            Also score a Cox model of survival from `history_until`, on the covariates and the latest responses. It is
            fitted to the same subjects as this fit, or in the same folds. This adds `auc_cox` and `brier_cox`, and this
            fit's scores less those, as `auc_difference` and `brier_difference`.
        method : str or Bootstrap, default "auto"
            How the forecasts allow for the errors of the parameters. See `intervals`.

        Returns
        -------
        pandas.DataFrame
            A row for each pair of times. Each score has a standard error, as in `auc_se`, and the number `at_risk`
            follows. Survival has the `auc`, the `brier` score, and `brier_kaplan_meier` for one forecast for all.
            Counts and sums have the `rmse`, the `bias`, the `coverage` of the 95% limits, and `rmse_past_rate` for a
            forecast that carries each subject's past forward.
        """
        scored, tables = scored_forecasts(self.solution, history_until, horizon, events, folds, of, method, against), {}
        for label, (_, found) in scored.items():
            tables[label] = self._dated(self._dated(score_table(found), history_until, 0), horizon)
        return by_variable(tables)

    def _warned(self, table: pd.DataFrame, question: Question, of_effects: bool = False) -> pd.DataFrame:
        """Return a table of means or contrasts, after a warning of whatever puts it in doubt."""
        parts = [part for named in parts_named(self.model, self.labels, question.of).values() for part in named]
        parts += self.model.terminals if question.survivors else []
        results = {*map(Result.means_of, parts), *map(Result.effects_on, parts if of_effects else ())}
        if left_out := self.solution.known_cohort().left_out:
            warn(f"The average leaves out {counted(left_out, 'subject')} in groups that have no responses at all.")
        warn_of_doubts(self.solution, results, parts)
        return table

    def _warn_of_effects(self, parts: Sequence[Part]) -> None:
        warn_of_doubts(
            self.solution, {Result.effects_on(part) for part in parts if part.effects or part.smooths}, parts
        )

    def _dated(self, table: pd.DataFrame, points: Any, level: int = -1) -> pd.DataFrame:
        return with_dates(table, points, self.labels, level)

    def _points(self, points: Any) -> np.ndarray:
        return checked_points(points, self.model, self.labels)

"""The members of `Fit` that answer a study's questions. Each only forwards to the layers below."""

from typing import Any

import numpy as np
import pandas as pd

from jointpp.data.events import Events
from jointpp.data.labels import Labels
from jointpp.errors import InputError
from jointpp.inference.term_tests import table_of_tests
from jointpp.model.joint import JointModel
from jointpp.parallel import one_thread
from jointpp.questions.forecasts import validation
from jointpp.questions.forecasts.curves import checked_points
from jointpp.questions.means import Question, contrast_table, mean_table
from jointpp.questions.new_subjects import comparable, history_of
from jointpp.questions.solution import Solution
from jointpp.questions.totals import total_table


class Answers:
    """Means, contrasts, totals, total effects, tests of terms and the validation of forecasts."""

    solution: Solution
    model: JointModel
    labels: Labels

    @one_thread()
    def means(
        self, points: Any = None, by: Any = None, of: str = "response", survivors: bool = False, level: float = 0.95
    ) -> pd.DataFrame:
        """Estimate population means, averaged over the scores and over the subjects' other covariates.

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
            The coverage of the intervals.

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
        question = Question(None if points is None else self._points(points), by, of, survivors, level)
        return mean_table(self.solution.uncertainty(), self.solution.known_cohort(), self.labels, question)

    @one_thread()
    def contrasts(
        self,
        by: Any,
        points: Any = None,
        of: str = "response",
        since: Any = None,
        survivors: bool = False,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Estimate each group's population mean less that of the reference group, which is the first.

        Parameters
        ----------
        by, points, of
            As for `means`.
        since : float, date or (x, y), optional
            A point of reference. The contrast is then the difference between the groups' changes since that point.
        survivors, level
            As for `means`.

        Returns
        -------
        pandas.DataFrame
            The `estimate`, `se`, `lower`, `upper` and `p_value` for each other group and each point.
        """
        question = Question(None if points is None else self._points(points), by, of, survivors, level)
        baseline = None if since is None else self._points(since)
        return contrast_table(
            self.solution.uncertainty(), self.solution.known_cohort(), self.labels, question, baseline
        )

    @one_thread()
    def totals(self, events: Events | None = None, over: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Estimate each subject's integral of its expected response: an abundance index, or an area under the curve.

        Parameters
        ----------
        events : Events, optional
            The subjects, who may be new. The default is those who were fitted.
        over : optional
            What to integrate over: (start, end) in time, or in the plane a polygon, bounds, a map file, or a table of
            the centres of a grid's cells. The default is each subject's own window.
        level : float, default 0.95
            The coverage of the intervals, which allow for the uncertainty of the scores and of the parameters.

        Returns
        -------
        pandas.DataFrame
            The `estimate`, `se`, `lower` and `upper` for each subject, in the response's unit times that of time or of
            area. With a reference system, areas are in km².
        """
        record = self.solution.record
        events = self.solution.fitted_events() if events is None else comparable(events, record, self.model)
        return total_table(self.solution.uncertainty(), events, over, level)

    @property
    def total_effects(self) -> pd.DataFrame:
        """Each covariate's whole effect on each log hazard: its direct effect, plus what it does through the links.

        The effect is averaged over the times of the terminal events, and has the rows and columns of `effects`. Any
        other part that has links is included too.
        """
        linked = [part.name for part in self.model.parts if part.links or part.ends_follow_up]
        table = self.solution.overall_effects
        return table[table.index.get_level_values("side").isin(linked)].drop(columns="effect")

    def term_tests(self) -> pd.DataFrame:
        """Test each term of each part as a whole, such as a category with four levels, or a smooth.

        Returns
        -------
        pandas.DataFrame
            The chi-squared `statistic`, its `df` and its `p_value`, indexed by the part and the term.
        """
        return table_of_tests(self.solution.term_tests())

    @property
    def aic(self) -> float:
        """Akaike's criterion, in which a penalised curve counts by its effective degrees of freedom."""
        return 2 * (self.solution.tester().effective_parameters() - self.solution.record.log_likelihood)

    def validate(
        self, history_until: Any, horizon: Any, events: Events | None = None, folds: int | str | None = None
    ) -> pd.DataFrame:
        """Measure how well `survival` forecasts reaching a time, among the subjects at risk at an earlier one.

        Parameters
        ----------
        history_until : float, date or list of them
            When the forecasts are made.
        horizon : float, date or list of them
            The time to reach. Each is paired with every earlier `history_until`.
        events : Events, optional
            Other subjects, for external validation. The default is those who were fitted.
        folds : int or "loo", optional
            Cross-validate by subject: forecast each fold from a refit without it, at this fit's smoothing.

        Returns
        -------
        pandas.DataFrame
            For each pair of times, the `auc`, the `brier` score and `brier_kaplan_meier`, which is the score of one
            forecast for all. Each has a standard error, as in `auc_se`. Censoring is allowed for by inverse probability
            weights. The numbers `at_risk` and of `terminal_events` follow.
        """
        return validation.validation_table(self._forecasts(history_until, horizon, events, folds))

    @one_thread()
    def _forecasts(
        self, history_until: Any, horizon: Any, events: Events | None, folds: int | str | None
    ) -> dict[tuple[float, float], validation.Forecasts]:
        if not self.model.terminals:
            raise InputError("validate needs a fit to events that were read with terminal=.")
        record = self.solution.record
        events = history_of(self.solution.fitted_events() if events is None else events, record, self.model, None)
        pairs = validation.time_pairs(self._points(history_until), self._points(horizon))
        return validation.forecasts(
            self.solution.uncertainty(), (record.smoothing, record.weak_prior), events, pairs, folds
        )

    def _points(self, points: Any) -> np.ndarray:
        return checked_points(points, self.model, self.labels)

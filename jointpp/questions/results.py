"""Everything that can be asked of a fit and answered with numbers. Each member only forwards to the layers below."""

from typing import Any

import numpy as np
import pandas as pd

from jointpp.data.events import Events
from jointpp.errors import InputError, warn
from jointpp.fitting.estimation import selection
from jointpp.fitting.estimation.components import variance_shares
from jointpp.fitting.estimation.one_survey import survey_links
from jointpp.inference import curves, quantities, rivals
from jointpp.inference.bootstrap import Bootstrap, bootstrap
from jointpp.inference.checks.table import check_table
from jointpp.inference.doubts import Result
from jointpp.inference.group_means import group_means
from jointpp.inference.independence import IndependenceTest
from jointpp.inference.pathways import gap_effect
from jointpp.inference.uncertainty import has_replicates
from jointpp.model.simulation.draw import simulate
from jointpp.model.smoothing import Smoothing
from jointpp.parallel import Workers, computing
from jointpp.questions.answers import Answers
from jointpp.questions.cautions import negligible_scores
from jointpp.questions.forecasts import amounts
from jointpp.questions.forecasts import curves as forecast
from jointpp.questions.forecasts.periods import periods_asked
from jointpp.questions.forecasts.survival import survival
from jointpp.questions.new_subjects import comparable, history_of
from jointpp.questions.solution import Method, Solution, subject_table
from jointpp.questions.surfaces import covariance_table, varying_parts
from jointpp.questions.warning import warn_of_doubts


class Results(Answers):
    """The numerical members of `Fit`, on which its summary, plots and report are built."""

    def __init__(self, solution: Solution) -> None:
        record = solution.record
        self.solution, self.model, self.events = solution, solution.model, solution.events
        self.converged, self.objective, self.log_likelihood = record.converged, record.objective, record.log_likelihood
        self.counts, self.labels, self.notes = record.counts, record.labels, record.notes
        self.smoothing = Smoothing.of(self.model, record.smoothing)

    # Estimates

    @property
    def components(self) -> tuple[Any, Any]:
        """The components of the intensity and of the response. With a list of responses, the second is a dict."""
        return self.model.components

    @property
    def cross_covariance(self) -> pd.DataFrame:
        """The covariances of the intensity's scores, in rows u1, u2, …, with the responses', in columns v1, v2, …."""
        return quantities.cross_table(self.model, quantities.quantities(self.model), "cross_covariance")

    @property
    def cross_correlation(self) -> pd.DataFrame:
        """The correlations that go with `cross_covariance`. For a score that has `collapsed`, 0 stands in."""
        return quantities.cross_table(self.model, quantities.quantities(self.model), "cross_correlation")

    @property
    def score_correlation(self) -> pd.DataFrame:
        """The correlation matrix of all the scores, which also shows how the responses are related to each other."""
        names = self.model.score_names
        return pd.DataFrame(quantities.correlation(self.model).cpu().numpy(), names, names)

    @property
    def canonical_correlations(self) -> np.ndarray:
        """The canonical correlations between the intensity's scores and the responses', in decreasing order."""
        return quantities.canonical_correlations(self.model)

    @property
    def collapsed(self) -> list[str]:
        """The scores whose variance is estimated as zero."""
        scores = zip(self.model.score_names, quantities.collapsed(self.model), strict=True)
        return [name for name, gone in scores if gone]

    @property
    def negligible(self) -> list[str]:
        """The scores whose variance is zero or cannot be told from zero. Their correlations mean nothing."""
        return negligible_scores(self.solution.record, self.solution.uncertainty())

    @property
    def score_sd(self) -> pd.Series:
        """The standard deviation of each score."""
        return pd.Series(self.model.covariance().diagonal().sqrt().tolist(), self.model.score_names, float, "score_sd")

    @property
    def score_size(self) -> pd.Series:
        """How far one standard deviation of each score moves its curve, as a root mean square over the data.

        For a response that is in its own units, after any transform. For the intensity it is the log of a rate ratio.
        """
        return curves.score_sizes(self.model, self.data_share)

    @property
    def variance_share(self) -> pd.Series:
        """Each component's share of the variance of its part's curve."""
        return pd.Series(np.concatenate(variance_shares(self.model)), self.model.score_names, name="share")

    @property
    def noise_sd(self) -> Any:
        """The standard deviation of Gaussian noise, or NaN for other families. For a list of responses, a Series."""
        return quantities.noise_sds(self.model)

    @property
    def effects(self) -> pd.DataFrame:
        """The effects of the covariates and links on each part, with 95% intervals and p-values.

        The rows are indexed by the part and the covariate. A row of NaN is an effect that the data cannot estimate.
        Beside a link, a covariate's effect is only the direct one. `total_effects` has the whole.
        """
        self._warn_of_effects(self.model.parts)
        return quantities.effect_table(self.model, self.solution.intervals())

    @property
    def data_share(self) -> pd.DataFrame:
        """The share of each part's data that is nearest to each point of an even grid."""
        return self.solution.record.data_share

    def curves(self, points: Any, *, average: bool = False, derivative: int = 0) -> pd.DataFrame:
        """Evaluate the mean curves, the components and any effect curves.

        Parameters
        ----------
        points : array_like
            Times, or (x, y) pairs.
        average : bool, default False
            Whether the means are for covariates at their average. Otherwise they are for numeric covariates at zero
            and categories at their reference.
        derivative : {0, 1, 2}
            With 1, the curves' slopes along time, and with 2 their accelerations.

        Returns
        -------
        pandas.DataFrame
            A row for each point, with the columns `mu`, `phi1`, …, `nu`, `psi1`, … and `log_hazard`.
        """
        return self._dated(curves.curve_table(self.model, self._points(points), average, derivative), points)

    def covariance_surface(self, points: Any, of: str = "response") -> pd.DataFrame:
        """Estimate the covariance of subjects' curves between each two points.

        It is that of the linear predictor, among subjects with the same covariates, and leaves out the noise. With
        a component for each planned visit the noise cannot be told apart, and is included.

        Parameters
        ----------
        points : array_like
            Times, or (x, y) pairs.
        of : str, default "response"
            The part, as for `means`. That of "intensity" is the covariance of the log rate.

        Returns
        -------
        pandas.DataFrame
            A square table, with a row and a column for each point. With several responses it has them for each
            response and point, unless `of` names one.
        """
        parts = varying_parts(self.model, self.labels, of)
        warn_of_doubts(self.solution, [Result.VARIANCES], parts)
        table = self._dated(covariance_table(self.model, self.solution.record, parts, self._points(points)), points)
        return table.set_axis(table.index, axis=1)

    def supported(self, points: Any) -> pd.DataFrame:
        """Say whether each part has data near each point. Where it has none, its curves are extrapolations.

        Parameters
        ----------
        points : array_like
            Times, or (x, y) pairs.

        Returns
        -------
        pandas.DataFrame
            True or false, with a row for each point and a column for each part.
        """
        table = curves.support_table(self.model, forecast.in_domain(points, self.model.basis.domain, self.labels))
        return self._dated(table, points)

    def scores(self, events: Events | None = None) -> pd.DataFrame:
        """Predict the subjects' scores, as their posterior means.

        Parameters
        ----------
        events : Events, optional
            Other subjects. The default is those who were fitted.

        Returns
        -------
        pandas.DataFrame
            A row for each subject and a column for each score.
        """
        return self._subject_table(events).drop(columns="weight")

    def weights(self, events: Events | None = None) -> pd.Series:
        """Find the outlying subjects of a fit with Student-t scores.

        Parameters
        ----------
        events : Events, optional
            Other subjects. The default is those who were fitted.

        Returns
        -------
        pandas.Series
            Each subject's posterior mean precision: about 1 if it is typical, and near 0 if it is an outlier.
        """
        return self._subject_table(events)["weight"]

    # Inference

    def standard_errors(self, method: Method = "auto") -> pd.DataFrame:
        """Estimate the standard errors of the cross-covariances.

        Parameters
        ----------
        method : str or Bootstrap, default "auto"
            How the errors are found. See `intervals`.

        Returns
        -------
        pandas.DataFrame
            In the shape of `cross_covariance`.
        """
        return quantities.cross_table(self.model, self.solution.intervals(method=method).se, "cross_covariance")

    def intervals(self, level: float = 0.95, method: Method = "auto") -> pd.DataFrame:
        """Give an interval for every covariance, correlation, standard deviation, effect and other parameter.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals.
        method : {"auto", "sandwich", "observed", "outer_product"} or Bootstrap
            The estimator of the parameters' covariance. "auto" is the sandwich, except that with under 20 subjects and
            no clusters or weights it is "observed", the model's own information. "outer_product" is the paper's. The
            result of `bootstrap` gives percentile intervals here, and elsewhere the covariance of its replicates.

        Returns
        -------
        pandas.DataFrame
            The columns `estimate`, `se`, `lower`, `upper` and `p_value`, indexed by quantity and term.
        """
        of_scores = [Result.ASSOCIATION, Result.BETWEEN_RESPONSES, Result.VARIANCES] if self.model.score_names else []
        of_effects = [Result.effects_on(part) for part in self.model.parts if part.effects]
        warn_of_doubts(self.solution, of_scores + of_effects, self.model.parts)
        return self.solution.intervals(level, method)

    @computing("bands")
    def bands(
        self, points: Any, level: float = 0.95, method: Method = "auto", *, average: bool = False, derivative: int = 0
    ) -> pd.DataFrame:
        """Evaluate the `curves` with pointwise confidence limits.

        Parameters
        ----------
        points : array_like
            Times, or (x, y) pairs.
        level : float, default 0.95
            The coverage of the limits at each point.
        method : str or Bootstrap, default "auto"
            How the errors are found. See `intervals`.
        average : bool, default False
            Whether the means are for covariates at their average, and not at zero.
        derivative : {0, 1, 2}
            As for `curves`.

        Returns
        -------
        pandas.DataFrame
            Each curve, with its limits in columns such as `mu_lower` and `mu_upper`.
        """
        warn_of_doubts(self.solution, set(map(Result.means_of, self.model.parts)), self.model.parts)
        table = curves.band_table(self.solution.uncertainty(method), self._points(points), level, average, derivative)
        return self._dated(table, points)

    def gap_effect(self, gaps: Any, level: float = 0.95, *, method: Method = "auto") -> pd.DataFrame:
        """Show how the rate of a fit with ``memory="gap"`` depends on the time since the last visit.

        Parameters
        ----------
        gaps : array_like
            Lengths of time.
        level : float, default 0.95
            The coverage of the limits.
        method : str or Bootstrap, default "auto"
            How the errors are found. See `intervals`.

        Returns
        -------
        pandas.DataFrame
            The `ratio` of the rate after each gap to that after the median gap, with `lower` and `upper`.
        """
        warn_of_doubts(self.solution, [Result.RATE], self.model.processes)
        return gap_effect(self.solution.uncertainty(method), np.atleast_1d(self.labels.times(gaps, "gaps")), level)

    def smooths(self, level: float = 0.95, *, method: Method = "auto") -> pd.DataFrame:
        """Evaluate the formula's smooth functions of covariates, such as ``s(age)``, across the range of the data.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the limits at each value.
        method : str or Bootstrap, default "auto"
            How the errors are found. See `intervals`.

        Returns
        -------
        pandas.DataFrame
            What each smooth adds to its part's linear predictor, which averages zero over the data. The columns are
            `estimate`, `se`, `lower` and `upper`, and the index is the part, the term and the covariate's value.
        """
        self._warn_of_effects([part for part in self.model.parts if part.smooths])
        return curves.smooth_table(self.solution.uncertainty(method), level)

    def constancy_tests(self) -> pd.DataFrame:
        """Test whether each effect that is a curve could be a constant.

        Returns
        -------
        pandas.DataFrame
            The `statistic`, `df` and `p_value` of each effect curve.
        """
        tests = self.solution.constancy.curves
        return pd.DataFrame(tests.values(), pd.Index(list(tests), name="curve"), ["statistic", "df", "p_value"])

    def group_means(self, covariate: str, points: Any, level: float = 0.95, *, method: Method = "auto") -> pd.DataFrame:
        """Evaluate the typical subject's curves μ and ν in each group, at the average of the other covariates.

        Parameters
        ----------
        covariate : str
            The covariate that defines the groups. One with more than five numeric values is taken at its quartiles.
        points : array_like
            Times, or (x, y) pairs.
        level : float, default 0.95
            The coverage of the limits.
        method : str or Bootstrap, default "auto"
            How the errors are found. See `intervals`.

        Returns
        -------
        pandas.DataFrame
            A row for each group and point, with each curve and its limits.
        """
        warn_of_doubts(self.solution, set(map(Result.means_of, self.model.parts)), self.model.parts)
        groups = self.solution.record.groups.get(covariate)
        table = group_means(self.solution.uncertainty(method), covariate, groups, self._points(points), level)
        return self._dated(table, points)

    @property
    def has_comparison(self) -> bool:
        """Whether `compare_means` and `compare_effects` can be had: they need a response, and once the events."""
        return bool(self.model.responses) and (self.events is not None or bool(self.solution.rivals))

    def compare_means(self, points: Any, level: float = 0.95) -> pd.DataFrame:
        """Estimate the mean response at average covariates in three ways, to see whether the timing biased it.

        Parameters
        ----------
        points : array_like
            Times, or (x, y) pairs.
        level : float, default 0.95
            The coverage of the limits.

        Returns
        -------
        pandas.DataFrame
            `pooled` takes all measurements alike, `mixed` is a mixed model that ignores timing and terminal events,
            and `joint` is this fit. Each has `_lower` and `_upper` limits, and is NaN if it did not converge.
        """
        warn_of_doubts(self.solution, [Result.MEANS], self.model.responses)
        table = rivals.compared_means(
            self.solution.uncertainty(), self.solution.analyses(), self._points(points), level
        )
        return self._dated(table, points)

    def compare_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Estimate the covariates' effects on the responses in the three ways of `compare_means`.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the limits.

        Returns
        -------
        pandas.DataFrame
            A row for each effect, with the columns of `compare_means`.
        """
        self._warn_of_effects(self.model.responses)
        return rivals.compared_effects(self.solution.uncertainty(), self.solution.analyses(), level)

    def independence_test(self) -> IndependenceTest:
        """Test that the points say nothing about the responses, so that Σ_uv = 0 and the rate follows none.

        Student-t scores share their scale even then, so for them this is a test of correlation only.

        Returns
        -------
        IndependenceTest
            The `statistic`, its `p_value` and `df`, and whether the fit under the null hypothesis `converged`.
        """
        if self.solution.test is None:
            raise InputError(f"The test needs follows, or components on both sides; this fit has {self.components}.")
        warn_of_doubts(self.solution, [Result.ASSOCIATION])
        return self.solution.test

    @computing("the bootstrap")
    def bootstrap(
        self, replicates: int = 200, method: str = "subjects", seed: int = 0, workers: Workers = 1
    ) -> Bootstrap:
        """Refit the model to resampled or simulated data, with its smoothing held fixed.

        Parameters
        ----------
        replicates : int, default 200
            The number of refits.
        method : {"subjects", "wild", "parametric"}
            Whether to draw subjects with replacement, to give them exponential weights, or to simulate from the fit.
            Clusters are drawn whole. Without them, so are the largest groups of subjects that have random intercepts.
        seed : int, default 0
            The source of randomness.
        workers : int or str, default 1
            The number of processes, or the address of a Dask scheduler.

        Returns
        -------
        Bootstrap
            The `draws`, how many `failed`, and their `standard_errors()` and `intervals(level)`.
        """
        if not has_replicates(self.model, self.counts["subjects"]) and method != "parametric":
            raise InputError(
                "One subject cannot be resampled, nor can subjects who each have an effect of their own. Use "
                "method='parametric'."
            )
        if survey_links(self.solution.objective):
            warn(
                "The bootstrap of one survey draws from its smoothed field, and so is too sure of the link to that "
                "field. For the link, report the interval in `effects`."
            )
        return bootstrap(self.solution.objective, self.solution.fitted_events(), replicates, method, seed, workers)

    @computing("cross-validation")
    def cross_validate(self, folds: int | str = 5, seed: int = 0, workers: Workers = 1) -> selection.CrossValidation:
        """Find the likelihood of held-out subjects, at this fit's smoothing.

        Parameters
        ----------
        folds : int or "loo", default 5
            The number of folds, or one for each subject.
        seed : int, default 0
            The seed that assigns subjects to folds.
        workers : int or str, default 1
            The number of processes, or the address of a Dask scheduler.

        Returns
        -------
        CrossValidation
            The total `log_likelihood`, each subject's `log_prob`, the number of `folds`, and how many `failed`.
        """
        subjects = self.solution.fitted_events().subjects
        return selection.cross_validate(self.solution.objective, subjects, folds, seed, workers)

    @computing("choosing the smoothing")
    def search_smoothing(
        self, grid: Any = None, folds: int | str = 5, seed: int = 0, workers: Workers = 1
    ) -> pd.DataFrame:
        """Run the paper's search for the smoothing by cross-validation, one ξ after another.

        Parameters
        ----------
        grid : list, optional
            The values to try for every ξ, or four such lists. The default runs from 0.01 to 100 times this fit's.
        folds : int or "loo", default 5
            The number of folds, or one for each subject.
        seed : int, default 0
            The seed that assigns subjects to folds.
        workers : int or str, default 1
            The number of processes, or the address of a Dask scheduler.

        Returns
        -------
        pandas.DataFrame
            A row for each curve and value, with its held-out likelihood and whether it was `chosen`.
        """
        return selection.search_smoothing(self.solution.objective, grid, folds, seed, workers)

    # Prediction

    @computing("predictions")
    def predict(
        self, events: Events, points: Any, history_until: Any = None, level: float = 0.95, *, method: Method = "auto"
    ) -> pd.DataFrame:
        """Predict each subject's own curves, given its data.

        Parameters
        ----------
        events : Events
            The subjects, who may be new.
        points : array_like, table or path
            Times, or (x, y) pairs, or a table with the point's columns. Any column of that table with the name of a
            varying covariate or a map gives its value at each point.
        history_until : float or date, optional
            Use only what was known by this time.
        level : float, default 0.95
            The coverage of the limits.
        method : str or Bootstrap, default "auto"
            How the errors are found. See `intervals`.

        Returns
        -------
        pandas.DataFrame
            A row for each subject and point. It has the underlying `response` and the median `intensity`, each with
            `_lower` and `_upper` limits, and limits for a new observation.
        """
        sites, points = forecast.checked_sites(points, self.model, self.labels)
        history = history_of(events, self.solution.record, self.model, history_until, sites.covariates)
        warn_of_doubts(self.solution, [Result.LIMITS, Result.FORECASTS], self.model.measured)
        return self._dated(forecast.predict(self.solution.uncertainty(method), history, sites, level), points)

    @computing("expected counts")
    def expected_events(
        self,
        events: Events,
        interval: Any = None,
        history_until: Any = None,
        level: float = 0.95,
        *,
        ahead: Any = None,
        method: Method = "auto",
    ) -> pd.DataFrame:
        """Forecast each subject's number of unscheduled events, allowing for a terminal event coming first.

        Parameters
        ----------
        events : Events
            The subjects, who may be new.
        interval : (start, end), optional
            When to count. It may end after the domain does. Where no fitted subject was watched, a smooth curve stays
            level, and a term of the formula goes on as it is written. The default is the watched part of the domain,
            or what is left after `history_until`. In the plane each subject's window is used.
        history_until : float or date, optional
            Use only what was known by this time.
        level : float, default 0.95
            The coverage of the limits.
        ahead : float or duration, optional
            In place of `interval`, count for this long after the end of each subject's own history.
        method : str or Bootstrap, default "auto"
            How the errors are found. See `intervals`.

        Returns
        -------
        pandas.DataFrame
            The `expected` count, and `lower` and `upper` limits for the actual count.
        """
        record = self.solution.record
        history = history_of(events, record, self.model, history_until)
        periods = periods_asked(history, record, interval, history_until, ahead)
        warn_of_doubts(self.solution, [Result.RATE, Result.FORECASTS], self.model.processes)
        return amounts.expected_events(self.solution.uncertainty(method), record, history, periods, level)

    @computing("expected sums")
    def expected_sums(
        self,
        events: Events,
        interval: Any = None,
        history_until: Any = None,
        level: float = 0.95,
        *,
        ahead: Any = None,
        method: Method = "auto",
    ) -> pd.DataFrame:
        """Forecast the sum of the responses at each subject's unscheduled events, such as a customer's spending.

        The sum is in the units of the data, with any `transform` undone. It allows for the correlation between a
        subject's rate and its values, and for a terminal event coming first.

        Parameters
        ----------
        events, interval, history_until, level, ahead, method
            As for `expected_events`.

        Returns
        -------
        pandas.DataFrame
            The `expected` sum, and `lower` and `upper` limits for the actual sum. With several responses, there is a
            row for each response and subject.
        """
        record, parts = self.solution.record, [*self.model.processes, *self.model.responses]
        history = history_of(events, record, self.model, history_until)
        periods = periods_asked(history, record, interval, history_until, ahead)
        warn_of_doubts(self.solution, [Result.RATE, Result.LIMITS, Result.FORECASTS], parts)
        return amounts.expected_sums(self.solution.uncertainty(method), record, history, periods, level)

    @computing("survival")
    def survival(
        self, events: Events, points: Any, history_until: Any = None, level: float = 0.95, *, method: Method = "auto"
    ) -> pd.DataFrame:
        """Forecast each subject's chance of no terminal event, given its history and its survival to the end of that.

        Parameters
        ----------
        events : Events
            The subjects, who may be new.
        points : array_like
            The times to reach.
        history_until : float or date, optional
            Use only what was known by this time.
        level : float, default 0.95
            The coverage of the limits.
        method : str or Bootstrap, default "auto"
            How the errors are found. See `intervals`.

        Returns
        -------
        pandas.DataFrame
            A row for each subject and point, with `survival`, its limits, and the `incidence` of each cause.
        """
        history = history_of(events, self.solution.record, self.model, history_until)
        warn_of_doubts(self.solution, [Result.FORECASTS], self.model.terminals)
        return self._dated(survival(self.solution.uncertainty(method), history, self._points(points), level), points)

    def simulate(self, subjects: int | Events | None = None, seed: int = 0) -> Events:
        """Draw new data from the fitted model.

        Parameters
        ----------
        subjects : int or Events, optional
            A number of subjects, or events whose windows, covariates and scheduled visits are kept. The default is
            the events that were fitted.
        seed : int, default 0
            The source of randomness.

        Returns
        -------
        Events
        """
        return simulate(self.model, self.solution.fitted_events() if subjects is None else subjects, seed)

    # Checking the model

    def checks(self) -> pd.DataFrame:
        """Test whether the model suits the data.

        Returns
        -------
        pandas.DataFrame
            For each check a `statistic`, its `p_value`, and whether it `passed`. One that failed has `advice`, says
            which results it `affects`, and has a `remedy`: arguments for `refit`, or None if no option would help.
        """
        if not self.solution.verdicts:
            self.solution.fitted_events()
        return check_table(self.solution.verdicts)

    def residuals(self) -> pd.DataFrame:
        """Compare each event with what the fit says of it.

        Returns
        -------
        pandas.DataFrame
            The events, with the `fitted` response, its `residual` and `quantile_residual`, and the point's position
            `rescaled` by the intensity, which is uniform if the model is right.
        """
        return self.solution.residuals.copy()

    @property
    def warnings(self) -> list[str]:
        """The reasons to doubt parts of the result, with what to do about each. The most important come first."""
        return list(map(str, self.solution.doubts()))

    @property
    def steps(self) -> pd.DataFrame:
        """The changes that `mended` made, a row for each.

        A row has the `change`, the `check` that called for it, the fall in AIC, the checks that were `still_failing`
        afterwards, and the main estimates before and after it.
        """
        steps = [step.row() for step in self.solution.record.steps]
        return pd.DataFrame(
            steps, pd.RangeIndex(1, len(steps) + 1, name="step"), None if steps else ["change", "check"]
        )

    def _subject_table(self, events: Events | None) -> pd.DataFrame:
        if events is None:
            return self.solution.fitted_subjects()
        events = comparable(events, self.solution.record, self.model)
        return subject_table(self.model, events, self.solution.posterior(events))

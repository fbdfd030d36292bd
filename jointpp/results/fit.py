"""`Fit`: a thin front to estimation, inference and prediction, in the paper's form and the user's units."""

import os
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from jointpp.checks.table import as_table, run_checks
from jointpp.data.events import Events
from jointpp.engine.laplace import Posterior
from jointpp.errors import InputError, check_choice, check_fraction
from jointpp.estimation import selection
from jointpp.estimation.objective import Objective
from jointpp.estimation.request import Smoothing
from jointpp.inference import effect_curves, quantities, rivals
from jointpp.inference.bootstrap import Bootstrap, bootstrap
from jointpp.inference.covariance import METHODS, covariance_roots
from jointpp.inference.independence import IndependenceTest, independence_test
from jointpp.inference.intervals import interval_table
from jointpp.inference.pathways import gap_effect
from jointpp.inference.uncertainty import Uncertainty, degrees_of_freedom
from jointpp.model.joint import JointModel
from jointpp.parallel import Workers, one_thread
from jointpp.prediction import beliefs, counts, forecast, futures, residuals
from jointpp.results import cautions, findings, storage, summary
from jointpp.results.new_subjects import comparable, note_carried_forward, watched_part
from jointpp.results.record import PLACES, Record
from jointpp.simulation.draw import simulate


class Fit:
    """A fitted joint model, from `jointpp.fit` or `jointpp.load`.

    Within each part the variances decrease, and each component's integral over the places with data is positive.
    `events` is None for a fit that was loaded without them.
    """

    def __init__(self, model: JointModel, record: Record, subjects: pd.DataFrame, events: Events | None) -> None:
        self.model, self.events = model, events
        self.converged, self.objective, self.log_likelihood = record.converged, record.objective, record.log_likelihood
        self.smoothing = Smoothing.of(model, record.smoothing)
        self.counts, self.labels, self.notes = record.counts, record.labels, record.notes
        self._record, self._subjects = record, subjects
        self._uncertainties: dict[str, Uncertainty] = {}
        self._intervals: dict[tuple[float, str], pd.DataFrame] = {}

    @classmethod
    def _of(cls, objective: Objective, posterior: Posterior, record: Record, events: Events) -> "Fit":
        fit = cls(objective.model, record, _subject_table(objective.model, events, posterior), events)
        fit._objective = objective
        return fit

    # Estimates

    @property
    def components(self) -> tuple[int, Any]:
        return self.model.components

    @property
    def cross_covariance(self) -> pd.DataFrame:
        return quantities.cross_table(self.model, quantities.quantities(self.model), "cross_covariance")

    @property
    def cross_correlation(self) -> pd.DataFrame:
        """For a score in `collapsed` there is no correlation, and 0 stands in."""
        return quantities.cross_table(self.model, quantities.quantities(self.model), "cross_correlation")

    @property
    def score_correlation(self) -> pd.DataFrame:
        """Of all the scores with each other, so also of one response's with another's."""
        names = self.model.score_names
        return pd.DataFrame(quantities.correlation(self.model).cpu().numpy(), names, names)

    @property
    def canonical_correlations(self) -> np.ndarray:
        return quantities.canonical_correlations(self.model)

    @property
    def collapsed(self) -> list[str]:
        """The scores whose variance is estimated as zero."""
        return [
            name for name, gone in zip(self.model.score_names, quantities.collapsed(self.model), strict=True) if gone
        ]

    @property
    def negligible(self) -> list[str]:
        """Those, and the scores whose variance cannot be told from zero. Their correlations mean nothing."""
        return cautions.negligible_scores(self._record, self._uncertainty("sandwich"))

    @property
    def score_sd(self) -> pd.Series:
        return pd.Series(self.model.covariance().diagonal().sqrt().tolist(), self.model.score_names, float, "score_sd")

    @property
    def score_size(self) -> pd.Series:
        """How far one standard deviation of each score moves its curve, as a root mean square over the data.

        For a response that is in its own units, after any transform. For the events it is the log of a rate ratio.
        """
        return quantities.score_sizes(self.model, self.data_share)

    @property
    def variance_share(self) -> pd.Series:
        """Each component's share of its part's variance."""
        return pd.Series(np.concatenate(selection.variance_shares(self.model)), self.model.score_names, name="share")

    @property
    def noise_sd(self) -> Any:
        """A number, or a Series for a list of responses. It is NaN for a family without Gaussian noise."""
        noises = [part.family.noise_sd() for part in self.model.responses]
        sds = self.model.by_response([np.nan if noise is None else noise.item() for noise in noises])
        return pd.Series(sds, name="noise_sd") if isinstance(sds, dict) else sds

    @property
    def effects(self) -> pd.DataFrame:
        """Covariate effects on each part, with 95% intervals. A row of NaN is one that the data cannot estimate."""
        table, parts = self.intervals(), {quantities.effect_quantity(part): part.name for part in self.model.parts}
        table = table[table.index.get_level_values(0).isin(parts)]
        sides, names = (table.index.get_level_values(level) for level in (0, 1))
        return table.set_axis(pd.MultiIndex.from_arrays([sides.map(parts), names], names=["side", "covariate"]))

    def curves(self, points: Any, *, average: bool = False) -> pd.DataFrame:
        """μ, the φ, ν, the ψ and any effect curves.

        The means are for numeric covariates at zero and categories at their reference, or for their `average`.
        """
        return quantities.curve_table(self.model, self._points(points), average)

    def supported(self, points: Any) -> pd.DataFrame:
        """For each part, whether it has data near each point. Where it has none, its curves are extrapolations."""
        places = self._points(points)
        return pd.DataFrame({part.name: part.seen(places) for part in self.model.parts}, quantities.point_index(places))

    @property
    def data_share(self) -> pd.DataFrame:
        """On an even grid, the share of each part's data that is nearest to each point."""
        if self._record.shares:
            return pd.DataFrame(self._record.shares, quantities.point_index(np.array(self._record.places)))
        even = self.supported(self.model.basis.domain.grid(PLACES))  # a file of format 1 does not say
        return even / even.sum()

    def scores(self, events: Events | None = None) -> pd.DataFrame:
        """Posterior means of the scores, for the fitted subjects or for those of `events`."""
        return self._subject_table(events).drop(columns="weight")

    def weights(self, events: Events | None = None) -> pd.Series:
        """Each subject's posterior mean precision: 1 under Gaussian scores, and far below for a Student-t outlier."""
        return self._subject_table(events)["weight"]

    # Inference

    def standard_errors(self, method: str = "sandwich") -> pd.DataFrame:
        """Of the cross-covariances, by "sandwich", "observed" or the paper's "outer_product"."""
        return quantities.cross_table(self.model, self.intervals(method=method).se, "cross_covariance")

    @one_thread()
    def intervals(self, level: float = 0.95, method: str = "sandwich") -> pd.DataFrame:
        """`estimate`, `se`, `lower`, `upper` and `p_value` for every reported scalar, by quantity and term."""
        uncertainty, key = self._uncertainty(method), (check_fraction("level", level), method)
        if key not in self._intervals:
            self._intervals[key] = interval_table(uncertainty, level)
        return self._intervals[key].copy()

    def bands(
        self, points: Any, level: float = 0.95, method: str = "sandwich", *, average: bool = False
    ) -> pd.DataFrame:
        """`curves`, each with pointwise limits in the columns `mu_lower`, `mu_upper` and so on."""
        return self._uncertainty(method).bands(self._points(points), level, average)

    def gap_effect(self, gaps: Any, level: float = 0.95) -> pd.DataFrame:
        """With memory="gap": the `ratio` of the rate after each gap to that after the median gap, and its limits."""
        return gap_effect(self._uncertainty("sandwich"), np.atleast_1d(self.labels.times(gaps, "gaps")), level)

    def constancy_tests(self) -> pd.DataFrame:
        """For each of the `effect_curves`, a test that it is constant: `statistic`, `df` and `p_value`."""
        uncertainties = self._uncertainty("sandwich"), self._uncertainty("observed")
        return effect_curves.constancy_tests(*uncertainties, self._record.smoothing, self.counts["subjects"])

    def group_means(self, covariate: str, points: Any, level: float = 0.95) -> pd.DataFrame:
        """μ and ν with their limits in each of a covariate's groups, at the average of the other covariates.

        A numeric covariate with more than five values is taken at its two quartiles.
        """
        groups, uncertainty = self._record.groups.get(covariate), self._uncertainty("sandwich")
        return effect_curves.group_means(uncertainty, covariate, groups, self._points(points), level)

    @property
    def has_comparison(self) -> bool:
        """Whether the next two can be had. A file of format 1 needs its events for that."""
        return self.events is not None or "_rivals" in vars(self)

    def compare_means(self, points: Any, level: float = 0.95) -> pd.DataFrame:
        """The mean response at average covariates three ways, each with limits.

        `pooled` takes all measurements alike, `mixed` is a mixed model that ignores timing and terminal events, and
        `joint` is this fit. All have its basis and smoothing. One that did not converge is NaN.
        """
        return rivals.compared_means(self.model, self._analyses, self._points(points), self._critical(level))

    def compare_effects(self, level: float = 0.95) -> pd.DataFrame:
        """The covariates' effects on the responses, in the three ways of `compare_means`."""
        return rivals.compared_effects(self.model, self._analyses, self._critical(level))

    def independence_test(self) -> IndependenceTest:
        """Test Σ_uv = 0. Student-t scores share their scale even then, so for them it tests correlation only."""
        if self._test is None:
            raise InputError(f"The test needs components on both sides; this fit has {self.components}.")
        return self._test

    @one_thread()
    def bootstrap(
        self, replicates: int = 200, method: str = "subjects", seed: int = 0, workers: Workers = 1
    ) -> Bootstrap:
        """Refit to resampled "subjects", to "wild" exponential subject weights, or to "parametric" simulations."""
        return bootstrap(self._objective, self._data(), replicates, method, seed, workers)

    @one_thread()
    def cross_validate(self, folds: int | str = 5, seed: int = 0, workers: Workers = 1) -> selection.CrossValidation:
        """The held-out likelihood at this fit's smoothing, in `folds` folds or with "loo" for leave-one-out."""
        return selection.cross_validate(self._objective, self._data().subjects, folds, seed, workers)

    @one_thread()
    def search_smoothing(
        self, grid: Any = None, folds: int | str = 5, seed: int = 0, workers: Workers = 1
    ) -> pd.DataFrame:
        """The paper's sequential search from this fit's ξ. `grid` is one list or four: by default ξ / 100 to 100 ξ."""
        return selection.search_smoothing(self._objective, grid, folds, seed, workers)

    def refit(self, events: Events | None = None, **changes: Any) -> "Fit":
        """A new fit, to the same events or others, with this one's settings but for these arguments of `fit`."""
        from jointpp.results.fitting import fit  # which makes a `Fit`, and so imports this module

        model, record = self.model, self._record
        settings: dict[str, Any] = {
            "components": self.components,
            "basis": model.basis,
            "smoothing": self.smoothing if record.smoothing_chosen_by == "user" else record.smoothing_chosen_by,
            "latent": model.latent,
            "family": model.by_response([part.family for part in model.responses]),
            "independent": model.independent,
            "memory": None if model.memory is None else model.memory.kinds,
            "link": [link.kind for link in model.terminals[0].linked] if model.terminals else "value",
            "effect_curves": [
                own.name for own in model.intensity.covariates if own.columns[0] in model.intensity.curved
            ],
            "starts": record.starts,
            "seed": record.seed,
        }
        return fit(self._data() if events is None else events, **settings | changes)

    # Prediction

    @one_thread()
    def predict(self, events: Events, points: Any, history_until: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Each subject's response curve and intensity with pointwise bands, and limits for a new observation.

        With `history_until`, only the events and the exposure up to then are used. The intensity is a median.
        """
        history = self._history(events, history_until)
        return forecast.predict(self._uncertainty("sandwich"), history, self._points(points), level)

    @one_thread()
    def expected_events(
        self, events: Events, interval: Any = None, history_until: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The number of events `expected` in an interval (start, end), and limits for the actual count.

        By default the interval is the domain, or what is left of it after `history_until`. A stretch in which
        no fitted subject was watched is left out, with a warning. In the plane it is each subject's own window.
        Under Student-t scores the mean is infinite, and `expected` is the median of the integrated intensity.
        """
        history = self._history(events, history_until)
        edges = watched_part(counts.checked_interval(interval, history, history_until), self._record, history.domain)
        return counts.expected_events(self._uncertainty("sandwich"), history, edges, level)

    @one_thread()
    def survival(self, events: Events, points: Any, history_until: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Each subject's probability of no terminal event by each point, with a band, and each cause's incidence.

        It is conditional on the subject's history, and so on its having survived to the end of that.
        """
        if not self.model.terminals:
            raise InputError("survival needs a fit to events that were read with terminal=.")
        history = self._history(events, history_until)
        return futures.survival(self._uncertainty("sandwich"), history, self._points(points), level)

    def checks(self) -> pd.DataFrame:
        """Whether the model suits the data: a `statistic`, its `p_value`, whether it `passed`, and if not, `advice`."""
        if self._checks.empty:
            self._data()  # a file of format 1 has none stored
        return self._checks.copy()

    def residuals(self) -> pd.DataFrame:
        """The events with their `fitted` response, `residual`, `quantile_residual` and time-`rescaled` position."""
        return self._residuals.copy()

    def simulate(self, subjects: int | Events | None = None, seed: int = 0) -> Events:
        """Data from the fitted model: by default for the fitted subjects' windows, covariates and scheduled visits."""
        return simulate(self.model, self._data() if subjects is None else subjects, seed)

    # Output

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt parts of the result, and what to do about each. Failed checks come first."""
        failed = self._checks.advice[~self._checks.passed]
        return [f"The {name} check failed. {advice}" for name, advice in failed.items()] + self._cautions

    @one_thread()
    def findings(self) -> list[str]:
        """At most three plain sentences in the data's own names and units, the largest finding first."""
        return findings.findings(self, self._uncertainty("sandwich"))

    def summary(self) -> summary.Summary:
        return summary.Summary.of(self, self._record, self._checks, self._cautions)

    def report(self, path: str | os.PathLike[str]) -> Path:
        """Write a self-contained HTML page that explains the result."""
        from jointpp.report.page import write_report  # matplotlib is slow to import, and most fits never plot

        return write_report(self, path)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write one file from which `jointpp.load` can summarise, score and predict. It holds no events."""
        found = self._roots, self._test, self._checks, self._rivals if self.has_comparison else {}
        return storage.write(path, storage.Stored(self.model, self._record, self._subjects, *found))

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return f"Fit(components={self.components}, {self.counts['subjects']:,} subjects, {state})"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @cached_property
    def _objective(self) -> Objective:
        weights = self.model.basis.tensor(np.ones(len(self._data())))
        return Objective(self.model, self.model.batches(self._data()), self._record.smoothing, weights)

    @cached_property
    def _roots(self) -> dict[str, Tensor]:
        with one_thread():
            return covariance_roots(self._objective)

    @cached_property
    def _test(self) -> IndependenceTest | None:
        with one_thread():
            return independence_test(self._objective) if self.cross_covariance.size else None

    @cached_property
    def _checks(self) -> pd.DataFrame:
        with one_thread():
            return as_table({}) if self.events is None else run_checks(self._objective, self.events)

    @cached_property
    def _rivals(self) -> dict[str, rivals.Analysis]:
        with one_thread():
            joint = rivals.Analysis.of(self._uncertainty("sandwich"))
            return rivals.rival_analyses(self._objective, self._data(), joint)

    @property
    def _analyses(self) -> dict[str, rivals.Analysis]:
        return self._rivals | {"joint": rivals.Analysis.of(self._uncertainty("sandwich"))}

    def _critical(self, level: float) -> float:
        return self._uncertainty("sandwich").critical(level)

    @property
    def _cautions(self) -> list[str]:
        return cautions.cautions(self._record, self._uncertainty("sandwich"), self.scores())

    @cached_property
    def _residuals(self) -> pd.DataFrame:
        with one_thread():
            return residuals.residuals(self.model, self._data(), self.model.posterior(self._objective.batches).mean)

    @one_thread()
    def _uncertainty(self, method: str) -> Uncertainty:
        check_choice("method", method, METHODS)
        subjects = self.counts["subjects"]
        if method not in self._roots:
            raise InputError(
                f"The outer product of the subjects' gradients is singular: it needs well over "
                f"{len(self._roots['observed'])} subjects, one for each parameter, and a fit off the boundary; this "
                f"one has {subjects}. Use method='sandwich'."
            )
        if method not in self._uncertainties:
            root, measured = self._roots[method], self._record.measured  # which older saved fits lack
            freedom = degrees_of_freedom(self.model, measured) if measured else subjects - 1
            self._uncertainties[method] = Uncertainty(self.model, root, freedom, self._record.least_errors)
        return self._uncertainties[method]

    def _points(self, points: Any) -> np.ndarray:
        return forecast.checked_points(points, self.model.basis.domain, self.labels)

    def _data(self) -> Events:
        if self.events is None:
            raise InputError("This needs the events, which a saved fit does not hold. Use load(path, events=...).")
        return self.events

    def _comparable(self, events: Events) -> Events:
        return comparable(events, self._record, self.model, None)

    def _history(self, events: Events, history_until: Any) -> Events:
        note_carried_forward(self.model)
        return comparable(events, self._record, self.model, history_until)

    @one_thread()
    def _posterior(self, events: Events) -> Posterior:
        posterior = self.model.posterior(self.model.batches(events))
        beliefs.check_solved(posterior.log_prob, events.subjects)
        return posterior

    def _subject_table(self, events: Events | None) -> pd.DataFrame:
        if events is None:
            return self._subjects
        return _subject_table(self.model, events, self._posterior(self._comparable(events)))


@torch.no_grad()
def _subject_table(model: JointModel, events: Events, posterior: Posterior) -> pd.DataFrame:
    values = torch.cat([posterior.mean @ model.factor().T, posterior.average(posterior.precision)[:, None]], dim=1)
    return pd.DataFrame(values.cpu().numpy(), events.subjects, [*model.score_names, "weight"])


@one_thread()
def load(path: str | os.PathLike[str], classes: Iterable[type] = (), events: Events | None = None) -> Fit:
    """Open a saved fit. No code is run, and nothing that the file names is imported.

    `classes` are any of your own basis, score distribution or family classes that the fit used. Give the `events`
    it was fitted to only for a bootstrap, cross-validation or plots of the data.
    """
    stored = storage.read(path, [classes] if isinstance(classes, type) else classes)
    fit = Fit(stored.model, stored.record, stored.subjects, None)
    fit._roots, fit._test = stored.roots, stored.test
    if len(stored.checks):
        fit._checks = stored.checks
    if stored.rivals:
        fit._rivals = stored.rivals
    if events is not None:
        fit.events = fit._comparable(events)
        found = float(fit._posterior(fit.events).log_prob.sum())
        if abs(found - fit.log_likelihood) > 1e-4 * fit.counts["events"]:
            raise InputError(
                f"These are not the fitted events: their log-likelihood is {found:.3f}, not {fit.log_likelihood:.3f}."
            )
    return fit

"""`Fit`: a thin front to estimation, inference and prediction, in the paper's form and the user's units."""

import html
import os
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from jointpp.data.events import Events
from jointpp.errors import InputError, check_choice
from jointpp.estimation import selection
from jointpp.estimation.estimate import Estimate, Settings
from jointpp.estimation.objective import Objective
from jointpp.inference import quantities
from jointpp.inference.bootstrap import Bootstrap, bootstrap
from jointpp.inference.covariance import METHODS, covariance_roots
from jointpp.inference.independence import IndependenceTest, independence_test
from jointpp.inference.intervals import Uncertainty
from jointpp.model.joint import JointModel
from jointpp.model.laplace import Posterior
from jointpp.parallel import Workers, one_thread
from jointpp.prediction import forecast, residuals
from jointpp.results import cautions, storage, summary
from jointpp.results.new_subjects import comparable
from jointpp.results.record import Record, Smoothing
from jointpp.simulation.draw import simulate


class Fit:
    """A fitted joint model, from `jointpp.fit` or `jointpp.load`.

    On each side the variances decrease, and each component's integral over the domain is positive.
    `events` is None for a fit that was loaded without them.
    """

    def __init__(self, model: JointModel, record: Record, subjects: pd.DataFrame, events: Events | None) -> None:
        self.model, self.events = model, events
        self._record, self._subjects = record, subjects
        self.converged, self.smoothing, self.counts = record.converged, record.smoothing, record.counts
        self.labels = record.labels
        self._uncertainties: dict[str, Uncertainty] = {}
        self.objective, self.log_likelihood = record.objective, record.log_likelihood

    @classmethod
    @torch.no_grad()
    def _of(cls, result: Estimate, events: Events, settings: Settings, chosen_by: str, notes: list[str]) -> "Fit":
        objective, model, log_prob = result.objective, result.objective.model, result.posterior.log_prob
        record = Record(
            converged=result.converged,
            objective=float(log_prob.mean() - objective.penalty(model.unpack())),
            log_likelihood=float(log_prob.sum()),
            smoothing=Smoothing(*objective.smoothing.flatten().tolist()),
            smoothing_chosen_by=chosen_by,
            starts=int(settings.starts),
            starts_at_best=result.starts_at_best,
            seed=int(settings.seed),
            quadrature_error=result.quadrature_error,
            signals=result.signals,
            hidden=result.hidden,
            spreads=objective.spreads.tolist(),
            counts=events.counts,
            has_windows=events.windows is not None,
            has_ends=events.windows is not None and not events.open_ends[1],
            labels=events.labels,
            notes=[*events.notes, *notes],
        )
        fit = cls(model, record, _subject_table(model, events, result.posterior), events.on(model.basis.domain))
        fit._objective = objective
        return fit

    # Estimates

    @property
    def components(self) -> tuple[int, int]:
        return self.model.components

    @property
    def cross_covariance(self) -> pd.DataFrame:
        return quantities.cross_table(self.model, quantities.quantities(self.model), "cross_covariance")

    @property
    def cross_correlation(self) -> pd.DataFrame:
        """For a score in `collapsed` there is no correlation, and 0 stands in."""
        return quantities.cross_table(self.model, quantities.quantities(self.model), "cross_correlation")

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
    def score_sd(self) -> pd.Series:
        return pd.Series(self.model.covariance().diagonal().sqrt().tolist(), self.model.score_names, float, "score_sd")

    @property
    def variance_share(self) -> pd.Series:
        """Each component's share of its side's variance."""
        return pd.Series(np.concatenate(selection.variance_shares(self.model)), self.model.score_names, name="share")

    @property
    def noise_sd(self) -> float:
        """NaN for a response family without Gaussian noise."""
        noise = self.model.response.family.noise_sd()
        return np.nan if noise is None else noise.item()

    @property
    def effects(self) -> pd.DataFrame:
        """Covariate effects on the log intensity and on the response, with 95% intervals."""
        table = self.intervals()
        table = table[table.index.get_level_values(0).str.endswith("_effect")]
        sides, names = (table.index.get_level_values(level) for level in (0, 1))
        return table.set_axis(
            pd.MultiIndex.from_arrays([sides.str.removesuffix("_effect"), names], names=["side", "covariate"])
        )

    def curves(self, points: Any) -> pd.DataFrame:
        """μ, the φ, ν and the ψ. The means are for numeric covariates at zero and categories at their reference."""
        return quantities.curve_table(self.model, self._points(points))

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

    def intervals(self, level: float = 0.95, method: str = "sandwich") -> pd.DataFrame:
        """`estimate`, `se`, `lower`, `upper` and `p_value` for every reported scalar, by quantity and term."""
        return self._uncertainty(method).table(level)

    def bands(self, points: Any, level: float = 0.95, method: str = "sandwich") -> pd.DataFrame:
        """`curves`, each with pointwise limits in the columns `mu_lower`, `mu_upper` and so on."""
        return self._uncertainty(method).bands(self._points(points), level)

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

    # Prediction

    @one_thread()
    def predict(self, events: Events, points: Any, history_until: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Each subject's response curve and intensity with pointwise bands, and limits for a new observation.

        With `history_until`, only the events and the exposure up to then are used. The intensity is a median.
        """
        history = self._comparable(events, history_until)
        return forecast.predict(self._uncertainty("sandwich"), history, self._points(points), level)

    @one_thread()
    def expected_events(
        self, events: Events, interval: Any = None, history_until: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The number of events `expected` in an interval (start, end), and limits for the actual count.

        By default the interval is the domain, or what is left of it after `history_until`.
        Under Student-t scores the mean is infinite, and `expected` is the median of the integrated intensity.
        """
        history = self._comparable(events, history_until)
        if interval is None and history_until is not None:
            low, high = history.domain.bounds[0]
            interval = np.clip(self.labels.times(history_until, "history_until"), low, high), high
        return forecast.expected_events(self._uncertainty("sandwich"), history, interval, level)

    def residuals(self) -> pd.DataFrame:
        """The events with their `fitted` response, `residual`, and time-`rescaled` position."""
        return self._residuals.copy()

    def simulate(self, subjects: int | Events | None = None, seed: int = 0) -> Events:
        """Data from the fitted model: by default for the fitted subjects' windows, covariates and scheduled visits."""
        return simulate(self.model, self._data() if subjects is None else subjects, seed)

    # Output

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt parts of the result, and what to do about each."""
        return cautions.cautions(self)

    def summary(self) -> summary.Text:
        return summary.text(self)

    def report(self, path: str | os.PathLike[str]) -> Path:
        """Write a self-contained HTML page that explains the result."""
        from jointpp.report.page import write_report  # matplotlib is slow to import, and most fits never plot

        return write_report(self, path)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write one file from which `jointpp.load` can summarise, score and predict. It holds no events."""
        return storage.write(path, storage.Stored(self.model, self._record, self._subjects, self._roots, self._test))

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return f"Fit(components={self.components}, {self.counts['subjects']:,} subjects, {state})"

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>"

    @cached_property
    def _objective(self) -> Objective:
        tensor, events = self.model.basis.tensor, self._data()
        smoothing, weights = tensor(self.smoothing).view(2, 2), tensor(np.ones(len(events)))
        return Objective(self.model, self.model.batches(events), smoothing, weights, tensor(self._record.spreads))

    @cached_property
    def _roots(self) -> dict[str, Tensor]:
        with one_thread():
            return covariance_roots(self._objective)

    @cached_property
    def _test(self) -> IndependenceTest | None:
        with one_thread():
            return independence_test(self._objective) if all(self.components) else None

    @cached_property
    def _residuals(self) -> pd.DataFrame:
        with one_thread():
            return residuals.residuals(self.model, self._data(), self.model.posterior(self._objective.batches).mean)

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
            self._uncertainties[method] = Uncertainty(self.model, self._roots[method], subjects)
        return self._uncertainties[method]

    def _points(self, points: Any) -> np.ndarray:
        return forecast.checked_points(points, self.model.basis.domain, self.labels)

    def _data(self) -> Events:
        if self.events is None:
            raise InputError("This needs the events, which a saved fit does not hold. Use load(path, events=...).")
        return self.events

    def _comparable(self, events: Events, history_until: Any = None) -> Events:
        return comparable(events, self._record, self.model.basis.domain, history_until)

    @one_thread()
    def _posterior(self, events: Events) -> Posterior:
        posterior = self.model.posterior(self.model.batches(events))
        forecast.check_solved(posterior.log_prob, events.subjects)
        return posterior

    def _subject_table(self, events: Events | None) -> pd.DataFrame:
        if events is None:
            return self._subjects
        return _subject_table(self.model, events, self._posterior(self._comparable(events)))


@torch.no_grad()
def _subject_table(model: JointModel, events: Events, posterior: Posterior) -> pd.DataFrame:
    values = torch.cat([posterior.mean @ model.factor().T, posterior.average(posterior.precision)[:, None]], dim=1)
    return pd.DataFrame(values.cpu().numpy(), events.subjects, [*model.score_names, "weight"])


def load(path: str | os.PathLike[str], classes: Iterable[type] = (), events: Events | None = None) -> Fit:
    """Open a saved fit. No code is run, and nothing that the file names is imported.

    `classes` are any of your own basis, score distribution or family classes that the fit used. Give the `events`
    it was fitted to only for a bootstrap, cross-validation or plots of the data.
    """
    stored = storage.read(path, [classes] if isinstance(classes, type) else classes)
    fit = Fit(stored.model, stored.record, stored.subjects, None)
    fit._roots, fit._test = stored.roots, stored.test
    if events is not None:
        fit.events = fit._comparable(events)
        found = float(fit._posterior(fit.events).log_prob.sum())
        if abs(found - fit.log_likelihood) > 1e-4 * fit.counts["events"]:
            raise InputError(
                f"These are not the fitted events: their log-likelihood is {found:.3f}, not {fit.log_likelihood:.3f}."
            )
    return fit

"""A fitted model with the costly results that follow from it, each computed once when it is first needed."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from jointpp.data.events import Events
from jointpp.engine.laplace import Posterior
from jointpp.errors import InputError, check_choice, check_fraction
from jointpp.fitting.estimation.objective import Objective
from jointpp.fitting.specification.settings import Settings, Smoothing
from jointpp.inference.checks.departure import Departure
from jointpp.inference.checks.table import Verdict, failed_checks, run_checks
from jointpp.inference.constancy import Constancy, constancy_tests
from jointpp.inference.covariance import METHODS, covariance_roots
from jointpp.inference.doubts import Doubt
from jointpp.inference.independence import IndependenceTest, can_be_informative, independence_test
from jointpp.inference.intervals import interval_table
from jointpp.inference.replicates import Replicates, replicates
from jointpp.inference.residuals import residuals
from jointpp.inference.rivals import Analysis, rival_analyses
from jointpp.inference.term_tests import Tester, Tests
from jointpp.inference.uncertainty import Uncertainty, degrees_of_freedom
from jointpp.model.joint import JointModel
from jointpp.parallel import one_thread
from jointpp.questions.cautions import cautions
from jointpp.questions.forecasts.beliefs import check_solved
from jointpp.questions.overall_effects import overall_effects
from jointpp.questions.population import Cohort, covariates_in
from jointpp.questions.record import Record


class Solution:
    """The model, the plain facts of its fit, and the subjects' scores and events if those are at hand.

    A saved fit holds the cached results that need the events, and sets them when it is loaded.
    """

    def __init__(self, model: JointModel, record: Record, subjects: pd.DataFrame | None, events: Events | None) -> None:
        self.model, self.record, self.subjects, self.events = model, record, subjects, events
        self._uncertainties: dict[str, Uncertainty] = {}
        self._intervals: dict[tuple[float, str], pd.DataFrame] = {}
        self._replicates: dict[int, Replicates] = {}

    def with_record(self, record: Record) -> "Solution":
        """Return the same solution with other facts, and with all that has been computed so far."""
        other = copy.copy(self)
        other.record = record
        return other

    def fitted_events(self) -> Events:
        """Return the events that were fitted, or say how to supply them."""
        if self.events is None:
            raise InputError("This needs the events, which a saved fit does not hold. Use load(path, events=...).")
        return self.events

    def fitted_subjects(self) -> pd.DataFrame:
        """Return the fitted subjects' scores and weights, or say how to supply them."""
        if self.subjects is None:
            raise InputError("This fit was saved with subjects=False, so it holds no scores. Give the events.")
        return self.subjects

    def arguments(self) -> dict[str, Any]:
        """Return the arguments of `fit` that would give this model again."""
        model, record = self.model, self.record
        given = record.smoothing_chosen_by == "user"
        return (
            {"independent": model.independent}
            | record.request
            | {
                "components": model.components,
                "basis": model.basis,
                "smoothing": Smoothing.of(model, record.smoothing) if given else record.smoothing_chosen_by,
                "latent": model.latent,
                "family": model.by_response([part.family for part in model.responses]),
                "parts": model.outcomes,
            }
        )

    def settings(self) -> Settings:
        """Return `arguments`, checked."""
        return Settings.of(self.fitted_events(), **self.arguments())

    @cached_property
    def objective(self) -> Objective:
        """The criterion that was maximised, with its data."""
        events = self.fitted_events()
        weights = self.model.basis.tensor(np.ones(len(events)))
        return Objective(self.model, self.model.batches(events), self.record.smoothing, weights, self.record.weak_prior)

    @cached_property
    @one_thread()
    def roots(self) -> dict[str, Tensor]:
        """A root of the parameters' covariance, by each method that can be had."""
        return covariance_roots(self.objective)

    @cached_property
    @one_thread()
    def test(self) -> IndependenceTest | None:
        """The test that the points are not informative, if the model has a way for them to be."""
        if not can_be_informative(self.model):
            return None
        varies = any(part.scores.width for part in self.model.responses)
        return independence_test(self.objective, None if varies else self.uncertainty())

    @cached_property
    def freedom(self) -> int:
        """The degrees of freedom of Student's t."""
        return degrees_of_freedom(self.model, self.record.measured, self.record.counts)

    @cached_property
    @one_thread()
    def departures(self) -> dict[str, Departure]:
        """What each check of the model against its data finds."""
        return run_checks(self.objective, self.fitted_events())

    @cached_property
    def verdicts(self) -> dict[str, Verdict]:
        """The verdict of each check, if the events were ever at hand."""
        departures = {} if self.events is None else self.departures
        return {name: Verdict.of(name, departure, self.model) for name, departure in departures.items()}

    @cached_property
    @one_thread()
    def rivals(self) -> dict[str, Analysis]:
        """The two simpler analyses, if there is a response to analyse and the events were ever at hand."""
        if self.events is None or not self.model.responses:
            return {}
        return rival_analyses(self.objective, self.events, self.uncertainty())

    @cached_property
    @one_thread()
    def constancy(self) -> Constancy:
        """The tests that the effects which are curves are constant."""
        if not any(part.effect_curves for part in self.model.parts):
            return Constancy({}, {})
        return constancy_tests(self.objective, self.fitted_events(), self.freedom)

    @cached_property
    def cohort(self) -> Cohort | None:
        """The covariates of the fitted subjects, if there are none or the events were ever at hand."""
        if not covariates_in(self.model):
            return Cohort(np.empty((1, 0)), np.array([self.record.counts["subjects"]]), [], {})
        return None if self.events is None else Cohort.of(self.model, self.events)

    def known_cohort(self) -> Cohort:
        """Return the `cohort`, or say how to supply the events that it comes from."""
        return self.cohort or Cohort.of(self.model, self.fitted_events())

    @cached_property
    @one_thread()
    def overall_effects(self) -> pd.DataFrame:
        """What each covariate does to each part in all. The column `effect` has the record of each row."""
        return overall_effects(self.uncertainty(), self.known_cohort(), self.record.data_share)

    def term_tests(self) -> Tests:
        """Return the test of each whole term."""
        return self.tester().of_terms(self.constancy.terms)

    def tester(self) -> Tester:
        """Return what tests of terms are made from."""
        uncertainties = self.uncertainty("sandwich"), self.uncertainty("observed")
        return Tester(*uncertainties, self.record.smoothing, self.record.counts["subjects"])

    def analyses(self) -> dict[str, Analysis]:
        """Return the two simpler analyses and this one."""
        if not self.model.responses:
            raise InputError("The comparison is of the mean response, and these events have no response.")
        if not self.rivals:
            self.fitted_events()
        return self.rivals | {"joint": Analysis.of(self.uncertainty(), self.model)}

    @cached_property
    @one_thread()
    def residuals(self) -> pd.DataFrame:
        """The events with their fitted values and residuals."""
        return residuals(self.model, self.fitted_events(), self.model.posterior(self.objective.batches).mean)

    @one_thread()
    def replicates(self, seed: int) -> Replicates:
        """Return simulations of the fitted subjects' follow-up."""
        if seed not in self._replicates:
            self._replicates[seed] = replicates(self.model, self.fitted_events(), seed)
        return self._replicates[seed]

    def doubts(self) -> list[Doubt]:
        """Return every reason to doubt the fit, the most important first."""
        failed = failed_checks(self.verdicts)
        others = cautions(self.record, self.uncertainty(), self.subjects, failed)
        return sorted(failed + others, key=lambda doubt: doubt.kind != "convergence")

    def uncertainty(self, method: str = "sandwich") -> Uncertainty:
        """Return the delta method for one estimator of the parameters' covariance."""
        check_choice("method", method, METHODS)
        record, subjects = self.record, self.record.counts["subjects"]
        if method not in self.roots:
            raise InputError(
                f"The outer product of the subjects' gradients is singular: it needs well over "
                f"{len(self.roots['observed'])} subjects, one for each parameter, and a fit off the boundary; this "
                f"one has {subjects}. Use method='sandwich'."
            )
        if method not in self._uncertainties:
            self._uncertainties[method] = Uncertainty(self.model, self.roots[method], self.freedom, record.least_errors)
        return self._uncertainties[method]

    @one_thread()
    def intervals(self, level: float = 0.95, method: str = "sandwich") -> pd.DataFrame:
        """Return every reported scalar with its standard error, interval and p-value."""
        uncertainty, key = self.uncertainty(method), (check_fraction("level", level), method)
        if key not in self._intervals:
            self._intervals[key] = interval_table(uncertainty, level)
        return self._intervals[key].copy()

    @one_thread()
    def posterior(self, events: Events) -> Posterior:
        """Return the posterior of the scores of subjects who are comparable with the fitted ones."""
        posterior = self.model.posterior(self.model.batches(events))
        check_solved(posterior.log_prob, events.subjects)
        return posterior


@torch.no_grad()
def subject_table(model: JointModel, events: Events, posterior: Posterior) -> pd.DataFrame:
    """Return each subject's posterior mean scores, and its posterior mean precision as `weight`."""
    values = torch.cat([posterior.mean @ model.factor().T, posterior.average(posterior.precision)[:, None]], dim=1)
    return pd.DataFrame(values.cpu().numpy(), events.subjects, [*model.score_names, "weight"])

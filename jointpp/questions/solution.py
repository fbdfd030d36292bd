"""A fitted model with the costly results that follow from it, each computed once when it is first needed."""

import copy
from collections.abc import Collection, Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch

from jointpp.data.events import Events
from jointpp.engine.laplace import Posterior
from jointpp.errors import InputError, check_choice, check_fraction, warn
from jointpp.fitting.estimation.objective import Objective
from jointpp.fitting.specification.flares import AssumedShift
from jointpp.fitting.specification.settings import Settings
from jointpp.inference.bootstrap import Bootstrap
from jointpp.inference.checks.table import SPOILS, Checker, Verdict, checks_of, failed_checks
from jointpp.inference.constancy import Constancy, constancy_tests
from jointpp.inference.covariance import Covariances, Influence, covariances
from jointpp.inference.doubts import Doubt, Result
from jointpp.inference.freedom import Freedom
from jointpp.inference.independence import IndependenceTest, can_be_informative, independence_test
from jointpp.inference.intervals import interval_table
from jointpp.inference.quantities import effect_quantity
from jointpp.inference.replicates import Replicates, replicates
from jointpp.inference.residuals import residuals
from jointpp.inference.rivals import Analysis, rival_analyses
from jointpp.inference.separation import Separation, separation
from jointpp.inference.term_tests import Test, Tester, Tests
from jointpp.inference.uncertainty import Uncertainty, degrees_of_freedom
from jointpp.model.joint import Fitting, JointModel
from jointpp.model.parts.part import Part
from jointpp.model.smoothing import Smoothing
from jointpp.options import METHODS
from jointpp.parallel import computing
from jointpp.questions.associations import Association, associations
from jointpp.questions.averages import Averager
from jointpp.questions.cautions import cautions, direct_doubts, negligible_scores, unidentified_links
from jointpp.questions.cohort import Cohort
from jointpp.questions.forecasts.beliefs import check_solved
from jointpp.questions.overall_effects import overall_effects
from jointpp.questions.posteriors import cohort_of
from jointpp.questions.record import Record

Method = str | Bootstrap  # of estimating the parameters' covariance


class Solution:
    """The model, the plain facts of its fit, and the subjects' scores and events if those are at hand.

    A saved fit holds the cached results that need the events, and sets them when it is loaded.
    """

    def __init__(self, model: JointModel, record: Record, subjects: pd.DataFrame | None, events: Events | None) -> None:
        self.model, self.record, self.subjects, self.events = model, record, subjects, events
        model.fitting = Fitting(record.request, record.smoothing, record.smoothing_chosen_by, record.size)
        model.held = frozenset(record.held)
        model.freeze_held()
        self._uncertainties: dict[str, Uncertainty] = {}
        self._intervals: dict[tuple[float, str], pd.DataFrame] = {}
        self._influence: Influence | None = None  # which is known only where the covariances were computed
        self._replicates: dict[int, Replicates] = {}
        self.refitted: dict[tuple[AssumedShift, str], Averager] = {}  # by a sensitivity analysis, with each method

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
        model, record = self.model.copy().freeze_held(), self.record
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

    def refit_arguments(self) -> dict[str, Any]:
        """Return `arguments`, unless they would give another model than the one that the user built."""
        if reason := self.record.beyond_fit:
            raise InputError(
                f"This needs fit() to build the model again, which it cannot, since {reason}. Change the model "
                "yourself, and call Fit.from_model."
            )
        return self.arguments()

    def settings(self) -> Settings:
        """Return `refit_arguments`, checked."""
        return Settings.of(self.fitted_events(), **self.refit_arguments())

    @cached_property
    def objective(self) -> Objective:
        """The criterion that was maximised, with its data."""
        return Objective.of(self.model, self.fitted_events(), self.record.smoothing, self.record.weak_prior)

    @cached_property
    @computing("standard errors")
    def covariances(self) -> Covariances:
        """The parameters' covariance by each method that can be had."""
        freedom = degrees_of_freedom(self.model, self.record.measured, self.record.counts, self.objective.sampling)
        found, self._influence = covariances(self.objective, freedom)
        return found

    @cached_property
    @computing("effects without a finite estimate")
    def separation(self) -> Separation:
        """The effects that have no finite estimate, with their limits and tests."""
        can_be_had = self.events is not None and any(part.undetermined for part in self.model.parts)
        return separation(self.objective) if can_be_had else Separation([], {})

    @cached_property
    @computing("the test of independence")
    def test(self) -> IndependenceTest | None:
        """The test that the points are not informative, if the model has a way for them to be."""
        if not can_be_informative(self.model):
            return None
        varies = any(part.scores.width for part in self.model.responses)
        return independence_test(self.objective, None if varies else self.uncertainty())

    @cached_property
    def checker(self) -> Checker:
        """What runs the checks of the model against its data."""
        return Checker(self.objective, self.fitted_events())

    @cached_property
    def verdicts(self) -> dict[str, Verdict]:
        """The verdict of each check, if the events were ever at hand."""
        return self._verdicts_of(SPOILS)

    @computing("checks")
    def _verdicts_of(self, names: Iterable[str]) -> dict[str, Verdict]:
        if "verdicts" in vars(self) or self.events is None:
            return vars(self).get("verdicts", {})
        return {name: Verdict.of(name, found, self.model) for name, found in self.checker.departures(names).items()}

    @cached_property
    @computing("the simpler analyses")
    def rivals(self) -> dict[str, Analysis]:
        """The two simpler analyses, if there is a response to analyse and the events were ever at hand."""
        if self.events is None or not self.model.responses:
            return {}
        return rival_analyses(self.objective, self.events, self.uncertainty())

    @cached_property
    @computing("tests of constancy")
    def constancy(self) -> Constancy:
        """The tests that the effects which are curves are constant."""
        if not any(part.effect_curves for part in self.model.parts):
            return Constancy({}, {})
        return constancy_tests(self.objective, self.fitted_events(), self.covariances.freedom.overall)

    @cached_property
    @computing("the subjects' posteriors")
    def cohort(self) -> Cohort | None:
        """The fitted subjects as a population, if the events were ever at hand."""
        if self.events is None:
            return None
        return cohort_of(self.events, self.objective.batches, self.uncertainty("sandwich"), self._influence)

    def known_cohort(self) -> Cohort:
        """Return the `cohort`, or say how to supply the events that it comes from."""
        return self.cohort or cohort_of(self.fitted_events(), self.objective.batches, self.uncertainty(), None)

    def at_limits(self) -> list[JointModel]:
        """Return the model with each effect that has no finite estimate at its limit in turn."""
        return [effect.model_at_limit(self.model) for effect in self.separation.effects]

    def averager(self, method: Method = "auto") -> Averager:
        """Return what takes averages over the fitted subjects."""
        return Averager(self.uncertainty(method), self.known_cohort(), self.at_limits())

    @cached_property
    @computing("total effects")
    def overall_effects(self) -> pd.DataFrame:
        """What each covariate does to each part in all. The column `effect` has the record of each row."""
        return overall_effects(self.uncertainty(), self.known_cohort(), self.record.data_share)

    def associations(self, method: Method = "auto") -> list[Association]:
        """Return how subjects' responses go with their rates and with each other."""
        negligible = negligible_scores(self.record, self.uncertainty())
        return associations(self.uncertainty(method), self.record.data_share, negligible)

    def term_tests(self, method: Method = "auto", differences_only: bool = False) -> Tests:
        """Return the test of each whole term."""
        known = {
            (part.name, link.effects[0]): Test(0.0, 1, 1.0)
            for part, link in unidentified_links(self.record, self.model)
        }
        return self.tester(method).of_terms(known | self.constancy.terms | self.separation.tests, differences_only)

    def tester(self, method: Method = "auto") -> Tester:
        """Return what tests of terms are made from."""
        robust, record = self.uncertainty(method), self.record
        curvature = Uncertainty(self.model, self.covariances.of_curvature, Freedom(robust.freedom.overall))
        return Tester(robust, curvature, record.smoothing, record.size, record.labels.point)

    def analyses(self) -> dict[str, Analysis]:
        """Return the two simpler analyses and this one."""
        if not self.model.responses:
            raise InputError("The comparison is of the mean response, and these events have no response.")
        if not self.rivals:
            self.fitted_events()
        return self.rivals | {"joint": Analysis.of(self.uncertainty(), self.model)}

    @cached_property
    @computing("residuals")
    def residuals(self) -> pd.DataFrame:
        """The events with their fitted values and residuals."""
        return residuals(self.model, self.fitted_events(), self.model.posterior(self.objective.batches).mean)

    @computing("simulations")
    def replicates(self, seed: int) -> Replicates:
        """Return simulations of the fitted subjects' follow-up."""
        if seed not in self._replicates:
            self._replicates[seed] = replicates(self.model, self.fitted_events(), seed)
        return self._replicates[seed]

    def doubts(self) -> list[Doubt]:
        """Return every reason to doubt the fit, the most important first."""
        failed = failed_checks(self.verdicts)
        others = cautions(self.record, self.uncertainty(), self.separation, self.subjects, failed)
        return sorted(failed + others, key=lambda doubt: doubt.kind != "convergence")

    def doubts_about(self, results: Collection[Result], parts: Collection[Part] = ()) -> list[Doubt]:
        """Return the doubts that undermine these kinds of result, in the model as a whole or in these parts."""
        failed = failed_checks(self._verdicts_of(checks_of(results, self.model)))
        doubts, names = direct_doubts(self.record, self.model, self.separation) + failed, [part.name for part in parts]
        return [doubt for doubt in doubts if set(doubt.results) & set(results) and doubt.part in (None, *names)]

    def uncertainty(self, method: Method = "auto") -> Uncertainty:
        """Return the delta method for one estimator of the parameters' covariance, or for a bootstrap."""
        found, record = self.covariances, self.record
        if isinstance(method, Bootstrap):
            return Uncertainty(self.model, method.root(self.model), Freedom(found.freedom.overall), None, "bootstrap")
        check_choice("method, unless it is the result of bootstrap(),", method, ("auto", *METHODS))
        if method != "auto" and method != "sandwich" and (record.labels.cluster or record.labels.sampling_weights):
            warn(f"method={method!r} knows nothing of clusters or weights, so its errors may be far off. Leave it out.")
        if (name := found.default if method == "auto" else method) not in found.roots:
            raise InputError(
                "The outer product of the subjects' gradients is singular. It needs a fit off the boundary, and well "
                f"over {len(found.of_curvature)} independent subjects of equal weight, one for each parameter; this "
                f"one has {record.counts['subjects']}. Use method='sandwich'."
            )
        if name not in self._uncertainties:
            freedom = found.freedom if name == "sandwich" else Freedom(found.freedom.overall)
            self._uncertainties[name] = Uncertainty(self.model, found.roots[name], freedom, record.least_errors, name)
        return self._uncertainties[name]

    @computing("intervals")
    def intervals(self, level: float = 0.95, method: Method = "auto") -> pd.DataFrame:
        """Return every reported scalar with its standard error, interval and p-value."""
        uncertainty = self.uncertainty(method)
        if (key := (check_fraction("level", level), uncertainty.method)) not in self._intervals or isinstance(
            method, Bootstrap
        ):
            self._intervals[key] = interval_table(uncertainty, self.covariances.reliabilities, level)
        table = self._intervals[key].copy()
        if isinstance(method, Bootstrap):
            table.update(method.intervals(level))
        for name in negligible_scores(self.record, uncertainty):  # whose estimates owe their size to correlations
            table.loc[("score_sd", name), "lower"] = 0.0
        for name in self.record.saturated:  # only the sum of its noise and its scores is known
            table.loc[("parameter", self.model.part(name).names.of("noise_sd")), "se":] = np.nan
        for part, link in unidentified_links(self.record, self.model):
            table.loc[(effect_quantity(part), link.effects[0].name(part.effects)), "lower":] = -np.inf, np.inf, 1.0
        return table

    @computing("the posteriors")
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

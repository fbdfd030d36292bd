"""An outcome averaged over a population, with the two sources of that average's error.

A unit's influence on the average is its subjects' own values less the average, plus the average's gradient times the
unit's influence on the parameters. That gradient includes the posteriors' movement with the parameters.

The other methods have no influence to pair with the subjects' own values. They take the gradient with the posteriors
held still, which under the model comes to the same, and add the variation of the covariates alone.
"""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from jointpp.errors import InputError
from jointpp.inference.estimates import UNLIMITED, Estimates
from jointpp.inference.outcomes import Outcome
from jointpp.inference.uncertainty import Uncertainty
from jointpp.model.joint import JointModel
from jointpp.model.parts.part import Part
from jointpp.questions.cohort import STEP, Cohort, Members
from jointpp.questions.population import Population
from jointpp.questions.posteriors import is_determined

_STATES, _STATES_WITH_DEATHS = 16, 4  # into which the varying covariates are pooled
_DRAWS, _LEAST_DRAWS, _MOST_DRAWS = 2**16, 32, 512  # of the scores: in all, and for each row


class Average(NamedTuple):
    """Some averages along the last axis, with their changes by the parameters and their slopes in a `Variation`."""

    values: Tensor
    changes: Tensor
    slopes: Tensor
    at_limits: Tensor  # the values if each effect that has no finite estimate lay at its limit

    def through(self, linear: Callable[[Tensor], Tensor]) -> "Average":
        """Return a linear function of these averages."""
        return Average(*map(linear, self))

    def logged(self) -> "Average":
        """Return the logarithms of these averages."""
        return Average(self.values.log(), self.changes / self.values, self.slopes / self.values, self.at_limits.log())


class Averager:
    """Averages over one cohort, with errors by one method."""

    def __init__(self, uncertainty: Uncertainty, cohort: Cohort, at_limits: Sequence[JointModel] = ()) -> None:
        self.uncertainty, self.cohort, self.at_limits, self.model = uncertainty, cohort, at_limits, uncertainty.model
        if not uncertainty.root.isfinite().all():
            raise InputError("This fit has no standard errors, since it did not reach a maximum. See its summary.")
        self.shared = cohort.variation.shared if cohort.variation and uncertainty.method == "sandwich" else None

    def without_errors(self) -> "Averager":
        """Return an averager that gives the same values at a small share of the cost."""
        other = copy.copy(self)  # of the same class, which may shift its values
        other.uncertainty, other.at_limits, other.shared = Uncertainty.without_errors(self.model), (), None
        other.cohort = self.cohort._replace(variation=None, coarse=self.cohort.coarse.at_estimate())
        return other

    def estimates(self, average: Average, limits: tuple[float, float] = UNLIMITED) -> Estimates:
        """Return some averages with their errors, flattened."""
        values, changes, slopes = average.values.flatten(), average.changes.flatten(1), average.slopes.flatten(1)
        variances = changes.square().sum(0)
        if self.cohort.variation is not None:
            variances += self.cohort.variation.variances(slopes)
        if self.shared is not None:
            variances += 2 * (changes * (self.shared @ slopes)).sum(0)
        found = self.uncertainty.estimates(values, changes, limits, variances.clamp(min=0).sqrt())
        return found.reaching(average.at_limits.flatten(1).cpu().numpy()) if self.at_limits else found

    @torch.no_grad()
    def over(self, population: Population, parts: Sequence[Part], points: np.ndarray, **options: Any) -> Average:
        """Return the average of the `Outcome` of these parts at each point."""
        has_deaths = parts[0].ends_follow_up or options.get("survivors")
        involved = [*parts, *self.model.terminals] if has_deaths else parts
        states, stratum = population.over_states(involved, _STATES_WITH_DEATHS if has_deaths else _STATES)
        found = [
            self._in_one_state(state, Outcome(self.model, parts, points, state.design, **options)) for state in states
        ]
        shares = self.model.basis.tensor(
            np.bincount(stratum, self.cohort.state_counts) / self.cohort.state_counts.sum()
        )
        whole = Average(*(torch.tensordot(shares, torch.stack(field), 1) for field in zip(*found, strict=True)))
        of_states = torch.stack([one.values - whole.values for one in found])[stratum]
        whole = whole._replace(slopes=torch.cat([whole.slopes, of_states]))
        regressors = population.treated(self.cohort.members).regressors
        return (
            whole
            if is_determined(regressors, self.cohort.unknown, parts[0]).all()
            else whole.through(lambda x: x * torch.nan)
        )

    @cached_property
    def _with_others_moved(self) -> list[JointModel]:
        """The model with a step in each parameter of the families and of the score distribution in turn."""
        centre = parameters_to_vector(self.model.other_parameters())
        models = [self.model.copy() for _ in centre]
        for model, step in zip(models, STEP * torch.eye(len(centre)).to(centre), strict=True):
            vector_to_parameters(centre + step, model.other_parameters())
        return models

    def _in_one_state(self, population: Population, outcome: Outcome) -> Average:
        model, theta, cohort = self.model, self.model.theta()[None], self.cohort
        groups, members, coarse = population.new_groups(), *map(population.treated, (cohort.members, cohort.coarse))
        still = coarse.at_estimate()

        def averaged(members: Members, thetas: Tensor, model: JointModel = model) -> Tensor:
            numerators, denominators = _expected(outcome, model, members, thetas, groups)
            return (members.shares[:, None] @ numerators / (members.shares[:, None] @ denominators))[:, 0]

        def slopes_along(directions: Tensor, members: Members) -> Tensor:
            found = averaged(members, theta + STEP * pad(directions, (0, 0, 0, 0, 1, 0)))
            return (found[1:] - found[0]) / STEP

        values, of_rows = _influences(members, *_expected(outcome, model, members, theta, groups))
        if self.shared is None and cohort.variation is not None:
            lawful = members.under(model.latent)
            of_law = _influences(lawful, *_expected(outcome, model, lawful, theta, groups))[1]
            of_rows = model.latent.precisions_and_chances()[1] @ of_law.unflatten(0, (len(of_rows), -1))
        changes = slopes_along(self.uncertainty.of_theta, still if self.shared is None else coarse)
        if outcome.depends_on_family:
            here = averaged(still, theta)
            moved = torch.cat([averaged(still, theta, other) - here for other in self._with_others_moved])
            changes += self.uncertainty.of_others @ moved / STEP
        # Subjects differ from the rows that they were pooled into as if their first row of Θ did.
        of_departures = theta.new_zeros(theta.shape[1], outcome.size)
        if members.counts.max() > 1:
            counted = pad(~population.is_given, (0, len(model.score_names)), value=self.shared is not None)
            of_departures[counted] = slopes_along(pad(theta[0, counted, None], (0, 0, 0, theta.shape[1] - 1)), still)
        at_limits = [averaged(members, other.theta()[None], other) for other in self.at_limits]
        return Average(values, changes, torch.cat([of_rows, of_departures]), torch.cat([changes[:0], *at_limits]))


def _expected(outcome: Outcome, model: JointModel, members: Members, thetas: Tensor, groups: Tensor) -> list[Tensor]:
    """Return each row's numerator and denominator, (steps, rows, points), for the steps of the members or of Θ."""
    means, loadings = members.centres @ thetas, thetas[:, None, members.regressors.shape[1] :]
    common = torch.cat([members.within @ thetas, groups.expand(len(means), -1, -1)], dim=1)
    of_scores = torch.linalg.cholesky_ex(members.covariances).L.mT @ loadings
    roots = torch.cat([of_scores, common[:, None].expand(-1, means.shape[1], -1, -1)], dim=2)
    draws = _LEAST_DRAWS if len(means) > 1 else int(np.clip(_DRAWS // means.shape[1], _LEAST_DRAWS, _MOST_DRAWS))
    found = outcome.expected(model, means.flatten(0, 1), roots.flatten(0, 1), draws)
    return [values.unflatten(0, means.shape[:2]) for values in found]


def _influences(members: Members, numerators: Tensor, denominators: Tensor) -> tuple[Tensor, Tensor]:
    """Return the ratio of the rows' averages, and its slope in each row's share."""
    total = members.shares[0] @ denominators[0]
    values = members.shares[0] @ numerators[0] / total
    return values, (numerators[0] - values * denominators[0]) / total

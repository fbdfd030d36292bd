"""From a fit and its events to its `Cohort`: each subject's posterior, and how that moves with the parameters."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from scipy import linalg, sparse
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from jointpp.data.events import Events
from jointpp.data.sampling import Sampling
from jointpp.engine.information import Linearised
from jointpp.engine.laplace import Posterior, joined
from jointpp.engine.rows import Batch
from jointpp.inference.covariance import Influence
from jointpp.inference.uncertainty import Uncertainty
from jointpp.model.covariates import covariates_in
from jointpp.model.joint import JointModel
from jointpp.model.parts.part import Part
from jointpp.model.terms.design import by_covariate
from jointpp.model.terms.linear import Linear
from jointpp.progress import progress
from jointpp.questions.cohort import STEP, Cohort, Members, Variation, curve_matrix, pooling_matrix
from jointpp.strata import means, strata

_NUMBERS = 500_000  # that a cohort's rows may take up, and its coarse strata too
_LEAST_ROWS, _MOST_CLUSTERED_ROWS, _MOST_STRATA, _MOST_STATES = 200, 1500, 32, 64
_SOLVES = 50_000  # subjects times steps for which posteriors are found again
_FOLLOWED = 100, 500  # the least and the most subjects among those
_GOLDEN = (5**0.5 - 1) / 2  # whose multiples spread evenly over the places in a stratum


@torch.no_grad()
def cohort_of(events: Events, batches: list[Batch], uncertainty: Uncertainty, influence: Influence | None) -> Cohort:
    """Return the cohort of the fitted subjects. With their `influence`, the uncertainty must be the sandwich's."""
    model, sampling, curves = uncertainty.model, Sampling.of(events), curve_matrix(uncertainty.model)
    regressors, unknown = _regressors(model, events), _unknown_directions(model, events)
    is_known = np.all([is_determined(regressors, unknown, part) for part in model.parts], axis=0)
    kept = np.flatnonzero((is_known | ~is_known.any()) & (sampling.weights > 0))
    subjects = events if len(kept) == len(events) else events.select(events.subjects[kept])
    batches = batches if subjects is events else model.batches(subjects)
    posteriors, steps = _Posteriors(model.copy(), subjects, batches), len(uncertainty.root) if influence else 0
    everyone = _members(posteriors, subjects, None)

    most = max(_NUMBERS // (steps + 2 * regressors.shape[1] + len(model.score_names) ** 2), _LEAST_ROWS)
    members, stratum = everyone.pooled(curves, min(most, _MOST_CLUSTERED_ROWS) if sampling.is_clustered else most)
    states, state_counts, of_states = _states(model, subjects, everyone.shares[0].cpu().numpy())
    no_departures = sparse.csr_array((len(kept), everyone.centres.shape[-1]))
    features = sparse.hstack([sparse.diags_array(everyone.shares[0].cpu().numpy()), no_departures, of_states])
    units = sparse.csr_array(
        (np.ones(len(kept)), (sampling.units[kept], np.arange(len(kept)))), (sampling.unit_count, len(kept))
    )
    features = units @ features @ pooling_matrix(everyone, members, stratum, np.arange(len(states)))
    features *= math.sqrt(sampling.unit_count / max(sampling.unit_count - 1, 1))
    variation = Variation.of(features.T @ features, influence and influence.shared_with(features))

    followed = everyone
    if influence and (model.score_names or model.truncated):
        sample = _representatives(subjects, everyone, curves, int(np.clip(_SOLVES // steps, *_FOLLOWED)))
        of_sample = _Posteriors(model.copy(), sample, model.batches(sample))
        followed = _members(of_sample, sample, uncertainty)
        if sample is not subjects:  # the sample's scores then move as everyone's do on average
            missed = posteriors.movement(everyone.shares[0]) - of_sample.movement(followed.shares[0])
            followed.means[1:] += STEP * (uncertainty.of_theta.flatten(1) @ missed.flatten(1).T)[:, None]
    count = int(np.clip(_NUMBERS // (len(followed.shares) * (1 + len(model.score_names)) ** 2), 2, _MOST_STRATA))
    binary, spreads = describe_numbers(model, events)
    coarse, left_out = followed.pooled(curves, count)[0], int(np.count_nonzero(~is_known)) * bool(is_known.any())
    return Cohort(members, coarse, variation, states, state_counts, binary, spreads, unknown, left_out)


def _representatives(events: Events, everyone: Members, curves: Tensor, count: int) -> Events:
    """Return so many subjects, each of which is from a stratum of like ones, and weighs as much as that stratum."""
    if len(events) <= count:
        return events
    stratum, height = everyone.pooled(curves, count)[1], (everyone.centres[0] @ curves).sum(1).cpu().numpy().round(6)
    sizes = np.bincount(stratum)
    places = (sizes * (_GOLDEN * np.arange(len(sizes)) % 1)).astype(int)
    chosen = np.lexsort((height, stratum))[sizes.cumsum() - 1 - places]
    weights = pd.Series(np.bincount(stratum, Sampling.of(events).weights)[stratum], events.subjects)
    return replace(events, sampling_weights=weights).select(events.subjects[np.sort(chosen)])


def is_determined(regressors: Tensor, unknown: Mapping[str, Tensor], part: Part) -> np.ndarray:
    """Return whether the data say anything of a part's mean at each row of these regressors."""
    directions = unknown.get(part.name, regressors.new_zeros(regressors.shape[1], 0))
    return ((regressors @ directions).norm(dim=1) < 1e-6).cpu().numpy()


def describe_numbers(model: JointModel, events: Events) -> tuple[list[str], dict[str, float]]:
    """Return which numeric covariates are only ever 0 or 1, and the standard deviation of each numeric one."""
    coding, varying = model.layout.regressors.covariates, model.layout.varying
    columns = by_covariate(events.design(coding), coding) | by_covariate(events.states(varying), varying)
    columns |= {chart.name: chart.at(events.points) for chart in model.maps}
    numeric = {
        name: values[~np.isnan(values)] for name, values in columns.items() if not covariates_in(model)[name].levels
    }
    binary = [name for name, values in numeric.items() if np.isin(values, (0, 1)).all()]
    return binary, {name: float(values.std()) if len(values) else 1.0 for name, values in numeric.items()}


def _regressors(model: JointModel, events: Events) -> Tensor:
    """Return the subjects' regressors without their random intercepts, since the population has groups of its own."""
    regressors = model.regressors(events)
    random = [term.columns for part in model.parts for term in part.random_intercepts if term.subject]
    regressors[:, model.layout.regressors.positions(random)] = 0
    return regressors


def _unknown_directions(model: JointModel, events: Events) -> dict[str, Tensor]:
    regressors, found = _regressors(model, events), {}
    for part in (part for part in model.measured if part.undetermined):
        sides = (
            side for term in part.each_term() if isinstance(term, Linear) and term.effects for side in term.subject
        )
        used = [0, *model.layout.regressors.positions(dict.fromkeys(sides))]
        scale = regressors[:, used].square().mean(0).sqrt()
        seen = (regressors[np.unique(part.observed(events).owner)][:, used] / scale).cpu().numpy()
        directions = scale.new_tensor(linalg.null_space(seen.T @ seen, rcond=1e-12)) / scale[:, None]
        found[part.name] = directions.new_zeros(regressors.shape[1], directions.shape[1])
        found[part.name][used] = directions
    return found


def _states(model: JointModel, events: Events, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
    """Return strata of the varying covariates, their weighted numbers of visits, and each subject's share in each."""
    values = events.states(model.layout.varying)
    is_recorded = ~np.isnan(values).any(1)
    if not values[is_recorded].size:
        return np.empty((1, 0)), np.ones(1), sparse.csr_array((len(events), 1))
    values, owner = values[is_recorded], events.owner[is_recorded]
    weights = len(events) * shares[owner]
    stratum = strata(values, weights, _MOST_STATES)
    of_subjects = sparse.csr_array((weights / weights.sum(), (owner, stratum)), (len(events), stratum.max() + 1))
    return means(values, weights, stratum), np.bincount(stratum, weights), of_subjects


def _members(posteriors: "_Posteriors", events: Events, uncertainty: Uncertainty | None) -> Members:
    """Return a row for each subject, with a step along each row of the root of any `uncertainty`."""
    model = posteriors.model
    theta, others = model.theta(), model.other_parameters()
    found = [posteriors.at(theta)]
    if uncertainty is not None:
        found, centre = [posteriors.at(theta)], parameters_to_vector(others) if others else theta.new_zeros(0)
        for of_theta, of_others in zip(progress(uncertainty.of_theta, "direction"), uncertainty.of_others, strict=True):
            vector_to_parameters(centre + STEP * of_others, others)
            found.append(posteriors.at(theta + STEP * of_theta))
        vector_to_parameters(centre, others)
    log_weights, centres, covariances = map(torch.stack, zip(*found, strict=True))
    shares = (log_weights + theta.new_tensor(Sampling.of(events).weights).log()).softmax(1)
    coded, within = events.design(model.layout.regressors.covariates), theta.new_zeros(len(found), 0, len(theta))
    return Members(np.ones(len(events), int), coded, _regressors(model, events), shares, centres, covariances, within)


class _Posteriors:
    """The subjects' posteriors as members of the population.

    Under `truncated`, each value of the scores stands for one over its chance of surviving to entry. That removes the
    hazard before entry from the posterior, and weights the subject by the ratio of its two marginal densities.
    """

    def __init__(self, model: JointModel, events: Events, batches: list[Batch]) -> None:
        self.model, self.versions = model, [[batch._replace(before_entry={}) for batch in batches]]
        if model.truncated:
            for part in model.terminals:
                part.truncated = False
            self.versions.insert(0, model.batches(events))
        self.starts: dict[int, Posterior] = {}

    def at(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return each subject's log weight and its scores' mean and covariance. Later calls start from the first."""
        posterior, *survived = (
            joined(batches, [self._solved(batch, theta) for batch in batches]) for batches in self.versions
        )
        departures = posterior.mode + posterior.shift - posterior.mean[:, None]
        covariance = posterior.average(posterior.covariance + departures[..., None] * departures[..., None, :])
        log_weight = posterior.log_prob - (survived[0] if survived else posterior).log_prob
        return log_weight, posterior.mean, covariance

    def movement(self, shares: Tensor) -> Tensor:
        """Return the derivative in Θ of the average of the modes that were first found: (scores, *Θ's shape)."""
        theta = self.model.theta()
        total = theta.new_zeros(len(self.model.score_names), *theta.shape)
        for batch in self.versions[0]:
            posterior = self.starts[id(batch)]
            local = Linearised(self.model.laplace(batch, theta), posterior)
            covariance = shares[batch.subjects, None, None] * posterior.average(posterior.covariance)
            total -= torch.einsum("nm,npq->pmq", local.regressors, covariance @ local.pull)
            total[:, batch.regressors.shape[1] :] += torch.einsum("npl,nq->plq", covariance, local.residual)
        return total

    def _solved(self, batch: Batch, theta: Tensor) -> Posterior:
        start = self.starts.get(id(batch))
        posterior, _ = self.model.laplace(batch, theta).solve(start, place=start is None, gradients=False)
        self.starts.setdefault(id(batch), posterior)
        return posterior

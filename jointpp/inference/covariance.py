"""The sampling covariance of the parameters, from each independent unit's influence on them.

A unit's influence is H⁻¹ times the weighted sum of its subjects' gradients. The sandwich is the sum of the influences'
squares, plus H⁻¹ S H⁻¹ for the penalty's Hessian S, which allows for the bias of smoothing and for random effects.

Each covariance is kept as a root: a matrix whose rows are changes to the model's flattened values, with covariance
rootᵀ root. The standard error of any quantity is then the norm of the changes that the rows make to it.
"""

import math
from typing import NamedTuple

import torch
from scipy import sparse
from torch import Tensor

from jointpp.fitting.estimation.chart import Chart
from jointpp.fitting.estimation.objective import Objective
from jointpp.fitting.estimation.one_survey import survey_links
from jointpp.fitting.estimation.smoothing import random_penalties
from jointpp.inference.curvature import Optimum
from jointpp.inference.freedom import Freedom
from jointpp.inference.leverage import MeanInformation
from jointpp.inference.uncertainty import has_replicates
from jointpp.model.joint import FACTOR
from jointpp.model.terms.parameters import Key
from jointpp.options import METHODS

FEW_SUBJECTS = 20  # below which a sandwich is mostly noise
_VANISHED = 0.01  # a gradient's variance, relative to the curvature that it should equal
_LEAST_VARIANCE = 1e-6  # relative to the model's, which keeps a sandwich of few clusters invertible
_MOST_WORK = 2e10  # clusters times the cube of the coordinates, beyond which clusters' leverages are not worth finding
_MANY_CLUSTERS = 100  # which leave every quantity enough degrees of freedom


class Covariances(NamedTuple):
    """A root of the parameters' covariance by each method that can be had, with what goes with them."""

    roots: dict[str, Tensor]
    of_curvature: Tensor  # a root of H⁻¹ itself, which also counts the effective parameters
    default: str  # the method that "auto" stands for
    freedom: Freedom  # of the sandwich
    # For each term of random intercepts, the share of a group's estimate that is signal, and the variance's freedom.
    reliabilities: dict[Key, tuple[float, float]]


class Influence(NamedTuple):
    """The units' gradients, and the matrix that expresses them in the rows of the sandwich's root.

    Anything else that is summed over the units has, in those rows, the changes `shared_with` it.
    """

    gradients: Tensor  # (units, coordinates)
    to_rows: Tensor

    def shared_with(self, features: sparse.csr_array) -> Tensor:
        """Return how the sums of some features, (units, features), change along each row of the root."""
        return self.to_rows @ self.to_rows.new_tensor(features.T @ self.gradients.cpu().numpy()).T


@torch.no_grad()
def covariances(objective: Objective, freedom: float) -> tuple[Covariances, Influence | None]:
    """Return the covariances, and the units' influence unless the fit follows every unit."""
    with torch.enable_grad():
        optimum = Optimum.of(objective)
    chart, bread, sampling = optimum.chart, optimum.bread, objective.sampling
    is_plain = not (sampling.is_clustered or sampling.is_weighted)
    identity, tightening = torch.eye(len(bread)).to(bread), _bias_of_tightening(chart)

    def in_values(root: Tensor) -> Tensor:
        return chart.changes(root.T) / math.sqrt(objective.size)

    if not bread.isfinite().all():  # as in a fit that ran off
        nothing = in_values(bread)
        return Covariances(dict.fromkeys(METHODS[:2], nothing), nothing, "sandwich", Freedom(freedom), {}), None
    observed, reliabilities = in_values(bread @ _root(identity + bread.T @ tightening @ bread)), _reliabilities(optimum)
    if not has_replicates(chart.model, len(sampling.units)):  # the subjects' gradients then show no variance
        roots = dict.fromkeys(METHODS[:2], observed)
        return Covariances(roots, in_values(bread), "observed", Freedom(freedom), reliabilities), None
    roots = {"observed": observed}
    if is_plain and (outer := _outer_product(optimum.gradients)) is not None:
        roots["outer_product"] = in_values(outer)
    sandwich = _Sandwich(optimum)
    standard = _root(bread.T @ (sandwich.meat() + tightening) @ bread, _LEAST_VARIANCE)
    roots["sandwich"], inverse = in_values(bread @ standard), torch.linalg.inv(standard)
    default = "observed" if is_plain and len(sampling.units) < FEW_SUBJECTS else "sandwich"
    found = Covariances(
        roots, in_values(bread), default, sandwich.freedom(freedom, inverse.T, reliabilities), reliabilities
    )
    return found, Influence(sandwich.gradients, math.sqrt(objective.size) * inverse @ bread.T)


class _Sandwich:
    """The units' gradients, with what their leverage takes from them put back."""

    def __init__(self, optimum: Optimum) -> None:
        self.optimum, chart, sampling = optimum, optimum.chart, optimum.chart.objective.sampling
        shares = chart.objective.weights / len(sampling.units)
        is_random = torch.zeros_like(chart.scale, dtype=torch.bool)
        for name in random_penalties(chart.model):
            is_random[chart.penalties[name].positions] = True
        gradients, mean = optimum.gradients.mul_(shares[:, None]), optimum.gradients.sum(0)
        self.owners, self.clusters = torch.full_like(is_random, -1, dtype=torch.long), None
        if sampling.is_clustered:
            units = torch.as_tensor(sampling.units)
            gradients, shares = (
                x.new_zeros(sampling.unit_count, *x.shape[1:]).index_add_(0, units, x) for x in (gradients, shares)
            )
            # A random intercept within one cluster is a part of that cluster, and so is its prior.
            self.owners = gradients.abs().argmax(0).where(is_random & (gradients.count_nonzero(0) == 1), -1)
        self.gradients = gradients.addr_(shares, mean, alpha=-1).mul_(self.owners < 0)
        means = MeanInformation(optimum)
        if sampling.is_clustered and sampling.unit_count * len(means.coordinates) ** 3 < _MOST_WORK:
            self.clusters = means.of_clusters(self.owners)
            restored, self.hidden = self.clusters.restored(gradients[:, means.coordinates]), self.clusters.hidden()
            self.gradients *= math.sqrt(sampling.unit_count / (sampling.unit_count - 1))
            self.gradients += (restored - self.gradients[:, means.coordinates]) @ means.to_all
        else:
            self.hidden = means.hidden_by_subjects()

    def meat(self) -> Tensor:
        """Return the covariance of the gradient, for one subject's worth of data."""
        chart, curvature = self.optimum.chart, self.optimum.curvature
        variance = chart.objective.size * self.gradients.T @ self.gradients + self.hidden
        # On a boundary, such as a zero in L's diagonal, every unit's gradient vanishes. The curvature stands in.
        bounded = slice(chart.positions[FACTOR].start, None)
        found, expected = variance.diagonal()[bounded], (curvature.diagonal().abs() + chart.ridge)[bounded]
        found.copy_(found.where(found > _VANISHED * expected, expected))
        for key, term in chart.model.terms.items():
            if term.effects:  # along an effect that the data say nothing of, the optimiser's wide prior stands in
                variance.diagonal()[chart.positions[key]] += chart.ridge[chart.positions[key]] * ~term.estimable()
        return variance + chart.penalised(torch.zeros_like(variance)) * (self.owners < 0)

    def freedom(self, overall: float, to_model: Tensor, reliabilities: dict[Key, tuple[float, float]]) -> Freedom:
        """Return the degrees of freedom, given the matrix that takes changes to those along the bread's columns."""
        chart, directions = self.optimum.chart, self.optimum.bread @ to_model
        of_random = []
        for key, (_, freedom) in reliabilities.items():
            penalty, span = chart.model.declared()[key].penalties[0], chart.positions[key]
            rows = directions[span][self.owners[span] < 0] * math.sqrt(2 * chart.objective.xi(penalty))
            of_random += [(rows, freedom)] if len(rows) else []
        if self.clusters is None or chart.objective.sampling.unit_count > _MANY_CLUSTERS:
            return Freedom(overall, to_model if of_random else None, of_random=tuple(of_random))
        of_means = self.clusters.root.T @ self.clusters.means.to_all @ directions
        return Freedom(overall, to_model, of_means, self.clusters.axes, self.clusters.seen, tuple(of_random))


def _reliabilities(optimum: Optimum) -> dict[Key, tuple[float, float]]:
    chart, found = optimum.chart, {}
    for part in chart.model.parts:
        for term in part.random_intercepts:
            rows, xi = (
                optimum.bread[chart.positions[part.name, term.name]],
                chart.objective.xi(term.penalty(part.names)),
            )
            signal = torch.linalg.eigvalsh(torch.eye(len(rows)).to(rows) - 2 * xi * rows @ rows.T).clamp(min=1e-12)
            total, squares = float(signal.sum()), float(signal @ signal)
            found[part.name, term.name] = squares / total, total**2 / squares
    return found


def _outer_product(gradients: Tensor) -> Tensor | None:
    """Return a root of the inverse of the gradients' mean outer product, unless that is singular."""
    products = gradients.T @ gradients / len(gradients)
    scale = products.diagonal().rsqrt()
    if len(gradients) <= len(products) or not scale.isfinite().all():
        return None
    values, vectors = torch.linalg.eigh(scale[:, None] * products * scale)
    return scale[:, None] * vectors * values.rsqrt() if values[0] > 1e-10 else None


def _bias_of_tightening(chart: Chart) -> Tensor:
    """Return what the meat gains where a prior was tightened to steady the estimate, and not out of belief.

    The truth still has the variance of the original prior, so the bands keep their width away from the data. The prior
    on the link of one survey stands for a slope of the likelihood, and is taken out of its curvature in the same way.
    """
    gained = torch.zeros(len(chart.scale), len(chart.scale)).to(chart.scale)
    for name, local in chart.penalties.items():
        if local.source.prior and (tightening := chart.objective.smoothing.get(name, 1.0)) > 1:
            share = 1 if name in survey_links(chart.objective) else tightening - 1
            gained[local.positions, local.positions] = share * chart.objective.xi(local.source) * local.hessian
    return gained


def _root(matrix: Tensor, least: float = 0.0) -> Tensor:
    """Return R such that R Rᵀ is the matrix, with its eigenvalues raised to the `least` that is allowed."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if not failed and factor.diagonal().min() ** 2 > least:
        return factor
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values.clamp(min=least).sqrt()

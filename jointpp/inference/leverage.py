"""What a sandwich misses because the fit follows its units, in forms that do not depend on how the model is coded.

A unit's leverage A is its share of the information about the means. Under the model its gradient has the variance A,
but at the estimate only A - A² is left of that: in a category of one, nothing.

- A cluster's gradient is scaled by (I - A)^-½ (Bell and McCaffrey, 2002), which restores it whatever its variance is.
- A subject is given 2A² - A³ of the variance that the model expects. One A² restores what was lost. The rest pays for
  the noise in so few squares, and vanishes for a subject who stands alone, whose variance is then the model's.

Either correction moves only the means. A link that nearly repeats the baseline hazard would otherwise magnify it.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from jointpp.engine.information import Linearised
from jointpp.engine.laplace import Posterior
from jointpp.engine.rows import gather
from jointpp.inference.curvature import Optimum
from jointpp.inference.uncertainty import fixed_regressors
from jointpp.strata import systematic_sample

_BLOCK = 2**21  # numbers held at once
_SAMPLE = 2000  # subjects
_SMOOTHEST = 100  # functions of a basis in which leverage is counted. The rest are costly, and mostly smoothed away.
_ALONE = 1 - 1e-3  # a leverage at which a cluster's gradient is only rounding


class MeanInformation:
    """Each subject's information about the coordinates that move only the means, with the variances held fixed."""

    def __init__(self, optimum: Optimum) -> None:
        self.optimum, chart = optimum, optimum.chart
        changes = chart.theta_changes(torch.eye(len(chart.scale)).to(chart.scale))
        of_means, of_loadings = changes.tensor_split([chart.model.layout.regressors.width], dim=1)
        is_fine = torch.zeros(chart.theta.shape[1], dtype=torch.bool)
        for part in chart.model.parts:
            is_fine[chart.model.columns(part)][_SMOOTHEST : part.design.columns[0].width] = True
        is_left_out = of_loadings.flatten(1).any(1) | of_means[..., is_fine].flatten(1).any(1)
        self.coordinates = torch.nonzero(of_means.flatten(1).any(1) & ~is_left_out)[:, 0]
        self.columns = torch.nonzero(of_means[self.coordinates].flatten(0, 1).any(0))[:, 0]
        self.changes = of_means[self.coordinates][..., self.columns]
        penalty = chart.penalised(chart.ridge.diag())
        self.penalty = penalty[self.coordinates[:, None], self.coordinates]

    @cached_property
    def to_all(self) -> Tensor:
        """The matrix that extends a row of gradients in these coordinates to one that moves no other coordinate."""
        root = torch.linalg.inv(self.optimum.bread)
        orthogonal, triangle = torch.linalg.qr(root[:, self.coordinates])
        return torch.linalg.solve_triangular(triangle, orthogonal.T @ root, upper=True)

    def blocks(self, is_wanted: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Yield some subjects, with J, which takes the coordinates to their coefficients, and V, their information."""
        chart, columns = self.optimum.chart, self.columns
        for whole, posterior in zip(chart.objective.batches, chart.likelihood.posteriors, strict=True):
            for members in is_wanted[whole.subjects].nonzero()[:, 0].split(_BLOCK // self.changes[:, 0].numel() + 1):
                batch, found = whole.only(members, whole.subjects[members]), Posterior(*(x[members] for x in posterior))
                if len(members):
                    local = Linearised(chart.model.laplace(batch, chart.theta), found)
                    pull = local.pull[..., columns]
                    information = local.curvature(columns) - pull.mT @ found.average(found.covariance) @ pull
                    yield batch.subjects, torch.einsum("nm,fmq->nfq", batch.regressors, self.changes), information

    def _stands_for(self) -> Tensor:
        """Return for how many subjects each one stands in a sample, which has every subject of high leverage.

        The others hide so little of a large study's variance that a rough sum will do.
        """
        chart, objective = self.optimum.chart, self.optimum.chart.objective
        if len(objective.weights) <= 2 * _SAMPLE:
            return torch.ones_like(objective.weights)
        roots = torch.einsum("fmq,fr->qmr", self.changes, self.optimum.bread[self.coordinates])
        variances, sizes = roots @ roots.mT, []
        for batch, (local, _) in zip(objective.batches, objective.linearised(chart.likelihood), strict=True):
            of_columns = torch.stack([(batch.regressors @ one * batch.regressors).sum(1) for one in variances], dim=1)
            sizes.append((local.diagonal()[:, self.columns].abs() * of_columns).sum(1))
        leverage = (objective.weights * gather(objective.batches, sizes)).cpu().numpy()  # roughly, and to a factor
        chances = (_SAMPLE / 2 * (leverage / leverage.sum() + 1 / len(leverage))).clip(max=1)
        taken, stands_for = systematic_sample(chances, np.argsort(chances, kind="stable")), np.zeros_like(chances)
        stands_for[taken] = 1 / chances[taken]
        return objective.weights.new_tensor(stands_for)

    def hidden_by_subjects(self) -> Tensor:
        """Return what the subjects' leverage hides of the covariance of their gradients, among all the coordinates."""
        objective, counts = self.optimum.chart.objective, self._stands_for()[:, None, None]
        shares, is_taken = objective.weights[:, None, None] / len(objective.weights), counts.flatten() > 0
        total, expected = self.penalty.clone(), self.penalty.new_zeros(len(self.columns))
        for subjects, jacobians, information in self.blocks(is_taken):
            weighted = (counts * shares)[subjects] * information
            total += torch.einsum("nfq,ngq->fg", jacobians @ weighted, jacobians)
            expected += (shares[subjects] * weighted).sum(0).diagonal()
        whitening, hidden, scale = _whitening(total)[1], torch.zeros_like(total), self._dispersion(expected).sqrt()
        for subjects, jacobians, information in self.blocks(is_taken):
            whitened = whitening @ jacobians
            leverage = shares[subjects] * information @ (whitened.mT @ whitened)
            once = leverage @ information
            scaled = shares[subjects] * jacobians * scale
            hidden += torch.einsum("nfq,ngq->fg", scaled @ (counts[subjects] * (2 * once - leverage @ once)), scaled)
        return objective.size * self.to_all.T @ hidden @ self.to_all

    def _dispersion(self, expected: Tensor) -> Tensor:
        """Return, by column, how many times more subjects differ in its part's level than the model says, or 1."""
        model, weights = self.optimum.chart.model, self.optimum.chart.objective.weights
        found = (weights / len(weights)).square() @ self.optimum.of_levels.square()
        found = found * len(weights) / (len(weights) - fixed_regressors(model))
        dispersion = torch.ones_like(expected)
        for seen, span in zip(found, model.layout.columns, strict=True):
            if (modelled := expected[self.columns == span.start].sum()) > 0:
                dispersion[(span.start <= self.columns) & (self.columns < span.stop)] = (seen / modelled).clamp(min=1)
        return dispersion

    def of_clusters(self, owners: Tensor) -> "ClusterLeverage":
        """Return the clusters' leverage. A coordinate with an owner, other than -1, has its penalty in that cluster."""
        objective = self.optimum.chart.objective
        units, shares = torch.as_tensor(objective.sampling.units), objective.weights / len(objective.weights)
        informations = self.penalty.new_zeros(objective.sampling.unit_count, *self.penalty.shape)
        for subjects, jacobians, information in self.blocks(shares > 0):
            weighted = jacobians @ (shares[subjects, None, None] * information)
            for unit in units[subjects].unique():
                is_member = units[subjects] == unit
                informations[unit] += torch.einsum("nfq,ngq->fg", weighted[is_member], jacobians[is_member])
        root, whitening = _whitening(informations.sum(0) + self.penalty)
        is_owned = owners[self.coordinates] == torch.arange(len(informations))[:, None]
        leverages, axes = torch.linalg.eigh(whitening @ (informations + self.penalty * is_owned[:, None]) @ whitening.T)
        return ClusterLeverage(self, root, whitening, axes, leverages.clamp(0, 1))


class ClusterLeverage(NamedTuple):
    """The eigenvalues and axes of each cluster's leverage, in coordinates where the whole information is R Rᵀ = I."""

    means: MeanInformation
    root: Tensor
    whitening: Tensor  # R⁻¹
    axes: Tensor  # (clusters, coordinates, coordinates)
    leverages: Tensor  # (clusters, coordinates)

    @property
    def seen(self) -> Tensor:
        """The leverages, with zero along any axis that one cluster alone decides."""
        return self.leverages * (self.leverages < _ALONE)

    def restored(self, gradients: Tensor) -> Tensor:
        """Return the clusters' gradients in the coordinates of the means, scaled up by what the fit took of them."""
        along = (gradients @ self.whitening.T)[:, None] @ self.axes
        scaled = along * ((1 - self.seen).rsqrt() * (self.leverages < _ALONE))[:, None]
        return (scaled @ self.axes.mT)[:, 0] @ self.root.T

    def hidden(self) -> Tensor:
        """Return the model's own variance along the axes that one cluster alone decides, among all the coordinates."""
        alone = self.axes.mT[self.leverages >= _ALONE] @ self.root.T @ self.means.to_all
        return alone.T @ alone


def _whitening(information: Tensor) -> tuple[Tensor, Tensor]:
    """Return R and its inverse, where R Rᵀ is this information."""
    scale = information.diagonal().abs().sqrt()
    values, axes = torch.linalg.eigh(information / scale / scale[:, None])
    sizes = values.abs().clamp(min=1e-14).sqrt()
    return scale[:, None] * axes * sizes, (axes / sizes / scale[:, None]).T

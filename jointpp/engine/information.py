"""The likelihood's curvature in Θ, for about the cost of one evaluation.

Louis's identity gives -∇² log p = E[-∇²ℓ] - Var[∇ℓ] under the posterior, in closed form when ℓ is quadratic in e.
Otherwise that is an approximation, so this matrix steers the optimiser and the choice of smoothing, while standard
errors use the exact Hessian.
"""

from collections.abc import Iterator
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from jointpp.engine.directions import BLOCK, Directions
from jointpp.engine.laplace import Laplace, Posterior
from jointpp.engine.variational import Averaged

_WIDE = 100  # columns of a design, beyond which a matrix for each subject may cost more than one for each pair
_STORED = 60  # rows of a design whose products cost as much as storing a subject's matrix and summing it
_CACHED = 2**16  # numbers that stay in the cache


class Linearised:
    """A batch's likelihood as a quadratic in each subject's Q coefficients, around scores e: gradient r, curvature W.

    W has a block for each part: the sum over its terms of designᵀ diag(weights) design.
    """

    def __init__(self, laplace: Laplace, posterior: Posterior | None) -> None:
        """Expand around the posterior modes. A model without scores needs no posterior."""
        e = laplace.linear[:, 0] if posterior is None else posterior.average(posterior.mode)
        self.terms = laplace.terms
        self.regressors = torch.cat([laplace.batch.regressors, e], dim=1)  # (n, 1 + c + p)
        self.weights = []  # for each term, (n, rows)
        both = pad(laplace.batch.event_sum[:, None], (0, 0, 0, e.shape[-1]))
        for term in self.terms:
            k, d = term.slope.shape[-2], term.derivatives(e[:, None])
            if laplace.variational and posterior is not None:
                d = Averaged(term, e[:, None], posterior.average(posterior.covariance)[:, None]).derivatives()
            self.weights.append(-d.second.expand_as(d.first)[:, 0])
            by_row = torch.cat([d.first, -d.second * term.slope], dim=1)
            both[:, : 1 + k, term.columns] += by_row @ term.design
        self.residual = both[:, 0]  # (n, Q): r
        self.pull = both[:, 1:]  # (n, p, Q): AᵀW, where the coefficients move by A e

    def summed(self, multipliers: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """Yield each term's columns, and its Σᵢ multipliers[i, j, l] Wᵢ there. See `weighted_curvature`."""
        fixed = self.regressors.shape[1] - self.pull.shape[1]
        for term, weights in zip(self.terms, self.weights, strict=True):
            seen = slice(fixed + term.slope.shape[-2])
            yield term.columns, weighted_curvature(term.design, weights[:, None], multipliers[:, None, seen, seen])

    def mean_curvature(self, shares: Tensor) -> Tensor:
        """Return the sum of the subjects' W with these shares: (Q, Q)."""
        total = shares.new_zeros(self.residual.shape[1], self.residual.shape[1])
        for columns, curvature in self.summed(shares[:, None, None]):
            total[columns, columns] += curvature[0, :, 0]
        return total

    def diagonal(self) -> Tensor:
        """Return the diagonal of each subject's W: (n, Q)."""
        total = torch.zeros_like(self.residual)
        for term, weights in zip(self.terms, self.weights, strict=True):
            total[:, term.columns] += (weights[:, None] @ term.design.square())[:, 0]
        return total

    def curvature(self, columns: Tensor) -> Tensor:
        """Return each subject's W among these columns, which are in order: (n, columns, columns)."""
        total = self.residual.new_zeros(len(self.residual), len(columns), len(columns))
        for term, weights in zip(self.terms, self.weights, strict=True):
            span = slice(int((columns < term.columns.start).sum()), int((columns < term.columns.stop).sum()))
            design = term.design[..., columns[span] - term.columns.start]
            total[:, span, span] += (design.mT * weights[:, None]) @ design
        return total

    def applied(self, directions: Tensor) -> Tensor:
        """Return Wᵢ d for each subject and each of these directions, (directions, Q): (n, directions, Q)."""
        images = directions.new_zeros(len(self.residual), *directions.shape)
        for term, weights in zip(self.terms, self.weights, strict=True):
            columns = term.columns
            images[..., columns] += (weights[:, None] * (directions[:, columns] @ term.design.mT)) @ term.design
        return images


def weighted_curvature(design: Tensor, weights: Tensor, multipliers: Tensor) -> Tensor:
    """Return Σᵢ Σₛ multipliers[i, s, j, l] designᵢᵀ diag(weights[i, s]) designᵢ over subjects and sets: (j, q, l, q).

    The multipliers are symmetric in j and l.
    """
    rows = multipliers.shape[-1]
    first, second = torch.triu_indices(rows, rows)
    multipliers = multipliers[:, :, first, second]
    if design.ndim == 2:
        pooled = multipliers.flatten(0, 1).T @ weights.flatten(0, 1)
        step = _CACHED // design.numel() + 1
        sums = torch.cat([(design.T * row_weights[:, None]) @ design for row_weights in pooled.split(step)])
    elif design.shape[2] > _WIDE and len(first) * design.shape[1] < weights.shape[1] * (design.shape[1] + _STORED):
        pooled, flat = (multipliers.mT @ weights).transpose(0, 1).flatten(1), design.flatten(0, 1)
        sums = torch.stack([flat.T * row_weights @ flat for row_weights in pooled])
    else:
        step = BLOCK // (weights.shape[1] * max(design.shape[1:]) * design.shape[2]) + 1
        blocks = zip(design.split(step), weights.split(step), multipliers.split(step), strict=True)
        sums = reduce(Tensor.add_, (_unshared_curvature(*block) for block in blocks))
    pair = torch.empty(rows, rows, dtype=torch.long)
    pair[first, second] = pair[second, first] = torch.arange(len(first))
    return sums[pair].transpose(1, 2)


def _unshared_curvature(design: Tensor, weights: Tensor, multipliers: Tensor) -> Tensor:
    by_subject = (design.mT[:, None] * weights[:, :, None]) @ design[:, None]
    return torch.tensordot(multipliers.permute(2, 0, 1), by_subject, 2)


def information(laplace: Laplace, posterior: Posterior, shares: Tensor, directions: Directions) -> Tensor:
    """Return minus the Hessian in Θ, along these directions, of a batch's log marginals summed with these shares.

    With z = (1, covariates, ê), M padded to match, N = M AᵀW and E = z zᵀ + M, a subject's entry [j a, l b] is

        (W - W A N)_ab E_jl - r_a r_b M_jl    +    r_a z_l N_jb + r_b z_j N_la - N_la N_jb.

    The first group pairs a with b and j with l. The second crosses them.
    """
    local, covariance = Linearised(laplace, posterior), posterior.average(posterior.covariance)
    if not directions.crowds:
        return _information(laplace, local, covariance, shares, directions, torch.arange(local.regressors.shape[1]))
    rest, rows_of_theta = directions.without_crowds()
    total, regressors = shares.new_zeros(directions.count, directions.count), laplace.batch.regressors
    of_crowds = [
        regressors[:, rows].T
        * shares
        @ directions.of_subjects(regressors, _by_level(laplace, local, covariance, columns.start))
        for rows, columns in directions.crowds
    ]
    first = directions.count - rest.count
    total[:first] = torch.cat(of_crowds)
    total[first:, :first] = total[:first, first:].T
    local.regressors = local.regressors[:, rows_of_theta]
    total[first:, first:] = _information(laplace, local, covariance, shares, rest, rows_of_theta)
    return total


def _by_level(laplace: Laplace, local: Linearised, covariance: Tensor, column: int) -> Tensor:
    """Return how fast each subject's gradient falls as one of its mean coefficients rises: entries [0 a, l b]."""
    unit = torch.eye(local.residual.shape[1]).to(covariance)[column, None]
    gain = covariance @ local.pull[..., column, None]
    absorbed = local.applied(unit) - gain.mT @ local.pull
    scores = local.regressors[:, laplace.batch.regressors.shape[1] :, None]
    change = torch.cat([absorbed, scores * absorbed + gain * local.residual[:, None]], dim=1).flatten(1)
    return change if laplace.entrants is None else change - laplace.entrants.by_level(column)


def _information(
    laplace: Laplace,
    local: Linearised,
    covariance: Tensor,
    shares: Tensor,
    directions: Directions,
    rows_of_theta: Tensor,
) -> Tensor:
    fixed, total = directions.regressors, shares.new_zeros(directions.count, directions.count)
    second_moment = local.regressors[:, :, None] * local.regressors[:, None] + pad(covariance, (fixed, 0, fixed, 0))
    for columns, curvature in local.summed(shares[:, None, None] * second_moment):
        directions.add_block(total, curvature, columns)

    of_scores, widest = directions.left[:, fixed:], max(len(directions.left), sum(directions.shapes.shape))
    for rows in directions.blocks_of_subjects(len(shares), widest**2) if len(directions.shapes) else ():
        share, z = shares[rows, None, None], local.regressors[rows] @ directions.left.T
        residual, pull = directions.of_right(local.residual[rows, None]), directions.of_right(local.pull[rows])
        gain, spread = covariance[rows] @ pull, -share * (of_scores @ covariance[rows] @ of_scores.T)
        paired = [(spread - share * z[:, :, None] * z[:, None], pull.mT @ gain), (spread, residual.mT * residual)]
        gain = of_scores @ gain
        rest = torch.baddbmm(gain, z[:, :, None], residual, beta=-0.5).mul_(share)
        total += directions.products(paired, [(gain, rest), (rest, gain)])
    if laplace.entrants is not None:
        columns_used, of_entry = laplace.entrants.information(shares, rows_of_theta)
        directions.add_block(total, -of_entry, columns_used)
    return total

"""The likelihood's curvature in Θ, for about the cost of one evaluation.

Louis's identity gives -∇² log p = E[-∇²ℓ] - Var[∇ℓ] under the posterior, in closed form when ℓ is quadratic in e.
For the intensity that is an approximation, so this matrix steers the optimiser and the choice of smoothing, while
standard errors use the exact Hessian.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from jointpp.estimation.objective import Likelihood, Objective
from jointpp.model.laplace import Laplace

_BLOCK = 2**21  # numbers in the largest temporary


class Linearised(NamedTuple):
    """The likelihood as a quadratic in each subject's 2q coefficients, around its mode: gradient r, curvature W."""

    regressors: Tensor  # (n, 1 + c + p): (1, covariates, ê)
    residual: Tensor  # (n, 2q): r
    pull: Tensor  # (n, p, 2q): AᵀW, where the coefficients move by A e
    weights: list[Tensor]  # for each term, (n, rows): W = designᵀ diag(weights) design


def linearise(laplace: Laplace, e: Tensor) -> Linearised:
    pieces, weights, p = [], [], e.shape[-1]
    for term in laplace.terms:
        k, d = term.slope.shape[-2], term.derivatives(e[:, None])
        weights.append(-d.second.expand_as(d.first)[:, 0])
        rows = torch.cat([d.first, -d.second * term.slope], dim=1)
        pieces.append(pad(rows @ term.design, (0, 0, 0, p - k)))
    both = torch.cat([sum(pieces[:-1], pad(laplace.batch.point_sum[:, None], (0, 0, 0, p))), pieces[-1]], dim=-1)
    regressors = torch.cat([laplace.batch.regressors, e], dim=1)
    return Linearised(regressors, both[:, 0], both[:, 1:], weights)


def weighted_curvatures(laplace: Laplace, weights: list[Tensor], multipliers: Tensor) -> Tensor:
    """Σᵢ multipliers[i, m] Wᵢ for each m and side: (m, 2, q, q)."""
    sums = []
    for term, weight in zip(laplace.terms, weights, strict=True):
        if term.design.ndim == 2:
            sums.append((term.design.T * (multipliers.T @ weight)[:, None]) @ term.design)
        else:
            step = _BLOCK // term.design.shape[-1] ** 2
            blocks = zip(term.design.split(step), weight.split(step), multipliers.split(step), strict=True)
            sums.append(torch.stack([torch.tensordot(m.T, (x.mT * w[:, None]) @ x, 1) for x, w, m in blocks]).sum(0))
    return torch.stack([sum(sums[1:-1], sums[0]), sums[-1]], dim=1)


@torch.no_grad()
def information(objective: Objective, theta: Tensor, likelihood: Likelihood) -> Tensor:
    """Minus the Hessian of the mean log-likelihood in flattened Θ.

    With z = (1, covariates, ê), M padded to match, N = M AᵀW and E = z zᵀ + M, a subject's entry [j a, l b] is
    (W - W A N)_ab E_jl - r_a r_b M_jl + r_a z_l N_jb + r_b z_j N_la - N_la N_jb.
    """
    m, _, q = theta.shape
    paired, crossed = theta.new_zeros(m * m, 4 * q * q), theta.new_zeros(2 * m * q, 2 * m * q)
    for batch, posterior in zip(objective.batches, likelihood.posteriors, strict=True):
        laplace, shares = objective.model.laplace(batch, theta), objective.shares(batch)[:, None]
        z, residual, pull, weights = linearise(laplace, posterior.average(posterior.mode))
        covariance = posterior.average(posterior.covariance)
        fixed = m - covariance.shape[-1]
        gain = covariance @ pull
        spread = shares * pad(covariance, (fixed, 0, fixed, 0)).flatten(1)
        second = shares * (z[:, :, None] * z[:, None]).flatten(1) + spread
        sides = weighted_curvatures(laplace, weights, second)
        paired.view(-1, 2, q, 2, q).diagonal(dim1=1, dim2=3).add_(sides.permute(0, 2, 3, 1))
        for rows in torch.arange(len(z)).split(_BLOCK // (4 * q * q) + 1):
            paired.addmm_(second[rows].T, (pull[rows].mT @ gain[rows]).flatten(1), alpha=-1)
            paired.addmm_(spread[rows].T, (residual[rows, :, None] * residual[rows, None]).flatten(1), alpha=-1)
        gain = pad(gain, (0, 0, fixed, 0)).flatten(1)
        crossed.addmm_((shares * gain).T, (z[:, :, None] * residual[:, None]).flatten(1) - gain / 2)
    crossed = (crossed + crossed.T).view(m, 2 * q, m, 2 * q).transpose(1, 3)
    return (paired.view(m, m, 2 * q, 2 * q).transpose(1, 2) + crossed).reshape(2 * m * q, -1)

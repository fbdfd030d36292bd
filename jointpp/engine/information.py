"""The likelihood's curvature in Θ, for about the cost of one evaluation.

Louis's identity gives -∇² log p = E[-∇²ℓ] - Var[∇ℓ] under the posterior, in closed form when ℓ is quadratic in e.
Otherwise that is an approximation, so this matrix steers the optimiser and the choice of smoothing, while standard
errors use the exact Hessian.
"""

from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from jointpp.engine.laplace import Laplace, Posterior
from jointpp.engine.variational import Averaged

_CACHED = 2**16  # numbers that stay in the cache
_BLOCK = 2**21  # numbers in the largest temporary


class Linearised:
    """A batch's likelihood as a quadratic in each subject's Q coefficients, around scores e: gradient r, curvature W.

    W has a block for each part: the sum over its terms of designᵀ diag(weights) design.
    """

    def __init__(self, laplace: Laplace, posterior: Posterior | None) -> None:
        """Expand around the posterior modes. A model without scores needs no posterior."""
        e = laplace.linear[:, 0] if posterior is None else posterior.average(posterior.mode)
        self.terms, self.slots = laplace.terms, laplace.slots
        self.regressors = torch.cat([laplace.batch.regressors, e], dim=1)  # (n, 1 + c + p)
        self.weights = []  # for each term, (n, rows)
        both = pad(laplace.batch.event_sum[:, None], (0, 0, 0, e.shape[-1]))
        for term in self.terms:
            k, d = term.slope.shape[-2], term.derivatives(e[:, None])
            if laplace.variational and posterior is not None:
                d = Averaged(term, e[:, None], posterior.average(posterior.covariance)[:, None]).derivatives()
            self.weights.append(-d.second.expand_as(d.first)[:, 0])
            by_row = torch.cat([d.first, -d.second * term.slope], dim=1)
            both[:, : 1 + k, self.slots[term.part].columns] += by_row @ term.design
        self.residual = both[:, 0]  # (n, Q): r
        self.pull = both[:, 1:]  # (n, p, Q): AᵀW, where the coefficients move by A e

    def summed(self, multipliers: Tensor) -> Tensor:
        """Σᵢ multipliers[i, j, l] Wᵢ for symmetric multipliers: (m, m, Q, Q). See `add_curvatures`."""
        (m, width), fixed = (
            (multipliers.shape[1], self.residual.shape[1]),
            self.regressors.shape[1] - self.pull.shape[1],
        )
        total = multipliers.new_zeros(m, m, width, width)
        for term, weights in zip(self.terms, self.weights, strict=True):
            columns, seen = self.slots[term.part].columns, min(fixed + term.slope.shape[-2], m)
            add_curvatures(total[:seen, :seen, columns, columns], term.design, weights[:, None], multipliers[:, None])
        return total

    def applied(self, directions: Tensor) -> Tensor:
        """Wᵢ d for each subject and each of these directions, (directions, Q): (n, directions, Q)."""
        images = directions.new_zeros(len(self.residual), *directions.shape)
        for term, weights in zip(self.terms, self.weights, strict=True):
            columns = self.slots[term.part].columns
            images[..., columns] += (weights[:, None] * (directions[:, columns] @ term.design.mT)) @ term.design
        return images


def add_curvatures(total: Tensor, design: Tensor, weights: Tensor, multipliers: Tensor) -> None:
    """Add Σᵢ Σₛ multipliers[i, s, j, l] designᵢᵀ diag(weights[i, s]) designᵢ to total[j, l], over subjects and sets.

    The multipliers are symmetric in j and l. `total` may leave out the last of those, the rows of Θ for scores that
    the term is blind to: Θ is always zero there, so its curvature is never used.
    """
    first, second = torch.triu_indices(len(total), len(total))
    multipliers = multipliers[:, :, first, second]
    if design.ndim == 2:
        pooled = multipliers.flatten(0, 1).T @ weights.flatten(0, 1)
        step = _CACHED // design.numel() + 1
        sums = torch.cat([(design.T * row_weights[:, None]) @ design for row_weights in pooled.split(step)])
    else:
        step = _BLOCK // (weights.shape[1] * max(design.shape[1:]) * design.shape[2]) + 1
        blocks = zip(design.split(step), weights.split(step), multipliers.split(step), strict=True)
        sums = reduce(Tensor.add_, (_own_curvatures(*block) for block in blocks))
    pair = torch.empty(total.shape[:2], dtype=torch.long)
    pair[first, second] = pair[second, first] = torch.arange(len(first))
    total += sums[pair]


def _own_curvatures(design: Tensor, weights: Tensor, multipliers: Tensor) -> Tensor:
    return torch.tensordot(
        multipliers.permute(2, 0, 1), (design.mT[:, None] * weights[:, :, None]) @ design[:, None], 2
    )


def information(laplace: Laplace, posterior: Posterior, shares: Tensor) -> Tensor:
    """Minus the Hessian, in flattened Θ, of a batch's log marginals summed with these shares.

    With z = (1, covariates, ê), M padded to match, N = M AᵀW and E = z zᵀ + M, a subject's entry [j a, l b] is

        (W - W A N)_ab E_jl - r_a r_b M_jl    +    r_a z_l N_jb + r_b z_j N_la - N_la N_jb.

    The first group pairs a with b and j with l. The second crosses them.
    """
    local, shares = Linearised(laplace, posterior), shares[:, None]
    z, residual, covariance = local.regressors, local.residual, posterior.average(posterior.covariance)
    m, width, fixed = z.shape[1], residual.shape[1], laplace.batch.regressors.shape[1]
    gain = covariance @ local.pull
    spread = shares * pad(covariance, (fixed, 0, fixed, 0)).flatten(1)
    second_moment = shares * (z[:, :, None] * z[:, None]).flatten(1) + spread

    paired = local.summed(second_moment.view(-1, m, m)).view(m * m, -1)
    step = _BLOCK // width**2 + 1
    blocks = (whole.split(step) for whole in (second_moment, spread, local.pull, gain, residual))
    for own_moment, own_spread, pull, own_gain, r in zip(*blocks, strict=True):
        paired.addmm_(own_moment.T, (pull.mT @ own_gain).flatten(1), alpha=-1)
        paired.addmm_(own_spread.T, (r[:, :, None] * r[:, None]).flatten(1), alpha=-1)

    gain = pad(gain, (0, 0, fixed, 0)).flatten(1)
    half = (shares * gain).T @ ((z[:, :, None] * residual[:, None]).flatten(1) - gain / 2)
    crossed = (half + half.T).view(m, width, m, width).transpose(1, 3)
    total = (paired.view(m, m, width, width).transpose(1, 2) + crossed).reshape(m * width, -1)
    return total if laplace.entrants is None else total - laplace.entrants.information(shares[:, 0])

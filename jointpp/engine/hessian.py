"""The exact Hessian in Θ of the Laplace marginal for the cost of a few evaluations.

It holds for one Gaussian, and rows that are quadratic or exponential. Anything else has a `correction` too. It
leaves out a hazard's `hazard_correction`.

`marginal` writes log p, with M and a held fixed, as a sum of s(η, b) = d + (a · b) d′ + (b · M b) d″ / 2 over rows.
Let Θ change by T. The mode then moves by ė = M G, where G is the change of ∇f, and H by Ḣ. The second derivative of
log p is that of the sum along (T, ė), plus what holding M fixed left out:

    (s's own curvature in T)  +  2 ė · C  +  ė · K ė  +  tr(M Ḣ M Ḣ) / 2.

G, C, ė and Ḣ are linear in T, so each of their entries is stored as a matrix of Θ's shape.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from jointpp.engine.information import add_curvatures
from jointpp.engine.laplace import Laplace, Posterior
from jointpp.engine.modes import LinearRows

_BLOCK = 2**21  # numbers in the largest temporary


def exact_information(laplace: Laplace, posterior: Posterior, shares: Tensor) -> Tensor:
    """Minus the Hessian, in flattened Θ, of a batch's log marginals summed with these shares."""
    sums = _RowSums(laplace, posterior, shares)
    m, width = sums.z.shape[1], sums.residual.shape[1]
    total = sums.own.transpose(1, 2).reshape(m * width, -1)
    p = sums.shift.shape[1]
    for rows in torch.arange(len(shares)).split(_BLOCK // (p * p * m * width) + 1) if p else ():
        total += _through_scores(sums, rows, shares[rows])
    return -total


class _RowSums:
    """All that is needed of the rows, for each subject. x is a row's design, and s′ and s″ are derivatives in η."""

    def __init__(self, laplace: Laplace, posterior: Posterior, shares: Tensor) -> None:
        e, self.shift, self.covariance = posterior.mode[:, 0], posterior.shift[:, 0], posterior.covariance[:, 0]
        self.z, event_sum = torch.cat([laplace.batch.regressors, e], dim=1), laplace.batch.event_sum
        (n, p), width = e.shape, event_sum.shape[1]
        self.fixed = self.z.shape[1] - p
        self.residual, self.slope = event_sum.clone(), event_sum.clone()  # Σ d′ x and Σ s′ x, with the event_sum
        self.pull, self.bent_pull = e.new_zeros(2, n, p, width)  # Σ d″ b x and Σ s″ b x
        self.skew, self.cubic = e.new_zeros(n, p, p, width), e.new_zeros(n, p, p, p)  # Σ d‴ b b x and Σ d‴ b b b
        self.bend = -posterior.precision[..., None] * torch.eye(p).to(e)  # K = Σ s″ b b - w I
        self.own = e.new_zeros(*[self.z.shape[1]] * 2, width, width)  # s's own curvature, summed over the subjects
        for term in laplace.terms:
            self._add(term, laplace.slots[term.part].columns, e, shares[:, None])

    def _add(self, term: LinearRows, columns: slice, e: Tensor, shares: Tensor) -> None:
        b, x, k = term.slope, term.design, term.slope.shape[-2]
        d = term.derivatives(e[:, None])
        second, moved = d.second.expand_as(d.first), self.shift[:, None, :k] @ b
        of_first, of_second = d.first + moved * second, second
        # The factors that multiply x xᵀ in s's own curvature, each with its matrix in the rows of Θ.
        z, shift, covariance = self.z, pad(self.shift, (self.fixed, 0)), pad(self.covariance, (self.fixed, 0) * 2)
        factors = [(second, _symmetric(z, shift) + covariance)]
        if d.third is not None:
            variance = ((self.covariance[:, :k, :k] @ b) * b).sum(1, keepdim=True)
            of_first = of_first + variance * d.third / 2
            of_second = second + moved * d.third + variance * d.third / 2  # an exponential's fourth is its third
            for at, third_b in enumerate((d.third * b).unbind(1)):
                third_bb = third_b[:, None] * b
                self.skew[:, at, :k, columns] += third_bb @ x
                self.cubic[:, at, :k, :k] += third_bb @ b.mT
                factors.append((third_b[:, None], _symmetric(z, covariance[:, self.fixed + at])))
        factors.append((of_second, z[:, :, None] * z[:, None]))

        self.residual[:, columns] += (d.first @ x)[:, 0]
        self.slope[:, columns] += (of_first @ x)[:, 0]
        self.pull[:, :k, columns] += (second * b) @ x
        self.bent_pull[:, :k, columns] += (of_second * b) @ x
        self.bend[:, :k, :k] += (of_second * b) @ b.mT
        weights, matrices = zip(*factors, strict=True)
        multipliers = shares[..., None, None] * torch.stack(matrices, dim=1)
        add_curvatures(
            self.own[: self.fixed + k, : self.fixed + k, columns, columns], x, torch.cat(weights, dim=1), multipliers
        )


def _through_scores(sums: _RowSums, rows: Tensor, shares: Tensor) -> Tensor:
    """The last three terms, for these subjects."""
    z, covariance, pull, skew, fixed = sums.z[rows], sums.covariance[rows], sums.pull[rows], sums.skew[rows], sums.fixed
    p = covariance.shape[-1]
    identity = torch.eye(p).to(z)

    def linear(of_curve: Tensor, of_loadings: Tensor) -> Tensor:
        """T ↦ of_curve · (z T) + Σ of_loadings ⊙ (T's rows for e), from (n, entries, Q) and (n, entries, p, Q)."""
        matrix = z[:, None, :, None] * of_curve[:, :, None]
        matrix[:, :, fixed:] += of_loadings
        return matrix.flatten(2)

    def own_loading(vector: Tensor) -> Tensor:
        return identity[:, :, None] * vector[:, None, None]

    mode_change = covariance @ linear(pull, own_loading(sums.residual[rows]))
    of_loadings = sums.shift[rows][:, None, :, None] * pull[:, :, None] + covariance[:, None] @ skew
    cross = linear(sums.bent_pull[rows], of_loadings + own_loading(sums.slope[rows]))
    paired = shares[:, None, None] * (cross + sums.bend[rows] @ mode_change / 2)
    half = mode_change.flatten(0, 1).T @ paired.flatten(0, 1)

    # With M = R Rᵀ the trace is the squared norm of Rᵀ Ḣ R, which is symmetric, so one triangle is enough.
    root, (i, j) = torch.linalg.cholesky_ex(covariance).L.mT, torch.triu_indices(p, p)
    both = (root[:, i, :, None] * root[:, j, None]).flatten(2)
    turned = root @ pull
    of_loadings = root[:, i, :, None] * turned[:, j, None] + root[:, j, :, None] * turned[:, i, None]
    change = linear(both @ skew.flatten(1, 2), of_loadings) + both @ sums.cubic[rows].flatten(1, 2) @ mode_change
    change = (change * (shares[:, None] * torch.where(i == j, 0.5, 1.0)).sqrt()[..., None]).flatten(0, 1)
    return half + half.T + change.T @ change


def _symmetric(first: Tensor, second: Tensor) -> Tensor:
    outer = first[:, :, None] * second[:, None]
    return outer + outer.mT

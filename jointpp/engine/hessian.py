"""The exact Hessian in Θ of the Laplace marginal for the cost of a few evaluations.

It holds for one Gaussian, and rows that are quadratic or exponential. Anything else has a `correction` too. It
leaves out a hazard's `hazard_correction`.

`marginal` writes log p, with M and a held fixed, as a sum of s(η, b) = d + (a · b) d′ + (b · M b) d″ / 2 over rows.
Let Θ change by T. The mode then moves by ė = M G, where G is the change of ∇f, and H by Ḣ. The second derivative of
log p is that of the sum along (T, ė), plus what holding M fixed left out:

    (s's own curvature in T)  +  2 ė · C  +  ė · K ė  +  tr(M Ḣ M Ḣ) / 2.

G, C, ė and Ḣ are linear in T. The rows' slopes give Ḣ a part of rank two, whose trace has a closed form. The rest comes
from third derivatives, and concerns only the first k scores, which are all that the exponential rows see.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from jointpp.engine.directions import Directions
from jointpp.engine.information import weighted_curvature
from jointpp.engine.laplace import Laplace, Posterior
from jointpp.engine.modes import LinearRows


def exact_information(laplace: Laplace, posterior: Posterior, shares: Tensor, directions: Directions) -> Tensor:
    """Return minus the Hessian in Θ, along these directions, of a batch's log marginals summed with these shares."""
    sums, total = _RowSums(laplace, posterior, shares), shares.new_zeros(directions.count, directions.count)
    for columns, curvature in sums.direct:
        directions.add_block(total, curvature, columns)
    p, k = sums.shift.shape[1], sums.skew.shape[1]
    for rows in directions.blocks_of_subjects(len(shares), max(p, k * k) * directions.count) if p else ():
        total += _through_scores(sums, rows, shares[rows, None, None], directions)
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
        k = max((term.slope.shape[-2] for term in laplace.terms if not term.quadratic), default=0)
        self.skew, self.cubic = e.new_zeros(n, k, k, width), e.new_zeros(n, k, k, k)  # Σ d‴ b b x and Σ d‴ b b b
        self.bend = -posterior.precision[..., None] * torch.eye(p).to(e)  # K = Σ s″ b b - w I
        self.direct = list[tuple[slice, Tensor]]()  # s's own curvature in each term's columns, summed over subjects
        for term in laplace.terms:
            self._add(term, term.columns, e, shares[:, None])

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
        seen = slice(self.fixed + k)
        self.direct.append((columns, weighted_curvature(x, torch.cat(weights, dim=1), multipliers[..., seen, seen])))


def _through_scores(sums: _RowSums, rows: Tensor, shares: Tensor, directions: Directions) -> Tensor:
    """Return the last three terms for these subjects. Each tensor that is linear in T has the directions last."""
    covariance, k, of_scores = sums.covariance[rows], sums.skew.shape[1], directions.left[:, sums.fixed :]

    def along(values: Tensor) -> Tensor:
        return directions.of_right(values)[..., directions.at_right]

    level = (sums.z[rows] @ directions.left.T)[:, None, directions.at_left]  # α · z
    loading, pull, skew = of_scores[directions.at_left].T, along(sums.pull[rows]), along(sums.skew[rows])
    mode_change = covariance @ (level * pull + loading * along(sums.residual[rows, None]))
    cross = level * along(sums.bent_pull[rows]) + (sums.shift[rows, None] @ loading) * pull
    cross += loading * along(sums.slope[rows, None])
    cross[:, :k] += ((covariance[:, :k] @ loading)[:, None] * skew).sum(2)
    half = mode_change.flatten(0, 1).T @ (shares * (cross + sums.bend[rows] @ mode_change / 2)).flatten(0, 1)

    # With M = R Rᵀ the trace is the squared norm of Rᵀ Ḣ R. R is triangular, so the rest of Ḣ keeps to a k by k corner.
    root, (i, j) = torch.linalg.cholesky_ex(covariance).L.mT[:, :k], torch.triu_indices(k, k)
    turned_pull, turned_loading = root @ pull, root @ loading
    of_slopes = turned_loading[:, i] * turned_pull[:, j] + turned_loading[:, j] * turned_pull[:, i]
    both = (root[:, i, :k, None] * root[:, j, None, :k]).flatten(2)
    rest = level * (both @ skew.flatten(1, 2)) + both @ sums.cubic[rows].flatten(1, 2) @ mode_change[:, :k]
    weights = shares * torch.where(i == j, 0.5, 1.0)[:, None]
    half += (weights * rest).flatten(0, 1).T @ (of_slopes + rest / 2).flatten(0, 1)

    pull = directions.of_right(sums.pull[rows])
    gain = covariance @ pull
    paired = shares * (of_scores @ covariance @ of_scores.T), pull.mT @ gain
    return half + half.T + directions.products([paired], [(shares * (of_scores @ gain), of_scores @ gain)])


def _symmetric(first: Tensor, second: Tensor) -> Tensor:
    outer = first[:, :, None] * second[:, None]
    return outer + outer.mT

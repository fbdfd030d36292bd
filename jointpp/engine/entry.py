"""The chance of surviving until entry, by which a late entrant's likelihood is divided.

No data inform that chance, so the scores are as uncertain as they can be and Laplace's method would be poor. It is an
average over a fixed quasi-random sample of scores instead. All subjects share the nodes of the hazard's integral, and
each has weights of its own, so the integrals for every subject and every score are one product of matrices.
"""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.func import vmap
from torch.nn.functional import pad

from jointpp.engine.rows import Batch, Slot, gradient_in_parameters

_DRAWS, _STEERING_DRAWS = 1024, 64  # of the scores, for the chance itself and for its curvature
_LARGEST = 300.0  # a logarithm, short of overflow when two are added
_STEP = 1e-6  # of a difference in Θ
_BLOCK = 2**21  # numbers held at once


@lru_cache(maxsize=16)
def standard_normal_sample(count: int, dimension: int) -> Tensor:
    """Return a quasi-random sample whose mean is exactly zero and whose covariance is exactly the identity."""
    if not dimension:
        return torch.zeros(1, 0, dtype=torch.float64)
    with torch.inference_mode(False):
        half = max(count // 2, 2 * dimension)
        uniform = torch.quasirandom.SobolEngine(dimension, True, 0).draw(half, dtype=torch.float64)
        normal = torch.special.ndtri(uniform.clamp(1e-9, 1 - 1e-9))
        normal = normal @ torch.linalg.inv(torch.linalg.cholesky(normal.T @ normal / half)).T
        return torch.cat([normal, -normal])


class _Cause(NamedTuple):
    """One hazard at the nodes of its integral up to entry, as a subject's factor times a draw's."""

    columns: slice  # of Θ
    design: Tensor  # (nodes, q)
    of_subjects: Tensor  # (n, nodes), with the quadrature weights
    of_draws: Tensor  # (J · draws, nodes)
    log_of_draws: Tensor


class Entrants:
    """A batch's subjects under one value of Θ, knowing only that each survived until it entered."""

    def __init__(self, batch: Batch, theta: Tensor, slots: list[Slot], latent: nn.Module, draws: int = _DRAWS) -> None:
        self.batch, self.theta, self.slots, self.latent = batch, theta, slots, latent
        fixed, loadings = theta.tensor_split([batch.regressors.shape[1]])
        log_precision, log_weight = latent(theta.new_zeros(2))
        normal = standard_normal_sample(draws, len(loadings)).to(theta)
        self.scores = (normal * (-log_precision / 2).exp()[:, None, None]).flatten(0, 1)  # (J · draws, p)
        self.causes = list[_Cause]()
        for part, (design, weights) in batch.before_entry.items():
            columns = slots[part].columns
            of_subjects = weights * (batch.means(fixed)[:, columns] @ design.T).clamp(max=_LARGEST).exp()
            log_of_draws = (self.scores @ loadings[:, columns] @ design.T).clamp(max=_LARGEST)
            self.causes.append(_Cause(columns, design, of_subjects, log_of_draws.exp(), log_of_draws))
        hazard = torch.stack([cause.of_subjects @ cause.of_draws.T for cause in self.causes]).sum(0).clamp(min=0)
        joint = (log_weight - theta.new_tensor(len(normal)).log()).repeat_interleave(len(normal)) - hazard
        self.log_chance, self.weight = joint.logsumexp(1), joint.softmax(1)
        self.gaussians = len(log_weight)

    def mean(self) -> Tensor:
        """Return the mean scores of survivors: (n, p)."""
        return self.weight @ self.scores

    def gradient(self, width: int) -> Tensor:
        """Return each subject's gradient of the log chance, in this many inputs, of which the last are the law's."""
        of_theta, of_law = self._in_coefficients().flatten(1), self._through_law()
        return torch.cat([pad(of_theta, (0, width - of_theta.shape[1] - of_law.shape[1])), of_law], dim=1)

    def _in_coefficients(self) -> Tensor:
        n, ones_and_scores = len(self.weight), pad(self.scores, (1, 0), value=1.0)
        of_coefficients = self.theta.new_zeros(n, ones_and_scores.shape[1], self.theta.shape[1])
        for columns, design, of_subjects, of_draws, _ in self.causes:
            moments = self.weight @ (ones_and_scores[:, :, None] * of_draws[:, None]).flatten(1)
            of_coefficients[..., columns] = -(moments.view(n, -1, len(design)) * of_subjects[:, None]) @ design
        return of_coefficients

    def _through_law(self) -> Tensor:
        if next(self.latent.parameters(), None) is None:
            return self.weight[:, :0]
        growths = [cause.of_subjects @ (cause.of_draws * cause.log_of_draws).T for cause in self.causes]
        by_draw = self.weight, self.weight * torch.stack(growths).sum(0) / 2
        of_weights, of_precisions = (values.unflatten(1, (self.gaussians, -1)).sum(2) for values in by_draw)
        hint = self.theta.new_zeros(2)

        def one(first: Tensor, second: Tensor) -> Tensor:
            return gradient_in_parameters(self.latent, (hint,), lambda nodes: first @ nodes[0] + second @ nodes[1])

        return vmap(one)(of_precisions, of_weights)

    def by_level(self, column: int) -> Tensor:
        """Return how fast each subject's gradient of the log chance falls, as Θ's first row rises in one column."""
        moved = self.theta.clone()
        moved[0, column] += _STEP
        both = [Entrants(self.batch, theta, self.slots, self.latent, _STEERING_DRAWS) for theta in (self.theta, moved)]
        before, after = (entrants._in_coefficients().flatten(1) for entrants in both)
        return (before - after) / _STEP

    def information(self, shares: Tensor, rows_of_theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return the hazards' columns of Θ, and minus the Hessian there of the log chances summed with these shares.

        Only some rows of Θ count. They include all those of the scores.
        """
        few = Entrants(self.batch, self.theta, self.slots, self.latent, _STEERING_DRAWS)
        m, width, draws = len(rows_of_theta), self.theta.shape[1], len(few.scores)
        used = torch.cat([torch.arange(width)[cause.columns] for cause in few.causes])
        total = self.theta.new_zeros(m, len(used), m, len(used))
        for rows in torch.arange(len(shares)).split(_BLOCK // (draws * m * len(used)) + 1):
            regressors = self.batch.regressors[rows][:, None, rows_of_theta[: m - few.scores.shape[1]]].expand(
                -1, draws, -1
            )
            z = torch.cat([regressors, few.scores.expand(len(rows), -1, -1)], dim=2)
            weight, gradients, at = few.weight[rows], [], 0
            mass = shares[rows, None] * weight
            pairs = (mass[..., None, None] * z[..., None] * z[:, :, None]).flatten(0, 1).flatten(1)
            for _, design, of_subjects, of_draws, _ in few.causes:
                hazard, block = of_subjects[rows, None] * of_draws, slice(at, at := at + design.shape[1])
                expected = (pairs.T @ hazard.flatten(0, 1)).view(m, m, -1)
                total[:, block, :, block] += torch.einsum("jln,na,nb->jalb", expected, design, design)
                gradients.append(hazard @ design)
            gradient = (z[..., None] * torch.cat(gradients, dim=2)[:, :, None]).flatten(2)
            spread = ((gradient - weight[:, None] @ gradient) * mass.sqrt()[..., None]).flatten(0, 1)
            total -= (spread.T @ spread).view_as(total)
        return used, total

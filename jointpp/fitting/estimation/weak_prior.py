"""The weak prior that keeps a fit off the boundary: ½ Σ log(1 - ρ²), over the canonical correlations ρ of u with v.

For the scores' covariance Σ, that is (log det Σ - log det Σ_uu - log det Σ_vv) / 2. A tiny variance is added to each
score first, so that the prior stays smooth where a component's own variance goes to zero.
"""

from functools import cached_property

import torch
from torch import Tensor

from jointpp.model.joint import JointModel

_JITTER = 0.003  # that tiny standard deviation, relative to the score's typical range


class WeakPrior:
    """The log prior at one value of the model's factor L, and its derivatives in L."""

    def __init__(self, model: JointModel, factor: Tensor) -> None:
        u, v = model.sides
        whole = factor @ factor.T + (_JITTER * model.score_ranges()).square().diag()
        self.factor, self.covariances = factor, torch.stack([whole, torch.block_diag(whole[u, u], whole[v, v])])
        self.sides = u, v
        roots = torch.linalg.cholesky_ex(self.covariances).L
        self.precisions, logs = torch.cholesky_inverse(roots), roots.diagonal(dim1=1, dim2=2).log().sum(1)
        self.value = float(logs[0] - logs[1])

    @cached_property
    def gradient(self) -> Tensor:
        """The gradient, in the shape of L."""
        return (self.precisions[0] - self.precisions[1]) @ self.factor

    def hessian(self, entries: Tensor) -> Tensor:
        """Return the Hessian in these entries of the flattened L."""
        rows, columns = entries // len(self.factor), entries % len(self.factor)
        total, blocks = torch.zeros(len(entries), len(entries)).to(self.factor), [(1, self.precisions[0])]
        for side in self.sides:
            blocks.append((-1, torch.zeros_like(self.factor)))
            blocks[-1][1][side, side] = self.precisions[1][side, side]
        for sign, precision in blocks:
            pulled = precision @ self.factor
            rest, crossed = torch.eye(len(pulled)).to(pulled) - self.factor.T @ pulled, pulled[rows][:, columns]
            total += sign * (precision[rows][:, rows] * rest[columns][:, columns] - crossed * crossed.T)
        return total

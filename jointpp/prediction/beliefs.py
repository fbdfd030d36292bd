"""What is known of subjects' curves given their history, with the uncertainty of the scores and of the parameters."""

from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from jointpp.data.events import Events
from jointpp.engine.information import Linearised
from jointpp.errors import InputError, some
from jointpp.inference.uncertainty import Uncertainty

_BLOCK = 2**21  # numbers held at once


class Belief(NamedTuple):
    """For some subjects, a mixture of Gaussians for their coefficients."""

    subjects: Tensor  # (n,)
    weight: Tensor  # (n, J)
    typical: Tensor  # (n, Q): with all scores at zero
    mean: Tensor  # (n, J, Q)
    of_scores: Tensor  # (n, J, p, Q): a root of the covariance that is due to the scores
    of_parameters: Tensor  # (n, changes, Q): and of the rest

    def of(self, columns: slice) -> "Belief":
        """For these columns of Θ alone."""
        return Belief(*self[:2], *(field[..., columns] for field in self[2:]))

    def covariance(self) -> Tensor:
        """(n, J, Q, Q)."""
        return self.of_scores.mT @ self.of_scores + (self.of_parameters.mT @ self.of_parameters)[:, None]

    def draws(self, count: int) -> Tensor:
        """(n, count, Q). All subjects share one quasi-random sequence, so none depends on who else is asked about."""
        uniform = torch.quasirandom.SobolEngine(self.mean.shape[-1] + 2, True, 0).draw(count, dtype=torch.float64)
        uniform = uniform.to(self.mean)
        normal = torch.special.ndtri(uniform[:, 2:].clamp(1e-9, 1 - 1e-9))
        variances, axes = torch.linalg.eigh(self.covariance())
        largest_first = (axes * variances.clamp(min=0).sqrt()[..., None, :]).flip(-1)
        each = self.mean[:, :, None] + normal @ largest_first.mT
        gaussian = (self.weight.cumsum(1)[:, :-1, None] < uniform[:, 0]).sum(1)
        return each.take_along_dim(gaussian[:, None, :, None], dim=1)[:, 0]


def beliefs(uncertainty: Uncertainty, events: Events, cost: int) -> Iterator[Belief]:
    """In groups small enough to hold `cost` numbers for each subject and Gaussian."""
    model, changes = uncertainty.model, uncertainty.of_theta
    theta = model.theta()
    for batch in model.batches(events):
        laplace, fixed = model.laplace(batch, theta), batch.regressors.shape[1]
        posterior, _ = laplace.solve()
        check_solved(posterior.log_prob, events.subjects[batch.subjects.cpu().numpy()])
        local, spread = Linearised(laplace, posterior.average(posterior.mode)), posterior.average(posterior.covariance)
        typical, loadings, e = batch.regressors @ theta[:fixed], theta[fixed:], posterior.mode + posterior.shift
        each = max(changes[:, 0].numel(), 2 * e.shape[1] * max(cost, model.basis.size**2))
        for rows in torch.arange(len(e)).split(_BLOCK // each + 1):
            # A change of Θ moves a subject's coefficients directly, and its scores then make up for part of that.
            direct = torch.einsum("nm,dma->nda", local.regressors[rows], changes)
            push = torch.einsum("na,dpa->ndp", local.residual[rows], changes[:, fixed:]) - direct @ local.pull[rows].mT
            yield Belief(
                batch.subjects[rows],
                posterior.weight[rows],
                typical[rows],
                typical[rows, None] + e[rows] @ loadings,
                torch.linalg.cholesky_ex(posterior.covariance[rows]).L.mT @ loadings,
                direct + push @ spread[rows] @ loadings,
            )


def check_solved(log_prob: Tensor, subjects: pd.Index) -> None:
    if (lost := ~log_prob.isfinite().cpu().numpy()).any():
        raise InputError(f"The model gives no finite density to subjects {some(subjects[lost])}. Check their values.")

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
from jointpp.model.intensity import Intensity

_BLOCK = 2**21  # numbers held at once
ALONE = 2 * _BLOCK  # a cost at which the subjects come one by one
# A log rate with a larger standard error rests on less than one event. Its error is then far from normal: it could be
# much lower, but not much higher, or there would have been events.
_LARGEST_ERROR = 1.0
_BEYOND_ANY = 1.5  # how far a log rate may stand out beyond the excess of every fitted subject, and its own
# A fitted subject's excess counts only up to this. More comes of a stray event where the typical rate is all but zero.
_CREDIBLE = 8.0


class Belief(NamedTuple):
    """For some subjects, a mixture of Gaussians for their coefficients."""

    subjects: Tensor  # (n,)
    weight: Tensor  # (n, J)
    excess: Tensor  # (n,): from `Intensity.excess`
    typical: Tensor  # (n, Q): with all scores at zero
    mean: Tensor  # (n, J, Q)
    of_scores: Tensor  # (n, J, p, Q): a root of the covariance that is due to the scores
    of_parameters: Tensor  # (n, changes, Q): and of the rest

    def of(self, columns: slice) -> "Belief":
        """For these columns of Θ alone."""
        return Belief(*self[:3], *(field[..., columns] for field in self[3:]))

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
        excess = model.intensity.excess(batch.tally, posterior.mean @ loadings)
        each = max(changes[:, 0].numel(), 2 * e.shape[1] * max(cost, model.basis.size**2))
        for rows in torch.arange(len(e)).split(_BLOCK // each + 1):
            # A change of Θ moves a subject's coefficients directly, and its scores then make up for part of that.
            direct = torch.einsum("nm,dma->nda", local.regressors[rows], changes)
            push = torch.einsum("na,dpa->ndp", local.residual[rows], changes[:, fixed:]) - direct @ local.pull[rows].mT
            yield Belief(
                batch.subjects[rows],
                posterior.weight[rows],
                excess[rows],
                typical[rows],
                typical[rows, None] + e[rows] @ loadings,
                torch.linalg.cholesky_ex(posterior.covariance[rows]).L.mT @ loadings,
                direct + push @ spread[rows] @ loadings,
            )


def log_rates(intensity: Intensity, belief: Belief, draws: Tensor, design: Tensor) -> Tensor:
    """These draws' log rates where the basis is `design`, (n, draws, points), held in check away from the data."""
    centre = belief.weight[:, None] @ belief.mean
    of_scores = belief.weight[:, None] @ (belief.of_scores @ design.T).square().sum(2)
    of_parameters = ((design @ (belief.of_parameters.mT @ belief.of_parameters)) * design).sum(-1)[:, None]
    believed = (of_scores + of_parameters.clamp(max=_LARGEST_ERROR**2)) / (of_scores + of_parameters)
    spread = design.T * believed.nan_to_num(1).sqrt()
    values = torch.baddbmm(centre @ design.T, draws - centre, spread)

    # Where events are few, a component's size is an extrapolation, and its tail would decide the mean.
    most = belief.excess.clamp(min=min(intensity.most_excess, _CREDIBLE)) + _BEYOND_ANY
    return values.clamp_(max=(belief.typical @ design.T + most[:, None])[:, None])


def check_solved(log_prob: Tensor, subjects: pd.Index) -> None:
    if (lost := ~log_prob.isfinite().cpu().numpy()).any():
        raise InputError(f"The model gives no finite density to subjects {some(subjects[lost])}. Check their values.")

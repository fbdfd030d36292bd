"""What is known of subjects' curves given their history, with the uncertainty of the scores and of the parameters."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from jointpp.data.events import Events
from jointpp.engine.information import Linearised
from jointpp.engine.variational import best_gaussians
from jointpp.errors import InputError, some
from jointpp.inference.uncertainty import Uncertainty
from jointpp.model.covariates import new_group_roots

_BLOCK = 2**21  # numbers held at once
ALONE = 2 * _BLOCK  # a cost at which the subjects come one by one


class Belief(NamedTuple):
    """For some subjects, a mixture of Gaussians for their coefficients."""

    subjects: Tensor  # (n,)
    weight: Tensor  # (n, J)
    typical: Tensor  # (n, Q): with all scores at zero
    mean: Tensor  # (n, J, Q)
    of_scores: Tensor  # (n, J, p, Q): a root of the covariance that is due to the scores
    of_parameters: Tensor  # (n, changes, Q): and of the rest

    def of(self, columns: slice) -> "Belief":
        """Return the belief about these columns of Θ alone."""
        return Belief(*self[:2], *(field[..., columns] for field in self[2:]))

    @property
    def centre(self) -> Tensor:
        """The mean of the coefficients: (subjects, 1, columns)."""
        return self.weight[:, None] @ self.mean

    def covariance(self) -> Tensor:
        """Return the covariance of the coefficients in each Gaussian: (subjects, Gaussians, columns, columns)."""
        return self.of_scores.mT @ self.of_scores + (self.of_parameters.mT @ self.of_parameters)[:, None]

    def draws(self, count: int) -> Tensor:
        """Draw coefficients, (subjects, count, columns). All subjects share one quasi-random sequence."""
        uniform, normal = (values.to(self.mean) for values in quasi_random(count, self.mean.shape[-1]))
        variances, axes = torch.linalg.eigh(self.covariance())
        largest_first = (axes * variances.clamp(min=0).sqrt()[..., None, :]).flip(-1)
        each = self.mean[:, :, None] + normal @ largest_first.mT
        if each.shape[1] == 1:
            return each[:, 0]
        gaussian = (self.weight.cumsum(1)[:, :-1, None] < uniform).sum(1)
        return each.take_along_dim(gaussian[:, None, :, None], dim=1)[:, 0]


@lru_cache(maxsize=8)
def quasi_random(count: int, dimension: int) -> tuple[Tensor, Tensor]:
    """Return a fixed Sobol sequence as one uniform number, (count,), and standard normal ones, (count, dimension)."""
    uniform = torch.quasirandom.SobolEngine(dimension + 2, True, 0).draw(count, dtype=torch.float64)
    return uniform[:, 0], torch.special.ndtri(uniform[:, 2:].clamp(1e-9, 1 - 1e-9))


def beliefs(uncertainty: Uncertainty, events: Events, cost: int, for_counts: bool = False) -> Iterator[Belief]:
    """Yield the beliefs about all the subjects, in groups small enough to hold `cost` numbers for each.

    After few events the posterior has a thinner upper tail than Laplace's Gaussian. So `for_counts` it is the
    variational Gaussian, under which the mean rate obeys the same equation as under the posterior itself.
    """
    model, changes = uncertainty.model, uncertainty.of_theta
    theta, groups = model.theta(), {term: root for term, root in new_group_roots(model).items() if term.subject}
    for batch in model.batches(events):
        laplace, fixed = model.laplace(batch, theta), batch.regressors.shape[1]
        posterior, _ = laplace.solve()
        check_solved(posterior.log_prob, events.subjects[batch.subjects.cpu().numpy()])
        local, spread = Linearised(laplace, posterior), posterior.average(posterior.covariance)
        typical, loadings, e = batch.regressors @ theta[:fixed], theta[fixed:], posterior.mode + posterior.shift
        covariance = posterior.covariance
        if for_counts and len(loadings) and not laplace.variational:
            best, its_covariance = best_gaussians(laplace.terms, laplace.linear, posterior.precision, e, covariance)
            found = best.isfinite().all(-1, keepdim=True)
            e, covariance = best.where(found, e), its_covariance.where(found[..., None], covariance)
        mean = typical[:, None] + e @ loadings
        of_scores = torch.linalg.cholesky_ex(covariance).L.mT @ loadings
        if groups:
            positions = [model.layout.regressors.positions([term.columns]) for term in groups]
            is_new = torch.stack([~batch.regressors[:, at].any(1) for at in positions], dim=1)
            shift, root = _in_new_groups(local, spread @ loadings, torch.stack(list(groups.values())), is_new)
            mean, of_scores = mean + shift, torch.cat([of_scores, root[:, None].expand(-1, e.shape[1], -1, -1)], dim=2)
        each = max(changes[:, 0].numel(), 2 * e.shape[1] * max(cost, model.basis.size**2))
        for rows in torch.arange(len(e)).split(_BLOCK // each + 1):
            # A change of Θ moves a subject's coefficients directly, and its scores then make up for part of that.
            direct = torch.einsum("nm,dma->nda", local.regressors[rows], changes)
            push = torch.einsum("na,dpa->ndp", local.residual[rows], changes[:, fixed:]) - direct @ local.pull[rows].mT
            facts = batch.subjects, posterior.weight, typical, mean, of_scores
            yield Belief(*(fact[rows] for fact in facts), direct + push @ spread[rows] @ loadings)  # type: ignore[call-arg]


def _in_new_groups(local: Linearised, gain: Tensor, roots: Tensor, is_new: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean and a root of what the intercepts of groups that the fit has not seen add to the coefficients.

    Each is drawn from the population's, and the subject's data then divide what they show between it and the scores.
    """
    pulled, prior = roots @ local.pull.mT * is_new[..., None], roots * is_new[..., None]
    net = prior - pulled @ gain
    information = (local.applied(roots) * is_new[..., None]) @ net.mT + torch.eye(len(roots)).to(roots)
    whitening = torch.linalg.inv(torch.linalg.cholesky((information + information.mT) / 2))
    return (whitening @ prior @ local.residual[..., None]).mT @ whitening @ net, whitening @ net


def check_solved(log_prob: Tensor, subjects: pd.Index) -> None:
    """Refuse subjects for whom no posterior mode was found."""
    if (lost := ~log_prob.isfinite().cpu().numpy()).any():
        raise InputError(f"The model gives no finite density to subjects {some(subjects[lost])}. Check their values.")

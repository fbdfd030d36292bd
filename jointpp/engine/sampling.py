"""The marginal by importance sampling, which is far slower than Laplace's method and shows its error."""

import math

import scipy
import torch
from torch import Tensor

from jointpp.engine.laplace import Laplace, Posterior

_DF = 5  # of the proposal, whose tails must be heavier than any posterior's
_BLOCK = 2**20  # predictors held at once


def sampled_log_prob(laplace: Laplace, posterior: Posterior, draws: int) -> Tensor:
    """Each subject's log marginal, (n,), from quasi-random draws of a Student t around each mode.

    The weights are normalised on the Gaussian that Laplace's method assumes, so for that the answer is exact.
    """
    mode, root = posterior.mode, torch.linalg.cholesky_ex(posterior.covariance).L
    n, _, p = mode.shape
    uniform = torch.quasirandom.SobolEngine(p + 1, True, 0).draw(draws // 2, dtype=torch.float64).clamp(1e-9, 1 - 1e-9)
    z = torch.special.ndtri(uniform[:, 1:]) * torch.tensor(_DF / scipy.stats.chi2.ppf(uniform[:, :1], _DF)).sqrt()
    z = torch.cat([z, -z]).to(mode)
    squares = z.square().sum(1)
    log_weights = (_DF + p) / 2 * (squares / _DF).log1p()
    log_weights = log_weights - (log_weights - squares / 2).logsumexp(0)

    def joint(e: Tensor, precision: Tensor) -> Tensor:
        prior = (e * (laplace.linear - 0.5 * precision * e)).sum(-1)
        return sum((term.derivatives(e).value.sum(-1) for term in laplace.terms), prior)

    step = _BLOCK // (n * max(term.base.shape[-1] for term in laplace.terms)) + 1
    integrals = []
    for at, precision in enumerate(posterior.precision.T[:, :, None, None]):
        values = [joint(mode[:, at, None] + some @ root[:, at].mT, precision) for some in z.split(step)]
        integrals.append((torch.cat(values, dim=1).nan_to_num(-math.inf) + log_weights).logsumexp(1))
    volume = root.diagonal(dim1=-2, dim2=-1).log().sum(-1) + 0.5 * p * posterior.precision.log()
    return (torch.stack(integrals, dim=1) + volume + posterior.log_weight).logsumexp(1) + laplace.constant

"""The Laplace marginal for a batch: the modes are found together, and `torch.func.vmap` maps `Marginal` over them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.func import vmap

from jointpp.model.batch import Batch
from jointpp.model.family import Family
from jointpp.model.latent import Latent
from jointpp.model.marginal import Marginal
from jointpp.model.modes import Term, find_modes
from jointpp.model.parts import Intensity

_HINT_GRID = 0.25
_FARTHEST = 1e6  # squared distance past which the nodes stop following a subject


class Posterior(NamedTuple):
    """Each subject's marginal density, and its e as a mixture of Gaussians."""

    log_prob: Tensor  # (n,); NaN where no mode was found
    hint: Tensor  # (n, 2): where the score distribution put its nodes
    precision: Tensor  # (n, J): w
    log_weight: Tensor  # (n, J): the quadrature weights of w
    weight: Tensor  # (n, J): its posterior probabilities
    mode: Tensor  # (n, J, p): ê
    shift: Tensor  # (n, J, p): a
    covariance: Tensor  # (n, J, p, p): M

    def average(self, values: Tensor) -> Tensor:
        """Over the mixture: (n, J, ...) to (n, ...)."""
        return torch.einsum("nj,nj...->n...", self.weight, values)

    @property
    def mean(self) -> Tensor:
        return self.average(self.mode + self.shift)


class Laplace:
    """One batch under one value of Θ, (1 + c + p, 2, q), whose middle axis is intensity, then response."""

    def __init__(self, batch: Batch, theta: Tensor, p1: int, family: Family, latent: Latent, measure: float) -> None:
        self.batch, self.family, self.latent = batch, family, latent
        fixed, loadings = theta.tensor_split([batch.regressors.shape[1]])
        response_fixed = fixed[:, 1].clone()
        response_fixed[0, 0] -= batch.level * math.sqrt(measure)
        means = batch.regressors @ fixed[:, 0], batch.regressors @ response_fixed
        self.terms = [Term.of(rows, means[0], loadings[:p1, 0], Intensity.derivatives) for rows in batch.exposure]
        self.terms.append(Term.of(batch.responses, means[1], loadings[:, 1], family.forward))
        # Σ log λ(x) is linear in e.
        self.constant = batch.constant + (batch.point_sum * means[0]).sum(1)
        self.linear = (batch.point_sum @ loadings[:, 0].T)[:, None]

    def solve(self, start: Posterior | None = None, place: bool = True) -> tuple[Posterior, Tensor]:
        """The posterior, and each subject's gradient in Θ, the family's parameters and the score distribution's.

        The search begins from an earlier posterior if given. With `place`, the mixture's nodes move to suit it.
        """
        hint = self.linear.new_zeros(len(self.linear), 2) if start is None else start.hint
        if start is None or next(self.latent.parameters(), None) is not None:
            precision, log_weight = self._nodes(hint)
        else:
            precision, log_weight = start.precision, start.log_weight
        mode = hint.new_zeros(*precision.shape, self.linear.shape[-1]) if start is None else start.mode
        for _ in range(12 if place and precision.shape[1] > 1 else 0):
            posterior, _ = self._integrate(hint, precision, log_weight, mode, exact=False, scores=False)
            mode, hint = posterior.mode, _placed(posterior)
            precision, log_weight = self._nodes(hint)
            if torch.equal(precision, posterior.precision):
                break
        return self._integrate(hint, precision, log_weight, mode, exact=start is None, scores=True)

    def _nodes(self, hint: Tensor) -> tuple[Tensor, Tensor]:
        log_precision, log_weight = vmap(self.latent.forward)(hint)
        return log_precision.exp(), log_weight

    def _integrate(
        self, hint: Tensor, precision: Tensor, log_weight: Tensor, start: Tensor, exact: bool, scores: bool
    ) -> tuple[Posterior, Tensor]:
        mode = find_modes(self.terms, self.linear, precision, start, self.family.quadratic, exact)

        # vmap is slow to take nested arguments apart, so the terms' tensors come as a flat list.
        def one(e: Tensor, w: Tensor, log_weight: Tensor, linear: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
            own = iter(tensors)
            marginal = Marginal([term.for_subject(own) for term in self.terms], e, w, log_weight, linear)
            gradient = marginal.gradient(next(own), next(own), next(own), self.family, self.latent) if scores else w
            return marginal.log_prob, marginal.weight, marginal.shift, marginal.covariance, gradient

        own = [tensor for term in self.terms for tensor in term.own()]
        log_prob, weight, shift, covariance, gradient = vmap(one)(
            mode, precision, log_weight, self.linear, *own, self.batch.regressors, self.batch.point_sum, hint
        )
        posterior = Posterior(log_prob + self.constant, hint, precision, log_weight, weight, mode, shift, covariance)
        return posterior, gradient


def _placed(posterior: Posterior) -> Tensor:
    """The rank and distance that describe each subject's likelihood in w.

    They sit on a grid, and stay put unless clearly off. So the nodes are constant near any parameter value, and
    the gradient of the rule that was used is exact.
    """
    w, p = posterior.precision, posterior.mode.shape[-1]
    rank = p - posterior.average(w * posterior.covariance.diagonal(dim1=-2, dim2=-1).sum(-1))
    distance = posterior.average(w * posterior.mode.square().sum(-1)) / posterior.average(w)
    wanted = torch.stack([rank, distance.clamp(max=_FARTHEST)], dim=1).log1p() / _HINT_GRID
    off = (wanted - posterior.hint.log1p() / _HINT_GRID).abs() > 0.8
    return (wanted.round() * _HINT_GRID).expm1().where(off, posterior.hint)

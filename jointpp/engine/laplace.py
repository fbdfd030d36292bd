"""The Laplace marginal for a batch: the modes are found together, and `torch.func.vmap` maps `Marginal` over them."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.func import vmap

from jointpp.engine.entry import Entrants
from jointpp.engine.marginal import Marginal
from jointpp.engine.modes import LinearRows, find_modes
from jointpp.engine.rows import Batch, Slot, gather
from jointpp.engine.variational import Variational, best_gaussians, first_gaussians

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
        """Average over each subject's mixture of Gaussians, which takes (n, J, ...) to (n, ...)."""
        return torch.einsum("nj,nj...->n...", self.weight, values)

    @property
    def mean(self) -> Tensor:
        return self.average(self.mode + self.shift)


def joined(batches: list[Batch], posteriors: list[Posterior]) -> Posterior:
    """The batches' posteriors as one, in the order of the subjects."""
    return Posterior(*(gather(batches, list(field)) for field in zip(*posteriors, strict=True)))


class Laplace:
    """One batch under one value of Θ, (1 + c + p, Q). Calling `latent` gives the precisions to mix, with weights."""

    def __init__(self, batch: Batch, theta: Tensor, slots: list[Slot], latent: nn.Module) -> None:
        self.batch, self.slots, self.latent = batch, slots, latent
        fixed, loadings = theta.tensor_split([batch.regressors.shape[1]])
        means = batch.means(torch.cat([fixed[:1] - batch.origin, fixed[1:]]))
        self.terms = [
            LinearRows.of(rows, means, loadings, slot, part)
            for part, slot in enumerate(slots)
            for rows in batch.rows[part]
        ]
        self.variational = len(loadings) > 0 and not all(slot.concave for slot in slots)
        self.constant = batch.constant + (batch.event_sum * means).sum(1)
        self.entrants = Entrants(batch, theta, slots, latent) if batch.before_entry else None
        if self.entrants is not None:
            self.constant = self.constant - self.entrants.log_chance
        self.linear = (batch.event_sum @ loadings.T)[:, None]

    def solve(
        self, start: Posterior | None = None, place: bool = True, gradients: bool = True
    ) -> tuple[Posterior, Tensor]:
        """The posterior, and each subject's gradient in the form that `Batch.in_theta` describes.

        The search begins from an earlier posterior if given. With `place`, the mixture's nodes move to suit it.
        """
        hint = self.linear.new_zeros(len(self.linear), 2) if start is None else start.hint
        if start is None or next(self.latent.parameters(), None) is not None:
            precision, log_weight = self._nodes(hint)
        else:
            precision, log_weight = start.precision, start.log_weight
        mode = hint.new_zeros(*precision.shape, self.linear.shape[-1]) if start is None else start.mode
        covariance = precision if start is None else start.covariance  # only the variational bound starts from one
        if self.variational and start is None:
            mode, covariance = first_gaussians(self.terms, self.linear, precision, mode)

        for _ in range(12 if place and precision.shape[1] > 1 else 0):
            posterior, _ = self._integrate(hint, precision, log_weight, mode, covariance, exact=False, scores=False)
            mode, covariance, hint = posterior.mode, posterior.covariance, _placed(posterior)
            precision, log_weight = self._nodes(hint)
            if torch.equal(precision, posterior.precision):
                break
        return self._integrate(hint, precision, log_weight, mode, covariance, exact=start is None, scores=gradients)

    def _nodes(self, hint: Tensor) -> tuple[Tensor, Tensor]:
        log_precision, log_weight = vmap(self.latent.forward)(hint)
        return log_precision.exp(), log_weight

    def _integrate(
        self,
        hint: Tensor,
        precision: Tensor,
        log_weight: Tensor,
        mode: Tensor,
        covariance: Tensor,
        exact: bool,
        scores: bool,
    ) -> tuple[Posterior, Tensor]:
        if self.variational:
            mode, covariance = best_gaussians(self.terms, self.linear, precision, mode, covariance)
        else:
            mode = find_modes(self.terms, self.linear, precision, mode, exact)

        # vmap is slow to take nested arguments apart, so the terms' tensors come as a flat list.
        def one(e: Tensor, w: Tensor, log_weight: Tensor, linear: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
            remaining = iter(tensors)
            terms = [term.for_subject(remaining) for term in self.terms]
            event_sum, subject_hint, best_covariance = remaining
            if self.variational:
                marginal: Marginal = Variational(terms, e, w, log_weight, linear, best_covariance)
            else:
                marginal = Marginal(terms, e, w, log_weight, linear)
            gradient = marginal.gradient(event_sum, subject_hint, self.latent) if scores else w
            return marginal.log_prob, marginal.weight, marginal.shift, marginal.covariance, gradient

        of_terms = [tensor for term in self.terms for tensor in term.subject_tensors()]
        for_gradient = self.batch.event_sum, hint
        by_subject = vmap(one)(mode, precision, log_weight, self.linear, *of_terms, *for_gradient, covariance)
        log_prob, weight, shift, covariance, gradient = by_subject
        posterior = Posterior(log_prob + self.constant, hint, precision, log_weight, weight, mode, shift, covariance)
        if scores and self.entrants is not None:
            gradient = gradient - self.entrants.gradient(gradient.shape[1])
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

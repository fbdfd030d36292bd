"""The criterion: mean log marginal density - ξ₁P(μ) - ξ₂ΣP(φ) - ξ₃P(ν) - ξ₄ΣP(ψ)."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from jointpp.model.batch import Batch
from jointpp.model.joint import JointModel
from jointpp.model.laplace import Posterior
from jointpp.model.parameters import Parameters

Solved = tuple[Posterior, Tensor]  # a batch's posterior, and its subjects' gradients


class Likelihood(NamedTuple):
    """The mean log marginal density, and its gradient in Θ and the other parameters."""

    value: float
    gradient: Tensor
    posteriors: list[Posterior]


@dataclass
class Objective:
    """A model with its data. Weights, which average one, let folds and bootstrap draws share the batches."""

    model: JointModel
    batches: list[Batch]
    smoothing: Tensor  # (2, 2): ((ξ₁, ξ₂), (ξ₃, ξ₄))
    weights: Tensor  # (subjects,)
    spreads: Tensor  # (2,): the typical variation of the log intensity and of the response's predictor

    @property
    def subjects(self) -> int:
        return len(self.weights)

    @cached_property
    def gram(self) -> Tensor:
        """Σ γ(x) γ(x)ᵀ over the observed responses."""
        designs = (batch.responses.design.flatten(0, 1) for batch in self.batches)
        return torch.stack([design.T @ design for design in designs]).sum(0)

    def copy(self, **changes: Any) -> "Objective":
        """An objective on the same data, but for `changes`, whose model can be moved freely."""
        return replace(self, model=self.model.copy(), **changes)

    def shares(self, batch: Batch) -> Tensor:
        return self.weights[batch.subjects] / self.subjects

    def likelihood(self, theta: Tensor, start: Likelihood | None = None, place: bool = False) -> Likelihood:
        return self.averaged(self.solve(theta, start, place))

    def solve(self, theta: Tensor, start: Likelihood | None = None, place: bool = False) -> Iterator[Solved]:
        """Batch by batch, with the modes sought from those of `start`. See `Laplace.solve`."""
        # Inference mode has less overhead, but `torch.func.grad` cannot run in it.
        closed_form = self.model.response.family.quadratic and next(self.model.latent.parameters(), None) is None
        for at, batch in enumerate(self.batches):
            with torch.inference_mode() if closed_form else torch.no_grad():
                laplace = self.model.laplace(batch, theta)
                solved = laplace.solve(start.posteriors[at] if start else None, place or not start)
            yield solved

    def averaged(self, solved: Iterable[Solved]) -> Likelihood:
        values, gradients, posteriors = [], [], []
        for batch, (posterior, scores) in zip(self.batches, solved, strict=True):
            shares = self.shares(batch)
            values.append(float(shares @ posterior.log_prob))
            gradients.append(shares @ scores)
            posteriors.append(posterior)
        return Likelihood(sum(values), sum(gradients[1:], gradients[0]), posteriors)

    def roughness(self, parameters: Parameters) -> Tensor:
        """The four penalties, shaped like `smoothing`."""
        squares = torch.stack([parameters.means.square(), parameters.frames.square().sum(-1)], dim=1)
        return squares @ self.model.basis.roughness

    def penalty(self, parameters: Parameters) -> Tensor:
        return (self.smoothing * self.roughness(parameters)).sum()

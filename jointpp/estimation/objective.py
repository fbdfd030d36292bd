"""The criterion: mean log marginal density - ξ₁P(μ) - ξ₂ΣP(φ) - ξ₃P(ν) - ξ₄ΣP(ψ), and so on for further parts."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from jointpp.engine.information import Linearised
from jointpp.engine.laplace import Laplace, Posterior
from jointpp.engine.rows import Batch
from jointpp.model.joint import JointModel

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
    smoothing: dict[str, float]  # ξ, by the penalty's name
    weights: Tensor  # (subjects,)

    @property
    def subjects(self) -> int:
        return len(self.weights)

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
        closed_form = self.model.closed_form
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

    @torch.no_grad()
    def summed(self, of_batch: Callable[[Laplace, Posterior, Tensor], Tensor], theta: Tensor, at: Likelihood) -> Tensor:
        """The engine's `information` or `exact_information`, for the mean log-likelihood."""
        total = theta.new_zeros(theta.numel(), theta.numel())
        for batch, posterior in zip(self.batches, at.posteriors, strict=True):
            total += of_batch(self.model.laplace(batch, theta), posterior, self.shares(batch))
        return total

    def linearised(self, likelihood: Likelihood) -> Iterator[tuple[Linearised, Posterior]]:
        """Batch by batch, around the subjects' modes."""
        theta = self.model.theta()
        for batch, posterior in zip(self.batches, likelihood.posteriors, strict=True):
            with torch.no_grad():
                local = Linearised(self.model.laplace(batch, theta), posterior.average(posterior.mode))
            yield local, posterior

    @torch.no_grad()
    def penalty(self) -> float:
        """At the model's value."""
        unknowns = self.model.unknowns()
        return sum(self.smoothing[u.penalty.name] * float(u.penalty.of(u.value())) for u in unknowns if u.penalty)

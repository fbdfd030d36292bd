"""The criterion: mean log marginal density - ξ₁P(μ) - ξ₂ΣP(φ) - ξ₃P(ν) - ξ₄ΣP(ψ), and so on for further parts."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from jointpp.data.events import Events
from jointpp.data.sampling import Sampling
from jointpp.engine.directions import Directions
from jointpp.engine.information import Linearised, information
from jointpp.engine.laplace import Laplace, Posterior
from jointpp.engine.rows import Batch
from jointpp.fitting.estimation.weak_prior import WeakPrior
from jointpp.model.joint import JointModel
from jointpp.model.terms.parameters import Key, Penalty
from jointpp.parallel import in_threads

_COSTLY = 5e7  # subjects times the entries of the information
_ROWS_AN_ENTRY = 4  # products within the subjects' own rows that cost as much as one of those
_UNMOVED = 0.01  # a squared step, in standard errors of one subject
_UNMOVED_ALONE = 1.0  # the same entry by entry, since turning the components moves the entries and not Θ
Curvature = Callable[[Laplace, Posterior, Tensor, Directions], Tensor]
Solved = tuple[Posterior, Tensor]  # a batch's posterior, and its subjects' gradients


class Likelihood(NamedTuple):
    """The mean log marginal density, and its gradient in Θ and the other parameters."""

    value: float
    gradient: Tensor
    posteriors: list[Posterior]


class OverBudget(Exception):
    """A fit has used all the evaluations of the likelihood that it was allowed."""


@dataclass
class Objective:
    """A model with its data. Weights, which average one, let folds and bootstrap draws share the batches."""

    model: JointModel
    batches: list[Batch]
    smoothing: dict[str, float]  # ξ, by the penalty's name
    weights: Tensor  # (subjects,): those of the sampling, times those of any fold or draw
    sampling: Sampling
    weak_prior: bool = False  # whether the criterion has the `WeakPrior`
    threads: int = 1  # that share the batches
    held: dict[Key, Tensor] = field(default_factory=dict)  # masks of coefficients that stay where they are
    remembered: tuple[list[Batch], Tensor, Tensor, Tensor] | None = None  # batches, weights, entries, information
    frozen: frozenset[Key] = frozenset()  # whole parameters that stay where they are
    guarded: frozenset[str] = frozenset()  # penalties that were raised above the evidence's choice: see `FellnerSchall`
    budget: Iterator[object] | None = None  # has an item for each evaluation that is left to it and its copies

    @classmethod
    def of(
        cls, model: JointModel, events: Events, smoothing: dict[str, float], weak_prior: bool = False, threads: int = 1
    ) -> "Objective":
        """Return the criterion of a model for these events."""
        sampling = Sampling.of(events)
        weights = model.basis.tensor(sampling.weights)
        return cls(model, model.batches(events), smoothing, weights, sampling, weak_prior, threads, frozen=model.held)

    @cached_property
    def size(self) -> float:
        """The number of subjects that the data are worth, against which the priors are weighed."""
        return self.sampling.size

    @property
    def is_costly(self) -> bool:
        """Whether a round of the optimiser takes long enough to be worth sparing."""
        designs = (rows.design for batch in self.batches for part in batch.rows for rows in part)
        of_rows = sum(design.numel() * design.shape[-1] for design in designs if design.ndim == 3)
        return len(self.weights) * math.prod(self.model.layout.shape) ** 2 + of_rows / _ROWS_AN_ENTRY >= _COSTLY

    def copy(self, **changes: Any) -> "Objective":
        """An objective on the same data, but for `changes`, whose model can be moved freely."""
        return replace(self, model=self.model.copy(), **changes)

    def xi(self, penalty: Penalty) -> float:
        """Return the weight of a penalty in the criterion."""
        return penalty.weight(self.smoothing, self.size)

    def shares(self, batch: Batch) -> Tensor:
        return self.weights[batch.subjects] / len(self.weights)

    def likelihood(self, theta: Tensor, start: Likelihood | None = None, place: bool = False) -> Likelihood:
        return self.averaged(self.solve(theta, start, place))

    def solve(self, theta: Tensor, start: Likelihood | None = None, place: bool = False) -> Iterator[Solved]:
        """Yield each batch's posterior and gradients, with the modes sought from those of `start`."""
        if self.budget is not None and next(self.budget, None) is None:
            raise OverBudget

        def solved(at: int) -> Solved:
            with self._unrecorded():
                laplace = self.model.laplace(self.batches[at], theta)
                return laplace.solve(start.posteriors[at] if start else None, place or not start)

        # Differentiating a module swaps its parameters for a moment, which threads cannot share.
        return in_threads(solved, len(self.batches), self.threads if self._is_closed_form else 1)

    @property
    def _is_closed_form(self) -> bool:
        return all(part.family.closed_form for part in self.model.parts) and not list(self.model.latent.parameters())

    def _unrecorded(self) -> AbstractContextManager[None]:
        """Inference mode has less overhead, but `torch.func.grad` fails in it, or in older torch gives zeros."""
        return torch.inference_mode() if self._is_closed_form else torch.no_grad()

    def averaged(self, solved: Iterable[Solved]) -> Likelihood:
        values, gradients, posteriors = [], [], []
        for batch, (posterior, scores) in zip(self.batches, solved, strict=True):
            shares = self.shares(batch)
            values.append(float(shares @ posterior.log_prob))
            gradients.append(batch.in_theta(scores, shares))
            posteriors.append(posterior)
        return Likelihood(sum(values), sum(gradients[1:], gradients[0]), posteriors)

    @torch.no_grad()
    def summed(self, of_batch: Curvature, theta: Tensor, at: Likelihood, directions: Directions) -> Tensor:
        """Return the engine's `information` or `exact_information` for the mean log-likelihood."""

        def batch_total(number: int) -> Tensor:
            batch = self.batches[number]
            with self._unrecorded():
                return of_batch(self.model.laplace(batch, theta), at.posteriors[number], self.shares(batch), directions)

        total = theta.new_zeros(directions.count, directions.count)
        return reduce(Tensor.add_, in_threads(batch_total, len(self.batches), self.threads), total)

    def information(self, theta: Tensor, at: Likelihood, directions: Directions, entries: Tensor) -> Tensor:
        """Return `summed` for the engine's `information`, where the directions have these `entries`.

        A costly one is kept until the entries have moved enough to change it.
        """
        if not self.is_costly:
            return self.summed(information, theta, at, directions)
        if self.remembered is not None and self.remembered[0] is self.batches and self.remembered[1] is self.weights:
            step, matrix = entries - self.remembered[2], self.remembered[3]
            if abs(step @ matrix @ step) < _UNMOVED and step.square() @ matrix.diagonal().abs() < _UNMOVED_ALONE:
                return matrix
        self.remembered = self.batches, self.weights, entries, self.summed(information, theta, at, directions)
        return self.remembered[3]

    def linearised(self, likelihood: Likelihood) -> Iterator[tuple[Linearised, Posterior]]:
        """Yield each batch's likelihood as a quadratic around the subjects' modes, with its posterior."""
        theta = self.model.theta()

        @torch.no_grad()
        def of_batch(at: int) -> tuple[Linearised, Posterior]:
            posterior = likelihood.posteriors[at]
            return Linearised(self.model.laplace(self.batches[at], theta), posterior), posterior

        return in_threads(of_batch, len(self.batches), self.threads if self._is_closed_form else 1)

    @torch.no_grad()
    def penalty(self) -> float:
        """Return the weighted sum of all the penalties and priors, at the model's value."""
        total = float(self.model.weighted_penalty(self.smoothing, self.size))
        prior = self.correlation_prior(self.model.factor())
        return total - (0 if prior is None else prior.value / self.size)

    def correlation_prior(self, factor: Tensor) -> WeakPrior | None:
        """Return the weak prior at this value of L, if the criterion has one and the model has correlations for it."""
        u, v = self.model.sides
        applies = self.weak_prior and not self.model.independent and 0 < u.stop < v.stop
        return WeakPrior(self.model, factor.detach()) if applies else None

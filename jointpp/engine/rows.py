"""What the model hands to the engine."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor, nn
from torch.func import functional_call, grad


class Derivatives(NamedTuple):
    """A log density and its derivatives in the predictor, entry by entry. `third` is None where it is zero."""

    value: Tensor
    first: Tensor
    second: Tensor
    third: Tensor | None


class Density(Protocol):
    """The log density of a row's data, as a function of the row's predictor."""

    def forward(self, predictor: Tensor, *data: Any, **named: Any) -> Derivatives: ...

    def parameter_gradient(
        self, predictor: Tensor, data: tuple[Tensor, ...], multipliers: tuple[Tensor, ...]
    ) -> Tensor:
        """The gradient, in the density's own parameters, of Σ multipliers · (value, first, second[, third])."""


class Rows(NamedTuple):
    """Places where a likelihood looks at the subjects' curves: quadrature nodes, or observations.

    The predictor there is design · coefficients + offset. A design without a subject axis is shared by all.
    """

    design: Tensor  # (rows, q) or (n, rows, q)
    offset: Tensor  # broadcasts to (n, rows)
    data: tuple[Tensor, ...] = ()  # each (n, rows)
    quadratic: bool = False  # in the predictor, so that one expansion serves every Newton step
    density: int = 0  # which of its part's densities it has

    def predictor(self, coefficients: Tensor) -> Tensor:
        """Return the linear predictor, (n, curves, rows), for coefficients of shape (n, curves, q)."""
        return coefficients @ self.design.mT + self.offset[..., None, :]

    def only(self, members: Tensor) -> "Rows":
        """Return the rows of the subjects at these positions."""
        return self._replace(
            design=self.design[members] if self.design.ndim == 3 else self.design,
            offset=self.offset[members] if self.offset.ndim == 2 else self.offset,
            data=tuple(table[members] for table in self.data),
        )


class PartLikelihood(NamedTuple):
    """One part's log-likelihood for some subjects: constant + event_sum · coefficients + Σ rows' densities."""

    rows: list[Rows]
    event_sum: Tensor  # (n, q)
    constant: Tensor  # (n,)
    origin: Tensor  # (q,): taken off the coefficients first, which keeps large offsets out of the residuals
    # For a hazard under late entry: a design, (nodes, q), and the weights of its integral up to entry, (n, nodes).
    before_entry: tuple[Tensor, Tensor] | None = None


class Batch(NamedTuple):
    """The data of a cache-sized group of subjects. It holds no parameters, so copies of a model share it."""

    subjects: Tensor  # (n,) positions among all the subjects
    regressors: Tensor  # (n, 1 + c): a one, and the centred covariates
    rows: list[list[Rows]]  # for each part
    event_sum: Tensor  # (n, Q)
    constant: Tensor  # (n,)
    origin: Tensor  # (Q,)
    before_entry: dict[int, tuple[Tensor, Tensor]]  # by the position of the part, for those that have it
    offsets: Tensor | None = None  # (n, Q): added to each subject's coefficients

    @classmethod
    def of(cls, subjects: Tensor, regressors: Tensor, parts: list[PartLikelihood]) -> "Batch":
        rows, event_sums, constants, origins, entries = zip(*parts, strict=True)
        event_sum, constant = torch.cat(event_sums, dim=1), torch.stack(constants).sum(0)
        before_entry = {at: entry for at, entry in enumerate(entries) if entry}
        return cls(subjects, regressors, list(rows), event_sum, constant, torch.cat(origins), before_entry)

    def only(self, members: Tensor, subjects: Tensor) -> "Batch":
        """Return the batch of the `members` at these positions, as these `subjects` of a smaller set."""
        return self._replace(
            subjects=subjects,
            regressors=self.regressors[members],
            rows=[[rows.only(members) for rows in of_part] for of_part in self.rows],
            event_sum=self.event_sum[members],
            constant=self.constant[members],
            before_entry={at: (design, weights[members]) for at, (design, weights) in self.before_entry.items()},
            offsets=None if self.offsets is None else self.offsets[members],
        )

    def means(self, fixed: Tensor) -> Tensor:
        """Return each subject's coefficients at scores of zero, (n, Q), given the rows of Θ for the regressors."""
        return self.regressors @ fixed if self.offsets is None else self.offsets.addmm(self.regressors, fixed)

    def in_theta(self, gradients: Tensor, shares: Tensor | None = None) -> Tensor:
        """Turn the subjects' gradients into those in flattened Θ and the other parameters, or sum them with `shares`.

        A subject's own gradient is in its mean coefficients, then in each score's loadings, and then in the densities'
        parameters and the score distribution's. Θ's first rows move its mean coefficients, times its regressors.
        """
        width = self.event_sum.shape[1]
        of_means, rest = gradients[:, :width], gradients[:, width:]
        if shares is None:
            return torch.cat([(self.regressors[:, :, None] * of_means[:, None]).flatten(1), rest], dim=1)
        return torch.cat([(self.regressors.T * shares @ of_means).flatten(), shares @ rest])


class Slot(NamedTuple):
    """Where one part sits in Θ, and the densities of its rows, which share one set of parameters."""

    columns: slice
    scores: int  # it is blind to all but this many of the first e
    densities: "list[Density | Exponential]"
    concave: bool = True  # whether the log densities are concave in the predictor


class Exponential:
    """-exp(predictor): a Poisson process's -∫ λ node by node, with the log quadrature weights in the offset."""

    def forward(self, predictor: Tensor) -> Derivatives:
        value = predictor.exp().neg_()
        return Derivatives(value, value, value, value)

    def in_series(self, third: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the third, fourth and fifth derivatives as the series in `correction` counts them."""
        return third, third, third


class Hazard(Exponential):
    """The density of an event that happens at most once, and so says little of the scores.

    `hazard_correction` takes the place of its own terms in the series, and says what it means that it `fades`.
    """

    def __init__(self, fades: bool = True) -> None:
        self.fades = fades

    def in_series(self, third: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return third, 0 * third, 0 * third


def skewed(batches: list[Batch], slots: list[Slot]) -> bool:
    """Whether some rows are neither quadratic nor exponential, so that Laplace's method gets its next term."""
    return any(
        not rows.quadratic and not isinstance(slot.densities[rows.density], Exponential)
        for batch in batches
        for slot, of_part in zip(slots, batch.rows, strict=True)
        for rows in of_part
    )


def gather(batches: list[Batch], values: list[Tensor]) -> Tensor:
    """Join per-batch results, in the order of the subjects."""
    together = values[0].new_empty(sum(map(len, values)), *values[0].shape[1:])
    for batch, of_batch in zip(batches, values, strict=True):
        together[batch.subjects] = of_batch
    return together


def gradient_in_parameters(module: nn.Module, inputs: tuple[Tensor, ...], total: Callable[..., Tensor]) -> Tensor:
    """The flat gradient of total(module(*inputs)) in the module's parameters."""
    parameters = {name: parameter.detach() for name, parameter in module.named_parameters()}
    if not parameters:
        return inputs[0].new_zeros(0)
    gradients = grad(lambda values: total(functional_call(module, values, inputs)))(parameters)
    return torch.cat([gradient.flatten() for gradient in gradients.values()])

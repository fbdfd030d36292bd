"""What every term of a linear predictor provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from jointpp.model.terms.columns import Columns
from jointpp.model.terms.effects import Effect
from jointpp.model.terms.parameters import Orthonormal, Parameter


class Block(NamedTuple):
    """Adds subject · coefficients · point to a predictor, for the subject's columns and the point's, side by side.

    The coefficients have a row for each of the subject's columns, and may be flattened. A `Scores` term can stand in
    for the subject's columns.
    """

    subject: tuple[Any, ...]
    point: tuple[Columns, ...]
    coefficients: Tensor
    linked: bool = True  # whether it counts towards the underlying value that other parts can be linked to


PredictorOf = Callable[[str], list[Block]]  # the blocks of the part with this name


class Names(NamedTuple):
    """What one part and its curves are called. With several parts of a kind, each name carries a label in brackets."""

    kind: str  # such as "response"
    mean_symbol: str  # such as "nu"
    score_symbol: str = ""  # such as "v"
    component_symbol: str = ""  # such as "psi"
    label: str | None = None

    def of(self, word: str) -> str:
        """Return the word with the part's label, as in "noise_sd[bili]"."""
        return word if self.label is None else f"{word}[{self.label}]"

    @property
    def mean(self) -> str:
        """The name of the mean curve, and of its smoothing."""
        return self.of(self.mean_symbol)

    @property
    def levelling(self) -> str:
        """The name of the prior that makes a mean surface level off."""
        return f"levelling of {self.mean}"

    @property
    def components(self) -> str:
        """The name of the smoothing that the components share."""
        return self.of(self.component_symbol)

    def scores(self, count: int) -> list[str]:
        """Return the names of this many scores: v1, v2 and so on."""
        return [self.of(f"{self.score_symbol}{k + 1}") for k in range(count)]

    def component_curves(self, count: int) -> list[str]:
        """Return the names of this many components: psi1, psi2 and so on."""
        return [self.of(f"{self.component_symbol}{k + 1}") for k in range(count)]


class PooledFit(NamedTuple):
    """What a fit of one part's mean alone has shown, from which its terms guess their first smoothing."""

    smoothing: float  # of the mean curve
    information: float  # that a typical subject has about a shift of the whole predictor
    observations: int
    subjects: float


class Term(nn.Module, ABC):
    """One summand of a linear predictor. It owns its coefficients, penalty, columns and names.

    A term keeps each argument of its constructor as an attribute of the same name, and those are its saved form.
    """

    name: str  # which tells it from the other terms of its part
    coefficients: Tensor
    effects: tuple[Effect, ...] = ()  # one for each coefficient, if the coefficients are reported
    source: str | None = None  # the part whose predictor this term draws on, if any

    @abstractmethod
    def blocks(self, coefficients: Tensor, predictor_of: PredictorOf) -> Iterator[Block]:
        """Yield what the term adds to the predictor, given these values of its coefficients."""

    @abstractmethod
    def parameter(self, names: Names, spread: float) -> Parameter | Orthonormal:
        """Declare the coefficients to the optimiser, for a part whose predictor typically varies by `spread`."""

    def value(self) -> Tensor:
        """Return the current coefficients, attached to the graph."""
        return self.coefficients

    def first_smoothing(self, pooled: PooledFit) -> float | None:
        """Return a first guess at the smoothing, if the term has a penalty and makes its own guess."""
        return None

    def at_zero(self, coefficients: Tensor) -> Tensor:
        """Return what the term adds where all covariates are zero, for coefficients along the last axis."""
        return coefficients[..., :0].sum(-1)

    def estimable(self) -> Tensor:
        """Return which of the coefficients the data determine."""
        return torch.ones_like(self.coefficients, dtype=torch.bool)


def zeros(count: int) -> nn.Parameter:
    """Return this many coefficients, all starting at zero."""
    return nn.Parameter(torch.zeros(count, dtype=torch.float64))

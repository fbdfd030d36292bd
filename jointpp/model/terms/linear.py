"""Terms with one coefficient for each of some columns."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from jointpp.data.covariates import Covariate
from jointpp.model.terms.columns import ONE, Columns, CovariateColumns, Product
from jointpp.model.terms.effects import Effect, factors_of
from jointpp.model.terms.parameters import Parameter
from jointpp.model.terms.term import Block, Names, PredictorOf, Term, zeros

_LEVEL_RANGE = 2.0  # how far a state's own level typically lies from the rest, in spreads of the predictor


class Linear(Term):
    """Σ effect · column, for each product of one of the `subject`'s columns with one of the `point`'s.

    The columns are centred, so the part's mean is that at average covariates. The effects are still those of the
    plain products, as in R. Either side may be empty.

    `spreads` has the standard deviation of each product, and `determined` says which effects the data can estimate.
    """

    def __init__(
        self,
        name: str,
        subject: Sequence[Product],
        point: Sequence[Product],
        effects: Sequence[Effect],
        spreads: Sequence[float],
        determined: Sequence[bool] | None = None,
    ) -> None:
        super().__init__()
        self.name, self.subject, self.point = name, tuple(subject), tuple(point)
        self.effects, self.spreads = tuple(effects), list(map(float, spreads))
        self.determined = [True] * len(spreads) if determined is None else list(map(bool, determined))
        self.coefficients = zeros(len(spreads))

    @classmethod
    def of_covariates(
        cls, covariates: Sequence[Covariate], centres: Sequence[float] = (), spreads: Sequence[float] = ()
    ) -> "Linear":
        """Return constant effects of the subject's covariates, given their coded columns' centres and sds if known."""
        effects = [Effect((factor,)) for covariate in covariates for factor in factors_of(covariate)]
        centre = iter(centres)
        columns = [
            Product((CovariateColumns(covariate),), tuple(next(centre, 0.0) for _ in covariate.columns))
            for covariate in covariates
        ]
        return cls("effects", columns, (), effects, spreads or [1.0] * len(effects))

    def parameter(self, names: Names, spread: float) -> Parameter:
        return Parameter(self.coefficients, spread / self.coefficients.new_tensor(self.spreads))

    def estimable(self) -> Tensor:
        return torch.tensor(self.determined, dtype=torch.bool, device=self.coefficients.device)

    def blocks(self, coefficients: Tensor, predictor_of: PredictorOf) -> Iterator[Block]:
        yield Block(self.subject or (ONE,), self.point or (ONE,), coefficients)
        if self.subject and self.point:
            # A plain product is that of the centred columns, plus each of them times the other's centre.
            subject_centre, point_centre = self._centres(coefficients)
            matrix = coefficients.reshape(len(subject_centre), len(point_centre))
            yield Block((ONE,), self.point, subject_centre @ matrix)
            yield Block(self.subject, (ONE,), matrix @ point_centre)

    def at_zero(self, coefficients: Tensor) -> Tensor:
        return -coefficients @ torch.outer(*self._centres(coefficients)).flatten()

    def _centres(self, like: Tensor) -> list[Tensor]:
        sides = self.subject, self.point
        return [like.new_tensor([value for columns in side for value in columns.centre] or [1.0]) for side in sides]


class Offset(Term):
    """One centred column, of the `subject` or of the `point`, whose coefficient is known to be 1."""

    def __init__(self, name: str, subject: Sequence[Product], point: Sequence[Product]) -> None:
        super().__init__()
        self.name, self.subject, self.point = name, tuple(subject), tuple(point)
        self.coefficients = zeros(0)

    def parameter(self, names: Names, spread: float) -> Parameter:
        return Parameter(self.coefficients)

    def blocks(self, coefficients: Tensor, predictor_of: PredictorOf) -> Iterator[Block]:
        yield Block(self.subject or (ONE,), self.point or (ONE,), coefficients.new_ones(1), linked=False)

    def at_zero(self, coefficients: Tensor) -> Tensor:
        return super().at_zero(coefficients) - (self.subject or self.point)[0].centre[0]


class Levels(Term):
    """A level of its own for each state in which some quantity is not yet known, such as before a first visit.

    Only the states that `occur` in the data, and are not just the same as an earlier one, have their level estimated.
    The levels are not reported.
    """

    free: Tensor

    def __init__(self, name: str, states: Sequence[Columns], occur: Sequence[bool]) -> None:
        super().__init__()
        self.name, self.states, self.occur = name, tuple(states), list(occur)
        self.coefficients = zeros(len(states))
        self.register_buffer("free", torch.tensor(occur, dtype=torch.float64), persistent=False)

    def value(self) -> Tensor:
        return self.coefficients * self.free

    def parameter(self, names: Names, spread: float) -> Parameter:
        return Parameter(self.coefficients, _LEVEL_RANGE * spread, free=self.free)

    def blocks(self, coefficients: Tensor, predictor_of: PredictorOf) -> Iterator[Block]:
        yield Block((ONE,), self.states, coefficients)

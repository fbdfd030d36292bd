"""Links: a coefficient times something from another part's predictor, such as a response's current value."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from torch import Tensor

from jointpp.basis import Basis
from jointpp.terms.columns import ONE, Columns, Sites, Source, as_tensor
from jointpp.terms.parameters import Parameter, Penalty
from jointpp.terms.term import Block, Names, PredictorOf, Term, zeros

# The prior sd of a link, per `Link.spread`. Without a prior, a link to something in which subjects hardly differ
# would grow without end.
LINK_PRIOR = 5.0
_STEP = 1e-5  # of the differences that give a slope, as a share of the domain


@dataclass(frozen=True)
class Slope(Columns):
    """The derivative of some columns in time."""

    columns: Columns
    basis: Basis

    @property
    def width(self) -> int:
        return self.columns.width

    @property
    def ingredients(self) -> tuple[Columns, ...]:
        return (self.columns,)

    def at(self, sites: Sites) -> Tensor:
        domain = self.basis.domain
        before, after = ((sites.points + side * _STEP * domain.measure).clip(*domain.bounds[0]) for side in (-1, 1))
        return (self.columns.at(sites.moved(after)) - self.columns.at(sites.moved(before))) / as_tensor(after - before)[
            :, None
        ]


class Link(Term):
    """coefficient · (quantity - centre), for a quantity of the part named `source`. The `kind` says which quantity:

    - "value" is the source's predictor, with the subject's scores and covariates;
    - "slope" is the derivative of that in time;
    - "rate" is how far the subject's predictor lies from the mean curve, memory aside.

    `spread` is how much the quantity typically varies.
    """

    source: str

    def __init__(self, basis: Basis, kind: str, source: str, name: str, centre: float, spread: float) -> None:
        super().__init__()
        self.basis, self.kind, self.source, self.name = basis, kind, source, name
        self.centre, self.spread = centre, spread
        self.effect_names = self.groups = (name,)
        self.coefficients = zeros(1)

    @property
    def step(self) -> float:
        """The change that a hazard ratio is quoted for: one unit, unless that is far beyond anything in the data."""
        return min(1.0, 10.0 ** math.ceil(math.log10(self.spread)))

    def parameter(self, names: Names, spread: float) -> Parameter:
        scale = self.coefficients.new_tensor([spread / self.spread])
        prior = Penalty(f"{names.of(names.kind)} {self.name}", (LINK_PRIOR * scale) ** -2, prior=True)
        return Parameter(self.coefficients, scale, prior)

    def blocks(self, coefficients: Tensor, predictor_of: PredictorOf) -> Iterator[Block]:
        for block in predictor_of(self.source):
            if (columns := self._quantity(block)) is not None:
                yield Block(block.subject, columns, coefficients * block.coefficients)
        if self.centre:
            yield Block((ONE,), (ONE,), -self.centre * coefficients)

    def _quantity(self, block: Block) -> tuple[Columns, ...] | None:
        """Return the columns through which one block of the source enters the quantity, or None if it does not."""
        if self.kind == "slope":
            changes = any(columns.follows_point for columns in block.point)
            return tuple(Slope(columns, self.basis) for columns in block.point) if changes else None
        if self.kind == "rate" and block.subject == (ONE,) and block.point[0].source != Source.VISIT:
            return None
        return block.point

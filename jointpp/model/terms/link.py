"""Links: a coefficient times something from another part's predictor, such as a response's current value."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np
import torch
from scipy.special import roots_sh_legendre
from torch import Tensor
from torch.nn.functional import pad

from jointpp.model.basis import Basis
from jointpp.model.terms.columns import ONE, Columns, Sites, Source, as_tensor
from jointpp.model.terms.effects import Effect
from jointpp.model.terms.parameters import Parameter, Penalty
from jointpp.model.terms.term import Block, Names, PredictorOf, Term, zeros

# The prior sd of a link, per `Link.spread`. Without a prior, a link to something in which subjects hardly differ
# would grow without end.
LINK_PRIOR = 5.0
_STEP = 1e-5  # of the differences that give a slope, as a share of the domain
_NODES = 3  # of Gauss's rule in each cell of a running mean


@dataclass(frozen=True)
class _OverTime(Columns):
    """Columns that are computed from the course of others over time."""

    columns: Columns
    basis: Basis

    @property
    def width(self) -> int:
        return self.columns.width

    @property
    def ingredients(self) -> tuple[Columns, ...]:
        return (self.columns,)

    def _edges(self, *others: np.ndarray) -> np.ndarray:
        """Return the domain's ends, the times at which the columns jump, and these others, in order."""
        bounds = self.basis.domain.bounds[0]
        return np.unique(np.concatenate([bounds, self.breaks(), *others]).clip(*bounds))


@dataclass(frozen=True)
class Slope(_OverTime):
    """The derivative of some columns in time, apart from their jumps."""

    def at(self, sites: Sites) -> Tensor:
        edges, step = self._edges(), _STEP * self.basis.domain.measure
        piece = (np.searchsorted(edges, sites.points, side="right") - 1).clip(0, len(edges) - 2)
        before = np.maximum(sites.points - step, edges[piece])
        after = np.minimum(sites.points + step, np.nextafter(edges[piece + 1], -np.inf))
        change = self.columns.at(sites.moved(after)) - self.columns.at(sites.moved(before))
        return change / as_tensor(after - before)[:, None]


@dataclass(frozen=True)
class RunningMean(_OverTime):
    """The average of some columns of the point, from the start of the domain to each time."""

    def at(self, sites: Sites) -> Tensor:
        edges = self._edges(self.basis.cells(1)[0])
        whole = pad(self._integrals(edges[:-1], edges[1:]).cumsum(0), (0, 0, 1, 0))
        times = np.maximum(sites.points, edges[0] + _STEP * (edges[1] - edges[0]))
        cell = (np.searchsorted(edges, times) - 1).clip(0, len(edges) - 2)
        return (whole[cell] + self._integrals(edges[cell], times)) / as_tensor(times - edges[0])[:, None]

    def _integrals(self, low: np.ndarray, high: np.ndarray) -> Tensor:
        nodes, weights = roots_sh_legendre(_NODES)
        values = (w * self.columns.at(Sites(low + x * (high - low))) for x, w in zip(nodes, weights, strict=True))
        return reduce(Tensor.add_, values) * as_tensor(high - low)[:, None]


class Link(Term):
    """coefficient · (quantity - centre), for a quantity of the part named `source`. The `kind` says which quantity:

    - "value" is the source's predictor, with the subject's scores and covariates;
    - "slope" is the derivative of that in time;
    - "area" is the average of the value since the start of the domain;
    - "rate" is how far the subject's predictor lies from the mean curve, memory aside.

    An offset is never part of the quantity, nor in the plane is a varying covariate. `response` is the source's
    column, if it is a response, and `spread` is how much the quantity typically varies.
    """

    source: str
    held = False

    def __init__(
        self, basis: Basis, kind: str, source: str, response: str | None, centre: float, spread: float
    ) -> None:
        super().__init__()
        self.basis, self.kind, self.source, self.response = basis, kind, source, response
        self.centre, self.spread = centre, spread
        self.effects = (Effect((), kind) if response is None else Effect.of(response, role=kind),)
        self.name = self.effects[0].name()
        self.coefficients = zeros(1)

    @property
    def step(self) -> float:
        """The change that a hazard ratio is quoted for: one unit, unless that is far beyond anything in the data."""
        return min(1.0, 10.0 ** math.ceil(math.log10(self.spread)))

    def parameter(self, names: Names, spread: float) -> Parameter:
        scale = self.coefficients.new_tensor([spread / self.spread])
        prior = Penalty(f"{names.of(names.kind)} {self.name}", (LINK_PRIOR * scale) ** -2, prior=True)
        return Parameter(self.coefficients, scale, prior=prior, free=torch.zeros_like(scale) if self.held else None)

    def hold_at_zero(self) -> None:
        """Fix the coefficient at zero, as a test's null hypothesis does."""
        self.held = True
        self.coefficients.data.zero_()

    def blocks(self, coefficients: Tensor, predictor_of: PredictorOf) -> Iterator[Block]:
        for block in predictor_of(self.source):
            if (columns := self._quantity(block)) is not None:
                yield Block(block.subject, columns, coefficients * block.coefficients)
        if self.centre:
            yield Block((ONE,), (ONE,), -self.centre * coefficients)

    def at_zero(self, coefficients: Tensor) -> Tensor:
        return -self.centre * coefficients[..., 0]

    def _quantity(self, block: Block) -> tuple[Columns, ...] | None:
        """Return the columns through which one block of the source enters the quantity, or None if it does not."""
        if not block.linked or (self.basis.domain.dimension == 2 and block.point[0].source == Source.VISIT):
            return None
        if self.kind == "area":
            return tuple(
                RunningMean(columns, self.basis) if columns.follows_point else columns for columns in block.point
            )
        if self.kind == "slope":
            changes = any(columns.follows_point for columns in block.point)
            return tuple(Slope(columns, self.basis) for columns in block.point) if changes else None
        if self.kind == "rate" and block.subject == (ONE,) and block.point[0].source != Source.VISIT:
            return None
        return block.point

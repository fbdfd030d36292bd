"""Terms in which subjects differ from one another: curves times the subject's own scores."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from jointpp.errors import InputError, check_choice, check_count
from jointpp.model.basis import Basis
from jointpp.model.terms.columns import ONE, BasisFunctions, Columns, Coordinate, Product, Sites
from jointpp.model.terms.frame import Frame
from jointpp.model.terms.parameters import Orthonormal, Parameter, Penalty
from jointpp.model.terms.term import Block, Names, PredictorOf, Term, zeros
from jointpp.options import SHAPES


class Scores(Term):
    """Σ score · component(x). The model, and not this term, owns the covariance of the scores."""

    name = "components"
    learned: ClassVar[bool]  # whether the components' shapes are estimated, and can then be rotated among themselves
    basis: Basis
    width: int  # the number of scores
    request: int | str  # as in the argument `components`
    frame: Frame  # of the shapes, if they are learned

    def at_zero(self, coefficients: Tensor) -> Tensor:
        return super().at_zero(coefficients.flatten(-2) if self.learned else coefficients)

    @abstractmethod
    def at(self, points: np.ndarray) -> Tensor:
        """Return the components at these points: (points, scores)."""

    @abstractmethod
    def sizes(self) -> list[float]:
        """Return the root mean square of each component over the domain."""


class Components(Scores):
    """The paper's φ or ψ: smooth curves that are estimated, and kept orthonormal on geotorch's Stiefel manifold."""

    learned = True

    def __init__(self, basis: Basis, width: int) -> None:
        super().__init__()
        self.basis = basis
        self.width = self.request = width
        self.frame = Frame(basis.tensor(np.eye(basis.size, width)))

    def value(self) -> Tensor:
        return self.frame()

    def parameter(self, names: Names, spread: float) -> Orthonormal:
        return Orthonormal(self.frame, Penalty(names.components, self.basis.roughness) if names.score_symbol else None)

    def blocks(self, coefficients: Tensor, predictor_of: PredictorOf) -> Iterator[Block]:
        if self.width:
            yield Block((self,), (BasisFunctions(self.basis),), coefficients.T)

    def at(self, points: np.ndarray) -> Tensor:
        return self.basis.at(points) @ self.frame()

    def sizes(self) -> list[float]:
        return [self.basis.domain.measure**-0.5] * self.width


class FixedShapes(Scores):
    """The random intercept of a mixed model, or with the `request` "line" its random intercept and slope.

    The intercept is at time 0, or at the start of the domain if that does not hold 0.
    """

    learned = False

    def __init__(self, basis: Basis, request: str) -> None:
        super().__init__()
        self.basis, self.request = basis, request
        low, high = basis.domain.bounds[0].tolist()
        self.origin = 0.0 if low <= 0 <= high else low
        self.shapes: tuple[Columns, ...] = (ONE, Product((Coordinate(),), (self.origin,)))[: 1 + (request == "line")]
        self.width = len(self.shapes)
        self.coefficients = zeros(0)

    def parameter(self, names: Names, spread: float) -> Parameter:
        return Parameter(self.coefficients)

    def blocks(self, coefficients: Tensor, predictor_of: PredictorOf) -> Iterator[Block]:
        yield Block((self,), self.shapes, torch.eye(self.width).to(coefficients))

    def at(self, points: np.ndarray) -> Tensor:
        return torch.cat([shape.at(Sites(points)) for shape in self.shapes], dim=1).to(self.coefficients)

    def sizes(self) -> list[float]:
        low, high = self.basis.domain.bounds[0] - self.origin
        return [1.0, math.sqrt((low**2 + low * high + high**2) / 3)][: self.width]


def scores_term(basis: Basis, components: int | str, part: str) -> Scores:
    """Return the term for a number of components, or for "level" or "line", in the part with this name."""
    if isinstance(components, str):
        check_choice("components, unless it is a count,", components, SHAPES)
        if components == "line" and basis.domain.dimension != 1:
            raise InputError("components='line' needs points in time. In the plane, give 'level' or a count.")
        return FixedShapes(basis, components)
    if check_count("components", components, 0) > basis.size:
        raise InputError(
            f"components asks for {components} of the {part}, but the basis has only {basis.size} functions. "
            "Use fewer components, or more knots or centres."
        )
    return Components(basis, int(components))

"""The two halves of the model: the intensity of the points and the curve of the responses."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from jointpp.basis import Basis
from jointpp.basis.base import check_basis
from jointpp.data.covariates import Covariate, column_names
from jointpp.domain.interval import cut_windows, gauss_lobatto
from jointpp.errors import InputError, check_count
from jointpp.model.family import Derivatives, Family, Normal
from jointpp.model.frame import Frame


class Rows(NamedTuple):
    """Places where a likelihood looks at the subjects' curves: quadrature nodes, or observations.

    The predictor there is design · coefficients + offset. A design without a subject axis is shared by all.
    """

    design: Tensor  # (rows, q) or (n, rows, q)
    offset: Tensor  # broadcasts to (n, rows)
    data: tuple[Tensor, ...] = ()  # each (n, rows)

    def predictor(self, coefficients: Tensor) -> Tensor:
        """For coefficients (n, curves, q): (n, curves, rows)."""
        return coefficients @ self.design.mT + self.offset[..., None, :]


class Exposure:
    """Quadrature for the intensity's integral. The log weights are the rows' offsets."""

    def __init__(self, basis: Basis, refinement: int) -> None:
        self.basis, self.cells = basis, basis.cells(refinement)
        nodes, weights = basis.quadrature(refinement)
        self.size, self.whole = len(nodes), Rows(basis.at(nodes), basis.tensor(weights).log())

    def over(self, windows: np.ndarray | None) -> list[Rows]:
        """Rules for exactly these windows: the shared nodes of the cells they cover, and their own at both ends."""
        if windows is None:
            return [self.whole]
        covered, low, high = cut_windows(self.cells[0], windows)
        covered = covered.repeat(self.size // covered.shape[1], axis=1)
        points, weights = (x.reshape(len(windows), -1) for x in gauss_lobatto(low, high, self.basis.domain.order))
        return [
            self.whole._replace(offset=self.whole.offset + self.basis.tensor(covered).log()),
            Rows(self.basis.at(points.ravel()).unflatten(0, points.shape), self.basis.tensor(weights).log()),
        ]


class RandomCurve(nn.Module):
    """mean(x) + Σ score · component(x) + effects · (covariates - covariate_centre), with orthonormal components."""

    covariate_centre: Tensor

    def __init__(self, basis: Basis, components: int, covariates: Sequence[Covariate] = ()) -> None:
        super().__init__()
        check_basis(basis)
        if check_count("components", components, 0) > basis.size:
            raise InputError(
                f"components asks for {components} of the {type(self).__name__.lower()}, but the basis has only "
                f"{basis.size} functions. Use fewer components, or more knots or centres."
            )
        self.basis, self.components, self.covariates = basis, int(components), tuple(covariates)
        self.mean = nn.Parameter(basis.tensor(np.zeros(basis.size)))
        self.effects = nn.Parameter(basis.tensor(np.zeros(len(column_names(covariates)))))
        self.frame = Frame(basis.tensor(np.eye(basis.size, components)))
        self.register_buffer("covariate_centre", torch.zeros_like(self.effects.data))

    def forward(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The mean where all covariates are zero, (points,), and the components, (points, components)."""
        design = self.basis(points)
        return design @ self.mean - self.covariate_centre @ self.effects, design @ self.frame()


class Intensity(RandomCurve):
    """A Poisson process with log intensity μ(x) + Σ u φ(x).

    Its log density is Σ log λ(x) - ∫ λ - log m! for a subject's m points. `refinement` is how many times the
    basis's cells are halved for the integral.
    """

    refinement: Tensor

    def __init__(self, basis: Basis, components: int, covariates: Sequence[Covariate] = ()) -> None:
        super().__init__(basis, components, covariates)
        self.register_buffer("refinement", torch.tensor(0, device=self.mean.device))
        self.mean.data[0] = -math.log(basis.domain.measure) * math.sqrt(basis.domain.measure)  # one point a subject

    @staticmethod
    def derivatives(predictor: Tensor) -> Derivatives:
        """Of -∫ λ, node by node. The log quadrature weights are in the predictor's offset."""
        value = predictor.exp().neg_()
        return Derivatives(value, value, value, value)

    def exposure(self, finer: int = 0) -> Exposure:
        return Exposure(self.basis, int(self.refinement) + finer)

    def integral(self, coefficients: Tensor, windows: np.ndarray | None, finer: int = 0) -> Tensor:
        """∫ λ over each subject's window, for log intensities with coefficients (n, curves, q): (n, curves)."""
        exposure = self.exposure(finer)
        step = 2**19 // (exposure.size * coefficients.shape[1]) + 1
        totals = []
        for at in range(0, len(coefficients), step):
            rules = exposure.over(None if windows is None else windows[at : at + step])
            totals.append(torch.stack([r.predictor(coefficients[at : at + step]).exp().sum(-1) for r in rules]).sum(0))
        return torch.cat(totals)


class Response(RandomCurve):
    """Responses drawn from `family`, Gaussian noise by default, around the predictor ν(x) + Σ v ψ(x)."""

    def __init__(
        self, basis: Basis, components: int, covariates: Sequence[Covariate] = (), family: Family | None = None
    ) -> None:
        super().__init__(basis, components, covariates)
        if not isinstance(family, Family | None):
            raise InputError(f"family must be an instance of a jointpp Family, such as Normal(); got {family!r}.")
        self.family = (Normal() if family is None else family).to(self.mean)

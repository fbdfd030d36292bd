"""A curvature matrix made fit to steer by."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from jointpp.fitting.estimation.chart import LARGE, Chart, Point

Inverse = Callable[[Tensor], Tensor]  # multiplies a vector by the inverse of a curvature


class Metric:
    """A curvature that is scaled to a unit diagonal and made positive definite.

    Negative curvature is reflected, so steps leave saddles. A weak ridge gives flat directions a length. That takes
    an eigendecomposition, which a large matrix is spared if Cholesky's method shows it to be positive definite.
    """

    def __init__(self, curvature: Tensor, chart: Chart) -> None:
        self.scale = (curvature.diagonal() + chart.ridge).abs().rsqrt()
        self.matrix, self.factor = (self.scale[:, None] * curvature).mul_(self.scale), None
        self.matrix.diagonal().add_(chart.ridge * self.scale**2)
        if len(curvature) > LARGE:
            factor, failed = torch.linalg.cholesky_ex(self.matrix)
            self.factor = None if failed else factor
        if self.factor is None:
            eigenvalues, self.vectors = torch.linalg.eigh(self.matrix)
            self.sizes = eigenvalues.abs().clamp(min=1e-12)
        # If some curvature is negative, the first column of `root` points along the most negative.
        self.saddle = self.factor is None and bool(eigenvalues[0] < 0)

    @cached_property
    def root(self) -> Tensor:
        """R such that R Rᵀ is the inverse of the curvature."""
        if self.factor is None:
            return self.scale[:, None] * self.vectors * self.sizes.rsqrt()
        return torch.linalg.solve_triangular(self.factor, self.scale.diag(), upper=False).T

    def gain(self, point: Point) -> float:
        """Return what a Newton step would add to the objective."""
        return float(point.gradient @ self._inverse(0.0)(point.gradient)) / 2

    def damped_inverse(self, point: Point, strength: float) -> Inverse:
        """Return the inverse with its small eigenvalues raised, since far from the maximum they mislead."""
        return self._inverse(min(strength * float((self.scale * point.gradient).norm()), 1.0))

    def _inverse(self, damping: float) -> Inverse:
        scale, factor = self.scale, self.factor
        if factor is None:
            return lambda vector: scale * (self.vectors @ ((scale * vector) @ self.vectors / (self.sizes + damping)))
        if damping:
            factor = torch.linalg.cholesky(self.matrix.diagonal_scatter(self.matrix.diagonal() + damping))
        return lambda vector: scale * torch.cholesky_solve((scale * vector)[:, None], factor)[:, 0]

"""A curvature matrix made fit to steer by."""

import torch
from torch import Tensor

from jointpp.estimation.chart import LARGE, Chart, Point


class Metric:
    """A curvature that is scaled to a unit diagonal and made positive definite. Its inverse is root · rootᵀ.

    Negative curvature is reflected, so steps leave saddles. A weak ridge gives flat directions a length. That takes
    an eigendecomposition, which a large matrix is spared if Cholesky's method shows it to be positive definite.
    """

    def __init__(self, curvature: Tensor, chart: Chart) -> None:
        matrix = curvature + chart.ridge.diag()
        self.scale = matrix.diagonal().abs().rsqrt()
        self.matrix, self.eigenvalues = self.scale[:, None] * matrix * self.scale, None
        if len(matrix) > LARGE:
            factor, failed = torch.linalg.cholesky_ex(self.matrix, upper=True)
            if not failed:
                identity = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
                self.root = self.scale[:, None] * torch.linalg.solve_triangular(factor, identity, upper=True)
                return
        self.eigenvalues, vectors = torch.linalg.eigh(self.matrix)
        self.root = self.scale[:, None] * vectors * self.eigenvalues.abs().clamp(min=1e-12).rsqrt()

    @property
    def saddle(self) -> bool:
        """Whether some curvature is negative. The first column of `root` then points along the most negative."""
        return self.eigenvalues is not None and bool(self.eigenvalues[0] < 0)

    def gain(self, point: Point) -> float:
        """What a Newton step would add to the objective."""
        return float((point.gradient @ self.root).square().sum()) / 2

    def damped_inverse(self, point: Point, strength: float) -> Tensor:
        """Far from the maximum small eigenvalues mislead, so they are raised in step with the gradient."""
        damping = (strength * (self.scale * point.gradient).norm()).clamp(max=1)
        if self.eigenvalues is None:
            factor = torch.linalg.cholesky(self.matrix + damping.expand(len(self.scale)).diag())
            return self.scale[:, None] * torch.cholesky_inverse(factor) * self.scale
        sizes = self.eigenvalues.abs().clamp(min=1e-12)
        return self.root * (sizes / (sizes + damping)) @ self.root.T

"""The basis that every curve of a model is expanded in."""

import copy
import inspect
import math
from abc import ABCMeta, abstractmethod
from functools import partial
from itertools import combinations_with_replacement
from typing import Any, ClassVar, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd.functional import jvp

from jointpp.data.domain import Region, as_domain
from jointpp.data.domain.cubature import Tiling, tiling
from jointpp.errors import InputError, some, warn
from jointpp.limits import check_basis_size

MOST_WHEN_REFINED = 200  # functions, beyond which `finer` offers no basis
NEGLIGIBLE = 1e-6  # a combination of functions with less than this relative L² norm is not in the domain
_SPACES = {1: "an interval (one point column)", 2: "a planar region (two point columns)"}


class _WhitenedOnceBuilt(ABCMeta):
    """Whitening evaluates the functions, so it has to wait until a subclass's `__init__` has finished."""

    @property
    def __signature__(cls) -> inspect.Signature:
        """That of the constructor, which `__call__` would hide from `help` and `inspect`."""
        return inspect.signature(partial(inspect.getattr_static(cls, "__init__"), None))

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        with torch.inference_mode(False):  # its tensors must be able to take part in gradients later
            basis = super().__call__(*args, **kwargs)
            basis._whiten()
        if trainable := [name for name, tensor in basis.named_parameters() if tensor.requires_grad]:
            basis.requires_grad_(False)
            warn(
                f"A basis is never trained, so the parameter {some(trainable)} of {cls.__name__} keeps its value. "
                "Choose it by comparing the fits' aic. To be rid of this warning, make it a number or a buffer."
            )
        return basis


class Basis(nn.Module, metaclass=_WhitenedOnceBuilt):
    """Functions on a domain. A subclass gives `evaluate`; the rest is derived from it.

    Calling the basis gives γ(x): `size` combinations of those functions that are orthonormal in L² and diagonalise
    the roughness penalty, smoothest first, so that P(cᵀγ) = Σ roughness · c². The first is the constant, which is
    added if the functions do not span it. Combinations that all but vanish on the domain are left out.

    On a region with a `crs`, it is called at the user's coordinates, and `evaluate` gets kilometres in the plane of
    `domain.bounds`.

    Parameters
    ----------
    domain : domain
        An interval as a pair of numbers, or a region in any form that `read_events` takes.

    Attributes
    ----------
    domain : domain
        The interval or the region.
    roughness : torch.Tensor
        The penalty of each function of γ.
    """

    dimension: ClassVar[int | None] = None  # 1 or 2 in a subclass that suits one kind of domain only
    _rule_order: ClassVar[int | None] = None  # of the likelihood's rule, if not the domain's
    periodic = False  # whether the functions repeat beyond the domain
    centre: Tensor
    whitening: Tensor
    roughness: Tensor

    def __init__(self, domain: Any) -> None:
        super().__init__()
        self.domain = as_domain(domain)
        if self.dimension is not None and self.dimension != self.domain.dimension:
            raise InputError(
                f"{type(self).__name__} is a basis for {_SPACES[self.dimension]}, but the domain is "
                f"{_SPACES[self.domain.dimension]}. Use BSpline (basis=bspline) in time, and Radial (basis=radial), "
                "Mesh (basis=mesh) or TensorBSpline (basis=tensor) in the plane."
            )

    @abstractmethod
    def evaluate(self, points: Tensor) -> Tensor:
        """Evaluate the functions.

        Parameters
        ----------
        points : torch.Tensor
            Of shape (points,) in time, or (points, 2) in the plane.

        Returns
        -------
        torch.Tensor
            A row for each point and a column for each function.
        """

    def second_derivative(self, points: Tensor, first: int, second: int) -> Tensor:
        """Return the derivative of `evaluate` along two axes, by autograd unless a subclass knows it."""
        with torch.enable_grad():
            if not self.evaluate(points[:2].clone().requires_grad_()).requires_grad:
                raise InputError(f"Write {type(self).__name__}.evaluate with torch, or define second_derivative.")
        axes = torch.eye(self.domain.dimension, dtype=points.dtype, device=points.device)
        along = [axes[axis].expand(len(points), -1).reshape(points.shape) for axis in (first, second)]
        return jvp(lambda x: jvp(self.evaluate, x, along[0], create_graph=True)[1], points, along[1])[1]

    def breaks(self) -> list[np.ndarray]:
        """Return, for each axis, the edges of cells within which the functions are smooth."""
        return [np.linspace(low, high, 9) for low, high in self.domain.bounds]

    @property
    def gram_order(self) -> int:
        """The rule for the Gram and penalty matrices is exact to degree 2 gram_order - 1 in each cell."""
        return 2 * self.domain.order - 1

    @property
    def size(self) -> int:
        """The number of functions of γ."""
        return len(self.roughness)

    @property
    def one(self) -> Tensor:
        """The coefficients of the function that is 1 everywhere."""
        return nn.functional.pad(self.roughness.new_full((1,), math.sqrt(self.domain.measure)), (0, self.size - 1))

    def forward(self, points: Tensor) -> Tensor:
        """γ(x): (points, size)."""
        if isinstance(self.domain, Region) and self.domain.crs is not None:
            points = points.new_tensor(self.domain.project(points.detach().cpu().numpy()))
        return nn.functional.pad(self._combined(points), (1, 0), value=self.domain.measure**-0.5)

    def _combined(self, points: Tensor) -> Tensor:
        return (self.evaluate(points) - self.centre) @ self.whitening

    def smoothest(self, size: int) -> "Basis":
        """The same basis, cut to its first functions."""
        cut = copy.copy(self)
        cut._buffers = self._buffers | {
            "whitening": self.whitening[:, : size - 1].contiguous(),
            "roughness": self.roughness[:size],
        }
        return cut

    def finer(self) -> "Basis | None":
        """Return a basis of the same kind with two or three times as many functions, or None if there is none."""
        return None

    def constructor_arguments(self) -> dict[str, Any]:
        """Return the arguments, other than the domain, that would build this basis again."""
        names = list(inspect.signature(type(self)).parameters)[1:]
        return {name: getattr(self, name) for name in names if hasattr(self, name)}

    def at(self, points: np.ndarray) -> Tensor:
        """γ(x) for a NumPy array of points, on this module's device."""
        return self(self.tensor(points))

    def tensor(self, values: Any) -> Tensor:
        return torch.tensor(np.ascontiguousarray(values), dtype=torch.float64, device=self.roughness.device)

    def cells(self, refinement: int = 0) -> list[np.ndarray]:
        """Return the edges that `breaks` gives, with every cell halved `refinement` times."""
        parts = 2**refinement
        return [np.interp(np.arange((len(e) - 1) * parts + 1) / parts, np.arange(len(e)), e) for e in self.breaks()]

    def quadrature(self, refinement: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Return nodes and weights for integrals over the domain, with its cells halved `refinement` times."""
        return self.domain.quadrature(self.cells(refinement), self._rule_order or self.domain.order)

    def tiles(self, refinement: int = 0) -> Tiling:
        """Return a region's quadrature rule piece by piece, in the region's plane."""
        region = cast(Region, self.domain)
        return tiling(region.plane, self.cells(refinement), self._rule_order or region.order)

    def gram(self) -> Tensor:
        """Return ∫ f fᵀ for the functions f of `evaluate`."""
        nodes, root_weights = self._gram_rule()
        weighted = root_weights * self.evaluate(nodes)
        return weighted.T @ weighted

    def penalty(self) -> Tensor:
        """Return the matrix of P(f) = ∫ f″², or ∫∫ f_xx² + 2 f_xy² + f_yy², for the functions of `evaluate`."""
        weighted = self._curvatures(*self._gram_rule())
        return weighted.T @ weighted

    def _gram_rule(self) -> tuple[Tensor, Tensor]:
        nodes, weights = self.domain.quadrature(self.cells(), self.gram_order)
        return torch.as_tensor(self.domain.project(nodes)), torch.as_tensor(weights).sqrt()[:, None]

    def _curvatures(self, nodes: Tensor, root_weights: Tensor) -> Tensor:
        pairs = combinations_with_replacement(range(self.domain.dimension), 2)
        # A mixed derivative counts twice in the penalty.
        scales = {(i, j): 1.0 if i == j else math.sqrt(2) for i, j in pairs}
        return torch.cat([scales[axes] * root_weights * self.second_derivative(nodes, *axes) for axes in scales])

    @torch.no_grad()
    def _whiten(self) -> None:
        """Solve the penalty's eigenproblem against the Gram matrix, by SVDs of their square roots."""
        nodes, root_weights = self._gram_rule()
        sample = self.evaluate(nodes[:2])
        if sample.ndim != 2 or len(sample) != 2 or sample.dtype != torch.float64:
            raise InputError(
                f"{type(self).__name__}.evaluate must return a float64 tensor of shape (points, functions); "
                f"for 2 points it gave {sample.dtype} of shape {tuple(sample.shape)}."
            )
        check_basis_size(sample.shape[1])
        values = self.evaluate(nodes)
        centre = (root_weights**2 * values).sum(0) / (root_weights**2).sum()
        norms, axes = _right_singular(root_weights * (values - centre))
        kept = norms > NEGLIGIBLE * (root_weights * values).norm(dim=0).max()
        orthonormal = axes[:, kept] / norms[kept]
        root_roughness, rotation = _right_singular(self._curvatures(nodes, root_weights) @ orthonormal)
        whitening, roughness = orthonormal @ rotation.flip(1), root_roughness.flip(0) ** 2
        diameter = float(np.linalg.norm(np.diff(self.domain.bounds)))
        roughness[roughness * diameter**4 < 1e-3] = 0  # the lines and planes, up to rounding
        # Fix their arbitrary rotation, and all signs, so that seeded starts are the same curves in any units.
        unit = (nodes.reshape(len(nodes), -1) - torch.tensor(self.domain.bounds[:, 0])) / diameter
        flat = root_weights * (values - centre) @ whitening[:, roughness == 0]
        turn = torch.linalg.eigh(flat.T * (unit[:, 0] + 0.3 * unit[:, -1]) ** 2 @ flat).eigenvectors
        whitening[:, roughness == 0] = whitening[:, roughness == 0] @ turn
        whitening *= torch.where(torch.linspace(1, 2, len(whitening)).to(whitening).exp() @ whitening < 0, -1, 1)
        self.register_buffer("centre", centre)
        self.register_buffer("whitening", whitening)
        self.register_buffer("roughness", nn.functional.pad(roughness, (1, 0)))


def check_basis(basis: Any) -> None:
    if not isinstance(basis, Basis):
        raise InputError(f"basis must be a jointpp Basis, such as BSpline(events.domain); got {basis!r}.")


def _right_singular(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the singular values, decreasing, and right singular vectors as columns."""
    _, values, vectors = torch.linalg.svd(torch.linalg.qr(matrix, mode="r").R, full_matrices=False)
    return values, vectors.T

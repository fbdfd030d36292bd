"""B-splines on an interval, and their products on a region."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from jointpp.errors import InputError, check_count
from jointpp.limits import check_basis_size
from jointpp.model.basis.base import MOST_WHEN_REFINED, Basis
from jointpp.options import check_flag


class _Axis:
    """The B-splines of one coordinate."""

    def __init__(self, low: float, high: float, knots: Any, degree: int, periodic: bool = False) -> None:
        if np.ndim(knots) == 0:
            count = check_count("knots", knots, 0)
            check_basis_size(count + degree + 1)
            knots = np.linspace(low, high, count + 2)[1:-1]
        try:
            self.edges = np.concatenate([[low], np.asarray(knots, dtype=float), [high]])
        except ValueError:
            raise InputError(f"knots must be a count or a list of numbers; got {knots!r}.") from None
        if not np.all(np.diff(self.edges) > 0):
            raise InputError(f"knots must increase and lie strictly inside ({low:g}, {high:g}); got {knots!r}.")
        spans = len(self.edges) - 1
        self.size = spans if periodic else spans + degree
        check_basis_size(self.size)
        if periodic:  # the knots repeat in each period, and so do the coefficients
            turns, within = np.divmod(np.arange(-degree, spans + degree + 1), spans)
            repeated, wrapped = self.edges[within] + turns * (high - low), np.arange(spans + degree) % spans
            self.spline = scipy.interpolate.BSpline(repeated, np.eye(spans)[wrapped], degree, extrapolate="periodic")
        else:
            self.spline = scipy.interpolate.BSpline(np.pad(self.edges, degree, mode="edge"), np.eye(self.size), degree)

    def divided(self, parts: int) -> Any:
        """Return the knots with each span cut into this many parts: their number if they are even, or else a list."""
        knots = np.interp(np.arange(1, parts * (len(self.edges) - 1)) / parts, np.arange(len(self.edges)), self.edges)
        if np.allclose(np.diff(self.edges), np.diff(self.edges)[0], 1e-9, 0):
            return len(knots)
        decimals = 1 - math.floor(math.log10(np.diff(self.edges).min() / parts))  # so that the list can be read
        return (knots.round(decimals) if parts > 1 else knots).tolist()

    def __call__(self, points: Tensor, derivative: int = 0) -> Tensor:
        if derivative > self.spline.k:  # for which SciPy 1.15 can corrupt its memory
            return torch.zeros(*points.shape, self.size, dtype=torch.float64, device=points.device)
        return torch.as_tensor(self.spline(points.detach().cpu().numpy(), nu=derivative), device=points.device)


class BSpline(Basis):
    """B-splines on an interval, which are the default basis in time.

    Parameters
    ----------
    domain : pair of float
        The interval, such as ``events.domain``.
    knots : int or array_like, default 5
        The number of equally spaced interior knots, or their positions. Five give nine cubic splines.
    degree : int, default 3
        The degree of the pieces. Below 2 the second derivative is zero between knots, so nothing is penalised.
    periodic : bool, default False
        Whether the two ends join smoothly, as they should for the time of day or of the year. The domain is then one
        period, and five knots give six splines.
    """

    dimension = 1

    def __init__(self, domain: Any, knots: int | Sequence[float] = 5, degree: int = 3, periodic: bool = False) -> None:
        super().__init__(domain)
        self.degree, self.periodic = check_count("degree", degree, 0), check_flag("periodic", periodic)
        low, high = self.domain.bounds[0]
        self._axis = _Axis(low, high, knots, self.degree, periodic)
        self.knots = self._axis.edges[1:-1]
        if periodic and not len(self.knots):
            raise InputError("A periodic spline without knots is a constant. Give it knots, or fit with formula='1'.")

    def evaluate(self, points: Tensor) -> Tensor:
        return self._axis(points)

    def second_derivative(self, points: Tensor, first: int, second: int) -> Tensor:
        return self._axis(points, 2)

    def breaks(self) -> list[np.ndarray]:
        return [self._axis.edges]

    @property
    def gram_order(self) -> int:
        return self.degree + 1

    def extra_repr(self) -> str:
        return f"{len(self.knots)} interior knots, degree {self.degree}" + (", periodic" if self.periodic else "")

    def finer(self) -> "BSpline | None":
        few = 3 * len(self.knots) < MOST_WHEN_REFINED / 2  # since a curve needs fewer functions than a surface
        return BSpline(self.domain, self._axis.divided(3), self.degree, self.periodic) if few else None

    def constructor_arguments(self) -> dict[str, Any]:
        arguments = {"knots": self._axis.divided(1)} | ({} if self.degree == 3 else {"degree": self.degree})
        return arguments | ({"periodic": True} if self.periodic else {})


class TensorBSpline(Basis):
    """Products of B-splines in x and in y, over a region's bounding box.

    Parameters
    ----------
    domain : domain
        The region, best given as ``events.domain``, which carries the reference system.
    knots : int or pair, default 3
        The number of interior knots on both axes, or a pair with a count or positions for each.
    degree : int, default 3
        The degree of the pieces along each axis.
    """

    dimension = 2

    def __init__(self, domain: Any, knots: int | Sequence[Any] = 3, degree: int = 3) -> None:
        super().__init__(domain)
        self.degree = check_count("degree", degree, 0)
        pair = list(knots) if isinstance(knots, Sequence | np.ndarray) else [knots, knots]
        if len(pair) != 2:
            raise InputError(f"knots must be one count, or a pair for x and y; got {knots!r}.")
        by_axis = zip(self.domain.bounds, pair, strict=True)
        self._axes = [_Axis(low, high, of_axis, self.degree) for (low, high), of_axis in by_axis]
        check_basis_size(self._axes[0].size * self._axes[1].size)
        self.knots = [axis.edges[1:-1].tolist() for axis in self._axes]

    def evaluate(self, points: Tensor) -> Tensor:
        return self._product(points, 0, 0)

    def second_derivative(self, points: Tensor, first: int, second: int) -> Tensor:
        return self._product(points, 2 - first - second, first + second)

    def breaks(self) -> list[np.ndarray]:
        return [axis.edges for axis in self._axes]

    @property
    def gram_order(self) -> int:
        return 2 * self.degree + 1

    def extra_repr(self) -> str:
        return f"{len(self.knots[0])} x {len(self.knots[1])} interior knots, degree {self.degree}"

    def finer(self) -> "TensorBSpline | None":
        size = np.prod([2 * (len(axis.edges) - 1) + self.degree for axis in self._axes])
        knots = [axis.divided(2) for axis in self._axes]
        return TensorBSpline(self.domain, knots, self.degree) if size <= MOST_WHEN_REFINED else None

    def constructor_arguments(self) -> dict[str, Any]:
        return {"knots": [axis.divided(1) for axis in self._axes], "degree": self.degree}

    def _product(self, points: Tensor, along_x: int, along_y: int) -> Tensor:
        x, y = self._axes[0](points[:, 0], along_x), self._axes[1](points[:, 1], along_y)
        return (x[:, :, None] * y[:, None, :]).flatten(1)

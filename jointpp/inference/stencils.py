"""The points at which a curve is evaluated to give its values, its slope or its acceleration at others."""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np
from torch import Tensor

from jointpp.errors import InputError, check_count, some
from jointpp.model.joint import JointModel
from jointpp.model.parts.part import Part
from jointpp.model.parts.process import Process

_STEP = 1e-3  # between a stencil's points, as a share of the domain
_OFFSETS = np.array([-1.5, -0.5, 0.5, 1.5])  # four points, which give a cubic's derivatives exactly


class Stencil(NamedTuple):
    """Some `points`, and for a derivative the `weights` that combine each four of them."""

    points: np.ndarray
    weights: np.ndarray | None = None

    @classmethod
    def of(cls, model: JointModel, part: Part | None, points: np.ndarray, derivative: int) -> "Stencil":
        """Return the stencil for a derivative, once the points are known to suit the part, if one is given."""
        if part is not None:
            check_visits(part, points)
        if (derivative := check_count("derivative", derivative, 0)) > 2:
            raise InputError(f"derivative must be 0, 1 for the slope or 2 for the acceleration; got {derivative}.")
        if not derivative:
            return cls(points)
        if points.ndim != 1:
            raise InputError("derivative needs points in time, and these are in the plane. Leave it out.")
        if any(one.visit_levels for one in ([part] if part else model.parts)):
            raise InputError("derivative needs a smooth curve, and a factor of time has only its levels. Use since=.")
        (low, high), step = model.basis.domain.bounds[0], _STEP * model.basis.domain.measure
        around = points.clip(low + 1.5 * step, high - 1.5 * step)[:, None] + step * _OFFSETS
        powers = ((around - points[:, None]) / step)[..., None] ** np.arange(len(_OFFSETS))
        weights = np.linalg.inv(powers)[:, derivative] * math.factorial(derivative) / step**derivative
        return cls(around.ravel().clip(low, high), weights)

    def applied(self, values: Tensor) -> Tensor:
        """Turn values at the stencil's points, along the last axis, into what was asked for."""
        if self.weights is None:
            return values
        return (values.unflatten(-1, self.weights.shape) * values.new_tensor(self.weights)).sum(-1)


def planned_times(*parts: Part) -> np.ndarray | None:
    """Return the only times at which all these responses have a mean, if a formula makes a factor of time."""
    factors = [part.visit_levels for part in parts if not isinstance(part, Process)]
    times = [np.array(factor.levels) for factor in factors if factor is not None]
    return reduce(np.intersect1d, times) if times else None


def check_visits(part: Part, points: np.ndarray) -> None:
    """Refuse times at which a response has no mean, because its formula makes a factor of time."""
    visits = None if isinstance(part, Process) else part.visit_levels
    if visits is not None and not (is_level := visits.has_level(points)).all():
        raise InputError(
            f"The {part.name} has factor({visits.name}), so it has a mean only at {visits.listed}, and not at "
            f"{some(f'{point:g}' for point in points[~is_level])}. Ask about those, or use a curve such as "
            f"ns({visits.name}, 2)."
        )

"""Families of smooth functions on a domain."""

import inspect
from typing import Any

from jointpp.data.domain import Domain
from jointpp.errors import InputError
from jointpp.model.basis.base import Basis
from jointpp.model.basis.bspline import BSpline, TensorBSpline
from jointpp.model.basis.mesh import Mesh
from jointpp.model.basis.radial import Radial

__all__ = ["BSpline", "Basis", "Mesh", "Radial", "TensorBSpline", "default_basis"]


def default_basis(domain: Domain, **options: Any) -> Basis:
    """B-splines in time, and radial kernels in the plane."""
    chosen = BSpline if domain.dimension == 1 else Radial
    if unknown := sorted(set(options) - set(inspect.signature(chosen).parameters)):
        raise InputError(f"The default basis for these points, {chosen.__name__}, has no option {unknown[0]!r}.")
    return chosen(domain, **options)

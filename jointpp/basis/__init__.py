"""Families of smooth functions on a domain."""

from jointpp.basis.base import Basis
from jointpp.basis.bspline import BSpline, TensorBSpline
from jointpp.basis.radial import Radial
from jointpp.domain import Domain

__all__ = ["BSpline", "Basis", "Radial", "TensorBSpline", "default_basis"]


def default_basis(domain: Domain) -> Basis:
    return BSpline(domain) if domain.dimension == 1 else Radial(domain)

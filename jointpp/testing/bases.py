"""The contract of a `Basis`: fixed functions, with the second derivatives and the cells that its penalty rests on."""

from itertools import combinations_with_replacement

import numpy as np
import torch
from torch import Tensor

from jointpp.model.basis import Basis
from jointpp.testing.contracts import check_in_fit, made_up, require, running

_POINTS = 50
_STEP = 1e-4  # of a second difference, as a share of the narrowest cell
_TOLERANCE = 1e-3


def check_basis(basis: Basis) -> None:
    """Check a basis alone, and then in a model."""
    with running(basis, "its functions cannot be evaluated"):
        _check_functions(basis)
    check_in_fit(basis, made_up(basis.domain), basis=basis)


@torch.no_grad()
def _check_functions(basis: Basis) -> None:
    points = basis.tensor(basis.domain.project(basis.domain.sample(_POINTS, np.random.default_rng(0))))
    values = basis.evaluate(points)
    require(values.isfinite().all(), basis, "evaluate gives values that are not finite.")
    is_alone = torch.allclose(basis.evaluate(points[:3]), values[:3])
    require(is_alone, basis, "evaluate must give a point the same row, whatever other points come with it.")
    if type(basis)._curvatures is Basis._curvatures:  # a mesh has a penalty without second derivatives
        for axes in combinations_with_replacement(range(basis.domain.dimension), 2):
            _check_second_derivative(basis, points, *axes)

    nodes, weights = basis.domain.quadrature(basis.cells(1), basis.gram_order)
    functions = basis.at(nodes)
    error = (functions.T * basis.tensor(weights) @ functions - torch.eye(basis.size)).abs().max()
    require(
        error < 10 * _TOLERANCE,
        basis,
        f"its integrals change by {error:.2g} when its cells are halved. Define breaks, with more cells or with an "
        "edge at each kink.",
    )
    penalty, used = basis.whitening.T @ basis.penalty() @ basis.whitening, basis.roughness[1:]
    require(
        torch.allclose(penalty, used.diag(), atol=_TOLERANCE * (1 + float(used.sum()))),
        basis,
        "penalty is not the integral of the squared second derivatives, which is what a fit uses.",
    )


def _check_second_derivative(basis: Basis, points: Tensor, first: int, second: int) -> None:
    widths = [float(np.diff(edges).min()) for edges in basis.breaks()]
    steps = basis.tensor(_STEP * np.diag(widths))
    along, across = (steps[axis].reshape(points.shape[1:]) for axis in (first, second))
    corners = [a * b * basis.evaluate(points + a * along + b * across) for a in (1, -1) for b in (1, -1)]
    expected = torch.stack(corners).sum(0) / (4 * steps[first, first] * steps[second, second])
    found = basis.second_derivative(points, first, second)
    require(found.shape == expected.shape, basis, "second_derivative must have the shape that evaluate has.")
    # A point may lie by a knot, where a difference means nothing. Rounding matters where a function is straight.
    scale = expected.abs().quantile(0.95, dim=0) + corners[0].abs().amax(0) / (widths[first] * widths[second]) / 100
    is_wrong = ((found - expected).abs() > _TOLERANCE * (scale + expected.abs()) + 1e-12) | found.isnan()
    row, column = divmod(int(((found - expected).abs() * is_wrong).argmax()), found.shape[1])
    require(
        is_wrong.any(1).sum() <= 1,
        basis,
        f"the second derivative of function {column} along the axes {first} and {second} is wrong. It is "
        f"{found[row, column]:.5g} at {points[row].tolist()}, and a finite difference is {expected[row, column]:.5g}.",
    )

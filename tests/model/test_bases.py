import numpy as np
import pytest
import shapely
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, interpolate

import jointpp as jp

SQUARE = (0, 0, 2, 1)


@pytest.mark.parametrize("degree", [0, 1, 2, 3, 5])
def test_gram_and_penalty_match_adaptive_quadrature(degree):
    basis = jp.BSpline((0, 7), knots=[1, 2.5, 6], degree=degree)
    spline = interpolate.BSpline(np.pad([0, 1, 2.5, 6, 7], degree, "edge"), np.eye(4 + degree), degree)
    for matrix, order in ((basis.gram(), 0), (basis.penalty(), 2)):
        if order > degree:
            assert not matrix.any()
            continue
        expected, _ = integrate.quad_vec(
            lambda x, n=order: np.outer(spline(x, n), spline(x, n)), 0, 7, points=[1, 2.5, 6]
        )
        assert matrix.numpy() == pytest.approx(expected, abs=1e-9)


@given(st.floats(-1e9, 1e9), st.floats(1e2, 1e7), st.integers(0, 12))
def test_whitened_splines_are_orthonormal_in_any_units(low, length, knots):
    basis = jp.BSpline((low, low + length), knots)
    x = np.linspace(low, low + length, 4001)
    values = basis.at(x).numpy()
    assert integrate.simpson(values[:, :, None] * values[:, None], x=x, axis=0) == pytest.approx(
        np.eye(knots + 4), abs=1e-5
    )
    assert (basis.roughness == 0).sum() == 2


def test_tensor_penalty_of_a_polynomial():
    basis = jp.TensorBSpline(SQUARE, knots=1)
    nodes, weights = basis.quadrature()
    x, y = nodes.T
    coefficients = basis.at(nodes).T @ torch.tensor(weights * (x**2 + 3 * x * y + y**3))
    assert float(basis.roughness @ coefficients**2) == pytest.approx(2 * (4 + 2 * 9 + 12))  # area · mean of the squares


def test_radial_kernels_are_the_papers_and_their_derivatives_match_autodiff():
    basis = jp.Radial(SQUARE, centres=[(0, 0), (1, 1), (2, 0.3)], bandwidth=0.7)
    points = torch.tensor(basis.domain.sample(5, np.random.default_rng(0)))
    kernels = torch.exp(-(torch.cdist(points, torch.tensor(basis.centres)) ** 2) / (2 * 0.7**2))
    torch.testing.assert_close(basis.evaluate(points), kernels / kernels.sum(1, keepdim=True))
    for axes in ((0, 0), (0, 1), (1, 1)):
        torch.testing.assert_close(
            basis.second_derivative(points, *axes), jp.Basis.second_derivative(basis, points, *axes)
        )


def test_functions_without_support_are_left_out():
    basis = jp.TensorBSpline(shapely.LineString([(0, 0), (10, 10)]).buffer(0.4, quad_segs=2), knots=5)
    nodes, weights = basis.domain.quadrature(basis.cells(1), 7)
    values = basis.at(nodes).numpy()
    assert basis.size < 81
    assert values.T * weights @ values == pytest.approx(np.eye(basis.size), abs=1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jp.BSpline(SQUARE), "basis for an interval.*Radial"),
        (lambda: jp.Radial((0, 1)), "basis for a planar region.*BSpline"),
        (lambda: jp.BSpline((0, 1), [0.5, 0.2]), "must increase"),
        (lambda: jp.BSpline((0, 1), 2.5), "whole number"),
        (lambda: jp.BSpline((0, 1), 10**9), "GiB. The limit is 500"),
        (lambda: jp.TensorBSpline(SQUARE, 100), "limit is 500"),
        (lambda: jp.Radial(SQUARE, 10**7), "limit is 500"),
        (lambda: jp.Radial(SQUARE, bandwidth=1e-4), "nodes; the limit"),
    ],
)
def test_bad_bases(make, message):
    with pytest.raises(jp.InputError, match=message):
        make()

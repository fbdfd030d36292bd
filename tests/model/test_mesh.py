import numpy as np
import pytest
import shapely
import torch
from examples import whole
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

import jointpp as jp
from jointpp.experiments import maps

SQUARE, HALVES = [(0, 0), (1, 0), (1, 1), (0, 1)], [(0, 1, 2), (0, 2, 3)]


def test_the_penalty_on_two_triangles_is_worked_by_hand():
    mesh = jp.Mesh((0, 0, 1, 1), SQUARE, HALVES)
    order = mesh.evaluate(torch.tensor(SQUARE).double()).argmax(1)
    stiffness = np.array([[2, -1, 0, -1], [-1, 2, -1, 0], [0, -1, 2, -1], [-1, 0, -1, 2]]) / 2
    expected = stiffness @ np.diag([3, 6, 3, 6]) @ stiffness
    assert mesh.penalty()[order][:, order].numpy() == pytest.approx(expected, abs=1e-9)


@settings(max_examples=10)
@given(seed=st.integers(0, 10**6), vertices=st.integers(10, 60))
def test_it_covers_a_ragged_region_and_holds_any_plane(seed, vertices):
    rng, angles = np.random.default_rng(seed), np.linspace(0, 2 * np.pi, 40, endpoint=False)
    coast = shapely.Polygon(rng.uniform(0.5, 1, (40, 1)) * np.column_stack([np.cos(angles), np.sin(angles)]))
    mesh = jp.Mesh(coast.difference(shapely.Point(0.1, 0).buffer(0.2, 3)), vertices)
    points = np.vstack([mesh.domain.sample(300, rng), shapely.get_coordinates(mesh.domain.geometry)])
    hats = mesh.evaluate(torch.tensor(points)).numpy()
    assert hats.sum(1) == pytest.approx(1) and hats.min() > -1e-4  # the tip of a sliver goes with its neighbour
    assert hats @ np.linalg.lstsq(hats, points)[0] == pytest.approx(points, abs=1e-8)


@pytest.mark.parametrize("length", [0.8, 2], ids=["inlet", "strait"])
def test_nothing_crosses_water_however_narrow(length):
    mesh = jp.Mesh(shapely.box(0, 0, 1, 1).difference(shapely.box(0.47, -1, 0.470001, length)), 60)
    heights = np.linspace(0, 0.5, 30)
    west, east = (mesh.evaluate(torch.tensor(np.column_stack([0 * heights + x, heights]))) for x in (0.4699, 0.4701))
    assert not (west @ east.T).any()


def test_a_coast_of_thousands_of_vertices_with_islands_costs_no_more_functions():
    angles = np.linspace(0, 2 * np.pi, 5000, endpoint=False)
    coast = shapely.Polygon(
        (1 + 0.02 * np.sin(150 * angles))[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    )
    mesh = jp.Mesh(shapely.MultiPolygon([coast, shapely.box(1.2, 0, 1.21, 0.01), shapely.box(-2, 0, -1.5, 0.6)]))
    assert 135 <= mesh.size <= 150 and shapely.area(mesh.pieces).sum() == pytest.approx(mesh.domain.measure)
    assert mesh.quadrature()[1].sum() == pytest.approx(mesh.domain.measure)


def test_the_mean_follows_a_horseshoe(tmp_path):
    events = maps.horseshoe_sample(np.random.default_rng(0))
    fit = jp.fit(events, (1, 1), basis=jp.Mesh(events.domain, 70), starts=1)
    shores = np.array([(2.5, 0.11), (2.5, -0.11)])
    assert fit.curves(shores).nu.to_numpy() == pytest.approx(maps.along_horseshoe(shores), abs=0.25)
    coarse = fit.refit(components=("level", "level"), basis=jp.Mesh(events.domain, 20))
    assert events.domain.contains(whole(coarse, tmp_path, shores).points).all()
    assert jp.plot.mesh(fit, Figure().subplots()).axes[0].collections


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((SQUARE, HALVES[:1]), "50% of the region uncovered"),
        ((SQUARE, [*HALVES, (0, 1, 3)]), "overlap"),
        ((SQUARE, [(1, 2, 3), (1, 3, 4)]), "from 0 to 3"),
        ((10, HALVES), "positions"),
        (([(0, 0), (1, 1), (2, 2)],), "in line"),
        ((10**6,), "500"),
    ],
)
def test_bad_meshes_are_refused(arguments, message):
    with pytest.raises(jp.InputError, match=message):
        jp.Mesh((0, 0, 1, 1), *arguments)

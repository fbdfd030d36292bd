import json

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import jointpp as jp
from jointpp.data.domain import as_domain
from jointpp.data.domain.interval import cut_windows, gauss_lobatto

RING = shapely.box(0, 0, 4, 3).difference(shapely.box(1, 1, 2, 2))
ISLAND = shapely.Polygon([(5, 0), (7, 0), (5, 3)])


def places(points, **options):
    frame = pd.DataFrame(points, columns=["x", "y"]).assign(id=1, z=1.0)
    return jp.Events.from_frame(frame, subject="id", point=["x", "y"], response="z", **options)


@given(st.integers(1, 9))
def test_lobatto_is_exact_to_its_degree(order):
    nodes, weights = gauss_lobatto(np.array(1.0), np.array(2.0), order)
    assert weights @ nodes ** (2 * order - 1) == pytest.approx((4**order - 1) / (2 * order), rel=1e-12)


@given(st.floats(0, 1), st.floats(0, 1))
def test_the_pieces_of_a_window_add_up_to_it(a, b):
    edges = np.array([0, 0.25, 0.5, 1])
    covered, low, high = cut_windows(edges, np.array([sorted((a, b))]))
    assert (low <= high).all()
    assert covered[0] @ np.diff(edges) + (high - low).sum() == pytest.approx(abs(a - b))


def test_quadrature_follows_a_hole_and_an_island():
    region = as_domain(shapely.MultiPolygon([RING, ISLAND]))
    nodes, weights = region.quadrature([np.linspace(0, 7, 5), np.linspace(0, 3, 3)], 4)
    assert region.contains(nodes).all() and (weights > 0).all()
    assert weights.sum() == pytest.approx(14, rel=1e-12)
    # ∫∫ y³ over the rectangle, less the hole, plus the triangle of width 2 (1 - y / 3).
    assert weights @ nodes[:, 1] ** 3 == pytest.approx(81 - 15 / 4 + 2 * (81 / 4 - 81 / 5), rel=1e-12)


def test_weights_sum_to_the_area_of_a_real_coastline(shared_data):
    basis = jp.Radial(shared_data / "fires_region.geojson")
    assert basis.quadrature()[1].sum() == pytest.approx(79354.7, rel=1e-6)


def test_geojson_geometry_feature_and_collection_agree(tmp_path):
    both = shapely.MultiPolygon([RING, ISLAND])
    features = [
        {"type": "Feature", "properties": {}, "geometry": shape.__geo_interface__} for shape in (both, RING, ISLAND)
    ]
    for document in (both.__geo_interface__, features[0], {"type": "FeatureCollection", "features": features[1:]}):
        (tmp_path / "region.geojson").write_text(json.dumps(document), encoding="utf-8-sig")
        assert as_domain(tmp_path / "region.geojson") == as_domain(both)


def test_both_spellings_of_bounds():
    assert as_domain((0, 1, 4, 3)) == as_domain([(0, 4), (1, 3)]) == as_domain(shapely.box(0, 1, 4, 3))


def test_the_convex_hull_is_the_default_and_says_so():
    with pytest.warns(UserWarning, match="convex hull"):
        assert places([(0, 0), (2, 0), (0, 2), (0.5, 0.5)]).domain.measure == 2


@pytest.mark.parametrize(
    ("points", "domain", "message"),
    [
        ([(1.5, 1.5), (3, 1)], RING, r"1 point of 2 .* outside .*\[1.5, 1.5\].*row 0.*Widen"),
        ([(1, 11), (2, 12)], (10, 0, 14, 3), r"2 points .* swapped.*point=\['y', 'x'\]"),
        (
            [(1, 1)],
            shapely.Polygon([(0, 0), (2, 2), (2, 0), (0, 2)]),
            r"1 invalid polygon: Self-intersection\[1 1\].*make_valid",
        ),
        ([(1, 1)], shapely.LineString([(0, 0), (2, 2)]), "LineString"),
        ([(1, 1)], (0, 5), "point names 2 columns"),
        ([(1, 1)], "absent.geojson", "cannot read"),
    ],
)
def test_bad_regions_and_points(points, domain, message):
    with pytest.raises(jp.InputError, match=message):
        places(points, domain=domain)

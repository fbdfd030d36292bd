"""Reference systems, windows in the plane, and geographers' files."""

import sys

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import torch
from examples import whole
from hypothesis import given
from hypothesis import strategies as st

import jointpp as jp
from jointpp.experiments import maps

NAMES = {"subject": "id", "point": ["lon", "lat"], "response": "y"}
SPAIN = shapely.box(-4, 39, -2, 40)
TOWNS = pd.DataFrame({"id": [1, 1, 2], "lon": [-3.5, -2.2, -3.0], "lat": [39.2, 39.9, 39.5], "y": [1.0, 2.0, 3.0]})


def read(table=TOWNS, **options):
    return jp.Events.from_frame(table, **NAMES | options)


def area_on_earth(shape):
    return abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(shape.segmentize(0.01))[0]) / 1e6


@given(west=st.floats(-180, 179), south=st.floats(-85, 60), width=st.floats(0.1, 60), height=st.floats(0.1, 25))
def test_a_box_in_degrees_has_its_true_area_and_holds_its_edges(west, south, width, height):
    along = np.linspace(0, 1, 7)
    edge = pd.DataFrame({"id": 1, "lon": (west + along * width + 180) % 360 - 180, "lat": south + height, "y": along})
    region = read(edge, domain=shapely.box(west, south, west + width, south + height), crs="EPSG:4326").domain
    assert region.measure == pytest.approx(area_on_earth(shapely.box(0, south, width, south + height)), rel=1e-4)
    assert not region.contains(edge[["lon", "lat"]].to_numpy() + np.array([0, 0.01])).any()


def test_a_fit_across_the_date_line_is_the_same_as_anywhere_else(tmp_path):
    table = jp.datasets.spatial_design(40).to_frame()
    table = table.assign(
        id=table.subject, lon=30 * table.x / table.x.max(), lat=55 + 15 * table.y / table.y.max(), value=table.response
    )
    fits = []
    for west, east in ((0, 30), (165, -165)):
        moved = table.assign(lon=(table.lon + west + 180) % 360 - 180)
        events = read(moved, response="value", domain=(west, 55, east, 70), crs="EPSG:4326")
        fits.append(jp.fit(events, (1, 1), basis=jp.TensorBSpline(events.domain, 0), starts=1))
    here, there = fits[0].curves([(10, 60), (20, 65)]), fits[1].curves([(175, 60), (-175, 65)])
    assert there.to_numpy() == pytest.approx(here.to_numpy(), rel=5e-3) and there.index[1] == (-175, 65)
    longitudes = whole(fits[1], tmp_path, [(-175, 65)]).points[:, 0]
    assert longitudes.min() < -170 and np.abs(longitudes).min() >= 165 and longitudes.max() <= 180


def test_rectangles_in_the_north_give_the_rate_per_square_kilometre(tmp_path):
    events = maps.northern_sample(np.random.default_rng(1), 80)
    fit = jp.fit(events, (1, 1), basis=jp.Radial(events.domain, 12), starts=1)
    assert fit.curves([(15, 58), (15, 67)]).mu.to_numpy() == pytest.approx(np.log(maps.RATE), abs=0.25)
    assert fit.cross_correlation.loc["u1", "v1"] == pytest.approx(maps.CORRELATION, abs=0.2)
    simulated = whole(fit, tmp_path, [(15, 60)])
    assert shapely.dwithin(events.windows[simulated.owner], shapely.points(simulated.points), 1e-4).all()
    assert fit.checks().passed.all()


@pytest.mark.parametrize("make", [jp.Radial, jp.TensorBSpline, lambda domain: jp.Mesh(domain, 30)])
def test_a_replicate_without_events_has_the_integral_over_its_window(make):
    ring = shapely.Point(0.5, 0.4).buffer(0.3).difference(shapely.box(0.4, 0.3, 0.6, 0.5))
    plots = pd.DataFrame({"id": [1, 2], "plot": [shapely.box(0, 0, 1, 1).wkt, ring.wkt]})
    table = pd.DataFrame({"id": [1], "a": [0.5], "b": [0.5], "y": [0.0]})
    events = read(table, point=["a", "b"], domain=(0, 0, 1, 1), subjects=plots, window="plot")
    model = jp.model_from_curves(
        make(events.domain),
        mu=lambda x: 2 * x[:, 0],
        nu=lambda x: 0 * x[:, 0],
        phi=[],
        psi=[],
        covariance=np.zeros((0, 0)),
    )
    grid = (np.indices((700, 700)).reshape(2, -1).T + 0.5) / 700
    with torch.no_grad():
        rates = model.intensity(torch.tensor(grid[shapely.contains_xy(ring, *grid.T)]))[0].exp()
        assert -model.log_prob(events)[1].item() == pytest.approx(rates.mean().item() * ring.area, rel=3e-4)


def test_windows_and_systems_are_checked():
    plots = pd.DataFrame({"id": [1, 2], "plot": [shapely.box(-4, 39, -3, 40), SPAIN]})
    options = {"domain": SPAIN, "crs": "EPSG:4326", "subjects": plots, "window": "plot"}
    for changes, message in [
        ({}, "outside.*window"),
        ({"subjects": plots.assign(plot=["POLYGON ((", SPAIN.wkt])}, "geometry"),
        ({"subjects": plots.assign(plot=[SPAIN.buffer(1), SPAIN])}, "domain"),
        ({"crs": "EPSG:0"}, "crs"),
        ({"point": ["lat", "lon"]}, "east comes first"),
        ({"point": "lon", "domain": (-4, 0)}, "two coordinates"),
    ]:
        with pytest.raises(jp.InputError, match=message):
            read(**options | changes)
    with pytest.warns(UserWarning, match="1 "):
        assert len(read(**options, outside="drop").owner) == 2
    with pytest.warns(UserWarning, match="look like degrees"):
        read(domain=SPAIN)


@given(along=st.floats(0, 1), scale=st.sampled_from([1e-3, 1, 1e6]))
def test_a_point_on_a_slanted_edge_is_inside(along, scale):
    corners = scale * np.array([(0.1, 0.2), (3.3, 1.7), (0.7, 2.9)])
    a, b = (float(f"{x:.8g}") for x in corners[0] + along * (corners[1] - corners[0]))
    table = pd.DataFrame({"id": [1], "a": [a], "b": [b], "y": [0.0]})
    assert len(read(table, point=["a", "b"], domain=shapely.Polygon(corners)).owner) == 1


@pytest.mark.parametrize("name", ["region.shp", "region.gpkg", "region.geojson"])
def test_regions_and_events_come_with_their_own_systems(name, tmp_path):
    geopandas = pytest.importorskip("geopandas")
    region = geopandas.GeoDataFrame(geometry=[SPAIN.segmentize(0.01)], crs="EPSG:4326").to_crs("EPSG:25830")
    region.to_file(tmp_path / name)
    events = read(domain=tmp_path / name, crs="EPSG:4326")
    assert events.domain.measure == pytest.approx(area_on_earth(SPAIN), rel=1e-4)
    assert events.points.tolist() == TOWNS[["lon", "lat"]].to_numpy().tolist()

    points = geopandas.points_from_xy(TOWNS.lon, TOWNS.lat, crs="EPSG:4326")
    towns = geopandas.GeoDataFrame(TOWNS[["id", "y"]], geometry=points).to_crs("EPSG:3857")
    plots = geopandas.GeoDataFrame({"id": [1, 2]}, geometry=[region.geometry[0]] * 2, crs=region.crs)
    framed = read(towns, point="geometry", domain=region, subjects=plots, window="geometry")
    assert framed.points == pytest.approx(shapely.get_coordinates(towns.geometry))
    assert framed.exposures() == pytest.approx(area_on_earth(SPAIN), rel=1e-4)
    if not name.endswith("json"):
        towns.to_file(tmp_path / f"towns-{name}")
        from_file = jp.read_events(tmp_path / f"towns-{name}", **NAMES | {"point": "geometry"}, domain=region)
        assert from_file.points == pytest.approx(framed.points)


def test_a_missing_reader_names_its_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyogrio.raw", None)
    (tmp_path / "region.shp").write_bytes(b"\0\0\x27\x0a" + bytes(96))
    with pytest.raises(jp.InputError, match="geo extra"):
        read(domain=tmp_path / "region.shp")


@pytest.mark.filterwarnings("ignore:No domain")
def test_the_projected_storms_keep_their_degrees():
    projected = jp.datasets.storms(projected=True)
    assert projected.domain.measure == pytest.approx(area_on_earth(projected.domain.geometry), rel=1e-3)
    assert -110 < projected.points[:, 0].min() < -90

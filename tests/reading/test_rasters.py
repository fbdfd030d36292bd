"""Rasters of the whole world, and those with codes for missing values."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import jointpp as jp
from jointpp.reading.columns.codes import without_missing_codes

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::PendingDeprecationWarning")
rasterio, pyproj = pytest.importorskip("rasterio"), pytest.importorskip("pyproj")


def write(path, values, transform, crs="EPSG:4326"):
    shape = {"height": len(values), "width": values.shape[1], "count": 1, "dtype": values.dtype}
    with rasterio.open(path, "w", driver="GTiff", crs=crs, transform=transform, **shape) as file:
        file.write(values, 1)
    return path


def read(path, box, crs):
    """Return some places in a box, the raster's values at them, and the notes."""
    (west, south, east, north), rng = box, np.random.default_rng(0)
    a, b = rng.uniform(west, east + 360 * (east < west), 300), rng.uniform(south, north, 300)
    rows = pd.DataFrame({"id": 1, "a": a - 360 * (a > 180) * (east < west), "b": b, "y": a})
    events = jp.Events.from_frame(
        rows, subject="id", point=["a", "b"], response="y", domain=box, crs=crs, maps={"m": path}
    )
    return events.points, events.maps["m"].at(events.points), " ".join(events.notes)


@pytest.mark.parametrize("first", [-180, 0])
@pytest.mark.parametrize("box", [(-70, 30, -50, 45), (-10, 30, 10, 45), (170, -20, -170, -5), (200, 0, 220, 9)])
def test_longitudes_wrap(tmp_path, first, box):
    values = np.arange(180 * 360, dtype="int32").reshape(180, 360) + 70_000
    points, found, _ = read(
        write(tmp_path / "m.tif", values, rasterio.Affine(1, 0, first, 0, -1, 90)), box, "EPSG:4326"
    )
    assert (found == values[(90 - points[:, 1]).astype(int), ((points[:, 0] - first) % 360).astype(int)]).all()


@pytest.mark.parametrize(
    ("crs", "box"),
    [
        ("EPSG:3857", (2e5, 1e5, 1e6, 9e5)),
        ("EPSG:32660", (6e5, 6.5e6, 9e5, 6.9e6)),
        ("EPSG:3035", (4e6, 4e6, 5e6, 5e6)),
    ],
)
def test_a_world_raster_keeps_its_detail_in_a_projection(tmp_path, crs, box):
    def field(lon, lat):
        return np.sin(np.radians(lon) * 120) + np.sin(np.radians(lat) * 120)

    values = field(*np.meshgrid(np.arange(-179.875, 180, 0.25), np.arange(89.875, -90, -0.25)))
    points, found, _ = read(write(tmp_path / "m.tif", values, rasterio.Affine(0.25, 0, -180, 0, -0.25, 90)), box, crs)
    right = field(*pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True).transform(*points.T))
    assert np.std(found - right) < 0.2  # the raster's own cells leave 0.15, and cells twice as wide would leave 0.3


def test_only_the_window_of_a_fine_world_raster_is_read(tmp_path):
    layout = {"width": 43200, "height": 21600, "count": 1, "dtype": "float32", "tiled": True, "sparse_ok": True}
    grid = rasterio.Affine(1 / 120, 0, -180, 0, -1 / 120, 90)
    with rasterio.open(tmp_path / "m.tif", "w", driver="GTiff", crs="EPSG:4326", transform=grid, **layout) as file:
        for column, value in ((0, 1), (43200 - 240, 2)):
            file.write(np.full((240, 240), value, "float32"), 1, window=((10680, 10920), (column, column + 240)))
    tracemalloc.start()
    points, found, _ = read(tmp_path / "m.tif", (179, -1, -179, 1), "EPSG:4326")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (found == np.where(points[:, 0] % 360 < 180, 2, 1)).all() and peak < 30e6


def test_a_rotated_raster_without_a_system(tmp_path):
    grid = rasterio.Affine.rotation(30) * rasterio.Affine.translation(-20, 20) * rasterio.Affine.scale(1, -1)
    points, found, _ = read(write(tmp_path / "m.tif", np.indices((40, 40))[1] / 1, grid, None), (-8, -8, 8, 8), None)
    assert np.abs(found + 0.5 - (~grid * tuple(points.T))[0]).max() < 0.9


@pytest.mark.parametrize(("code", "kind"), [(-9999, "int16"), (-32768, "int16"), (-3.4028235e38, "float32")])
def test_an_undeclared_code_is_named_and_is_no_value(tmp_path, code, kind):
    values = np.arange(400).reshape(20, 20).astype(kind)
    values[0, 0] = code
    path = write(tmp_path / "m.tif", values, rasterio.Affine(1, 0, 1000, 0, -1, 1020), None)
    rows = pd.DataFrame({"id": 1, "a": [1005.5], "b": [1010.5], "y": 0})
    options = {"point": ["a", "b"], "response": "y", "domain": (1000, 1000, 1020, 1020), "scheduled": "all"}
    events = jp.Events.from_frame(rows, subject="id", **options, maps={"m": path})
    assert f"m.tif has {float(values[0, 0]):.10g} in 1 cell" in " ".join(events.notes)
    np.testing.assert_array_equal(events.maps["m"].at(np.array([[1000.5, 1019.5], [1001.5, 1019.5]])), [np.nan, 1])


@pytest.mark.parametrize("values", [[0, 255], [3, 200, 255], [200, 999, 2500], [-10500, -9999, 0], [-950, -999, 0]])
def test_real_values_that_look_like_codes_are_kept(values):
    notes = []
    assert without_missing_codes(np.array(values, float), "m", notes).tolist() == values and not notes

"""Places and regions in the files that geographers pass around."""

import gzip
import shutil

import pyarrow as pa
import pytest
import shapely

import jointpp as jp

geopandas = pytest.importorskip("geopandas")
BOX = (400_000, 4_600_000, 450_000, 4_650_000)
REGION = geopandas.GeoDataFrame(geometry=[shapely.box(*BOX)], crs="EPSG:25830")
PLACES = [[410_000, 4_610_000], [420_000, 4_640_000]]
NESTS = geopandas.GeoDataFrame({"id": [1, 2], "y": [3, 4]}, geometry=shapely.points(PLACES), crs=REGION.crs)


def zipped(frame, path, inner):
    (folder := path.with_suffix(".parts") / "export").mkdir(parents=True)
    frame.to_file(folder / inner)
    (folder / "README.txt").write_text("Thank you for your download.")
    for part in folder.iterdir():
        part.rename(part.with_name(part.name.upper()))
    shutil.move(shutil.make_archive(path, "zip", folder.parent), path)


WRITERS = {
    "GeoParquet": lambda frame, path: frame.to_parquet(path),
    "GeoParquet with plain coordinates": lambda frame, path: frame.to_parquet(path, geometry_encoding="geoarrow"),
    "Feather": lambda frame, path: frame.to_feather(path),
    "zipped shapefile": lambda frame, path: zipped(frame, path, "layer.shp"),
    "zipped GeoPackage": lambda frame, path: zipped(frame, path, "layer.gpkg"),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_places_and_regions_keep_their_system(read, tmp_path, kind):
    WRITERS[kind](NESTS, tmp_path / "nests")
    WRITERS[kind](REGION.to_crs("EPSG:4326"), tmp_path / "region")
    events = read(tmp_path / "nests", point="geometry", domain=tmp_path / "region")
    assert events.points.tolist() == PLACES and events.domain.crs == "EPSG:25830" and not events.notes
    assert events.domain.measure == pytest.approx(2500, rel=2e-3)


def test_other_wrappings_of_places(read, tmp_path):
    NESTS.to_file(tmp_path / "nests.gpkg")
    streams = [pa.table(NESTS.to_arrow(geometry_encoding=encoding)) for encoding in ("WKB", "geoarrow")]
    for source in (*streams, gzip.compress((tmp_path / "nests.gpkg").read_bytes())):
        events = read(source, point="geometry", domain=BOX)
        assert events.points.tolist() == PLACES and events.domain.crs == "EPSG:25830"


def test_one_archive_may_hold_the_places_and_the_region(read, tmp_path):
    (folder := tmp_path / "study").mkdir()
    NESTS.to_file(folder / "nests.shp")
    REGION.to_file(folder / "region.shp")
    shutil.make_archive(folder, "zip", folder)
    path = tmp_path / "study.zip"
    assert read(path, point="geometry", domain=path) == read(NESTS, point="geometry", domain=REGION)
    REGION.to_file(folder / "county.shp")
    shutil.make_archive(folder, "zip", folder)
    with pytest.raises(jp.InputError, match="holds the regions"):
        read(path, point="geometry", domain=path)
    with pytest.raises(jp.InputError, match="dBase table"):
        read(folder / "nests.dbf")


@pytest.mark.parametrize(
    ("place", "crs", "note"),
    [
        ((-3.5, 41.5), "EPSG:25830", "look like degrees"),
        ((-3.5, 41.5), "EPSG:3857", "look like degrees"),
        ((446, 5793), "EPSG:32609", "kilometres"),
        ((-10_000, 4_750_000), "EPSG:25830", None),
        ((20, 30), "+proj=aeqd +lat_0=9 +lon_0=-79", None),
    ],
)
def test_coordinates_in_another_unit_than_their_system(read, place, crs, note):
    a, b = place
    notes = read(f"id,a,b,y\n1,{a},{b},0\n", point=["a", "b"], crs=crs, domain=(a - 1, b - 1, a + 1, b + 1)).notes
    assert note in notes[0] if note else not notes

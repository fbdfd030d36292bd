"""Maps with their limits: as pictures and as GeoTIFF files."""

import numpy as np
import pandas as pd
import pytest
import shapely
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import jointpp as jp

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
REGION = shapely.Polygon([(10, 60), (14, 60), (14, 61), (10, 62)])


def log_density(lon, lat):
    return 0.8 * (lon - 12) - 2 * (lat - 61)


@pytest.fixture(scope="module")
def survey():
    """Four years of densities, each twice the last, that were measured only in the west."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {"lon": rng.uniform(10, 12, 800), "lat": rng.uniform(60, 61.5, 800), "year": np.arange(800) % 4}
    )
    rows["y"] = rng.gamma(100, np.exp(log_density(rows.lon, rows.lat)) * 2**rows.year / 100)
    options = {"response": "y", "covariates": ["year"], "scheduled": "all", "domain": REGION, "crs": "EPSG:4326"}
    events = jp.Events.from_frame(rows, subject="year", point=["lon", "lat"], **options)
    return jp.fit(events, (0, 0), formula="1 + year + lon + lat", family=jp.Gamma(), basis=jp.Radial(events.domain, 4))


@pytest.mark.parametrize("draw", [jp.plot.response, jp.plot.means, lambda fit, ax: jp.plot.subject(fit, 2, ax=ax)])
def test_a_density_has_its_limits_beside_it_on_one_log_scale_and_grey_is_explained(survey, draw):
    ax = Figure().subplots()
    panes = draw(survey, ax=ax).axes[:3]
    estimate, lower, upper = (pane.images[0].get_array() for pane in panes)
    assert panes[0] is ax and [pane.get_title() for pane in panes[1:]] == ["Lower 95% limit", "Upper 95% limit"]
    assert (lower <= estimate).all() and (estimate <= upper).all() and (lower < upper).mean() > 0.9
    assert all(isinstance(pane.images[0].norm, LogNorm) and pane.images[0].norm is ax.images[0].norm for pane in panes)
    assert estimate[20, 80] / estimate[20, 20] == pytest.approx(np.exp(0.8 * 60 * 4 / 199), rel=0.05)
    assert estimate.mask[20, -1] and ax.get_legend().get_texts()[0].get_text() == "hardly any data"


def test_a_geotiff_has_each_value_in_its_place(survey, tmp_path):
    rasterio = pytest.importorskip("rasterio")
    places = np.array([(10.05, 61.85), (13.95, 60.05), (11.25, 60.55)])
    with rasterio.open(survey.write_map(tmp_path / "m.tif", {"year": [0, 3]}, cell=0.1)) as file:
        assert file.crs == "EPSG:4326" and file.shape == (20, 40) and file.descriptions[5] == "year = 3: se"
        found, outside = np.array(list(file.sample(places))), next(file.sample([(13.9, 61.9)]))
    np.testing.assert_allclose(found[:, [0, 4]], np.outer(np.exp(log_density(*places.T)), [1, 8]), rtol=0.05)
    np.testing.assert_allclose(found[:, 4:], survey.means(places, {"year": [3]}), rtol=1e-5)
    assert np.isnan(outside).all()
    with rasterio.open(survey.write_map(tmp_path / "m.tif", subject=3, cell=0.1)) as file:
        right = survey.predict(survey.events.select([3]), places).filter(like="response")
        np.testing.assert_allclose(list(file.sample(places)), right, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cell": -1}, "side of a cell"),
        ({"cell": 1e-6}, "gives over"),
        ({"cell": 50}, "smaller"),
        ({"subject": 1, "by": "year"}, "population means"),
    ],
)
def test_refusals(survey, tmp_path, options, message):
    pytest.importorskip("rasterio")
    with pytest.raises(jp.InputError, match=message):
        survey.write_map(tmp_path / "m.tif", **options)

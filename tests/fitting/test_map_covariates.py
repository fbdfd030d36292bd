"""Covariates of the point: tables of cells, rasters and calendars."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from examples import CUBIC, from_rows, whole
from hypothesis import given
from hypothesis import strategies as st
from pyproj import Transformer
from scipy import optimize

import jointpp as jp
from jointpp.strata import strata

SIDE = 120


@cache
def survey():
    """Points and responses that depend on a map of pure noise, which no basis could follow."""
    rng = np.random.default_rng(0)
    x, y = (np.indices((SIDE, SIDE)).reshape(2, -1) + 0.5) / SIDE
    grid = pd.DataFrame(
        {"x": x, "y": y, "depth": rng.normal(size=SIDE**2), "soil": rng.choice(["clay", "sand"], SIDE**2)}
    )
    counts = rng.poisson(np.outer(np.full(30, 40 / SIDE**2), np.exp(grid.depth + x - 0.5 * (grid.soil == "sand"))))
    year, cell = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), SIDE**2)
    rows = grid.iloc[cell].assign(id=year, effort=rng.uniform(1, 4, len(cell)))
    rows[["x", "y"]] += rng.uniform(-0.49, 0.49, (len(cell), 2)) / SIDE
    mean = -0.7 * rows.depth + np.log(rows.effort) + rng.normal(size=30)[year]
    return rows.assign(z=rng.normal(mean, 0.3)).reset_index(drop=True), grid


def read(rows=None, **options):
    rows = survey()[0].drop(columns=["depth", "soil"]) if rows is None else rows
    options = {"domain": (0, 0, 1, 1), "maps": survey()[1]} | options
    return jp.Events.from_frame(rows, subject="id", point=["x", "y"], response="z", **options)


def fitted(events, components, formula):
    """With few basis functions, which these formulas leave unused."""
    return jp.fit(events, components, basis=jp.Radial(events.domain, 4), formula=formula, starts=1)


def assert_poisson_regression(fit, rows, grid, looks):
    """The rate's effects are those of an exact sum over these cells, for this many looks at each."""
    cells, points = (np.column_stack([own.x**0, own.x, own.depth, own.soil == "sand"]) for own in (grid, rows))
    exact = optimize.minimize(lambda b: looks * np.exp(cells @ b).sum() / SIDE**2 - (points @ b).sum(), np.zeros(4)).x[
        1:
    ]
    effects = fit.effects.loc["intensity"]
    assert fit.converged and ((effects.estimate - exact).abs() < 0.2 * effects.se).all()


def test_a_map_far_finer_than_the_basis_gives_the_likelihood_of_its_cells(tmp_path):
    events = read(varying="effort")
    formula = "x + depth + soil + offset(log(effort))"
    fit = fitted(events, (0, "level"), formula)
    assert_poisson_regression(fit, *survey(), looks=30)
    assert fit.effects.estimate["response", "depth"] == pytest.approx(-0.7, abs=0.02)
    assert fit.checks().passed.all()
    simulated = whole(fit, tmp_path, [(0.5, 0.5)])
    assert events.maps["depth"].at(simulated.points).mean() == pytest.approx(1, abs=0.1)
    with pytest.raises(jp.InputError, match="known only where a response was measured"):
        jp.fit(events, formula={"intensity": "effort"})


def test_maps_work_within_each_subjects_own_window():
    rows = survey()[0].query("(x < 0.5) == (id < 15) and y < 0.25")
    plots = pd.DataFrame({"id": range(30), "plot": shapely.box([0, 0.5], 0, [0.5, 1], 0.25).repeat(15)})
    fit = fitted(read(rows, subjects=plots, window="plot"), (0, 0), "x + depth + soil")
    assert_poisson_regression(fit, rows, survey()[1].query("y < 0.25"), looks=15)


def test_a_place_without_a_value_is_named_unless_the_response_measured_it():
    rows, grid = survey()
    holed = grid[~((grid.x > 0.8) & (grid.y > 0.8))]
    for table, message in [(rows, "where subjects were watched"), (None, "of the response")]:
        with pytest.raises(jp.InputError, match=rf"map of 'depth' has no value at .* {message}, such as \(0.[89]"):
            jp.fit(read(table, maps=holed), (0, 0), formula="1 + depth")
    events = read(rows.assign(depth=2 * rows.depth), maps=holed, scheduled="all")
    fit = fitted(events, (0, "level"), "1 + depth")
    assert fit.effects.estimate.item() == pytest.approx(-0.35, abs=0.02)
    assert fit.refit(fit.simulate()).effects.estimate.item() == pytest.approx(-0.35, abs=0.02)
    with pytest.raises(jp.InputError, match=r"asked for, such as \(0.9, 0.9\)"):
        fit.predict(events, [(0.9, 0.9)])
    assert np.ma.is_masked(jp.plot.response(fit).axes[0].images[0].get_array()[-1, -1])


def write_raster(path, values, transform, crs=None):
    shape = {"height": values.shape[0], "width": values.shape[1], "count": 1, "dtype": "float64"}
    with rasterio.open(path, "w", "GTiff", **shape, transform=transform, crs=crs, nodata=-9999) as raster:
        raster.write(values, 1)
    return path


def test_a_raster_is_the_same_map_as_its_table(tmp_path):
    rows, grid = survey()
    image = grid.depth.to_numpy().reshape(SIDE, SIDE).T[::-1]
    path = write_raster(tmp_path / "depth.tif", image, rasterio.Affine(1 / SIDE, 0, 0, 0, -1 / SIDE, 1))
    for maps in ({"depth": path}, path, grid.round({"x": 5, "y": 5}).sample(frac=1, random_state=0)):
        np.testing.assert_array_equal(read(maps=maps).maps["depth"].at(rows[["x", "y"]].to_numpy()), rows.depth)
    (tmp_path / "cut.tif").write_bytes(path.read_bytes()[:3000])
    for options, message in [
        ({"maps": {"depth": tmp_path / "cut.tif"}}, "Cannot read cut.tif"),
        ({"maps": {"depth": tmp_path / "none.tif"}}, "Cannot read the map"),
        ({"maps": pd.concat([grid, grid[:1]])}, "one row for each cell"),
        ({"maps": grid.assign(id=1)}, "column of subjects"),
        ({"maps": grid[["x", "y"]]}, "holds no map"),
    ]:
        with pytest.raises(jp.InputError, match=message):
            read(**options)


def test_a_raster_in_another_system_is_converted(tmp_path):
    east = 400_000 + 1000 * (np.arange(200) + 0.5)
    transform = rasterio.Affine(1000, 0, 400_000, 0, -1000, 5_700_000)
    path = write_raster(tmp_path / "east.tif", np.tile(east, (200, 1)), transform, "EPSG:32609")
    rows = survey()[0].assign(x=lambda own: own.x - 129.5, y=lambda own: own.y + 50)
    with pytest.warns(UserWarning, match="converted"):
        events = read(rows, maps=path, crs="EPSG:4326", domain=(-129.5, 50, -128.5, 51))
    expected = Transformer.from_crs("EPSG:4326", "EPSG:32609", always_xy=True).transform(*events.points.T)[0]
    np.testing.assert_allclose(events.maps["east"].at(events.points), expected, atol=800)
    fit = fitted(events, (0, 0), "1 + east")
    assert 30 * fit.expected_events(events.select(0)).expected.item() == pytest.approx(len(rows), rel=0.01)
    assert jp.load(fit.save(tmp_path / "fit")).model.maps[0].same_as(events.maps["east"])


def test_hexagons_and_slivers_at_the_boundary_have_values():
    x, y = np.indices((30, 30)).reshape(2, -1)
    hexagons = pd.DataFrame({"x": (x + y % 2 / 2) / 28, "y": y / 28, "depth": np.arange(900.0)})
    with pytest.warns(UserWarning, match="nearest row"):
        chart = read(maps=hexagons).maps["depth"]
    np.testing.assert_array_equal(chart.at(hexagons[["x", "y"]].to_numpy() + 0.005), hexagons.depth)
    disc, (rows, grid) = shapely.Point(0.5, 0.5).buffer(0.45), survey()
    inside = [table[shapely.intersects_xy(disc, table.x, table.y)] for table in (rows[["id", "x", "y", "z"]], grid)]
    with pytest.warns(UserWarning, match="sliver"):
        events = read(inside[0], maps=inside[1], domain=disc)
    assert fitted(events, (0, 0), "1 + depth").converged


@pytest.mark.parametrize("memory", [None, "gap"])
def test_a_calendar_enters_the_rate_exactly(memory, tmp_path):
    rng = np.random.default_rng(0)
    calendar = pd.DataFrame({"t": [0, 0.13, 0.31, 0.77], "season": ["low", "high", "low", "high"]})
    people = pd.DataFrame({"id": range(100), "end": rng.uniform(0.5, 1, 100)})
    owner, times = np.arange(3000) // 30, rng.random(3000)
    high = np.searchsorted(calendar.t, times) % 2 == 0
    kept = (rng.random(3000) < np.where(high, 0.6, 0.2)) & (times < people.end.to_numpy()[owner])
    rows = np.column_stack([owner, times, high + rng.normal(size=3000)])[kept]
    events = from_rows(rows, maps=calendar, subjects=people, end="end")
    fit = jp.fit(events, (0, 0), formula="1 + season", basis=CUBIC, memory=memory, starts=1)
    watched = 100 * 0.18 + (people.end - 0.77).clip(lower=0).sum()
    ratio = (kept & ~high).sum() / (people.end.sum() - watched) / ((kept & high).sum() / watched)
    assert fit.effects.estimate["intensity", "season[low]"] == pytest.approx(np.log(ratio), abs=0.1 if memory else 1e-3)
    whole(fit, tmp_path, [0.2])
    with pytest.raises(jp.InputError, match=r"calendar of 'heat' has no value.*such as 0\.[5-9]"):
        jp.fit(from_rows(rows, maps=pd.DataFrame({"t": np.arange(10) / 20, "heat": rng.random(10)})), (0, 0))


@given(st.integers(1, 40), st.integers(1, 5), st.integers(0, 3))
def test_strata_keep_to_their_limits(most, smallest, columns):
    rows = np.random.default_rng(most).integers(4, size=(60, columns)).astype(float)
    stratum = strata(rows, np.ones(60), most, smallest)
    sizes = np.bincount(stratum)
    assert len(sizes) <= most and sizes.min() >= smallest
    if smallest == 1:
        assert len(sizes) == min(most, len({tuple(row) for row in rows}))

"""Predictions at a table's places and totals over its cells, against the fitted coefficients added up by hand."""

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import jointpp as jp

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
GRID = pd.DataFrame([(a, b) for a in np.arange(1.0, 20, 2) for b in np.arange(1.0, 20, 2)], columns=["a", "b"])
GRID["depth"] = 5 * (GRID.a + GRID.b)


@pytest.fixture(scope="module")
def survey():
    rng = np.random.default_rng(0)
    tows = pd.DataFrame({"a": rng.uniform(0, 20, 2000), "b": rng.uniform(0, 20, 2000), "mud": rng.normal(size=2000)})
    depth = 10 * (tows.a // 2 + tows.b // 2 + 1)
    tows["y"] = rng.gamma(50, np.exp(0.01 * depth + 0.3 * tows.mud) / 50)
    options = {"point": ["a", "b"], "response": "y", "scheduled": "all", "varying": ["mud"], "maps": GRID}
    events = jp.Events.from_frame(tows, subject=None, **options)
    return jp.fit(events, (0, 0), formula="1 + depth + mud", family=jp.Gamma(), basis=jp.Radial(events.domain, 4))


def density(cells):
    return np.exp(0.01 * cells.depth + 0.3 * cells.get("mud", 0))


def total(fit, *args, **options):
    return fit.totals(None, *args, **options).estimate.item()


def test_predict_uses_the_covariates_and_maps_of_a_table_or_a_file(survey, tmp_path):
    places = pd.DataFrame({"mud": [-2, 0, 2], "b": [3, 9, 15], "a": [1, 1, 1], "depth": [150, 20, 80], "note": "x"})
    places.to_csv(tmp_path / "places.csv", sep=";", index=False)
    for points in (places, places.to_dict("list"), tmp_path / "places.csv", str(tmp_path / "places.csv")):
        found = survey.predict(survey.events, points)
        np.testing.assert_allclose(found.response, density(places), rtol=0.03)
        assert found.point_y.tolist() == [3, 9, 15]
    with pytest.warns(UserWarning, match="average of 'mud'"):
        found = survey.predict(survey.events, places[["a", "b"]])
    np.testing.assert_allclose(found.response, np.exp([0.2, 0.5, 0.8]), rtol=0.03)
    with pytest.raises(jp.InputError, match=r"'mud'.*without a value"):
        survey.predict(survey.events, places.assign(mud=[1, None, 2]))
    with pytest.warns(UserWarning, match="only the points from the table"):
        survey.means(places)


def test_predict_in_time_takes_covariates_from_a_table_and_gives_dates_back():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"id": np.arange(200) // 5, "dose": rng.random(200)})
    rows["day"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.permutation(200), "D")
    rows["y"] = 3 * rows.dose + rng.normal(0, 0.05, 200)
    options = {"point": "day", "response": "y", "varying": ["dose"], "scheduled": "all", "time_unit": "days"}
    events = jp.Events.from_frame(rows, subject="id", **options)
    asked = pd.DataFrame({"day": pd.to_datetime(["2024-05-01", "2024-03-01"]), "dose": [1.0, 0.0]})
    found = jp.fit(events, (0, 0), formula="1 + dose", starts=1).predict(events.select([0, 1]), asked)
    np.testing.assert_allclose(found.response, [3, 0, 3, 0], atol=0.03)
    assert found.point.tolist() == 2 * asked.day.tolist()


@settings(max_examples=10)
@given(st.sets(st.integers(0, len(GRID) - 1), min_size=1, max_size=len(GRID) - 1))
def test_the_totals_of_any_stratum_and_the_rest_add_up(survey, rows):
    stratum, rest = GRID.iloc[sorted(rows)], GRID.drop(index=list(rows))
    assert total(survey, stratum, area=4) == pytest.approx(4 * density(stratum).sum(), rel=0.03)
    assert total(survey, stratum, area=4) + total(survey, rest, area=4) == pytest.approx(total(survey, GRID, area=4))


@pytest.mark.parametrize("rows", ["depth == 100", "a == 3 and b == 7", "(3 * a + b) % 14 == 0", "a > 0"])
def test_cells_of_the_maps_need_no_area_however_thin_or_scattered(survey, rows):
    assert total(survey, GRID.query(rows)) == pytest.approx(total(survey, GRID.query(rows), area=4), rel=1e-3)


def test_cells_that_may_be_a_coarser_grid_get_a_note(survey):
    cells = GRID.query("a % 6 == 3 and b % 6 == 3")
    with pytest.warns(UserWarning, match="grid of 6 by 6"):
        assert total(survey, cells[["a", "b"]]) == pytest.approx(36 * density(cells).sum(), rel=0.03)


def test_bands_of_a_map_are_its_cells_in_that_range(survey):
    for low, high in ((0, 100), (100, np.inf)):
        cells = GRID[(low <= GRID.depth) & (GRID.depth < high)]
        assert total(survey, {"depth": (low, high)}) == pytest.approx(total(survey, cells, area=4), rel=1e-3)


def test_areas_and_scenarios(survey, tmp_path):
    cells = GRID.assign(km2=np.where(GRID.a > 15, 1.0, 4.0), depth=GRID.depth[::-1].to_numpy(), mud=GRID.b / 10)
    cells.to_csv(tmp_path / "cells.csv", index=False)
    assert total(survey, tmp_path / "cells.csv", area="km2") == pytest.approx(cells.km2 @ density(cells), rel=0.03)
    with pytest.warns(UserWarning, match="'km2' of over is not used"):
        assert total(survey, cells) == pytest.approx(4 * density(cells).sum(), rel=0.03)


@pytest.mark.parametrize(
    ("over", "area", "message"),
    [
        (GRID.assign(km2=-1), "km2", "negative area"),
        (GRID, "km2", "km2"),
        ({"depth": 100}, None, "a range of it"),
        ({"depth": (900, 999)}, None, "No part of the domain"),
        ({"dept": (0, 100)}, None, "must have the columns"),
        (GRID, 0, "one positive number"),
        (GRID.assign(a=GRID.a + 10), 4, "outside the fit's domain"),
        (GRID[:0], 4, "no cells|no rows"),
        (GRID[:7].assign(a=np.sqrt(np.arange(7) + 2)), None, "Give area="),
        (shapely.box(0, 0, 5, 5), 4, "cells in a table"),
    ],
)
def test_refusals(survey, over, area, message):
    with pytest.raises(jp.InputError, match=message):
        survey.totals(over=over, area=area)


def test_the_coordinates_give_each_place_an_intercept_as_a_column_of_names_does(tmp_path):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"a": rng.random(20), "b": rng.random(20), "village": range(20), "n": 80})
    rows["y"] = rng.binomial(80, 1 / (1 + np.exp(1 - rows.a - rng.normal(0, 0.7, 20))))
    options = {"point": ["a", "b"], "response": "y", "trials": "n", "scheduled": "all", "domain": (0, 0, 1, 1)}
    events = jp.Events.from_frame(rows, subject=None, **options, varying=["village"])
    named = jp.fit(
        events, (0, 0), formula="1 + a + (1 | village)", family=jp.Binomial(), basis=jp.Radial(events.domain, 4)
    )
    placed = jp.load(named.refit(formula="1 + a + (1 | a:b)").save(tmp_path / "fit"))
    np.testing.assert_allclose(placed.means([(0.5, 0.5)]), named.means([(0.5, 0.5)]), rtol=1e-4)
    asked = pd.concat([rows[:3], pd.DataFrame({"a": [0.5], "b": [0.5], "village": [99]})])
    found, right = (fit.predict(events, asked).filter(like="response") for fit in (placed, named))
    np.testing.assert_allclose(found, right, rtol=1e-4)
    assert len(placed.random_effects()["a:b"]) == 20
    width = found.response_upper - found.response_lower
    assert width[3] > 2 * width[:3].max()  # a new village is known less well than one that was surveyed

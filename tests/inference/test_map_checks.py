"""The checks that only apply in the plane, and the default surface where the places are clustered."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import cbook
from scipy.interpolate import RBFInterpolator
from scipy.ndimage import gaussian_filter, map_coordinates

import jointpp as jp

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("swarm", [0, 120])
def test_one_swarm_fails_the_check_of_clustering(swarm):
    rng = np.random.default_rng(0)
    places = np.vstack([rng.uniform(0, 100, (1500, 2)), rng.normal((30, 60), 0.7, (swarm, 2))])
    rows = pd.DataFrame(places, columns=["a", "b"]).assign(year=np.append(rng.integers(25, size=1500), [7] * swarm))
    events = jp.Events.from_frame(rows, subject="year", point=["a", "b"], response=None, domain=(0, 0, 100, 100))
    row = jp.fit(events, ("level", 0), basis=jp.Radial(events.domain, 10), starts=1).checks().loc["clustering"]
    assert row.passed == (not swarm) and (not swarm or "year 7" in row.advice)


@pytest.mark.parametrize(("width", "passes"), [(1, True), (0.15, False)])
def test_a_map_that_leaves_the_range_of_the_data_fails(width, passes):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"a": rng.uniform(0, width, 100), "b": rng.random(100)})
    rows["y"] = np.exp(3 * rows.a + rng.normal(0, 0.05, 100))
    options = {"point": ["a", "b"], "response": "y", "transform": "log", "scheduled": "all", "domain": (0, 0, 1, 1)}
    events = jp.Events.from_frame(rows, subject=None, **options)
    row = jp.fit(events, (0, 0), formula="1 + a", basis=jp.Radial(events.domain, 4)).checks().loc["range"]
    assert row.passed == passes and (passes or "far outside the range of the data" in row.advice)


def test_the_default_surface_neither_swings_nor_flattens_between_clusters():
    """The ground is real. A thin plate spline through the same places is the independent answer."""
    rng, ground = np.random.default_rng(0), cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"][:300, :300]
    ground, errors = gaussian_filter(ground.astype(float), 12), []
    for replicates in (1, 2, 4):
        places = (rng.uniform(40, 260, (6, 2)).repeat(60, axis=0) + rng.normal(0, 18, (360, 2))).clip(0, 299)
        rows = pd.DataFrame(places, columns=["a", "b"]).assign(y=map_coordinates(ground, places.T, order=1))
        options = {"point": ["a", "b"], "response": "y", "scheduled": "all", "domain": (0, 0, 299, 299)}
        events = jp.Events.from_frame(rows.assign(id=rows.index % replicates), subject="id", **options)
        grid = events.domain.grid(900)
        maps = jp.fit(events, (0, 0), starts=1).curves(grid).nu, RBFInterpolator(places, rows.y, smoothing=1)(grid)
        errors.append([np.sqrt(np.mean((found - map_coordinates(ground, grid.T, order=1)) ** 2)) for found in maps])
    assert np.mean([found / spline for found, spline in errors]) < 1.1

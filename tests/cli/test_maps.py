"""Maps, totals over cells and predictions at a file's places, from the command."""

import numpy as np
import pandas as pd
import pytest

from jointpp.present.report import pictures

rasterio = pytest.importorskip("rasterio")
DATA = "data=file data.path=tows.csv data.subject=year data.point=[a,b] data.response=y data.transform=log"
DATA = [*DATA.split(), "data.scheduled=all", "data.maps=grid.csv"]


def test_from_files_to_totals_and_a_map_in_the_units_of_the_data(command, monkeypatch):
    labels = []
    monkeypatch.setattr(pictures, "as_png", lambda draw, wide: labels.append(draw().axes[-1].get_ylabel()) or b"")
    rng, grid = np.random.default_rng(0), pd.DataFrame(np.indices((6, 4)).reshape(2, -1).T + 0.5, columns=["a", "b"])
    grid = grid.assign(**{"sea depth": 10 * grid.a, "depth": 10 * grid.a})
    tows = grid.sample(1500, replace=True, random_state=0).assign(year=np.arange(1500) % 2)
    tows.assign(y=rng.lognormal(0.02 * tows.depth, 0.5)).to_csv("tows.csv", index=False)
    grid.to_csv("grid.csv", index=False)
    grid.assign(km2=2, depth=0).to_csv("drained.csv", index=False)
    density = np.exp(0.02 * grid.depth + 0.5**2 / 2)

    model = ["components=[0,0]", "formula=1+depth", "basis.centres=4", "starts=1"]
    assert command(*DATA, *model, "task=map", "task.original=true", "output=first")[0] == 0
    with rasterio.open("first/map.tif") as file:  # whose cells are those of the grid
        np.testing.assert_allclose(file.read(1).T.ravel(), density, rtol=0.05)
    saved = [*DATA, "task.fit=first/fit.safetensors"]
    for options, right in [
        (["task.over={sea depth:[20,40.5]}"], density[grid.depth.between(20, 40)].sum()),
        (["task.over=drained.csv", "task.area=km2"], 48 * np.exp(0.5**2 / 2)),
    ]:
        code, text = command(*saved, "task=totals", "task.original=true", *options)
        assert code == 0, text
        np.testing.assert_allclose(pd.read_csv("results/totals.csv").estimate, right, rtol=0.05)
    assert labels == ["y", "total of y", "total of y"]
    assert command(*saved, "task=predict", "task.points=drained.csv")[0] == 0
    np.testing.assert_allclose(pd.read_csv("results/predictions.csv").response, 0, atol=0.05)

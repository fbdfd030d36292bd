"""The error of a surface that is fitted to clustered samples of real rasters, against mgcv's."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib import cbook
from scipy.spatial import KDTree

import jointpp as jp
from benchmarks.measure import CommandLine, Lines
from benchmarks.peers import run_peer

_PLACE = ["x", "y"]
_POINTS, _SCORED, _NOISE, _SPREAD = 400, 1500, 0.2, 0.07  # the last two are shares of the sd and of the longer side


def surfaces(options: CommandLine) -> Lines:
    rng = np.random.default_rng(0)
    table = pd.DataFrame([_scores(cells, places, rng) for cells, places in _samples(rng)])
    yield f"{len(table)} samples; our band holds {table.covered.mean():.0%} of the truth"
    for size in (30, 100):
        ratios = table.error / table[f"error {size}"]
        held = f"its band holds {table[f'covered {size}'].mean():.0%}"
        yield f"our error over mgcv's with k={size}: {ratios.mean():.2f}, and at worst {ratios.max():.2f}; {held}"


def _samples(rng: np.random.Generator) -> Iterator[tuple[pd.DataFrame, np.ndarray]]:
    """Yield each raster's cells with places in 2, 5 and 15 clusters, and with real places where it has some."""
    written = run_peer("rasters.R")
    rasters = {name: pd.read_csv(f"{name}.csv") for name in written["rasters"]}
    for file, key in [("jacksboro_fault_dem.npz", "elevation"), ("topobathy.npz", "topo")]:
        heights = np.load(str(cbook.get_sample_data(file, asfileobj=False)))[key]
        y, x = np.indices(heights.shape).reshape(2, -1)
        rasters[file] = pd.DataFrame({"x": x, "y": y, "z": heights.ravel()}, dtype=float)
    for name, cells in rasters.items():
        grid = cells[_PLACE].to_numpy()
        for clusters in (2, 5, 15):
            distances = KDTree(rng.choice(grid, clusters)).query(grid)[0] / (_SPREAD * np.ptp(grid, axis=0).max())
            chances = np.exp(-(distances**2) / 2)
            yield cells, rng.choice(grid, _POINTS, p=chances / chances.sum())
        if name in written["with_places"]:
            yield cells, rng.choice(pd.read_csv(f"{name}_places.csv").to_numpy(), _POINTS, replace=False)


def _scores(cells: pd.DataFrame, places: np.ndarray, rng: np.random.Generator) -> dict[str, float]:
    sample = cells.iloc[KDTree(cells[_PLACE]).query(places)[1]]
    sample = sample.assign(z=rng.normal(sample.z, _NOISE * cells.z.std()))
    truth = cells.sample(_SCORED, random_state=rng)
    box = [(cells[axis].min(), cells[axis].max()) for axis in _PLACE]
    events = jp.Events.from_frame(sample, subject=None, point=_PLACE, response="z", domain=box, scheduled="all")
    band, true = jp.fit(events, (0, 0)).bands(truth[_PLACE].to_numpy()), truth.z.to_numpy()
    scores = {
        "error": np.sqrt(np.mean((band.nu - true) ** 2)),
        "covered": np.mean((band.nu_lower <= true) & (true <= band.nu_upper)),
    }
    sample.to_csv("sample.csv", index=False)
    truth.to_csv("truth.csv", index=False)
    for size in (30, 100):
        peer = run_peer("surface.R", "sample.csv", "truth.csv", size)
        scores |= {f"{name} {size}": value for name, value in peer.items()}
    return scores

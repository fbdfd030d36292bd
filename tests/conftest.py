import gc
import os
from pathlib import Path

import matplotlib
import pytest
import scipy.linalg  # noqa: F401 (loaded here, so that its threads are limited too)
import torch
from examples import clinic
from hypothesis import settings
from threadpoolctl import threadpool_limits

import jointpp as jp

matplotlib.use("Agg")
torch.set_num_threads(1)
threadpool_limits(1)  # on a busy machine, threads that wait for each other make small problems ten times as slow
gc.set_threshold(100_000)  # the default of 700 searches the imported libraries for garbage again and again
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(os.environ.get("JOINTPP_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the real data sets are not part of the repository, and JOINTPP_DATA names no folder of them")
    return folder


@pytest.fixture(scope="session")
def events():
    return jp.datasets.paper_design(200)


@pytest.fixture(scope="session")
def fit(events):
    return jp.fit(events, starts=1)


@pytest.fixture(scope="session")
def dying():
    return jp.fit(clinic(600, death=True), (1, 2), link=["value", "slope"], starts=1)

import os
from pathlib import Path

import matplotlib
import pytest
import torch
from hypothesis import settings

import jointpp as jp

matplotlib.use("Agg")
torch.set_num_threads(1)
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

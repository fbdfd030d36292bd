"""Yearly tonnes from two trawl surveys, against mgcv's Tweedie models with a level for each year."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jointpp as jp

pytestmark = pytest.mark.filterwarnings("ignore:No domain was given")
PEERS = pd.read_csv(Path(__file__).with_name("answers.csv"))


def mgcv(study, quantity):
    return PEERS.query("study == @study and quantity == @quantity").reset_index(drop=True)


def tonnes(folder, study, effort="", **columns):
    grid = folder / f"{study}_grid.csv"
    options = {"subject": "year", "point": ["X", "Y"], "covariates": ["year"], "scheduled": "all", "maps": grid}
    events = jp.read_events(folder / f"{study}.csv", **options, **columns)
    fit = jp.fit(events, (0, 0), formula=f"factor(year) + s(log(depth)){effort}", family=jp.Tweedie(), starts=1)
    assert fit.intervals().estimate.xs("power", level=1).item() == pytest.approx(
        mgcv(study, "power").estimate.item(), abs=0.01
    )
    return fit.totals(over=grid, area=4).reset_index(drop=True) / 1000


def test_cod(shared_data):
    found, peer = tonnes(shared_data, "cod", response="density"), mgcv("cod", "total")
    assert ((found.estimate - peer.estimate).abs() < peer.se / 2).all()
    np.testing.assert_allclose(found.se, peer.se, rtol=0.15)


@pytest.mark.filterwarnings("error:Every place is given")  # totals are per unit of effort, which is no cause for a note
def test_dogfish(shared_data):
    """The errors of 2004, 2010 and 2012 are 40%, 29% and 16% above mgcv's. Two causes multiply to give that.

    - mgcv uses the expected information, and jointpp the observed. A few hauls of several tonnes set the two apart.
      With the observed one, mgcv's own errors of those years rise by 19%, 16% and 6%.
    - An error grows with its total, and those totals are 14%, 9% and 10% higher, since the two surfaces have different
      functions. mgcv's own totals move by up to 20% when its surface has 100 functions in place of 40.

    So the coefficients of variation are compared under the same information, and must then agree closely.
    """
    columns = {"response": "catch_weight", "varying": ["area_swept"]}
    found = tonnes(shared_data, "dogfish", " + offset(log(area_swept))", **columns)
    peer, observed = mgcv("dogfish", "total"), mgcv("dogfish", "total_observed")
    variation = found.se / found.estimate
    assert variation.between(0.10, 0.30).all() and ((found.estimate - peer.estimate).abs() < peer.se).all()
    np.testing.assert_allclose(variation, observed.se / observed.estimate, rtol=0.05)
    is_explained = peer.point.astype(int).isin([2004, 2010, 2012])
    np.testing.assert_allclose(found.se[~is_explained], peer.se[~is_explained], rtol=0.15)

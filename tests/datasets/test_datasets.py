import numpy as np
import pandas as pd
import pytest

import jointpp as jp


def test_palm_keeps_the_seven_day_palm_auctions_of_the_public_file(tmp_path):
    items = ["Palm Pilot M515 PDA", "Palm Pilot M515 PDA", "Xbox game console"]
    frame = pd.DataFrame({"auctionid": [1, 2, 3], "bid": 5.5, "bidtime": 2.5, "item": items})
    frame.assign(auction_type=["7 day auction", "3 day auction", "7 day auction"]).to_csv(tmp_path / "auction.csv")
    with pytest.warns(UserWarning, match="Kept the 1 of 3 bids"):
        assert jp.datasets.palm(tmp_path / "auction.csv").subjects.tolist() == ["1"]


def test_pbc_says_that_the_second_intensity_component_has_no_variance():
    fit = jp.fit(jp.datasets.pbc(), starts=1)
    assert fit.converged and list(fit.counts.values()) == [312, 1945, 0, 312, 0]
    assert fit.negligible == ["u2"]
    lower = fit.intervals().lower["score_sd"]
    assert lower["u2"] == 0 < lower.drop("u2").min()
    assert next(line for line in fit.summary().splitlines() if "u2, v1" in line).split()[2:] == ["-"] * 7


def test_storms_have_one_peak_each():
    with pytest.warns(UserWarning, match="convex hull"):
        events = jp.datasets.storms()
    assert events.subjects[0] == 1975 and 10 < len(events.points) / len(events) < 17
    assert np.max(events.select(2005).responses) == 160  # Wilma

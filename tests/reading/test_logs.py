"""Logs of transactions: each subject enters at its first event, and the records close on one date."""

import numpy as np
import pandas as pd
import pytest

import jointpp as jp

pytestmark = pytest.mark.filterwarnings("ignore:No domain", "ignore:Left out")
DAYS = ["2024-01-01", "2024-01-15", "2024-03-04", "2024-01-22", "2024-02-05", "2024-02-26"]
LOG = pd.DataFrame({"id": [1, 1, 1, 2, 2, 3], "date": DAYS, "paid": np.arange(6.0)})


def read(table=LOG, **options):
    columns = {"subject": "id", "point": "date", "response": "paid", "time_unit": "weeks"}
    return jp.Events.from_frame(table, **columns, start="first", origin="start", **options)


def test_one_date_closes_every_window_and_cuts_every_history():
    whole = read(end="2024-03-11")
    assert whole.windows.tolist() == [[0, 10], [0, 7], [0, 2]]
    early = whole.select([1, 2]).until("2024-02-05")
    assert early.windows.tolist() == [[0, 5], [0, 2]] and early.points.tolist() == [0, 2, 0, 2]
    with pytest.warns(UserWarning, match="1 subject who start after"):
        assert read(end="2024-02-05", outside="drop", domain=(0, 10)) == early


def test_deaths_end_a_window_before_the_closing_date():
    events = read(LOG.assign(died=[None] * 3 + ["2024-02-12"] * 2 + [None]), end="2024-03-11", terminal="died")
    assert events.windows[:, 1].tolist() == [10, 3, 2] and events.terminal.notna().tolist() == [False, True, False]


def test_a_missing_or_early_closing_date_is_pointed_out():
    with pytest.warns(UserWarning, match="give that as end="):
        read()
    with pytest.raises(jp.InputError, match=r"subjects 3\. To leave them out"):
        read(end="2024-02-05")

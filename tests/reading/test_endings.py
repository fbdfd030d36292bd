import pandas as pd
import pytest

import jointpp as jp

VISITS = "id,t,y\n1,1,5\n2,2,6\n3,1,7\n4,3,8\n"
DATED = "id,t,y\n1,2020-01-05,5\n2,2020-01-06,6\n3,2020-01-07,7\n"
CLOCK = {"time_unit": "days", "origin": "2020-01-01", "domain": (0, 400)}


def causes(events):
    return events.terminal.astype("str").fillna("").tolist()


@pytest.mark.parametrize(
    ("status", "censored", "expected"),
    [
        ([0, 1, 2, 0], None, ["", "1", "2", ""]),
        ([0, 1, 2, 0], 1, ["", "", "2", ""]),
        ([0.0, 1.0, None, 1.0], None, ["", "1", "", "1"]),
        (["No", "YES", "yes", ""], None, ["", "yes", "yes", ""]),
        (["alive", "dead", "moved", "transplant"], ["Alive", "moved"], ["", "dead", "", "transplant"]),
    ],
)
def test_which_values_are_causes(read, status, censored, expected):
    people = pd.DataFrame({"id": [1, 2, 3, 4], "end": [10, 20, 30, 40], "status": status})
    events = read(VISITS, subjects=people, end="end", terminal="status", censored=censored)
    assert causes(events) == expected and events.windows[:, 1].tolist() == [10, 20, 30, 40]


def test_true_and_false_in_the_events_themselves(read):
    events = read("id,t,y,end,died\n1,1,5,9,TRUE\n1,2,5,9,TRUE\n2,2,6,8,FALSE\n", end="end", terminal="died")
    assert events.terminal.notna().tolist() == [True, False] and events.counts["terminal_events"] == 1


def test_a_blank_date_of_death_beside_a_closing_date(read):
    people = pd.DataFrame({"id": [1, 2, 3], "closed": "2020-12-31", "death": ["2020-02-01", "", "2021-01-20"]})
    events = read(DATED, subjects=people, end="closed", terminal="death", **CLOCK)
    assert causes(events) == ["death", "", ""] and events.windows[:, 1].tolist() == [31, 365, 365]
    assert any("1 date in 'death' came after end" in note for note in events.notes)


def test_without_a_closing_date_survivors_are_followed_to_the_end_of_the_domain(read):
    people = pd.DataFrame({"id": [1, 2, 3], "death": ["2020-02-01", None, None]})
    events = read(DATED, subjects=people, terminal="death", **CLOCK)
    assert causes(events) == ["death", "", ""] and events.windows[:, 1].tolist() == [31, 400, 400]
    assert any("2 subjects with no end" in note for note in events.notes)


def test_a_death_after_the_domain_or_the_history_is_censoring(read):
    people = pd.DataFrame({"id": [1, 2, 3, 4], "end": [10, 20, 30, 140], "status": 1})
    events = read(VISITS, subjects=people, end="end", terminal="status", outside="drop")
    assert causes(events) == ["1", "1", "1", ""] and causes(events.until(20)) == ["1", "1", "", ""]


def test_a_cause_that_sounds_like_censoring_gets_a_note(read):
    people = pd.DataFrame({"id": [1, 2, 3, 4], "end": 10, "status": ["alive", "dead", "alive", ""]})
    assert "censored=" in " ".join(read(VISITS, subjects=people, end="end", terminal="status").notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terminal": "status"}, "Give end= too"),
        ({"end": "end", "censored": 1}, "Give terminal= too"),
        ({"end": "partial", "terminal": "status"}, "Subjects 2 have a terminal event but no 'partial'"),
    ],
)
def test_refusals(read, options, message):
    people = pd.DataFrame({"id": [1, 2, 3, 4], "end": 10, "partial": [10, None, 10, 10], "status": [0, 1, 0, 0]})
    with pytest.raises(jp.InputError, match=message):
        read(VISITS, subjects=people, **options)

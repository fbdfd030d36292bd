from collections import Counter

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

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


def with_status(read, column, values, **options):
    people = pd.DataFrame({"id": range(1, len(values) + 1), "end": 50, column: values})
    return read("id,t,y\n1,1,5\n", subjects=people, end="end", terminal=column, **options)


@pytest.mark.parametrize(
    ("status", "listed", "expected"),
    [
        ([1, 2, 2, None], [2], ["", "2", "2", ""]),
        ([0, 1, 2, 0], {0: "death"}, ["death", "", "", "death"]),
        (["0.0", "1.0", "2.0", "3.0"], {"1": "death", 2: "death", 3.0: "moved"}, ["", "death", "death", "moved"]),
        ([True, False, True, False], {0: "death"}, ["", "death", "", "death"]),
        (["Y", "N", "yes", ""], True, ["yes", "", "yes", ""]),
        (["Alive", "DEAD", "Moved", "Alive"], "dead", ["", "DEAD", "", ""]),
    ],
)
def test_causes_lists_the_events_and_settles_all_doubt(read, status, listed, expected):
    events = with_status(read, "censored", status, causes=listed)
    assert causes(events) == expected and len(events.notes) == 1


@given(st.lists(st.sampled_from([0, 1, 2, 3, None]), min_size=1), st.sets(st.integers(0, 3), min_size=1))
@pytest.mark.filterwarnings("ignore:No row of")
def test_every_subject_has_exactly_one_outcome(status, chosen):
    people = pd.DataFrame({"id": range(len(status)), "t": 1, "end": 2, "status": status})
    options = {"subject": "id", "point": "t", "response": None, "domain": (0, 2), "end": "end", "terminal": "status"}
    outcomes = jp.Events.from_frame(people, **options, causes={code: f"cause {code}" for code in chosen}).outcomes
    expected = Counter(f"cause {code}" for code in status if code in chosen)
    assert outcomes == {**expected, "no terminal event": len(status) - expected.total()}


def test_the_outcomes_are_stated_without_a_warning(read):
    events = with_status(read, "status", [0, 1, 0, 2, 2])
    stated = "1 with status = 1, 2 with status = 2, 2 with no terminal event"
    assert events.notes == (f"Outcomes of the subjects: {stated}.",) and stated in repr(events)
    assert events.select([1, 2]).outcomes == {"1": 1, "no terminal event": 1} and read(VISITS).outcomes == {}


@pytest.mark.parametrize("censored", [None, [1, 2]])
def test_cnsr_is_read_as_cdisc_codes_it(read, censored):
    events = with_status(read, "CNSR", [1, 0, 2, 1], censored=censored)
    assert causes(events) == ["", "0", "", ""] and "causes={0: 'death'}" in events.notes[0] and len(events.notes) == 2
    assert causes(with_status(read, "CNSR", [1, 0, 1], causes=[1])) == ["1", "", "1"]


@pytest.mark.parametrize(
    ("column", "values", "options", "doubt"),
    [
        ("isCensored", [True, False], {}, "named as if"),
        ("os_cens", [1, 0], {}, "causes=[0]"),
        ("PFSCNSR", [1, 0], {}, "causes=[0]"),
        ("alive", ["Y", "N"], {}, "causes=[0]"),
        ("censor", [1, 0], {"censored": [1]}, "causes=[0]"),
        ("status", [1, 1, 2], {}, "causes=[2]"),
        ("status", [1, 1, 1, 2, None, None], {}, "causes=[2]"),
        ("vital", ["A", "A", "D", ""], {}, "causes=['D']"),
        ("OS_STATUS", ["0:LIVING", "1:DECEASED", ""], {}, "'0:LIVING' in"),
        ("died", [None, None, None, 14, 30], {}, "If they are times"),
        ("death_day", [None, None, None, 1, 2], {}, "If they are times"),
        ("CNSR", ["1", "0", "0?"], {}, "named as if"),
        ("CNSR", ["1", "0", "0?"], {"causes": [0]}, "may be mistyped, read as no event: '0?'"),
        ("why", ["death", "Death.", "moved"], {"causes": ["death"]}, "differ only in case or spacing"),
        ("died", [0, 1, 99], {}, "code for missing"),
        ("why", ["death", "Transplant", ""], {"censored": "transplanted"}, "Did you mean 'Transplant'"),
        ("status", [0, 1], {"causes": [1, 2]}, "status=2, which causes asks for. Its values are '0', '1'"),
        ("status", [0, 1, 2], {"causes": [2], "censored": [0]}, "'1' in 'status' is in neither"),
    ],
)
def test_a_doubtful_coding_is_pointed_out(read, column, values, options, doubt):
    assert doubt in with_status(read, column, values, **options).notes[0]


@pytest.mark.parametrize(
    ("column", "values"),
    [
        ("status", [0, 1, 2, None]),
        ("death_30_days", [0, 1, 0]),
        ("died", [1, None, None]),
        ("status", [None, None, None, 1, 2]),
        ("status", [0, 10, 20]),
        ("cause_of_death", [None, None, None, 410.1, 162.9]),
        ("license_revoked", [0, 1]),
        ("census_exit", [0, 1]),
        ("outcome", ["death", "death", "transplant", ""]),
    ],
)
def test_an_ordinary_coding_draws_no_doubt(read, column, values):
    assert len(with_status(read, column, values).notes) == 1


def test_numbers_that_cannot_be_codes_are_times_of_death(read):
    events = with_status(read, "died", [12.5, None, 70.0])
    assert causes(events) == ["died", "", ""] and events.windows[:, 1].tolist() == [12.5, 50, 50]
    assert "read as the times" in events.notes[0]


def test_dates_of_death_that_a_spreadsheet_saved_as_numbers_are_refused(read):
    people = pd.DataFrame({"id": [1, 2, 3], "closed": "2020-12-31", "death": [43900, None, None]})
    with pytest.raises(jp.InputError, match="saved dates as numbers"):
        read(DATED, subjects=people, end="closed", terminal="death", **CLOCK)


def test_a_death_on_the_closing_day_is_a_death(read):
    people = pd.DataFrame({"id": [1, 2, 3], "closed": "2020-02-01", "death": ["2020-02-01 12:00", "", ""]})
    events = read(DATED, subjects=people, end="closed", terminal="death", **CLOCK)
    assert causes(events) == ["death", "", ""] and events.windows[:, 1].tolist() == [31.5, 31, 31]


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([0, 1], {"causes": []}, "causes must list"),
        ([0, 1], {"causes": {1: None}}, "causes must list"),
        ([0, 1], {"causes": [1], "censored": [1]}, "in both causes and censored"),
        (["2020-01-05", ""], {"causes": [1]}, "holds dates, so it has no values"),
        (["2020-01-05", ""], {}, "end must hold dates too"),
    ],
)
def test_mistaken_causes_are_refused(read, values, options, message):
    with pytest.raises(jp.InputError, match=message):
        with_status(read, "status", values, **options)

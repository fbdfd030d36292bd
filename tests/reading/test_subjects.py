"""Subjects tables as trials and health records lay them out, and each subject's own origin."""

import datetime as dt
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jointpp as jp
from jointpp.data.covariates import coding_of
from jointpp.data.spells import Spells

LABS = "id,t,y\n1,2021-02-01,5\n2,2021-03-01,6\n"
PERSON = pd.DataFrame({"id": [3, 2, 1], "sex": ["f", "m", "f"], "born": ["1941-01-01", "1961-03-01", "1951-02-01"]})
PERIOD = pd.DataFrame({"id": [1, 2, 3], "first": "2021-01-01", "last": "2021-12-31"})
DEATH = pd.DataFrame({"id": [2, 2], "died": "2021-04-11", "cause": ["stroke", "sepsis"]})
OMOP = {"start": "first", "end": "last", "terminal": "died", "time_unit": "days", "domain": (0, 400)}


def test_people_periods_and_deaths_are_joined_by_id(read, tmp_path):
    DEATH.rename(columns={"id": "who"}).to_csv(path := tmp_path / "death.csv", index=False)
    events = read(LABS, **OMOP, subjects=[PERSON, PERIOD, path], subjects_id="who", covariates="sex")
    assert events.windows.tolist() == [[0, 364], [0, 100], [0, 364]] and events.covariates.sex.tolist() == list("fmf")
    assert events.outcomes == {"died": 1, "no terminal event": 2} and len(events.notes) == 1
    assert events == read(
        LABS, **OMOP, subjects=(PERSON, PERIOD, path), subjects_id=["id", "id", "who"], covariates="sex"
    )
    assert read(LABS, **OMOP, subjects=[PERIOD, DEATH.head(0)]).causes == []


def test_later_tables_may_share_a_column_and_have_other_people(read):
    more = pd.DataFrame({"id": [3, 44], "died": pd.to_datetime(["2021-01-21", "2021-05-05"])})
    events = read(LABS, **OMOP, subjects=[PERIOD, DEATH, more])
    assert events.windows[:, 1].tolist() == [364, 100, 20] and "1 row for ids that" in events.notes[0]
    arms = pd.DataFrame({"id": [1, 2, 3], "arm": pd.Categorical(["b", "a", None], ["b", "a"])})
    events = read("id,t,y\n1,1,1\n", subjects=[arms, pd.DataFrame({"id": [3], "arm": "a"})], covariates="arm")
    assert events.coding[0].levels == ("b", "a") and events.covariates.arm.tolist() == list("baa")


def test_where_on_a_later_table_chooses_subjects(read):
    events = read(LABS, **OMOP, subjects=[PERIOD, DEATH.head(1)], where={"cause": None})
    assert events.subjects.tolist() == [1, 3] and events.causes == []
    assert read(LABS, **OMOP, subjects=[PERIOD, DEATH.head(1)], where={"cause": "stroke"}).subjects.tolist() == [2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subjects": []}, "empty list"),
        ({"subjects": [PERIOD, DEATH.assign(id="02")]}, "'02' looks like '2'"),
        ({"subjects": [PERIOD, DEATH.assign(died=["2021-04-11", "2021-04-12"])]}, "varies.*subjects_where="),
        ({"subjects": [PERIOD, DEATH, DEATH.assign(died="2021-04-12")]}, "table 2 and subjects table 3 each have it"),
        ({"subjects": [PERIOD, DEATH.drop(columns="id")]}, "no column 'id' in subjects table 2.*subjects_id="),
        ({"subjects": [PERIOD, DEATH], "subjects_id": ["id"]}, "one for each of the 2"),
        ({"subjects": [PERIOD, DEATH], "terminal": "dies"}, "no column 'dies'.*Did you mean 'died'"),
        ({"subjects": [PERIOD, DEATH], "covariates": "cause", "subjects_where": {"cause": "stroke"}}, "missing for"),
        ({"subjects": [PERIOD, DEATH], "subjects_where": {"y": 5}}, "give where="),
        ({"subjects": [PERIOD, DEATH], "subjects_where": "OS"}, "must map columns"),
        ({"subjects_where": {"y": 5}}, "Give subjects= too"),
    ],
)
def test_mistaken_tables_are_refused(read, options, message):
    with pytest.raises(jp.InputError, match=message):
        read(LABS, **OMOP | options)


ADLB = "id,PARAMCD,t,AVAL\n1,ALT,3,30\n1,AST,3,31\n2,ALT,4,40\n3,ALT,5,50\n"
ADTTE = pd.DataFrame(
    {"id": [1, 1, 2, 2, 3], "PARAMCD": ["PFS", "OS", "PFS", "OS", "PFS"], "AVAL": [9, 20, 30, 30, 8]}
).assign(CNSR=[0, 0, 1, 1, 0], zero=0)
ADAM = {"response": "AVAL", "where": {"PARAMCD": "ALT"}, "subjects": ADTTE, "end": "AVAL", "terminal": "CNSR"}


def test_subjects_where_chooses_an_endpoint(read):
    events = read(ADLB, **ADAM, subjects_where={"paramcd": "OS"}, causes={0: "death"})
    assert events.windows[:, 1].tolist() == [20, 30] and events.responses.tolist() == [30, 40]
    assert events.outcomes["death"] == 1 and "no row for 1 subject (3)" in events.notes[1]
    for options in ({}, {"start": "zero"}):
        with pytest.raises(jp.InputError, match=r"subjects_where=\{'PARAMCD': 'PFS'\}"):
            read(ADLB, **ADAM, **options)
    with pytest.raises(jp.InputError, match="PARAMCD='DFS', which subjects_where asks for"):
        read(ADLB, **ADAM, subjects_where={"PARAMCD": "DFS"})
    with pytest.raises(jp.InputError, match="give subjects_where="):
        read("id,t,y\n1,1,1\n", subjects=ADTTE, where={"PARAMCD": "OS"})


EPISODES = pd.DataFrame(
    [(1, 0, 4, 1, 0, 10), (1, 4, 9, 1, 0, 20), (1, 9, 15, 0, 1, 30), (2, 2, 30, 0, 0, 40)],
    columns=["id", "from", "to", "event", "dead", "dose"],
)
COUNTING = {"point": "to", "response": None, "where": {"event": 1}, "start": "from", "end": "to", "terminal": "dead"}


@pytest.mark.filterwarnings("ignore:where left out")
@given(st.lists(st.lists(st.floats(0, 100), min_size=2, unique=True), min_size=1), st.randoms(use_true_random=False))
def test_start_stop_rows_are_one_window_however_it_is_cut(cuts, random):
    cuts = [sorted(own) for own in cuts]
    rows = [(i, a, b, 1, int(b == own[-1] and i % 2)) for i, own in enumerate(cuts) for a, b in pairwise(own)]
    frame = pd.DataFrame(random.sample(rows, len(rows)), columns=EPISODES.columns[:5])
    events = jp.Events.from_frame(frame, subject="id", subjects=frame, domain=(0, 100), **COUNTING)
    assert events.windows.tolist() == [[own[0], own[-1]] for own in cuts] and len(events.points) == len(rows)
    assert events.terminal.notna().tolist() == [bool(i % 2) for i in range(len(cuts))]


def test_a_covariate_of_start_stop_rows_holds_from_each_rows_start(read):
    events = read(EPISODES, subjects=EPISODES, **COUNTING, varying="dose")
    spells = Spells.of(events, coding_of(events.varying))
    spells = spells.only(spells.end > spells.start)
    assert (
        np.column_stack([spells.start, spells.end, spells.values]).tolist()
        == EPISODES[["from", "to", "dose"]].values.tolist()
    )
    late = read(EPISODES, subjects=EPISODES, **COUNTING, varying="dose", domain=(5, 50), outside="drop")
    assert late.initial.dose.tolist() == [20, 40] and late.varying.dose.tolist() == [30]
    fewer = EPISODES.assign(event=[0, 1, 0, 0])
    spells = Spells.of(read(fewer, subjects=fewer, **COUNTING, varying="dose"), coding_of(events.varying))
    assert spells.at(np.zeros(4, dtype=int), np.array([4, 4.1, 9, 9.1])).values.ravel().tolist() == [10, 20, 20, 30]


def test_only_the_last_row_says_why_follow_up_ended(read):
    recurrent = EPISODES.assign(dead=[1, 1, 2, 0])
    doubted = read(recurrent, subjects=recurrent, **COUNTING)
    assert doubted.causes == ["2"] and "before a subject's last row" in doubted.notes[1]
    repeated = EPISODES.assign(dead=[1, 1, 1, 0])
    assert len(read(repeated, subjects=repeated, **COUNTING).notes) == 2


def test_periods_of_whole_days_join_on_the_next_day(read):
    periods = pd.DataFrame({"id": 1, "first": ["2021-07-01", "2021-01-01"], "last": ["2021-12-31", "2021-06-30"]})
    options = OMOP | {"terminal": None}
    assert read("id,t,y\n1,2021-02-01,5\n", subjects=periods, **options).windows.tolist() == [[0, 364]]


@pytest.mark.parametrize(
    ("starts", "message"),
    [
        ([0, 4, 8, 2], "rows 1, 2 overlap"),
        ([0, 4, 16, 2], "before the row's"),
        ([0, None, 9, 2], "needs its start"),
    ],
)
def test_rows_that_overlap_are_refused(read, starts, message):
    with pytest.raises(jp.InputError, match=message):
        read(EPISODES, subjects=EPISODES.assign(**{"from": starts}), **COUNTING)
    with pytest.raises(jp.InputError, match="give the same table as subjects="):
        read(EPISODES, **COUNTING)


def test_the_readmissions_after_surgery(read, shared_data):
    path = shared_data / "readmission.csv"
    columns = {"point": "t.stop", "start": "t.start", "end": "t.stop", "terminal": "death", "domain": (0, 2176)}
    events = read(path, subjects=path, **COUNTING | columns, covariates=["sex", "chemo"])
    assert (len(events), len(events.points), events.counts["terminal_events"]) == (403, 458, 109)
    assert events.exposures().sum() == pd.read_csv(path).time.sum()


AGE = {"subjects": [PERSON, PERIOD], "start": "first", "end": "last", "origin": "born", "time_unit": "years"}


def test_time_can_be_age(read):
    events = read(LABS, **AGE, domain=(55, 85))
    assert events.points == pytest.approx([70, 60], abs=0.01) and events.windows[2] == pytest.approx([80, 81], abs=0.01)
    assert events.labels.point_axis == "age (years)" and not events.notes
    assert len(events.until(65).points) == len(events.until(dt.timedelta(days=65 * 365)).points) == 1
    assert events.until("2021-02-15").points == pytest.approx([70], abs=0.01)  # a date is read on each one's own clock
    assert "give start=" in read(LABS, **AGE | {"start": None}, domain=(55, 85)).notes[0]


def test_any_column_can_be_the_origin(read):
    events = read("id,t,y,surgery\n1,12.5,1,10\n2,18,1,20\n", origin="surgery", domain=(-5, 5))
    assert events.points.tolist() == [2.5, -2] and events.labels.point_axis == "t (since surgery)" and not events.notes
    short = read("id,t,y,dob\n1,2021-01-01,1,31-Mar-55\n", origin="dob", time_unit="years", domain=(-99, 99))
    assert "two digits" in short.notes[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"origin": "borne"}, "Did you mean 'born'.*origin must be"),
        ({"domain": ("2021-01-01", "2022-01-01")}, "dates for domain"),
        ({"subjects": [PERSON.assign(born=1950), PERIOD]}, "origin has numbers"),
        ({"subjects": [PERSON.assign(born=[None, "1961-03-01", "1951-02-01"]), PERIOD]}, "missing for subjects 3"),
    ],
)
def test_a_mistaken_origin_is_refused(read, options, message):
    with pytest.raises(jp.InputError, match=message):
        read(LABS, **AGE | options)

"""Long tables, chosen rows and several responses, laid out as the field's systems export them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import jointpp as jp

nan = np.nan
LB = """STUDYID,DOMAIN,USUBJID,LBTESTCD,LBORRES,LBORRESU,LBDTC
S,LB,S-01,ALB,4.1,g/dL,2023-05-02T08:30
S,LB,S-01,COLOR,AMBER,,2023-05-02T08:30
S,LB,S-01,BILI,0.9,mg/dL,2023-05-02T08:30
S,LB,S-01,BILI,0.7,mg/dL,2023-05-02T08:30
S,LB,S-01,BILI,1,mg/dL,2023-05-12T20:30
S,LB,S-02,ALB,3.5,g/dL,2023-05-06T08:30
S,LB,S-02,BILI,,mg/dL,
S,LB,S-03,COLOR,RED,,2023-05-06T08:30
"""
SDTM = {"subject": "USUBJID", "point": "LBDTC", "response": "LBORRES", "variable": "LBTESTCD", "time_unit": "days"}
DM = pd.DataFrame({"DOMAIN": "DM", "USUBJID": ["S-01", "S-02", "S-03"], "ARM": ["A", "B", "B"]})


def test_a_long_table_becomes_visits_with_repeats_below(read):
    events = read(LB, **SDTM, where={"LBTESTCD": ["BILI", "ALB"]}, transform={"BILI": "log"}, scheduled="first")
    assert events.labels.response == ("BILI", "ALB") and events.labels.transform == ("log", None)
    assert_array_equal(events.responses, [[np.log(0.7), 4.1], [np.log(0.9), nan], [0, nan], [nan, 3.5]])
    assert events.points.tolist() == [0, 0, 10.5, 4] and events.owner.tolist() == [0, 0, 0, 1]
    assert events.repeated.tolist() == [False, True, False, False]
    assert events.scheduled.tolist() == [True, True, False, True]
    assert "left out 2 of the 8 rows" in events.notes[0] and "every row of 1 subject" in events.notes[0]
    assert "1 row of file without a point or a response (row 8)" in events.notes[1]


def test_where_on_the_subjects_table_chooses_subjects(read):
    tests = {"LBTESTCD": "ALB", "DOMAIN": "LB"}
    everyone = read(LB, **SDTM, where=tests, subjects=DM)
    assert everyone.labels.response == ("ALB",) and everyone.counts["subjects_without_events"] == 1
    arm = read(LB, **SDTM, where=tests | {"ARM": "B"}, subjects=DM)
    assert arm.subjects.tolist() == ["S-02", "S-03"] and arm.responses.tolist() == [[3.5]]
    renamed = {"subjects": DM.rename(columns={"USUBJID": "key"}), "subjects_id": "key"}
    assert read(LB, **SDTM, **renamed, where=tests | {"USUBJID": "S-02"}).subjects.tolist() == ["S-02"]
    sites = pd.DataFrame({"id": [1, 2, 3], "site": ["a", "b", "a"]})
    both = read("id,t,y,site\n1,1,1,a\n2,1,1,b\n", subjects=sites, where={"site": "a"})
    assert both.subjects.tolist() == [1, 3] and "1 of the 3 rows of the subjects table" in both.notes[-1]


def test_synthea_has_its_own_id_column_and_plain_dates_beside_zoned_times(read):
    observations = (
        "DATE,PATIENT,CODE,VALUE\n2020-03-01T12:00:00Z,ab,8480-6,121\n2020-03-01T12:00:00Z,ab,72166-2,Never\n"
    )
    patients = pd.DataFrame({"Id": ["cd", "ab"], "BIRTHDATE": ["2020-01-01", "2020-02-28"]})
    options = {"subject": "PATIENT", "point": "DATE", "response": "VALUE", "where": {"CODE": "8480-6"}}
    options |= {"subjects": patients, "start": "BIRTHDATE", "origin": "start", "time_unit": "days"}
    assert read(observations, **options, subjects_id="Id").points.tolist() == [2.5]
    with pytest.raises(jp.InputError, match="subjects_id="):
        read(observations, **options)


def test_nonmem_doses_are_pointed_out_and_can_be_left_out(read):
    text = "ID TIME DV AMT EVID WT\n1 0 0 320 1 70\n1 2 8.5 . 0 .\n1 6 0 320 4 70\n2 0 0 250 1 55\n2 3 6.5 . 0.0 .\n"
    options = {"point": "TIME", "response": "DV", "covariates": "WT"}
    assert "3 rows of file look like doses" in (note := read(text, **options).notes[0]) and "{'EVID': 0}" in note
    events = read(text, **options, where={"EVID": 0})
    assert events.responses.tolist() == [8.5, 6.5] and events.covariates.WT.tolist() == [70, 55]
    assert len(events.notes) == 1


def test_redcap_rows_without_a_date_carry_the_subjects_columns(read):
    text = "id,form,arm,t,y\n1,,x,,\n1,lab,,3,5\n1,lab,,9,\n2,,z,,\n2,lab,,4,6\n3,,z,,\n"
    events = read(text, covariates="arm")
    assert events.covariates.arm.tolist() == ["x", "z", "z"] and events.points.tolist() == [3, 9, 4]
    assert read(text, covariates="arm", where={"form": "lab"}).covariates.arm.tolist() == ["x", "z"]
    assert read(text, where={"arm": "z"}) == read("id,t,y\n2,4,6\n", subjects=pd.DataFrame({"id": [2, 3]}))
    with pytest.raises(jp.InputError, match=r"'t'.*missing.*row 8"):
        read(text + "3,lab,,,7\n")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("id,t,y,itemid\n1,1,80,50931\n1,2,1.1,50912\n", "variable='itemid'"),
        ("id,t,y,what\n" + "".join(f"1,{t},{t},a\n1,{t},9,b\n" for t in range(3)), "variable='what'"),
        ("id,t,y,valueuom\n1,1,80,mg/dL\n1,2,4.4,mmol/L\n", "several units"),
        ("id,t,y,bidder\n" + "".join(f"1,{t // 2},1,p{t}\n" for t in range(8)), None),
        ("id,t,y,test\n1,1,80,a\n1,2,81,a\n", None),
    ],
)
def test_pooled_tests_get_a_note(read, text, expected):
    notes = read(text).notes
    assert expected in notes[0] if expected else not notes


def test_where_matches_numbers_flags_and_blanks_and_names_near_misses(read):
    text = "id,t,y,code,ok\n1,1,1,7.0,yes\n1,2,2,hdl,no\n1,3,3,HDL,\n"
    for where, kept in [({"code": 7}, [1]), ({"ok": False}, [2]), ({"ok": [True, None]}, [1, 3])]:
        assert read(text, where=where).points.tolist() == kept
    notes = read(text, where={"code": ["hdl", "ldl"]}).notes
    assert "code='ldl'" in notes[0] and "'HDL' in row 4" in notes[1]


def test_unused_columns_may_hold_anything(read):
    frame = pd.DataFrame({"id": 1, "t": [1, 1, nan], "y": [1, 2, nan], "tags": [[1], [2], {"a": 3}]})
    assert read(frame).responses.tolist() == [1, 2]


def test_subjects_without_any_history_get_the_responses_that_where_lists(read):
    events = read("id,t,y,k\n", variable="k", where={"k": ["b", "a"]}, subjects=pd.DataFrame({"id": [1]}))
    assert events.responses.shape == (0, 2) and events.labels.response == ("b", "a")


def test_outside_drops_events_and_cuts_windows(read):
    text = "id,t,y,exit\n1,-30,bad,150\n1,5,1,150\n1,120,2,150\n2,50,3,20\n"
    events = read(text, end="exit", outside="drop")
    assert events.points.tolist() == [5] and events.windows.tolist() == [[0, 100], [0, 20]]
    assert "windows of 1 subject were cut" in events.notes[0]
    assert "2 outside the domain and 1 outside their subject's window" in events.notes[1]
    with pytest.raises(jp.InputError, match="outside='drop'"):
        read(text, end="exit")
    with pytest.raises(jp.InputError, match="swapped"):
        read("id,a,b,y\n1,8,1,0\n", point=["a", "b"], domain=(0, 0, 2, 9), outside="drop")


def test_a_list_of_responses_keeps_tied_rows_apart(read):
    events = read("id,t,a,b\n1,2,1,\n1,2,,5\n1,1,1,6\n", response=["b", "a"], transform={"a": "log"})
    assert_array_equal(events.responses, [[6, 0], [5, nan], [nan, 0]])
    assert events.repeated is None and events.labels.response_axes == ("b", "log(a)")
    single = read("id,t,y\n1,2,1\n", response=["y"], transform="log1p")
    assert single.responses.shape == (1, 1) and single.labels.transform == ("log1p",)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"response": ["y", "Y"]}, "lists 'Y' twice"),
        ({"response": []}, "must name a column"),
        ({"response": ["y", "t"], "variable": "k"}, "one column of values"),
        ({"response": ["y"], "transform": {"yy": "log"}}, "'yy'.*Did you mean 'y'"),
        ({"transform": {"y": "sqrt"}}, "one of log, log1p"),
        ({"variable": "k", "transform": {"b": "log"}}, "log is undefined: '0' in row 3"),
        ({"variable": "k", "where": {"k": ["a", "a"]}}, "twice"),
        ({"variable": "k", "scheduled": "plan"}, "disagree within one visit.*rows 2, 3"),
        ({"variable": "gap"}, "'gap'.*missing.*row 3"),
        ({"where": {"k": "c"}}, "Its values are 'a', 'b'"),
        ({"where": {"k": "a", "plan": "no"}}, "meets all"),
        ({"where": "k == 'a'"}, "must map columns"),
        ({"where": {"k": [["a"]]}}, "a value or a list of values"),
        ({"outside": "keep"}, "one of refuse, drop"),
        ({"subjects_id": "id"}, "Give subjects="),
        ({"covariate": "k"}, "Did you mean 'covariates'"),
    ],
)
def test_mistaken_options_are_refused(read, options, message):
    with pytest.raises(jp.InputError, match=message):
        read("id,t,y,k,plan,gap\n1,1,2,a,yes,x\n1,1,0,b,no,\n", **options)


RESULTS = st.lists(
    st.tuples(st.integers(1, 3), st.integers(0, 1), st.integers(0, 1), st.sampled_from("abc"), st.integers(0, 4)),
    min_size=1,
)


@pytest.mark.filterwarnings("ignore:.*several tests")
@given(RESULTS, st.sampled_from([["t"], ["t", "u"]]), st.randoms(use_true_random=False))
def test_a_long_table_loses_no_result_whatever_its_order(rows, point, random):
    frame = pd.DataFrame(rows, columns=["id", "t", "u", "test", "y"])
    options = {"subject": "id", "point": point, "response": "y", "domain": (0, 1) if point == ["t"] else (0, 0, 1, 1)}
    events, shuffled = (
        jp.Events.from_frame(frame, **options, variable="test"),
        frame.iloc[random.sample(range(len(rows)), len(rows))],
    )
    assert events == jp.Events.from_frame(shuffled, **options, variable="test")
    assert jp.Events.from_frame(frame, **options) == jp.Events.from_frame(shuffled, **options)
    keys = ["id", *point]
    back = events.to_frame().melt(keys, list(events.labels.responses), "test", "y").dropna()
    assert sorted(back.to_numpy().tolist()) == sorted(frame[[*keys, "test", "y"]].to_numpy().tolist())
    assert events.visits.tolist() == (~events.to_frame().duplicated(keys)).tolist()


def test_start_stop_rows_give_a_varying_covariate_to_a_separate_table_of_visits():
    rows = pd.DataFrame({"id": [1, 1, 2], "from": [0, 3, 0], "to": [3, 8, 6], "treated": [0, 1, 1]})
    visits = pd.DataFrame({"id": [1, 1, 1, 2], "t": [1, 3, 5, 2], "y": [1, 2, 3, 4]})
    options = {"subject": "id", "point": "t", "response": "y", "subjects": rows, "start": "from", "end": "to"}
    events = jp.Events.from_frame(visits, **options, varying=["treated"], domain=(0, 8))
    assert events.varying.treated.tolist() == [0, 1, 1, 1]
    with pytest.raises(jp.InputError, match="no column 'dose'"):
        jp.Events.from_frame(visits, **options, varying=["dose"], domain=(0, 8))

"""What is read at each visit: words as results, varying covariates, planned points, and no response at all."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jointpp as jp
from jointpp.data.covariates import coding_of
from jointpp.data.spells import Spells

nan = np.nan
PLANE = {"point": ["a", "b"], "domain": (0, 0, 9, 9)}


@pytest.mark.parametrize(
    ("no", "yes"), [("ABSENT", "Present"), ("neg", "positive"), ("Not-detected", "Detected"), ("nein", "ja")]
)
def test_opposites_are_yes_and_no(read, no, yes):
    events = read(f"id,t,y\n1,1,{yes}\n1,2,\n1,3,{no}\n")
    assert_array_equal(events.responses, [1, nan, 0])
    assert f"{yes!r} as 1, {no!r} as 0" in events.notes[0] and read(f"id,t,y\n1,1,{no}\n").responses.tolist() == [0]


def test_each_response_keeps_to_one_pair_of_words(read):
    events = read("id,t,k,y\n1,1,a,normal\n1,1,b,2.5\n1,1,c,reactive\n1,1,d,yes\n", variable="k")
    assert events.responses.tolist() == [[0, 2.5, 1, 1]] and len(events.notes) == 2
    for cells in (["negative", "positive", "equivocal"], ["normal", "absent"], ["3.2", "negative"]):
        with pytest.raises(jp.InputError, match=f"cannot be read as a number.*'{cells[-1]}' in row"):
            read(pd.DataFrame({"id": 1, "t": 1, "y": cells}))


@pytest.mark.parametrize(
    ("column", "cells", "where"),
    [("DTYPE", ["", "WOCF"], None), ("LBDRVFL", ["", "Y"], None), ("imputed", ["FALSE", "TRUE"], "FALSE")],
)
@pytest.mark.parametrize("variable", [None, "k"])
def test_imputed_rows_are_pointed_out(read, column, cells, where, variable):
    text = f"id,t,y,k,{column}\n1,1,5,a,{cells[0]}\n1,2,5,a,{cells[1]}\n"
    assert f"where={ ({column: where}) }" in read(text, variable=variable).notes[0]
    events = read(text, variable=variable, where={column: where})
    assert events.points.tolist() == [1] and len(events.notes) == 1


DOSES = (
    "id,t,y,dose,entry\n1,-9,1,x,0\n1,-2,1,10,0\n1,-1,1,,0\n1,3,1,,0\n1,6,1,20,0\n2,4,1,30,5\n2,7,1,40,5\n3,8,1,,0\n"
)


@pytest.mark.parametrize("variable", [None, "entry"])
def test_a_value_from_before_the_window_is_in_force_inside_it(read, variable):
    events = read(DOSES, varying="dose", start="entry", outside="drop", variable=variable)
    coding = coding_of(events.varying)
    assert_array_equal(events.states(coding)[:, 0], [10, 20, 40, nan])
    assert_array_equal(Spells.of(events, coding).values[:, -1], [10, 10, 20, 30, 40, nan, nan])
    assert events.select(2).initial_states(coding).tolist() == [[30]] and "carried into it" in events.notes[1]


def test_a_category_may_be_in_force_only_at_the_start(read):
    text = "id,t,y,drug\n1,-1,1,old\n1,2,1,new\n2,-1,1,new\n2,3,1,\n"
    events = read(text, varying="drug", outside="drop")
    assert events.varying.drug.tolist() == ["new", "new"] and events.initial.drug.tolist() == ["old", "new"]
    assert events.select(1) == events.select(1) != read("id,t,y,drug\n1,2,1,new\n", varying="drug")


def test_values_on_rows_that_are_no_events_are_pointed_out(read):
    text = "id,t,y,kind,dose\n1,0,,dose,10\n1,2,5,lab,\n"
    assert "not carried forward" in read(text, where={"kind": "lab"}, varying="dose").notes[1]
    assert len(read(text.replace("lab,", "lab,10"), where={"kind": "lab"}, varying="dose").notes) == 1


@pytest.mark.parametrize("variable", [None, "k"])
def test_in_the_plane_each_event_has_its_own_value(read, variable):
    text = "id,a,b,y,k,effort\n1,3,3,7,cod,0.5\n1,1,1,5,cod,2\n1,2,2,{},cod,\n"
    events = read(text.format(""), **PLANE, varying="effort", variable=variable)
    assert_array_equal(events.states(coding_of(events.varying))[:, 0], [2, nan, 0.5])
    with pytest.raises(jp.InputError, match=r"'effort'.*missing beside a response.*row 4"):
        read(text.format(6), **PLANE, varying="effort", variable=variable)


@pytest.mark.parametrize("options", [{}, PLANE, {"variable": "k"}])
def test_every_point_may_be_planned(read, options):
    events = read("id,t,a,b,y,k\n1,1,1,1,5,x\n1,2,2,2,6,x\n", scheduled="all", **options)
    assert events.scheduled.all() and not events.random.any() and events.labels.scheduled == "all"


def test_a_column_called_all_is_still_that_column(read):
    events = read("id,t,y,all\n1,1,5,yes\n1,2,6,no\n", scheduled="all")
    assert events.scheduled.tolist() == [True, False] and events.labels.scheduled != "all" and not events.notes


def test_events_without_a_response(read):
    text = "id,t,dose\n2,5,1\n1,3,2\n1,3,\n1,8,4\n"
    events = read(text, response=None, varying="dose")
    assert events.labels.response == events.labels.transform == () and "missing_responses" not in events.counts
    assert events.responses.shape == events.measurements.shape == (4, 0) and not events.notes
    assert events.to_frame().columns.tolist() == ["id", "t", "dose"]
    assert events.select(2) == read("id,t,dose\n2,5,1\n", response=None, varying="dose") != events
    assert events.until(4).responses.shape == (2, 0) and Spells.of(events).values.shape == (6, 0)
    assert read("id,a,b\n1,2,3\n", response=None, **PLANE).responses.shape == (1, 0)
    for option in ({"transform": "log"}, {"variable": "dose"}):
        with pytest.raises(jp.InputError, match="but response=None"):
            read(text, response=None, **option)
    with pytest.raises(jp.InputError, match=r"give response=\. .*response=None"):
        jp.read_events("unopened.csv", subject="id", point="t")

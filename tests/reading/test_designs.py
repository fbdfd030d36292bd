"""Reading gaps, events within intervals, trials, one survey, incomplete subjects and logs of transactions."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

import jointpp as jp
from jointpp.errors import counted, plural

ROWS = pd.DataFrame(
    {"id": [1, 1, 1, 2], "from": [0, 10, 30, 0], "to": [10, 20, 50, 40], "drug": [*"abab"], "dead": [0, 0, 1, 0]}
)
VISITS = pd.DataFrame({"id": [1, 1, 2, 2], "t": [5, 35, 0, 25], "y": [1.0, 2, 3, 4]})
START_STOP = {"subjects": ROWS, "start": "from", "end": "to", "terminal": "dead"}
PEOPLE = pd.DataFrame({"id": [1, 2], "end": [35, 40], "why": ["relapse", None], "seen": [20, 40]})
ENDINGS = {"end": "end", "terminal": "why", "last_seen": "seen"}


def says(events, words):
    return any(words in note for note in events.notes)


def test_gaps_and_changes_come_from_the_rows_and_follow_their_subjects(read):
    events = read(VISITS, **START_STOP, varying="drug")
    assert events.gaps.to_numpy().tolist() == [[20, 30]] and events.exposures().tolist() == [40, 40]
    assert events.changes.drug.to_dict() == {(1, 10): "b", (1, 30): "a"} and says(events, "1 gap in the follow-up")
    assert events == read(VISITS, **START_STOP | {"subjects": ROWS[::-1]}, varying="drug")
    for other in (ROWS.assign(to=[10, 25, 50, 40]), ROWS.assign(drug=[*"aaab"])):
        assert events != read(VISITS, **START_STOP | {"subjects": other}, varying="drug")
    assert events.select(2).gaps is None and events.select(1).changes.equals(events.changes)
    assert events.until(25).exposures().tolist() == [20, 25] and len(events.until(25).changes) == 1
    assert events.until(15).gaps is None and events.on(jp.BSpline((0, 200)).domain).exposures().tolist() == [40, 40]


def test_an_event_in_a_gap_is_refused_by_id_or_dropped(read):
    with pytest.raises(jp.InputError, match=r"in a gap.*subjects 1\."):
        read(VISITS.assign(t=[5, 25, 0, 25]), **START_STOP)
    assert read(VISITS.assign(t=[20, 25, 0, 25]), **START_STOP, outside="drop").points.tolist() == [20, 0, 25]


def test_a_stop_covers_its_day_if_the_rows_or_the_events_show_that(read):
    def gaps(starts, when):
        rows = pd.DataFrame({"id": 1, "a": starts, "b": ["2024-01-05", "2024-01-10", "2024-01-30"]})
        visits = pd.DataFrame({"id": [1], "t": when, "y": 1})
        return read(visits, subjects=rows, start="a", end="b", time_unit="days").gaps.to_numpy().tolist()

    assert gaps(["2024-01-01", "2024-01-05", "2024-01-21"], "2024-01-02") == [[9, 20]]
    assert gaps(["2024-01-01", "2024-01-06", "2024-01-21"], "2024-01-02") == [[10, 20]]
    assert gaps(["2024-01-01", "2024-01-05", "2024-01-21"], "2024-01-10 14:00") == [[10, 20]]


def test_last_seen_is_a_column_or_the_last_visit(read):
    events = read(VISITS, subjects=PEOPLE, **ENDINGS)
    assert events.event_free_until.tolist() == [20, 40] and events.counts["interval_censored"] == 1
    assert events == read(VISITS, subjects=PEOPLE.assign(end=[35, None]), **ENDINGS)  # as R's interval2 has it
    at_visits = read(VISITS, subjects=PEOPLE, **ENDINGS | {"last_seen": "t"})
    assert at_visits.event_free_until.tolist() == [5, 40] and at_visits != events
    assert events.until(30).last_seen.isna().all() and events.select(1).last_seen.tolist() == [20]
    both = read(VISITS, subjects=PEOPLE.assign(why=["relapse", "death"], seen=[20, None]), **ENDINGS, censored="no")
    assert both.event_free_until.tolist() == [20, 40] and says(both, "blank for every 'death'")
    assert says(read(VISITS, subjects=PEOPLE.assign(seen=20), **ENDINGS), "free of the event until the end")


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"seen": [36, 40]}, "after the end of follow-up for subjects 1"),
        ({"seen": [20, None], "why": "relapse"}, "missing for subjects 2, who have a terminal event"),
        ({"seen": "2024-01-01"}, "holds dates, but end holds numbers"),
    ],
)
def test_a_last_seen_that_cannot_be_is_refused(read, columns, message):
    with pytest.raises(jp.InputError, match=message):
        read(VISITS, subjects=PEOPLE.assign(**columns), **ENDINGS)


def test_blank_rows_after_dropout_are_left_out(read):
    events = read("id,t,y,end\n1,1,5,2\n1,2,,2\n1,4,,2\n1,200,NA,2\n", end="end", scheduled="all")
    assert events.points.tolist() == [1, 2] and says(events, "Left out 2 rows")


def test_trials_stay_with_their_rows_in_either_layout(read):
    wide = read("id,t,y,z,n\n1,9,2,0.5,4\n1,3,0,1.5,0\n2,1,7,2.5,7\n", response=["y", "z"], trials={"y": "n"})
    np.testing.assert_array_equal(wide.readings, [[np.nan, 1.5], [0.5, 0.5], [1, 2.5]])
    long = "id,t,k,v,n\n1,9,z,0.5,\n1,9,y,2,4\n1,3,z,1.5,\n2,1,y,7,7\n2,1,z,2.5,\n"
    assert wide == read(long, response="v", variable="k", trials="n") and says(wide, "'n' is 0 in 1 row")
    assert wide.select(2).only("y").trials.tolist() == [7] and wide.only("z").trials is None
    assert wide == read(wide.to_frame().assign(n=lambda rows: rows.n.fillna(0)), response=["y", "z"], trials={"y": "n"})


@pytest.mark.parametrize(
    ("row", "message"),
    [("5,4", "above the number of trials"), ("0.5,4", "not their share"), ("1,", "missing"), ("1,2.5", "cannot be a")],
)
def test_impossible_trials_are_refused_by_row(read, row, message):
    with pytest.raises(jp.InputError, match=message) as refusal:
        read(f"id,t,y,n\n1,1,0,3\n1,2,{row}\n", trials="n")
    assert "row 3" in str(refusal.value)


def test_one_survey_needs_no_ids(read):
    table = VISITS.rename(columns={"id": "survey"})
    events = read(table, subject=None, varying="survey")
    assert len(events) == 1 and events.varying.survey.tolist() == [2, 1, 2, 1]
    with pytest.raises(jp.InputError, match=r"one survey. List a covariate of the rows in varying="):
        read(table, subject=None, covariates="survey")
    with pytest.raises(jp.InputError, match="cluster describes subjects"):
        read(table, subject=None, cluster="survey")
    with pytest.raises(jp.InputError, match="give subject=None"):
        jp.Events.from_frame(table, point="t", response="y")


def test_incomplete_subjects_are_counted_by_column(read):
    people = pd.DataFrame({"id": [1, 2, 3], "age": [50, None, None], "arm": ["a", "b", None], "end": [40, None, 5]})
    options = {"subjects": people, "covariates": ["age", "arm"]}
    with pytest.raises(jp.InputError, match=r"missing for subjects 2, 3.*incomplete='drop'"):
        read(VISITS, **options)
    events = read(VISITS, **options, end="end", incomplete="drop")
    assert events == read(VISITS[:2], **options | {"subjects": people[:1]}, end="end")
    assert says(events, "Left out 2 of 3 subjects") and says(events, "'age' for 2, 'arm' for 1")
    plane = {"point": ["t", "id"], "subject": None, "domain": (0, 0, 50, 3), "varying": "x", "incomplete": "drop"}
    assert read(VISITS.assign(x=[1, None, 2, 3]), **plane).counts["missing_responses"] == 1


def test_words_flags_and_wide_digits(read):
    text = "id,t,y,z,base,safe\n1,１２,good,wet,Y,Y\n1,２０．５,poor,dry,,\n2,3,good,dry,,\n"
    events = read(text, response=["y", "z", "base"], scheduled="base", covariates="safe")
    assert events.points.tolist() == [12, 20.5, 3] and events.responses.tolist() == [[1, 1, 1], [0, 0, 0], [1, 0, 0]]
    assert events.scheduled.tolist() == [True, False, False] and events.covariates.safe.tolist() == ["Y", "N"]
    assert all(says(events, words) for words in ("full-width", "'wet' as 1", "a blank is read as N"))
    assert len(read(text, where={"base": False}).points) == 2


def test_a_cause_has_one_name_however_its_number_is_spelt(read):
    events = read("id,t,y,e,d\n1,1,1,5,1.0\n2,1,1,5,1\n3,1,1,5,0.0\n", end="e", terminal="d")
    assert events.outcomes == {"1": 2, "no terminal event": 1}


def test_omops_codes_draw_notes(read):
    people = PEOPLE.assign(race_concept_id=[8527, 8516], cause_concept_id=[0, 4306655])
    events = read(VISITS, subjects=people, end="end", terminal="cause_concept_id", covariates="race_concept_id")
    assert says(events, "categorical=['race_concept_id']") and says(events, "matched no concept")


def test_a_log_starts_at_each_first_event(read):
    events = read(VISITS, start="first")
    assert events == read(VISITS.assign(s=[5, 5, 0, 0]), start="s", scheduled="first")
    assert read(VISITS, start="first", origin="start").points.tolist() == [0, 30, 0, 25]
    later = read(VISITS, start="first", domain=(3, 50), outside="drop")
    assert later.windows[:, 0].tolist() == [5, 3] and later.scheduled.tolist() == [True, False, False]
    assert read(VISITS.assign(first=0), start="first").windows[:, 0].tolist() == [0, 0]
    assert says(read(VISITS, scheduled="first"), "give start='first'")
    with pytest.raises(jp.InputError, match="subjects 3 have none"):
        read(VISITS, start="first", subjects=pd.DataFrame({"id": [1, 2, 3]}))


def test_a_bare_clock_time_is_a_time_of_day(read):
    clock = {"time_unit": "hours", "domain": ("00:00", "24:00")}
    events = read("id,t,y\n1,23:21:36,1\n1,9:30 pm,2\n1,12:15 AM,3\n", **clock)
    assert events.points.tolist() == [0.25, 21.5, 23.36] and says(events, "since midnight")
    assert read(VISITS[:1].assign(t=dt.time(6, 30)), **clock).points == events.labels.times("06:30", "points")
    with pytest.raises(jp.InputError, match="time of day: '7:61' in row 4"):
        read("id,t,y\n1,7:00,1\n1,8:00,1\n1,7:61,2\n", **clock)


def test_values_that_block_a_transform_can_count_as_missing(read):
    with pytest.raises(jp.InputError, match="untransformable='missing'"):
        read(VISITS.assign(y=[1, 0, 1, -2]), transform="log")
    events = read(VISITS.assign(y=[1, 0, 1, -2]), transform="log", untransformable="missing")
    np.testing.assert_array_equal(events.responses, [0, np.nan, 0, np.nan])
    assert says(events, "2 values at or below 0")


def test_the_studys_own_words(read):
    labels = read(VISITS, words={"subject": "child", "event": "episode of care"}).labels
    assert (labels.subject_nouns, labels.nouns) == ("children", "episodes of care")
    assert (read(VISITS).labels.subject_noun, counted(2, "delivery")) == ("subject", "2 deliveries")
    nouns = "survey catch diagnosis woman human person sheep mouse bus purchase"
    assert (
        " ".join(map(plural, nouns.split()))
        == "surveys catches diagnoses women humans people sheep mice buses purchases"
    )
    with pytest.raises(jp.InputError, match="Did you mean 'event'"):
        read(VISITS, words={"events": "bid"})

"""Files that a lenient reader would get wrong without a word."""

import datetime as dt
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jointpp as jp
from jointpp import limits
from jointpp.data.covariates import check_estimable
from jointpp.data.dates import parse_dates
from jointpp.data.domain import as_domain


def dated(*cells):
    return "id;t;y\n" + "".join(f"1;{cell};{at}\n" for at, cell in enumerate(cells))


@pytest.mark.parametrize(
    "text",
    [
        'id,t,y,note\n1,1,1,"\n2,2,2,x\n3,3,3,"\n4,4,4,x\n',
        'id,note,t,y\n1,"tall,1,1\n2,5 ft 3",2,2\n',
        'note;id;t;y\r";1;1;1\r";2;2;2\r',
        'id t y note\n1 1 1 "\n2 2 2 x\n3 3 3 "\n',
    ],
)
def test_rows_between_stray_quotes_are_not_swallowed(read, text):
    with pytest.raises(jp.InputError, match=r"row 2 .*quotation mark in column 'note'"):
        read(text)


def test_quoted_cells_may_be_long_and_hold_lines(read):
    notes = ["x" * 200_000, "dizzy, pale, faint\nrested, ate, drank, left", 'said "no"\r\nthen "yes"']
    frame = pd.DataFrame({"id": 1, "t": [1, 2, 3], "y": 0, "note": notes})
    assert read(frame.to_csv(index=False)).points.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    "cell",
    [
        "2021-06-01/03",
        "1-3 Jun 2021",
        "Jun 1-3, 2021",
        "Jun 1-3 2021",
        "2021-06-01 to 2021-06-03",
        "2021-06-01 9:00-17:00",
    ],
)
def test_a_range_is_not_a_date(read, cell):
    with pytest.raises(jp.InputError, match=r"cannot be read as a date.*row 4"):
        read(dated("2021-05-30", "2021-05-31", cell), time_unit="days")


def test_two_digit_years_may_come_first(read):
    for cells in (["21/05/30", "21/06/02"], ["21.05.03", "22.06.28"], ["99/12/01", "99/12/20"]):
        with pytest.raises(jp.InputError, match="may begin with its year"):
            read(dated(*cells), time_unit="days")
    sure, unsure = (read(dated(first, "30/05/21"), time_unit="days") for first in ("02/05/21", "28/05/21"))
    assert sure.points.tolist() == [0, 28] and not sure.notes and "year last" in unsure.notes[0]


FORMATS = ["%m/%d/%Y %I:%M:%S %p", "%d%b%Y:%H:%M:%S", "%a %b %d %H:%M:%S %Y", "%Y%m%d%H%M%S", "%B %d, %Y, %H:%M:%S"]


@given(st.lists(st.datetimes(dt.datetime(1900, 1, 1), dt.datetime(2099, 1, 1)), min_size=1), st.sampled_from(FORMATS))
def test_any_instant_survives_the_usual_spellings(instants, spelling):
    read = parse_dates(pd.Series([instant.strftime(spelling) for instant in instants]), False)
    assert read.instants.tolist() == [instant.replace(microsecond=0, fold=0) for instant in instants]


@pytest.mark.parametrize("as_text", [False, True])
def test_plain_dates_are_in_the_zone_of_the_times(read, as_text):
    times = pd.Series(pd.to_datetime(["2022-07-01 03:00", "2022-07-02 05:00"]).tz_localize("Asia/Tokyo"))
    frame = pd.DataFrame({"id": 1, "t": times.astype("str") if as_text else times, "y": 0, "entry": "2022-07-01"})
    events = read(frame, time_unit="hours", start="entry", domain=("2022-07-01", "2022-07-03"))
    assert events.points.tolist() == [3, 29] and events.windows.tolist() == [[0, 48]]
    assert events.until("2022-07-02").points.tolist() == [3] and events.labels.point_axis.endswith("2022-07-01)")
    assert read(frame, time_unit="hours", origin=events.labels.origin).labels == events.labels


def test_an_event_on_the_last_day_shows_that_ends_cover_their_day(read):
    text = "id,t,y,exit\n1,2022-01-01 06:00,1,2022-01-05\n2,2022-01-03 {},1,2022-01-03\n"
    options = {"end": "exit", "time_unit": "days", "origin": "2022-01-01"}
    assert read(text.format("00:00"), **options).windows[:, 1].tolist() == [4, 2]
    late = read(text.format("18:00"), **options)
    assert late.windows[:, 1].tolist() == [5, 3] and "close of its day" in late.notes[0]


def test_dates_that_a_spreadsheet_saved_as_numbers_are_pointed_out(read):
    assert "saved dates as numbers" in read(dated(44300, 44310), time_unit="days", domain=None).notes[0]
    with pytest.raises(jp.InputError, match="point has numbers, end has dates"):
        read("id,t,y,exit\n1,44300,1,2021-06-01\n", end="exit", time_unit="days")


def test_rounding_does_not_put_the_last_visit_outside(read):
    text = "id,t,y,entry,exit\n1,{0},1,12.2,{0}\n"
    options = {"start": "entry", "end": "exit", "origin": "start", "domain": (0, 20)}
    assert 32.2 - 12.2 > 20 and read(text.format(32.2), **options).points.tolist() == [20]
    with pytest.raises(jp.InputError, match="outside the domain"):
        read(text.format(32.200001), **options)


def test_durations_are_numbers_in_the_time_unit(read):
    days = pd.to_timedelta([0, 365.25], "D")
    frame = pd.DataFrame({"id": [1, 2], "t": days, "y": 0, "ill": days / 2})
    events = read(frame, covariates="ill", time_unit="months", domain=(dt.timedelta(0), dt.timedelta(days=730.5)))
    assert events.points.tolist() == [0, 12] and events.covariates.ill.tolist() == [0, 6] and events.domain == (0, 24)
    assert len(events.until(np.timedelta64(30, "D")).points) == 1
    with pytest.raises(jp.InputError, match=r"durations\. Give time_unit"):
        read(frame.assign(t=1), covariates="ill")
    with pytest.raises(jp.InputError, match="dates or durations, such as '0 days'"):
        read("id,t,y,ill\n" + "".join(f"{i},1,1,{i} days\n" for i in range(20)), covariates="ill")


def test_ids_that_look_alike_are_named_and_never_merged(read):
    events = read("id,t,y\nAb 1,1,1\nab1,1,1\nZo\u00eb,1,1\nZoe\u0308,1,1\n")
    assert len(events) == 4 and r"'Ab 1', 'ab1'; 'Zoe\u0308', 'Zo\xeb'" in events.notes[0]
    with pytest.raises(jp.InputError, match="'007' looks like '7', 'p1' looks like 'P1'"):
        read("id,t,y\n007,1,1\np1,1,1\n", subjects=pd.DataFrame({"id": ["7", "P1"]}))


def test_categories_that_print_alike_are_one_and_others_are_named(read):
    arms = ["b\u00e9ta", "be\u0301ta", "high dose", "high\u00a0 dose", "Aa", "AA"]
    events = read(pd.DataFrame({"id": range(6), "t": 1, "y": 1, "arm": arms}), covariates="arm")
    assert events.covariates.arm.cat.codes.tolist() == [2, 2, 3, 3, 1, 0]
    assert "read as one" in events.notes[0] and "'AA', 'Aa'" in events.notes[1]


@pytest.mark.parametrize(
    ("cell", "message"), [("9.87654E+13", "keep their digits"), ("#VALUE!", "spreadsheet's error"), ("#N/A", "missing")]
)
def test_ids_that_a_spreadsheet_damaged_are_refused(read, cell, message):
    with pytest.raises(jp.InputError, match=f"{message}.*row 3"):
        read(f"id,t,y\n1e+05,1,1\n{cell},2,2\n")


def test_float_ids_answer_to_whole_numbers(read):
    events = read(pd.DataFrame({"id": [3.0, 4.5], "t": 1, "y": 1}))
    assert [events.select(wanted).subjects.tolist() for wanted in (3, "3", "3.0", 4.5)] == [[3], [3], [3], [4.5]]


def test_named_coordinates_go_by_their_names(read):
    labels = read("id,east,north,y\n1,1,2,0\n", point=["east", "north"], domain=(0, 0, 9, 9)).labels
    for named in ({"North": [2], "east": [1], "z": [0]}, {"point_y": [2], "point_x": [1]}, {"lat": [2], "lon": [1]}):
        assert labels.times(pd.DataFrame(named), "points").tolist() == [[1, 2]]
    assert labels.times(pd.Series({"north": 2, "east": 1}), "points").tolist() == [1, 2]
    assert labels.times(pd.DataFrame([[1, 2]]), "points").tolist() == [[1, 2]]


def test_too_many_categories_are_refused_before_their_columns_are_made(read, monkeypatch):
    events = read(pd.DataFrame({"id": range(3000), "t": 1, "y": 1, "code": range(3000)}), categorical="code")
    with pytest.raises(jp.InputError, match="2,999 of them from 'code'"):
        check_estimable(events.covariates)
    monkeypatch.setattr(limits, "MEMORY_GIB", 0.01)
    with pytest.raises(jp.InputError, match="2,999 covariate effects"):
        events.design(events.coding)


def test_geojson_with_empty_features_legacy_names_or_endless_nesting(tmp_path):
    triangle = {"type": "Polygon", "coordinates": [[[0, 0], [4, 0], [0, 3], [0, 0]]]}
    features = [{"type": "Feature", "properties": {"name": "León"}, "geometry": each} for each in (triangle, None)]
    path = tmp_path / "region.geojson"
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}, ensure_ascii=False), "cp1252")
    with pytest.warns(UserWarning, match=r"without a geometry \(number 2\)"):
        assert as_domain(path).measure == 6
    path.write_text("[" * 100_000)
    with pytest.raises(jp.InputError, match="GeoJSON"):
        as_domain(path)

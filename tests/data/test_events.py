import numpy as np
import pandas as pd
import pytest
from examples import COLUMNS, from_rows
from hypothesis import given
from hypothesis import strategies as st

import jointpp as jp

ROWS = [(10, 0.5, 1.0), (2, 0.9, np.nan), (2, 0.1, 3.0), (2, 0.1, 2.0)]


def visits(**changes):
    return pd.DataFrame(ROWS, columns=["id", "t", "y"]).assign(**changes)


def test_rows_in_any_order_with_ties_and_missing_responses():
    events = from_rows(ROWS, scheduled="first", subjects=pd.DataFrame({"id": [10, 7, 2]}))
    assert events.subjects.tolist() == [2, 7, 10] and events.owner.tolist() == [0, 0, 0, 2]
    assert events.responses[:2].tolist() == [2, 3] and events.scheduled.tolist() == [True, False, False, True]
    assert list(events.counts.values()) == [3, 4, 1, 2, 1]
    assert from_rows(ROWS) == from_rows(ROWS[::-1]) != events


@given(
    st.lists(st.tuples(st.integers(0, 3), st.sampled_from([0, 1e-300, 1e-15, 0.5, 1]), st.floats(-1, 1)), min_size=1)
)
def test_events_are_sorted_by_subject_point_and_response(rows):
    assert from_rows(rows).to_frame().to_numpy().tolist() == [list(row) for row in sorted(rows)]


def test_without_a_domain_the_range_is_used_and_said():
    with pytest.warns(UserWarning, match=r"range is used: \[0.1, 0.9\]"):
        events = from_rows(ROWS, domain=None)
    assert events.domain == (0.1, 0.9) and "range" in events.notes[0]


@pytest.mark.filterwarnings("ignore:No domain")
def test_only_stated_limits_become_windows_on_a_models_domain():
    domain = jp.BSpline((0, 2)).domain
    assert from_rows(ROWS).on(domain).windows.tolist() == [[0, 1], [0, 1]]
    assert from_rows(ROWS, domain=None).on(domain).windows is None
    assert jp.Events.from_frame(visits(end=1.5), **COLUMNS, end="end").on(domain).windows.tolist() == [[0, 1.5]] * 2


def test_history_cuts_events_and_exposure():
    events = jp.Events.from_frame(visits(start=[0.45, 0, 0, 0]), **COLUMNS, domain=(0, 1), start="start").until(0.4)
    assert events.points.tolist() == [0.1, 0.1] and events.windows.tolist() == [[0, 0.4], [0.45, 0.45]]


def test_dates_from_a_common_origin_or_each_subjects_start():
    frame = pd.DataFrame({"id": [1, 1, 2], "y": [1, 2, 3], "entry": ["2024-01-01", "2024-01-01", "2024-01-15"]})
    frame["t"] = pd.to_datetime(["2024-01-08", "2024-01-22", "2024-01-29"])
    common = jp.Events.from_frame(frame, **COLUMNS, time_unit="weeks", domain=("2024-01-01", "2024-02-05"))
    assert common.points.tolist() == [1, 3, 4] and common.domain == (0, 5)
    assert common.labels.point_axis == "t (weeks since 2024-01-01)" and len(common.until("2024-01-22").points) == 2
    own = jp.Events.from_frame(frame, **COLUMNS, time_unit="days", origin="start", start="entry", domain=(0, 30))
    assert own.points.tolist() == [7, 21, 14]
    with pytest.raises(jp.InputError, match="time_unit"):
        jp.Events.from_frame(frame, **COLUMNS)


def test_covariates_and_transforms():
    frame = visits(arm=["b", "a", "a", None], smokes=["yes", "no", "no", "no"], site=[3, 1, 1, 1])
    events = jp.Events.from_frame(
        frame, **COLUMNS, domain=(0, 1), covariates=["arm", "smokes"], categorical="site", transform="log1p"
    )
    assert [column for covariate in events.coding for column in covariate.columns] == ["arm[b]", "smokes", "site[3]"]
    assert events.design(events.coding).tolist() == [[0, 0, 0], [1, 1, 1]]
    assert events.responses[0] == pytest.approx(np.log(3))


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (visits(), {"response": "Yy"}, "no column 'Yy'.*'id', 't', 'y'.*Did you mean 'y'"),
        (visits(t=[0.5, 1.2, 0, 0]), {}, r"1 point .*'t'.* outside .*1.2.*row 1; subjects 2"),
        (visits(y=[1, 2, np.inf, 3]), {}, "'y'.*not finite.*row 2"),
        (visits(t=[0.5, np.nan, 0, 0]), {}, "'t'.*missing.*row 1"),
        (visits(id=[1, None, 2, 2]), {}, "'id'.*missing.*row 1"),
        (visits(y=[1, 0, 1, 1]), {"transform": "log"}, "log is undefined.*row 1"),
        (visits(end=0.6, y=1), {"end": "end"}, "outside their subject's window.*subjects 2"),
        (visits(a=[0.4, 0, 0, 0], b=[0.3, 1, 1, 1]), {"start": "a", "end": "b"}, "end is before start for subjects 10"),
        (visits(end=3), {"end": "end"}, "windows of subjects 2, 10 reach outside"),
        (visits(age=[1, 2, 3, 3]), {"covariates": ["age"]}, "'age' varies within subjects 2"),
        (visits(age=[np.nan, 2, 2, 2]), {"covariates": ["age"]}, "'age' is missing for subjects 10"),
        (visits(age=["<5", "7", "7", "7"]), {"covariates": ["age"]}, "'<5'.*categorical"),
        (visits(), {"subjects": pd.DataFrame({"id": [2]})}, "Subjects 10 have events but no row"),
        (visits(), {"subjects": pd.DataFrame({"id": [2, 10, 2]})}, "listed before"),
        (visits(flag=["yes", "no", "maybe", "no"]), {"scheduled": "flag"}, "'maybe' in row 2"),
        (visits().head(0), {}, "no rows"),
        (visits(), {"domain": (1, 0)}, "lower one below"),
    ],
)
def test_bad_input_names_its_cause(frame, options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.Events.from_frame(frame, **COLUMNS | {"domain": (0, 1)} | options)

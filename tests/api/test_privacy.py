"""What a saved fit reveals, and by what it knows its events."""

import stat
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from examples import CUBIC, from_rows, report_text

import jointpp as jp


@pytest.fixture(scope="module")
def private():
    rng, owner = np.random.default_rng(0), np.arange(600) // 10
    people = pd.DataFrame({"id": [f"patient-{at}" for at in range(60)], "age": rng.uniform(20, 90, 60)})
    values = rng.normal(size=60)[owner] + 15 * (owner == 7) + rng.normal(size=600)
    rows = zip(people.id[owner], rng.random(600), values, strict=True)
    return jp.fit(from_rows(rows, subjects=people, covariates="age"), (0, 1), basis=CUBIC, starts=1)


def test_a_file_without_subjects_names_and_describes_none(private, tmp_path):
    assert "patient-7" in " ".join(private.warnings)
    shared, whole = (private.save(tmp_path / str(own), subjects=own).read_bytes() for own in (False, True))
    ages = [age.tobytes() for age in private.events.covariates.age.to_numpy()]
    assert b"patient-" in whole and b"patient-" not in shared and not any(age in shared for age in ages)
    loaded = jp.load(tmp_path / "False")
    assert "patient-" not in loaded.summary() + report_text(loaded, tmp_path)
    pd.testing.assert_frame_equal(loaded.scores(private.events), private.scores())
    assert loaded.means().estimate.item() == pytest.approx(private.means().estimate.item())
    with pytest.raises(jp.InputError, match="subjects=False"):
        loaded.scores()


def test_saving_over_a_file_keeps_its_permissions(private, tmp_path):
    (tmp_path / "fit").touch(0o600)
    assert stat.S_IMODE(private.save(tmp_path / "fit").stat().st_mode) == 0o600


def test_events_are_known_by_their_data_and_not_by_their_likelihood(private, tmp_path):
    path, events = private.save(tmp_path / "fit"), private.events
    assert jp.load(path, events=events).events == events
    edited = replace(events, responses=events.responses + 1e-4 * (np.arange(600) == 3))
    for other in (edited, replace(events, covariates=events.covariates + 1e-3)):
        with pytest.raises(jp.InputError, match="not the fitted events"):
            jp.load(path, events=other)


def test_ids_that_are_dates_come_back_as_dates(tmp_path):
    table = jp.datasets.paper_design(20).to_frame().set_axis(["id", "t", "y"], axis=1)
    fit = jp.fit(
        from_rows(table.assign(id=pd.Timestamp("2024-01-01") + pd.to_timedelta(table.id, "D"))),
        (1, 1),
        basis=CUBIC,
        starts=1,
    )
    pd.testing.assert_frame_equal(jp.load(fit.save(tmp_path / "fit")).scores(), fit.scores())

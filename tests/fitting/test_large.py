"""Short cuts that must not change the answer, and the knots for a peak."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from examples import clinic, follow_up, unfitted

import jointpp as jp
from jointpp.fitting.estimation import pilot
from jointpp.fitting.specification.peaks import with_peaks
from jointpp.inference import covariance, leverage
from jointpp.model import batch
from jointpp.questions import posteriors


def test_a_pilot_and_threads_leave_the_maximum_as_it_was(monkeypatch):
    events, options = jp.datasets.paper_design(300), {"smoothing": [1e-5] * 4, "starts": 2}
    plain = jp.fit(events, **options)
    monkeypatch.setattr(pilot, "_SUBJECTS", 100)
    monkeypatch.setattr(pilot, "_OBSERVED", 50)
    monkeypatch.setattr(batch, "_WORKING", 2**13)
    assert len(pilot.pilot_subjects(plain.model, events)) == 100 and len(plain.model.batches(events)) > 1
    piloted, threaded = (jp.fit(events, **options, workers=workers) for workers in (1, 2))
    assert piloted.objective == threaded.objective == pytest.approx(plain.objective, abs=1e-6)
    assert threaded.standard_errors().to_numpy() == pytest.approx(plain.standard_errors().to_numpy(), rel=0.01)


def test_a_pilot_takes_more_of_a_rare_outcome_and_weighs_it_back_to_its_share(monkeypatch):
    events = clinic(1500, death=True)
    has_died = events.terminal.notna().to_numpy()
    events = events.select(events.subjects[~has_died | (np.arange(len(events)) % 5 == 0)])
    monkeypatch.setattr(pilot, "_SUBJECTS", 200)
    monkeypatch.setattr(pilot, "_OBSERVED", 70)
    sample, share = pilot.pilot_subjects(unfitted(events), events), events.terminal.notna().mean()
    assert 200 * share < 40 and sample.terminal.notna().sum() == pytest.approx(70, rel=0.2)
    assert np.average(sample.terminal.notna(), weights=sample.sampling_weights) == pytest.approx(share, rel=0.2)


@pytest.fixture(scope="module")
def with_a_loner():
    """A fit to 900 subjects with very uneven numbers of visits, one of whom is alone at its site."""
    rng = np.random.default_rng(0)
    owner = np.arange(900).repeat(rng.choice([1, 2, 12], 900))
    times, (level, slope) = rng.random(len(owner)), rng.normal(size=(2, 900))[:, owner]
    site = np.where(owner == 0, "c", np.where(owner % 2, "a", "b"))
    table = pd.DataFrame({"id": owner, "t": times, "y": rng.normal(level + slope * times), "site": site})
    columns = {"subject": "id", "point": "t", "response": "y", "covariates": "site"}
    events = jp.Events.from_frame(table, **columns, scheduled="all", domain=(0, 1))
    return jp.fit(events, (0, "line"), basis=jp.BSpline((0, 1), 0), starts=1)


def test_leverage_from_a_sample_still_counts_a_subject_who_stands_alone(with_a_loner, monkeypatch):
    def errors():
        return covariance.covariances(with_a_loner.solution.objective, 100)[0].roots["sandwich"].norm(dim=0).numpy()

    of_all = errors()
    monkeypatch.setattr(leverage, "_SAMPLE", 200)
    assert errors() == pytest.approx(of_all, rel=0.03) and not np.array_equal(errors(), of_all)


def test_the_error_of_a_mean_hardly_depends_on_how_many_posteriors_are_followed(with_a_loner, monkeypatch):
    found = []
    for count in (900, 60):
        monkeypatch.setattr(posteriors, "_FOLLOWED", (count, count))
        vars(with_a_loner.solution).pop("cohort", None)
        found.append(with_a_loner.means([0.1, 0.5, 0.9]).se.to_numpy())
    assert found[1] == pytest.approx(found[0], rel=0.015) and not np.array_equal(*found)


def test_a_sharp_peak_gets_knots_unless_it_is_at_an_end_that_all_see():
    events, rng = follow_up(300)[1], np.random.default_rng(0)
    basis, inside = jp.BSpline(events.domain), np.abs(events.points - 0.4) < 0.2
    peaked = replace(events, points=np.where(inside, rng.normal(0.4, 0.01, len(inside)), events.points))
    finer, peaks = with_peaks(basis, peaked)
    assert peaks == pytest.approx([0.4], abs=0.005) and np.sum(np.abs(finer.knots - 0.4) < 0.05) == 5
    assert len(with_peaks(basis, replace(peaked, windows=None))[1]) == 1
    at_the_end = replace(
        events, points=np.where(inside, 1 - rng.exponential(0.01, len(inside)), events.points), windows=None
    )
    assert with_peaks(basis, events) == with_peaks(basis, at_the_end) == (basis, [])

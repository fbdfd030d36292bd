"""Short cuts that must not change the answer, and the knots for a peak."""

from dataclasses import replace

import numpy as np
import pytest
from examples import follow_up

import jointpp as jp
from jointpp.fitting.estimation import pilot
from jointpp.fitting.specification.peaks import with_peaks
from jointpp.model import batch


def test_a_pilot_and_threads_leave_the_maximum_as_it_was(monkeypatch):
    events, options = jp.datasets.paper_design(300), {"smoothing": [1e-5] * 4, "starts": 2}
    plain = jp.fit(events, **options)
    monkeypatch.setattr(pilot, "_SUBJECTS", 100)
    monkeypatch.setattr(pilot, "_OBSERVATIONS", 50)
    monkeypatch.setattr(batch, "_WORKING", 2**13)
    assert len(pilot.pilot_subjects(plain.model, events)) == 100 and len(plain.model.batches(events)) > 1
    piloted, threaded = (jp.fit(events, **options, workers=workers) for workers in (1, 2))
    assert piloted.objective == threaded.objective == pytest.approx(plain.objective, abs=1e-6)
    assert threaded.standard_errors().to_numpy() == pytest.approx(plain.standard_errors().to_numpy(), rel=0.01)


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

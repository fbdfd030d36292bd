from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from examples import CUBIC, clinic, from_rows
from hypothesis import given
from hypothesis import strategies as st

import jointpp as jp
from jointpp.data.spells import Spells
from jointpp.present.report import findings


@pytest.fixture(scope="module")
def recalling():
    return jp.fit(clinic(timing="rhythm", recall=True), (1, 2), basis=CUBIC, memory=["gap", "last"], starts=1)


def gaps(events):
    return np.diff(events.points)[np.diff(events.owner) == 0]


@given(st.lists(st.tuples(st.integers(1, 3), st.integers(0, 10), st.sampled_from([np.nan, 1.0, 2.0])), min_size=1))
def test_spells_tile_each_window_and_know_only_the_past(rows):
    events = from_rows(rows, domain=(0, 10), subjects=pd.DataFrame({"id": [1, 2, 3, 4]}))
    spells = Spells.of(events)
    assert np.bincount(spells.owner, spells.end - spells.start).tolist() == [10] * 4
    assert spells.happened.sum() == len(rows)
    spells = spells.only(spells.end > spells.start)
    for owner, end, value in zip(spells.owner, spells.end, spells.values[:, 0], strict=True):
        earlier = [(t, y) for who, t, y in rows if who == owner + 1 and t < end and not np.isnan(y)]
        latest = [y for t, y in earlier if t == max(earlier)[0]]  # readings at one time count as their mean
        np.testing.assert_allclose(value, np.mean(latest) if latest else np.nan)


def test_the_true_effects_are_recovered(recalling):
    table = recalling.intervals(0.999)
    for row, truth in [
        (("score_sd", "u1"), 0.4),
        (("cross_correlation", "u1, v1"), 0.5),
        (("intensity_effect", "last[y]"), 0.3),
    ]:
        assert table.lower[row] < truth < table.upper[row] and table.se[row] < 0.1
    ratios = recalling.gap_effect([0.03, 0.08, 0.2]).ratio.to_numpy()
    assert ratios / ratios[-1] == pytest.approx([0.007, 0.5, 1], abs=0.12)
    assert "through the last reading" in " ".join(findings.pathway_sentences(recalling))


def test_simulations_keep_the_rhythm_and_the_counts(recalling):
    data, simulated = recalling.events, recalling.simulate()
    assert np.quantile(gaps(simulated), [0.05, 0.5]) == pytest.approx(np.quantile(gaps(data), [0.05, 0.5]), rel=0.08)
    assert simulated.counts["events"] == pytest.approx(data.counts["events"], rel=0.05)


def test_forecasts_follow_the_memory(recalling):
    new = clinic(40, 1, timing="rhythm", recall=True)
    later = np.bincount(new.owner[new.points > 0.5], minlength=40)
    forecast = recalling.expected_events(new, history_until=0.5)
    assert forecast.expected.sum() == pytest.approx(later.sum(), rel=0.12)
    assert np.mean((forecast.lower <= later) & (later <= forecast.upper)) > 0.85
    visit = new.select(0).points[2]
    rate = recalling.predict(new.select(0), [visit + 0.01, visit + 0.12], history_until=visit).intensity
    assert rate[0] < rate[1] / 20


def test_the_parametric_bootstrap_and_a_saved_fit_keep_the_memory(recalling, tmp_path):
    draws = recalling.bootstrap(3, "parametric").draws["intensity_effect", "last[y]"]
    assert draws.tolist() == pytest.approx([recalling.effects.estimate.item()] * 3, abs=0.1)
    loaded, subject = jp.load(recalling.save(tmp_path / "fit")), recalling.events.select(3)
    pd.testing.assert_frame_equal(loaded.gap_effect([0.1]), recalling.gap_effect([0.1]))
    pd.testing.assert_frame_equal(*(f.expected_events(subject, history_until=0.3) for f in (loaded, recalling)))
    assert loaded.summary() == recalling.summary()


def test_whole_days_with_ties_late_entry_and_no_first_visit():
    events = clinic(200, timing="bursts")
    start = np.arange(200) % 4 * 30.0
    days = replace(events, points=np.round(365 * events.points), domain=jp.BSpline((0, 365)).domain)
    days = days.with_rows(days.points >= start[days.owner])
    fit = jp.fit(
        replace(days, windows=np.column_stack([start, np.full(200, 365)])),
        (1, 2),
        basis=jp.BSpline((0, 365), 0),
        memory="gap",
        starts=1,
    )
    assert (gaps(days) == 0).any() and fit.converged
    assert fit.score_sd["u1"] / np.sqrt(365) == pytest.approx(0.4, abs=0.1)
    assert fit.gap_effect(1).lower.item() > 3 * fit.gap_effect(30).upper.item()


def test_refusals(fit):
    with pytest.raises(jp.InputError, match="memory needs points in time"):
        jp.fit(jp.datasets.spatial_design(10), memory="gap")
    with pytest.raises(jp.InputError, match="at least 20 gaps"):
        jp.fit(from_rows([(at, at / 10, at) for at in range(10)]), (1, 1), memory="gap")
    with pytest.raises(jp.InputError, match="memory"):
        jp.fit(fit.events, memory="gaps")
    with pytest.raises(jp.InputError, match="needs a fit with memory='gap'"):
        fit.gap_effect([0.1])

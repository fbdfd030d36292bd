import numpy as np
import pytest
from examples import follow_up
from scipy import integrate, stats

import jointpp as jp


def test_the_papers_design_has_its_published_counts_and_covariance():
    events = jp.datasets.paper_design(5000, rate=10)
    assert len(events.points) / 5000 == pytest.approx(10.5, abs=0.2)
    assert np.diag(events.true_scores.corr(), 2) == pytest.approx([0.7, 0.7], abs=0.03)
    assert events.true_scores.var().tolist() == pytest.approx([0.0675, 0.0225, 0.3675, 0.1225], rel=0.08)


def test_points_follow_the_intensity():
    curves = {"mu": lambda x: 3 + 4 * x**2, "nu": lambda x: x}
    events = jp.simulate(jp.model_from_curves(jp.BSpline((0, 1)), **curves, covariance=np.zeros((0, 0))), 50)
    grid = np.linspace(0, 1, 2001)
    cumulative = integrate.cumulative_trapezoid(np.exp(curves["mu"](grid)), grid, initial=0)
    assert stats.kstest(np.interp(events.points, grid, cumulative / cumulative[-1]), "uniform").pvalue > 0.001
    assert len(events.points) == pytest.approx(50 * cumulative[-1], rel=0.04)


def test_simulation_keeps_the_design():
    model, events = follow_up(400)
    again = jp.simulate(model, events, seed=5)
    assert np.array_equal(again.windows, events.windows) and again.covariates.equals(events.covariates)
    assert np.array_equal(again.points[again.scheduled], events.points[events.scheduled])
    assert ((again.windows[again.owner, 0] <= again.points) & (again.points <= again.windows[again.owner, 1])).all()
    assert 10 < again.counts["missing_responses"] < 60
    assert again == jp.simulate(model, events, seed=5) != events


def test_extreme_scores_are_drawn_again_with_a_warning():
    model = jp.datasets.paper_model(1, latent=jp.StudentT(2.1))
    model.set_factor(10 * model.factor())
    with pytest.warns(UserWarning, match="again that implied over 100,000 events"):
        assert np.bincount(jp.simulate(model, 1500).owner).max() < 102_000
    with pytest.raises(jp.InputError, match="Lower its intensity"):
        jp.datasets.paper_design(3, rate=1e12)

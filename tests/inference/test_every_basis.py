"""Every feature with every basis, and with each score distribution both in time and in the plane."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import shapely

import jointpp as jp
from jointpp.experiments.truth import Comparison

BASES = {
    "bspline": lambda domain: jp.BSpline(domain, 1),
    "radial": lambda domain: jp.Radial(domain, 12),
    "tensor": lambda domain: jp.TensorBSpline(domain, 0),
}


CASES = [("bspline", jp.Gaussian()), ("bspline", jp.StudentT(8)), ("radial", jp.StudentT(8)), ("tensor", jp.Gaussian())]


@pytest.fixture(scope="module", params=CASES, ids=lambda case: f"{case[0]}-{type(case[1]).__name__}")
def case(request):
    name, latent = request.param
    model = jp.datasets.paper_model if name == "bspline" else jp.datasets.spatial_model
    design = jp.simulate(model(), 60)
    design = replace(design, covariates=design.covariates.assign(group=np.arange(60) % 2.0))
    events = jp.simulate(model(effects={"group": (0.4, -0.5)}), design)
    return jp.fit(events, (1, 2), basis=BASES[name](design.domain), latent=latent, starts=1)


def test_smoothing_and_covariates(case):
    assert case.converged and min(case.smoothing) > 0
    assert (abs(case.effects.estimate - [0.4, -0.5]) < 3.5 * case.effects.se).all() and (case.effects.se < 0.2).all()


def test_errors_and_the_test(case):
    assert (case.standard_errors() / case.standard_errors("observed")).stack().between(0.6, 1.6).all()
    assert case.independence_test().p_value < 0.05


def test_bootstrap_and_cross_validation(case):
    draws = case.bootstrap(2, "parametric").draws["cross_covariance"].to_numpy()
    assert (abs(draws - case.cross_covariance.to_numpy()) < 5 * case.standard_errors().to_numpy()).all()
    assert 0 < case.log_likelihood - case.cross_validate(2).log_likelihood < 0.2 * case.counts["events"]


def test_prediction_and_simulation(case):
    new = case.simulate(seed=1)
    assert len(new.points) == pytest.approx(case.counts["events"], rel=0.4)
    own = new.select(new.subjects[np.bincount(new.owner).argmax()])
    bands = case.predict(own, own.points)
    assert ((bands.observation_lower < own.responses) & (own.responses < bands.observation_upper)).mean() > 0.85
    assert case.expected_events(own).expected.item() == pytest.approx(len(own.points), rel=0.2)


def test_a_reloaded_fit_agrees(case, tmp_path):
    loaded, some = jp.load(case.save(tmp_path / "fit")), case.events.select([1, 2])
    assert loaded.summary() == case.summary()
    for ask in (lambda fit: fit.scores(some), lambda fit: fit.predict(some, some.points[:3]), jp.Fit.standard_errors):
        pd.testing.assert_frame_equal(ask(loaded), ask(case), rtol=1e-10)


@pytest.mark.parametrize("basis", ["radial", "tensor"])
def test_spatial_errors_fall_with_more_subjects(basis):
    truth = jp.datasets.spatial_model()
    made = BASES[basis](truth.basis.domain)
    few, many = (Comparison(jp.fit(jp.simulate(truth, n), basis=made, starts=1), truth).curve_errors for n in (25, 400))
    assert many.sum() < 0.6 * few.sum() and many.filter(regex="^p").max() < 0.2


@pytest.mark.parametrize("basis", ["radial", "tensor"])
def test_metres_with_an_offset_give_the_correlations_of_kilometres(basis):
    events = jp.datasets.spatial_design(50)
    region = shapely.transform(events.domain.geometry, lambda xy: 1000 * xy + [5e5, 4.4e6])
    frame = events.to_frame().eval("x = 1000 * x + 5e5\ny = 1000 * y + 4.4e6")
    metres = jp.Events.from_frame(frame, subject="subject", point=["x", "y"], response="response", domain=region)
    first, second = (jp.fit(e, basis=BASES[basis](e.domain), starts=1).cross_correlation for e in (events, metres))
    assert second.to_numpy() == pytest.approx(first.to_numpy(), abs=1e-3)

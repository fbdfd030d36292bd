from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from examples import CUBIC, Binary, clinic

import jointpp as jp


@pytest.fixture(scope="module")
def both():
    return jp.fit(clinic(second=True), (1, {"y": 2, "z": 1}), basis=CUBIC, starts=1)


def test_the_correlations_are_recovered_with_one_response_often_missing(both):
    table = both.intervals(0.999).droplevel(0).iloc[3:]  # past the covariances
    for term, truth in {"u1, v1[y]": 0.5, "u1, v1[z]": -0.3, "v1[y], v1[z]": 0.4}.items():
        assert table.lower[term] < truth < table.upper[term] and table.se[term] < 0.1
    assert both.score_correlation.loc["v1[y]", "v1[z]"] == pytest.approx(table.estimate["v1[y], v1[z]"])
    assert both.noise_sd.to_dict() == pytest.approx({"y": 0.5, "z": 0.5}, abs=0.03)
    assert both.curves([0.5])[["nu[y]", "nu[z]"]].iloc[0].tolist() == pytest.approx([1, 0.5], abs=0.2)


def test_a_list_of_one_response_is_the_plain_model(events, fit):
    listed = jp.fit(replace(events, labels=replace(events.labels, response=("y",))), starts=1)
    assert listed.objective == pytest.approx(fit.objective) and list(listed.cross_correlation) == ["v1[y]", "v2[y]"]


def test_a_response_that_is_never_measured_changes_nothing():
    curves = {"mu": lambda t: 2 + 0 * t, "phi": [np.ones_like], "psi": [np.ones_like]}
    covariance, basis = np.array([[0.2, 0.1, -0.1], [0.1, 1, 0.4], [-0.1, 0.4, 1]]), jp.BSpline((0, 1))
    two = jp.model_from_curves(basis, nu={"y": np.sin, "z": np.cos}, covariance=covariance, **curves)
    one = jp.model_from_curves(basis, nu=np.sin, covariance=covariance[:2, :2], **curves)
    events = jp.simulate(two, 10)
    without = replace(events, responses=events.responses * [1, np.nan])
    torch.testing.assert_close(two.log_prob(without), one.log_prob(events.only("y")))


def test_forecasts_simulations_and_files_carry_every_response(both, tmp_path):
    new = both.events.select([1, 2])
    table = both.predict(new, [0.6, 0.9], history_until=0.4)
    assert table.variable.tolist() == ["y", "z"] * 4
    pd.testing.assert_frame_equal(jp.load(both.save(tmp_path / "fit")).predict(new, [0.6, 0.9], 0.4), table)
    assert np.isnan(both.simulate().responses).mean(0) == pytest.approx([0, 0.4], abs=0.04)
    assert both.bootstrap(3).draws["response_correlation", "v1[y], v1[z]"].between(0.15, 0.65).all()


def test_each_response_has_its_own_family_and_smoothing_in_the_plane():
    region, level = (0, 0, 1, 1), [lambda at: np.ones(len(at))]
    options = {"basis": jp.Radial(region, 6), "family": {"z": Binary()}}
    means = {"y": lambda at: at[:, 0], "z": lambda at: at[:, 1] - 0.5}
    covariance = [[0.2, 0.2, 0], [0.2, 1, 0.7], [0, 0.7, 1]]
    truth = jp.model_from_curves(
        mu=lambda at: 3 + 0 * at[:, 0], nu=means, phi=level, psi=level, covariance=covariance, **options
    )
    smoothing = (1e-3, 1.0, {"y": 1e-3, "z": 1e-2}, 1.0)
    fit = jp.fit(jp.simulate(truth, 150), (1, 1), smoothing=smoothing, starts=1, **options)
    assert fit.smoothing.nu == smoothing[2] and np.isnan(fit.noise_sd["z"])
    assert fit.score_correlation.loc["v1[y]", "v1[z]"] == pytest.approx(0.7, abs=0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"components": (1, {"y": 1})}, "no value for 'z'"), ({"family": {"w": jp.Normal()}}, "family names 'w'")],
)
def test_options_by_response_are_checked(both, options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.fit(both.events, **options)


def test_a_response_that_few_subjects_have_is_named_in_a_saved_fit(tmp_path):
    events = clinic(60, second=True)
    values = events.responses.copy()
    values[events.owner > np.unique(events.owner[~np.isnan(values[:, 1])])[11], 1] = np.nan
    jp.fit(replace(events, responses=values), (0, 1), basis=CUBIC, starts=1).save(tmp_path / "fit.jointpp")
    rough = [text for text in jp.load(tmp_path / "fit.jointpp").warnings if "rough at best" in text]
    assert len(rough) == 1 and rough[0].startswith("'z' was measured in only 12 subjects of 60")


def test_a_response_that_repeats_another_is_named_and_gets_no_link():
    events = clinic(100, death=True, second=True)
    events = replace(events, responses=events.responses[:, :1] * [1, 18])
    with pytest.warns(UserWarning, match="'z' only repeats 'y'"):
        fit = jp.fit(events, (0, 1), basis=CUBIC, starts=1)
    assert fit.converged and fit.effects.loc["terminal"].index.tolist() == ["value[y]"]

"""Effects that are curves, and covariates that change from visit to visit."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from examples import COLUMNS, whole
from matplotlib.figure import Figure

import jointpp as jp
from jointpp.experiments import outcomes

pytestmark = pytest.mark.filterwarnings("ignore:Forecasts carry")


@pytest.fixture(scope="module")
def trial():
    events, truth = outcomes.trial_sample(True, 0.5, 400, np.random.default_rng(0))
    return jp.fit(events, (1, 2), effect_curves="arm", starts=1), truth


@pytest.fixture(scope="module")
def dosed():
    return jp.fit(outcomes.dosed_sample(300, np.random.default_rng(0)), (1, 1), basis=jp.BSpline((0, 1), 0), starts=1)


def test_effect_curves_are_recovered_and_found_not_constant(trial):
    fit, truth = trial
    bands = fit.bands(np.linspace(0.025, 0.975, 20), level=0.999).reset_index()
    for name in truth:
        assert truth[name].between(bands[f"{name}_lower"], bands[f"{name}_upper"]).all()
    assert (fit.constancy_tests().p_value < 0.01).all() and "Tests that an effect curve is constant" in fit.summary()


def test_the_groups_differ_by_the_effect_curve(trial, tmp_path):
    fit, points = trial[0], [0.2, 0.7]
    means, curves = fit.group_means("arm", points), fit.curves(points)
    np.testing.assert_allclose(means.loc[1.0].nu - means.loc[0.0].nu, curves["nu:arm"])
    np.testing.assert_allclose(means.loc[0.0].mu, curves.mu)
    assert len(jp.plot.groups(fit, "arm", ax=Figure().subplots()).axes[0].lines) == 2
    assert jp.plot.effect_curve(fit, "mu:arm", ax=Figure().subplots()).axes[0].has_data()
    simulated = whole(fit, tmp_path, points)
    late = pd.Series(simulated.responses[simulated.points > 0.5])
    by_arm = late.groupby(simulated.covariates.arm.to_numpy()[simulated.owner[simulated.points > 0.5]]).mean()
    assert by_arm[1] - by_arm[0] == pytest.approx(-0.95, abs=0.35)


def test_an_effect_surface_in_the_plane():
    events = jp.datasets.spatial_design(60)
    arm = pd.DataFrame({"arm": np.arange(60) % 2.0}, events.subjects)
    tilt = 0.3 * events.points[:, 0] * arm.arm.to_numpy()[events.owner]
    events = replace(events, responses=events.responses + tilt, covariates=arm)
    fit = jp.fit(events, (1, 2), basis=jp.Radial(events.domain, 6), effect_curves=["arm"], starts=1)
    assert fit.curves([(2, 2), (6, 2)])["nu:arm"].diff().iloc[1] == pytest.approx(1.2, abs=0.4)
    assert fit.constancy_tests().p_value["nu:arm"] < 0.001 < fit.constancy_tests().p_value["mu:arm"]
    assert jp.plot.effect_curve(fit, "nu:arm", ax=Figure().subplots()).axes[0].images


def test_a_varying_dose_is_recovered_in_every_part(dosed, tmp_path):
    found = dosed.effects.xs("dose", level="covariate")
    truth = [outcomes.DOSE_ON_RATE, outcomes.DOSE_ON_RESPONSE, outcomes.DOSE_ON_HAZARD]
    assert (abs(found.estimate - truth) < 3 * found.se).all() and (found.se < 0.12).all()
    again = dosed.refit(whole(dosed, tmp_path, [0.5])).effects.xs("dose", level="covariate")
    assert (abs(again.estimate - found.estimate) < 3 * found.se).all()


def test_forecasts_carry_the_last_value_forward_and_say_so(dosed):
    def forecast(doses):
        table = pd.DataFrame({"id": 1, "t": [0, 0.2, 0.3], "y": [0.5, 0.4, np.nan], "dose": doses})
        events = jp.Events.from_frame(table, **COLUMNS, domain=(0, 1), varying="dose", scheduled="first")
        with pytest.warns(UserWarning, match="carry each subject's last recorded dose"):
            return dosed.predict(events, [0.8], history_until=0.3).iloc[0]

    low, high, blank = forecast([0, 0, 0]), forecast([0, 0, 1]), forecast([0, 0, np.nan])
    assert high.response - low.response == pytest.approx(dosed.effects.estimate["response", "dose"])
    assert np.log(high.intensity / low.intensity) == pytest.approx(
        dosed.effects.estimate["intensity", "dose"], abs=0.02
    )
    assert blank.response == pytest.approx(low.response)


def test_refusals(trial, dosed, events):
    few = trial[0].events.select(np.arange(195, 300))
    for own, curves, message in [
        (events, "arm", "no covariates"),
        (trial[0].events, "arms", "effect_curves.*arm"),
        (dosed.events, "dose", "varies"),
        (few, "arm", "10 subjects.*has 5"),
    ]:
        with pytest.raises(jp.InputError, match=message):
            jp.fit(own, (1, 1), effect_curves=curves)

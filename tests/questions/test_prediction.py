from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from examples import CUBIC, from_rows
from scipy import stats

import jointpp as jp
from jointpp.experiments.truth import Comparison


def test_forecast_bands_cover_the_later_curve(fit):
    new, later = jp.datasets.paper_design(500, seed=1), np.array([0.6, 0.8])
    bands = fit.predict(new, later, history_until=0.4)
    assert list(bands)[:8] == [
        "subject",
        "point",
        *(c + s for c in ("response", "intensity") for s in ("", "_lower", "_upper")),
    ]
    sines = np.sqrt(2) * np.sin(np.pi * np.outer([1, 2], later))
    response = (5 * later + new.true_scores[["v1", "v2"]].to_numpy() @ sines).ravel()
    intensity = (30 / 1.98 * np.exp(np.sin(np.pi * later) + new.true_scores[["u1", "u2"]].to_numpy() @ sines)).ravel()
    for name, true in (("response", response), ("intensity", intensity)):
        assert 0.9 < ((bands[f"{name}_lower"] < true) & (true < bands[f"{name}_upper"])).mean() < 0.99
    counts, expected = np.bincount(new.owner[new.points > 0.4]), fit.expected_events(new, history_until=0.4)
    assert expected.expected.mean() == pytest.approx(counts.mean(), rel=0.06)
    assert 0.92 < ((expected.lower <= counts) & (counts <= expected.upper)).mean() < 0.99


def test_the_future_does_not_leak_and_silence_informs(fit):
    rows = [(1, 0.9, 100.0), (2, 0.8, -5.0)]
    early, late = (fit.predict(from_rows(rows), [0.5], history_until=until) for until in (0, 0.7))
    assert late.response[0] == pytest.approx(late.response[1])
    assert early.response[0] == pytest.approx(fit.curves(0.5).nu.item())
    assert late.intensity[0] < early.intensity[0] and late.response[0] < early.response[0] - 0.3


def test_predictions_are_the_curves_at_the_scores(fit, events):
    curves, scores = fit.curves([0.25]).iloc[0], fit.scores()
    assert fit.predict(events, [0.25]).response.to_numpy() == pytest.approx(
        curves.nu + scores.v1 * curves.psi1 + scores.v2 * curves.psi2
    )


def test_scores_are_posterior_means(fit, events):
    rng, own = np.random.default_rng(0), events.select(1).until(0.15)
    draws = rng.multivariate_normal(np.zeros(4), fit.model.covariance().detach().numpy(), 200_000)
    at, grid = fit.curves(own.points), fit.curves((np.arange(30) + 0.5) / 200)
    log_weight = (draws[:, :2] @ at[["phi1", "phi2"]].T.to_numpy()).sum(1)
    log_weight -= np.exp(grid.mu.to_numpy() + draws[:, :2] @ grid[["phi1", "phi2"]].T.to_numpy()).sum(1) / 200
    log_weight += (
        stats.norm(0, fit.noise_sd)
        .logpdf(own.responses - at.nu.to_numpy() - draws[:, 2:] @ at[["psi1", "psi2"]].T.to_numpy())
        .sum(1)
    )
    assert fit.scores(own).iloc[0].to_numpy() == pytest.approx(np.average(draws, 0, np.exp(log_weight)), abs=0.005)


def test_residuals_and_rescaled_times_look_right_under_the_model(fit):
    table = fit.residuals()
    assert (
        table.residual.std() == pytest.approx(0.3, rel=0.06)
        and stats.kstest(table.rescaled, "uniform").statistic < 0.015
    )
    assert (fit.scores() * Comparison(fit, jp.datasets.paper_model()).signs).corrwith(
        fit.events.true_scores
    ).min() > 0.65


def test_bad_requests(events):
    arms = pd.Categorical(["a", "b"] * 100)
    fit = jp.fit(replace(events, covariates=events.covariates.assign(arm=arms)), (1, 1), basis=CUBIC, starts=1)
    roster = pd.DataFrame({"id": [7], "arm": ["c"]})
    for new, points, message in [
        (
            from_rows([(7, 0.5, 1.0)], subjects=roster, covariates="arm"),
            [0.5],
            "'arm' has categories .*: c, for subjects 7",
        ),
        (from_rows([(7, 0.5, 1.0)]), [0.5], "has the covariate 'arm'"),
        (from_rows([(7, 0.5, 1.0)], transform="log"), [0.5], "transform=None, as for the fit"),
        (fit.events, [1.5], "outside the domain"),
        (fit.events, [[0.1, 0.2]], "a list of times"),
    ]:
        with pytest.raises(jp.InputError, match=message):
            fit.predict(new, points)


@pytest.mark.filterwarnings("ignore:No domain")
def test_new_subjects_read_unlike_the_fits_are_not_taken_silently():
    frame = jp.datasets.paper_design(30).to_frame().set_axis(["id", "t", "y"], axis=1).assign(s=0.0, e=1.0)
    frame["smokes"] = np.array(["former", "no", "yes"])[frame.id % 3]
    options = {"subject": "id", "point": "t", "response": "y", "covariates": "smokes"}
    options |= {"start": "s", "end": "e", "origin": "start", "scheduled": "first"}
    fit, one = jp.fit(jp.Events.from_frame(frame, **options), (1, 1), starts=1), frame[frame.id == 2]
    assert fit.scores(jp.Events.from_frame(one, **options)).loc[2].tolist() == pytest.approx(
        fit.scores().loc[2].tolist()
    )
    with pytest.raises(jp.InputError, match="origin='start'"):
        fit.scores(jp.Events.from_frame(one, **options | {"origin": None}))
    for forgotten, message in (("end", "watched until 1"), ("scheduled", "without scheduled")):
        with pytest.warns(UserWarning, match=message):
            fit.scores(jp.Events.from_frame(one, **options | {forgotten: None}))

"""Nested and crossed random intercepts, against a dense mixed model."""

import numpy as np
import pandas as pd
import pytest
from examples import COLUMNS, CUBIC

import jointpp as jp

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def read(rows):
    return jp.Events.from_frame(
        rows, **COLUMNS, covariates=["school", "room"], varying="rater", scheduled="all", domain=(0, 1)
    )


@pytest.fixture(scope="module")
def schools():
    """Pupils in rooms within schools, whose tests are marked by raters from outside."""
    rng, pupil = np.random.default_rng(0), np.arange(192).repeat(3)
    groups = {"school": pupil // 16, "school:room": pupil // 8, "rater": rng.integers(10, size=len(pupil)), "v1": pupil}
    rows = pd.DataFrame({"id": pupil, "t": rng.random(len(pupil)), "room": pupil // 8 % 2, "rater": groups["rater"]})
    effects = [rng.normal(0, sd, 192)[group] for sd, group in zip((1, 0.6, 0.5, 0.7), groups.values(), strict=True)]
    rows = rows.assign(school=[f"s{k}" for k in groups["school"]], y=rng.normal(rows.t + sum(effects), 0.4))
    fit = jp.fit(read(rows), (0, "level"), formula="t + (1 | school/room) + (1 | rater)", basis=CUBIC, starts=1)
    return fit, rows, groups


def test_the_sds_and_the_error_of_the_mean_are_those_of_reml(schools):
    fit, rows, groups = schools
    kernels = np.array([*(group == group[:, None] for group in groups.values()), np.eye(len(rows))], dtype=float)
    design, variances = np.column_stack([np.ones(len(rows)), rows.t - 0.5]), np.full(5, 0.2)
    for _ in range(8):  # steps with the average information
        precision = np.linalg.inv(np.tensordot(variances, kernels, 1))
        of_fixed = np.linalg.inv(design.T @ precision @ design)
        projection = precision - precision @ design @ of_fixed @ design.T @ precision
        pulled = kernels @ (residual := projection @ rows.y.to_numpy())
        variances += np.linalg.solve(
            pulled @ projection @ pulled.T, pulled @ residual - (kernels * projection).sum((1, 2))
        )
    np.testing.assert_allclose(fit.intervals().estimate["response_sd"], variances[:3] ** 0.5, rtol=0.05)
    assert fit.means([0.5]).se.item() == pytest.approx(of_fixed[0, 0] ** 0.5, rel=0.03)
    predicted = variances[0] * residual[rows.school == "s3"].sum()
    assert fit.random_effects()["school"].estimate["response", "s3"] == pytest.approx(predicted, abs=0.01)


def test_a_pupil_at_a_new_school_has_the_populations_forecast(schools):
    fit, rows, _ = schools
    events, sds = read(rows[rows.id == 0].assign(school="new")), fit.intervals().estimate
    forecast, mean = fit.predict(events, [0.5], history_until=0).iloc[0], fit.means([0.5]).iloc[0]
    spread = np.linalg.norm([*sds["response_sd"], sds["score_sd", "v1"], mean.se])
    assert forecast.response == pytest.approx(mean.estimate, abs=0.01)
    assert forecast.response_upper - forecast.response == pytest.approx(1.96 * spread, rel=0.01)


@pytest.mark.parametrize("prefix", ["", "new "])
def test_a_simulation_draws_an_intercept_for_each_school_known_or_not(schools, prefix):
    fit, rows, groups = schools
    design, sds = read(rows.assign(school=prefix + rows.school)), fit.intervals().estimate["response_sd"]
    means = [pd.Series(fit.simulate(design, seed).responses).groupby(groups["school"]).mean() for seed in range(15)]
    assert np.std(means, axis=0).mean() == pytest.approx(np.linalg.norm(sds * [1, 0.5**0.5, 0.1**0.5]), rel=0.25)


def test_the_bootstrap_draws_whole_schools(schools):
    fit = schools[0]
    errors = fit.bootstrap(12).intervals().se / fit.intervals().se
    assert 0.5 < errors["intercept", "response"] < 1.5 and 0.5 < errors["response_sd", "school"] < 1.5

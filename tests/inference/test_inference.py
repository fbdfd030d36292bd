import copy

import numpy as np
import pandas as pd
import pytest
import torch
from examples import CUBIC, follow_up, from_rows
from scipy import stats

import jointpp as jp
from jointpp.fitting.estimation import optimise
from jointpp.fitting.estimation.canonical import align
from jointpp.inference import curvature
from jointpp.inference.boundary import least_errors
from jointpp.inference.quantities import quantities


def test_observed_errors_of_effects_match_poisson_and_linear_regression():
    _, events = follow_up(200)
    fit = jp.fit(events, (0, 0), basis=jp.BSpline((0, 1), knots=0, degree=0), smoothing=(0, 0, 0, 0), starts=1)
    group = events.covariates.group.to_numpy()[events.owner].astype(int)
    points, responses = np.bincount(group[~events.scheduled]), np.bincount(group[~np.isnan(events.responses)])
    exposure = np.bincount(events.covariates.group.astype(int), np.diff(events.windows)[:, 0])
    table = fit.intervals(method="observed")
    assert table.estimate["intensity_effect", "group"] == pytest.approx(np.diff(np.log(points / exposure))[0], abs=1e-4)
    assert table.se["intensity_effect", "group"] == pytest.approx(np.sqrt(np.sum(1 / points)), rel=1e-3)
    assert table.se["response_effect", "group"] == pytest.approx(
        fit.noise_sd * np.sqrt(np.sum(1 / responses)), rel=1e-3
    )
    band = fit.bands([0.5], method="observed").iloc[0]
    assert band.mu_upper - band.mu == pytest.approx(1.972 / np.sqrt(points[0]), rel=1e-3)


def test_the_sandwich_of_a_mean_is_the_cluster_robust_error(events):
    fit = jp.fit(events, (0, 0), basis=jp.BSpline((0, 1), knots=0, degree=0), smoothing=(0, 0, 0, 0), starts=1)
    sums = np.bincount(events.owner, events.responses - events.responses.mean())
    band = fit.bands([0.5]).iloc[0]
    leverages = np.bincount(events.owner) / len(events.owner)
    restored = np.linalg.norm(sums / (1 - leverages)) / len(events.owner)  # as by Mancl and DeRouen
    assert band.nu_upper - band.nu == pytest.approx(1.972 * restored, rel=1e-3)


def test_directions_that_the_penalty_rules_are_not_measured_and_no_error_moves(monkeypatch):
    options = {"basis": jp.BSpline((0, 1), 20), "latent": jp.StudentT(5), "starts": 1}
    objective = jp.fit(jp.datasets.paper_design(40, 10), (1, 1), **options).solution.objective
    quick = curvature.Optimum.of(objective)
    assert curvature._informed(quick.chart, quick.bread).shape[1] < len(quick.bread) / 2
    monkeypatch.setattr(curvature, "_INFORMED", -1)
    ratios = torch.linalg.svdvals(torch.linalg.solve(curvature.Optimum.of(objective).bread, quick.bread))
    np.testing.assert_allclose(ratios, 1, atol=0.01)  # of the standard errors, in the best and the worst direction


@torch.no_grad()
def test_the_delta_method_matches_differences_through_the_rotation():
    fit = jp.fit(
        jp.simulate(jp.datasets.paper_model(latent=jp.StudentT(5)), 100),
        basis=CUBIC,
        smoothing=[1e-5] * 4,
        latent=jp.StudentT(),
        starts=1,
    )
    changes, columns, curves = fit.solution.uncertainty("sandwich").changes, [], []
    x = torch.tensor([0.3], dtype=torch.float64)
    for at, others in enumerate(fit.solution.uncertainty("sandwich").of_others):
        model = copy.deepcopy(fit.model)
        for part in model.parts:
            part.scores.frame.move_to(part.scores.frame() + 1e-6 * changes[part.name, "components"][at])
        model.cholesky += 1e-6 * changes["scores", "cholesky"][at]
        for parameter, change in zip(model.other_parameters(), others, strict=True):
            parameter += 1e-6 * change
        align(model, fit.model)
        columns.append((quantities(model) - quantities(fit.model)) / 1e-6)
        curves.append((model.intensity(x)[1] - fit.model.intensity(x)[1])[0, 1].item() / 1e-6)
    assert fit.intervals().se.to_numpy() == pytest.approx(np.linalg.norm(columns, axis=0), rel=1e-3)
    band = fit.bands([0.3]).iloc[0]
    assert band.phi2_upper - band.phi2 == pytest.approx(1.984 * np.linalg.norm(curves), rel=1e-3)


@pytest.mark.parametrize("method", ["subjects", "wild", "parametric"])
def test_bootstraps_agree_with_the_sandwich(fit, method):
    result = fit.bootstrap(24, method)
    assert result.failed == 0 and len(result.draws) == 24
    assert (result.standard_errors() / fit.standard_errors()).stack().between(0.6, 1.5).all()
    diagonal = result.draws["cross_correlation"][["u1, v1", "u2, v2"]] * np.sign(np.diag(fit.cross_correlation))
    assert (diagonal > 0).all(axis=None)  # aligned


def test_failed_replicates_are_counted(fit, monkeypatch):
    monkeypatch.setattr(optimise, "_STEPS", 0)
    with pytest.warns(jp.ConvergenceWarning, match="3 of 3"):
        result = fit.bootstrap(3)
    assert result.failed == 3 and result.draws.isna().all(axis=None)


def test_results_do_not_depend_on_the_workers(fit):
    from distributed import LocalCluster

    alone = fit.bootstrap(4, "wild").draws
    pd.testing.assert_frame_equal(fit.bootstrap(4, "wild", workers=2).draws, alone, check_exact=True)
    in_threads = {"n_workers": 1, "threads_per_worker": 2, "processes": False, "protocol": "tcp", "host": "127.0.0.1"}
    with LocalCluster(**in_threads, dashboard_address=None) as cluster:
        pd.testing.assert_frame_equal(
            fit.bootstrap(4, "wild", workers=cluster.scheduler_address).draws, alone, check_exact=True
        )
        assert cluster.scheduler.n_tasks > 0


def test_small_samples_have_intervals_but_no_outer_product():
    fit = jp.fit(jp.datasets.paper_design(45, 10), starts=1)
    correlations = fit.intervals().loc["cross_correlation"]
    assert (
        (correlations.lower >= -1).all()
        and (correlations.upper <= 1).all()
        and (fit.standard_errors() > 0).all(axis=None)
    )
    with pytest.raises(jp.InputError, match=r"singular.*sandwich"):
        fit.standard_errors("outer_product")
    with pytest.raises(jp.InputError, match="Did you mean 'sandwich'"):
        fit.standard_errors("sandwhich")


def test_each_covariate_and_each_unmeasured_subject_costs_a_degree_of_freedom(tmp_path):
    rng = np.random.default_rng(0)
    owner = np.arange(14).repeat(rng.poisson(20 * np.exp(rng.normal(0, 0.5, 14))))
    y = np.where(owner < 10, rng.normal(size=14)[owner] + rng.normal(0, 0.3, len(owner)), np.nan)
    roster = pd.DataFrame({"id": range(14), "age": rng.normal(size=14), "site": list("abc" * 5)[:14]})
    events = from_rows(zip(owner, rng.random(len(y)), y, strict=True), subjects=roster, covariates=["age", "site"])
    jp.fit(events, (1, 1), basis=CUBIC, starts=1).save(tmp_path / "fit.jointpp")
    effects = jp.load(tmp_path / "fit.jointpp").effects
    # Ten measured subjects, less a constant and three columns, leave six: in tables, t is then 2.447.
    assert ((effects.upper - effects.estimate) / effects.se).tolist() == pytest.approx([2.447] * 6, abs=1e-3)


def test_nearly_equal_variances_draw_a_warning(fit):
    assert not fit.warnings
    assert "nearly equal" in " ".join(jp.fit(jp.datasets.paper_design(100, alpha=0.5), starts=1).warnings)


@pytest.mark.parametrize("correlation", [0, 0.7])
def test_the_independence_test_is_the_score_test_of_the_products_of_the_scores(correlation):
    """Under the null hypothesis the products average zero, so with their own variance this form is chi-squared."""
    events = jp.datasets.paper_design(100, correlation=correlation)
    fit = jp.fit(events, starts=1)
    scores = jp.fit(events, independent=True, smoothing=fit.smoothing, starts=1).scores()
    scores -= scores.mean()
    products = np.column_stack([scores[u] * scores[v] for u in ("u1", "u2") for v in ("v1", "v2")])
    expected = products.sum(0) @ np.linalg.solve(products.T @ products, products.sum(0))
    test = fit.independence_test()
    assert test.statistic == pytest.approx(expected, rel=0.005) and test.df == 4
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 4), rel=1e-6, abs=0)
    assert (test.p_value < 0.001) == bool(correlation)


def test_the_independence_test_of_two_levels_is_that_of_their_residuals():
    rng = np.random.default_rng(0)
    rows = [
        (at, t, level + 1e-3 * rng.normal())
        for at, level in enumerate(rng.normal(size=40))
        for t in rng.random(rng.poisson(50 * np.exp(rng.normal())) + 5)
    ]
    fit = jp.fit(from_rows(rows), (1, 1), basis=jp.BSpline((0, 1), knots=0, degree=0), starts=1, independent=True)
    products = (fit.scores() - fit.scores().mean()).prod(axis=1)
    assert fit.independence_test().statistic == pytest.approx(products.sum() ** 2 / (products**2).sum(), rel=1e-3)


def test_on_the_boundary_a_correlation_is_known_no_better_than_that_of_free_scores(tmp_path):
    fit = jp.fit(jp.datasets.paper_design(15, 10, seed=3), starts=1)
    fit = fit.refit(smoothing=fit.smoothing)  # which has no prior to keep it off the boundary
    fit.save(tmp_path / "fit.jointpp")
    table = jp.load(tmp_path / "fit.jointpp").intervals().loc["cross_correlation"]
    assert fit.canonical_correlations[0] > 0.9999
    assert (table.se / (1 - table.estimate**2)).min() >= 1 / np.sqrt(15 - 3)
    assert (table.se / least_errors(fit.solution.objective)[:2, 2:].flatten().numpy()).min() == pytest.approx(1)


def test_the_least_error_of_a_correlation_is_that_of_noisy_scores():
    rng = np.random.default_rng(0)
    counts = rng.poisson(4 * np.exp(rng.normal(0, 0.6, 200)))
    owner = np.arange(200).repeat(counts)
    y = rng.normal(size=200)[owner] + rng.normal(0, 2, len(owner))
    events, flat = from_rows(np.column_stack([owner, rng.random(len(y)), y])), jp.BSpline((0, 1), knots=0, degree=0)
    fit = jp.fit(events, (1, 1), basis=flat, smoothing=(0, 0, 0, 0), independent=True, starts=1)
    rates = np.exp(fit.curves([0.5]).mu.item() + fit.scores().u1)
    ratios = np.array([rates * fit.score_sd.u1**2, counts[counts > 0] * (fit.score_sd.v1 / fit.noise_sd) ** 2])
    reliabilities = ratios / (1 + ratios)
    assert least_errors(fit.solution.objective)[0, 1] == pytest.approx(reliabilities.prod(0).sum() ** -0.5, rel=0.02)


def test_an_estimate_on_the_boundary_is_not_taken_as_certain():
    fit = jp.fit(jp.datasets.paper_design(80, seed=3), basis=jp.BSpline((0, 1), 1), latent=jp.StudentT(), starts=1)
    df = fit.intervals().loc["parameter", "df"]
    assert df.estimate > 1000 and df.lower < 100 and "effectively Gaussian" in fit.summary()

import json
from dataclasses import replace
from importlib import resources

import numpy as np
import pandas as pd
import pytest
import torch
from examples import COLUMNS, CUBIC, follow_up, from_rows
from scipy import integrate

import jointpp as jp
from jointpp.experiments.truth import Comparison
from jointpp.fitting.estimation import optimise


def test_the_auctions(shared_data):
    paper = json.loads((resources.files("jointpp.experiments") / "published" / "auction.json").read_text())
    fit = jp.fit(jp.datasets.palm(shared_data / "palm_7day.csv"), (2, 3), smoothing=paper["smoothing"], starts=1)
    assert fit.converged and fit.objective == pytest.approx(-123.7552, abs=0.0005)
    assert fit.cross_correlation.abs().to_numpy() == pytest.approx(np.abs(paper["cross_correlation"]), abs=0.06)
    assert fit.noise_sd == pytest.approx(21.36, abs=0.01)
    expected = np.array([[94, 18.5, 9.7], [20.6, 7.0, 4.9]])
    assert fit.standard_errors("outer_product").to_numpy() == pytest.approx(expected, rel=0.01)


def test_the_truth_is_recovered():
    truth = jp.datasets.paper_model()
    comparison = Comparison(jp.fit(jp.simulate(truth, 3000), starts=1), truth)
    assert comparison.curve_errors.max() < 0.15
    assert comparison.errors()["cross_correlation"].abs().max() < 0.08
    assert comparison.errors()["score_sd"].abs().max() < 0.03


def test_the_result_is_in_the_papers_form(fit, events):
    x = np.linspace(0, 1, 4001)
    curves = fit.curves(x)
    for side in ("phi", "psi"):
        values = curves.filter(like=side).to_numpy()
        assert integrate.simpson(values[:, :, None] * values[:, None], x=x, axis=0) == pytest.approx(
            np.eye(2), abs=1e-8
        )
        assert (integrate.simpson(values, x=x, axis=0) > 0).all()
    covariance = fit.model.covariance().detach().numpy()
    assert [covariance[0, 1], covariance[2, 3]] == pytest.approx([0, 0], abs=1e-12)
    assert fit.score_sd.u1 > fit.score_sd.u2 and fit.score_sd.v1 > fit.score_sd.v2
    assert fit.model.log_prob(events).sum().item() == pytest.approx(fit.log_likelihood, abs=1e-8)
    pd.testing.assert_frame_equal(fit.scores(events.select([3, 9])), fit.scores().loc[[3, 9]], check_index_type=False)

    roughness = (curves.diff().diff().iloc[2:] * 4000**2).pow(2).mean()
    penalties = [roughness.filter(regex=f"^{name}").sum() for name in ("mu", "phi", "nu", "psi")]
    prior = np.log1p(-np.square(fit.canonical_correlations)).sum() / 2
    assert (fit.log_likelihood + prior) / 200 - fit.objective == pytest.approx(
        np.dot(fit.smoothing, penalties), rel=0.01
    )


def test_another_optimiser_finds_nothing_higher(events):
    fit = jp.fit(events, smoothing=(0, 0, 0, 0), starts=1)
    optimiser = torch.optim.LBFGS(
        fit.model.parameters(), max_iter=15, line_search_fn="strong_wolfe", tolerance_change=0
    )

    def loss():
        optimiser.zero_grad()
        value = -fit.model.log_prob(events).sum()
        value.backward()
        return value

    optimiser.step(loss)
    assert -loss().item() == pytest.approx(fit.log_likelihood, abs=1e-4)


@pytest.fixture(scope="module")
def plain():
    return jp.fit(jp.datasets.paper_design(80, 15))


@pytest.mark.parametrize(("stretch", "scale", "shift"), [(604800, 1e4, 1e9), (1e-3, 1, 1e9), (1, 1e-8, 0)])
def test_default_fits_ignore_units_and_row_order(plain, stretch, scale, shift):
    events, origin = plain.events, 1.7e9 * (stretch > 1)
    frame = events.to_frame().set_axis(["id", "t", "y"], axis=1).sample(frac=1, random_state=0)
    frame = frame.assign(t=origin + stretch * frame.t, y=scale * frame.y + shift)
    other = jp.fit(jp.Events.from_frame(frame, **COLUMNS, domain=(origin, origin + stretch)))
    assert other.converged
    assert other.cross_correlation.to_numpy() == pytest.approx(plain.cross_correlation.to_numpy(), abs=0.005)
    assert other.log_likelihood == pytest.approx(plain.log_likelihood - len(frame) * np.log(stretch * scale), abs=0.05)
    assert other.standard_errors().to_numpy() == pytest.approx(
        plain.standard_errors().to_numpy() * stretch * scale, rel=0.02
    )


def test_sparse_samples_converge_and_boundaries_are_put_in_words():
    fits = [jp.fit(jp.datasets.paper_design(50, 10, seed=seed), starts=1) for seed in range(6)]
    assert all(fit.converged and np.isfinite(fit.cross_correlation).all(axis=None) for fit in fits)
    assert max(fit.canonical_correlations[0] for fit in fits) < 0.999
    unguarded = [fit.refit(smoothing=fit.smoothing) for fit in fits[:4]]
    boundary = [fit for fit in unguarded if fit.canonical_correlations[0] > 0.9999]
    assert boundary and all("a canonical correlation is 1" in " ".join(fit.warnings) for fit in boundary)


def test_regular_visits_leave_the_intensity_no_variance():
    rng = np.random.default_rng(0)
    rows = [
        (at, t, level + rng.normal())
        for at, level in enumerate(rng.normal(size=60))
        for t in (np.arange(8) + rng.random()) / 8
    ]
    fit = jp.fit(from_rows(rows), (1, 1), basis=CUBIC, starts=1)
    assert fit.converged and fit.score_sd.u1 < 0.1 / np.sqrt(8)  # a tenth of Poisson noise
    assert "collapsed" in fit.summary() and "nearly regular" in " ".join(fit.warnings)


@pytest.mark.parametrize("components", [(0, 0), (0, 2), (2, 0)])
def test_a_side_may_have_no_components(events, components):
    fit = jp.fit(events, components, basis=CUBIC, starts=2)
    assert fit.converged and fit.cross_correlation.shape == fit.standard_errors().shape == components
    assert fit.scores().shape == (200, sum(components)) and "noise_sd" in fit.summary()
    assert np.isfinite(fit.predict(events, [0.5]).iloc[:, 1:]).all(axis=None)
    with pytest.raises(jp.InputError, match="both sides"):
        fit.independence_test()


def test_independent_sides_fit_as_they_do_apart(events):
    options = {"smoothing": (1e-4,) * 4, "starts": 1}
    both = jp.fit(events, independent=True, **options)
    first, second, neither = (
        jp.fit(events, components, **options).objective for components in ((2, 0), (0, 2), (0, 0))
    )
    assert not both.cross_covariance.any(axis=None)
    assert both.objective == pytest.approx(first + second - neither, abs=1e-6)


def test_windows_and_effects():
    truth, events = follow_up(1000)
    fit = jp.fit(events, starts=1)
    effects = fit.effects.loc[[("intensity", "group"), ("response", "group")]]
    assert (abs(effects.estimate - [0.4, -0.5]) < 3 * effects.se).all() and (effects.se < 0.04).all()
    assert Comparison(fit, truth).curve_errors[["mu", "nu"]].max() < 0.08
    assert events.counts["subjects_without_events"] > 0 and len(fit.scores()) == 1000


def test_student_t_finds_heavy_tails_and_outliers_and_otherwise_the_gaussian_fit(events):
    options = {"smoothing": (1e-4,) * 4, "starts": 1}
    gaussian, nearly = jp.fit(events, **options), jp.fit(events, latent=jp.StudentT(1e5), **options)
    assert nearly.objective == pytest.approx(gaussian.objective, abs=1e-4)
    assert nearly.cross_correlation.to_numpy() == pytest.approx(gaussian.cross_correlation.to_numpy(), abs=1e-3)

    heavy = jp.simulate(jp.datasets.paper_model(latent=jp.StudentT(5)), 500)
    fit = jp.fit(heavy, basis=jp.BSpline((0, 1), 2), latent=jp.StudentT(), **options)
    df = fit.intervals(0.99).loc["parameter", "df"]
    assert 2 < df.lower < 5 < df.upper < 20
    assert fit.score_sd.v1 == pytest.approx(0.7 * 0.75**0.5, rel=0.12)  # the scale would be 23% smaller
    distance = (heavy.true_scores / heavy.true_scores.std()).pow(2).sum(axis=1)
    assert fit.weights()[distance.nlargest(3).index].max() < 0.5 and "no correlation" in fit.summary()


def test_quadrature_is_refined_for_a_sharp_peak():
    truth = jp.model_from_curves(
        jp.BSpline((0, 1), 0), mu=lambda x: 7 - 400 * (x - 0.4) ** 2, nu=lambda x: x, covariance=np.zeros((0, 0))
    )
    events = jp.simulate(truth, 10)
    fit = jp.fit(events, (0, 0), basis=truth.basis, smoothing=(0, 0, 1, 0), starts=1)
    x = np.linspace(0, 1, 4001)
    assert fit.converged and fit.model.intensity.refinement > 0
    assert integrate.simpson(np.exp(fit.curves(x).mu), x=x) == pytest.approx(len(events.points) / 10, rel=1e-4)


def test_components_do_not_hide_in_an_empty_part_of_the_domain():
    events = jp.datasets.paper_design(50, 10)
    wide = replace(events, domain=jp.BSpline((0, 2)).domain, windows=np.tile([0.0, 1.0], (50, 1)))
    assert jp.fit(wide).score_sd.max() < 20
    assert "hardly any observations" in " ".join(jp.fit(wide, smoothing=(1e-4, 1e-8, 1, 1e-8), starts=1).warnings)


def test_a_fit_that_stops_short_says_so(events, monkeypatch):
    monkeypatch.setattr(optimise, "_STEPS", 0)
    with pytest.warns(jp.ConvergenceWarning):
        fit = jp.fit(events.select(range(1, 31)), (1, 1), basis=CUBIC, starts=1)
    assert not fit.converged and "did NOT converge" in fit.summary()


def test_global_state_and_arguments_are_left_alone():
    events, latent = jp.datasets.paper_design(30), jp.StudentT()
    torch.set_num_threads(2)
    try:
        before = torch.get_rng_state(), np.random.get_state()[1].copy()
        with torch.no_grad():
            first = jp.fit(events, (1, 1), basis=CUBIC, latent=latent, starts=2)
            first.summary()
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(1)
    assert torch.equal(before[0], torch.get_rng_state()) and np.array_equal(before[1], np.random.get_state()[1])
    assert torch.get_default_dtype() == torch.float32 and latent.tail.item() == 0.5
    assert first.objective == jp.fit(events, (1, 1), basis=CUBIC, latent=latent, starts=2).objective


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda e: replace(e, responses=0 * e.responses + 3), {}, r"'response' is constant \(3\)"),
        (
            lambda e: replace(e, responses=e.owner % 7.0),
            {"components": (0, 1), "starts": 1},
            "reproduces 'response' exactly",
        ),
        (lambda e: e.select([1, 2]), {}, "Too few subjects: column 'subject' gives 2"),
        (lambda e: e, {"components": (2, 10)}, "10 of the response.*only 9 functions"),
        (lambda e: e, {"components": 2}, "two counts"),
        (lambda e: e, {"smoothing": (1, 1, -1, 1)}, "non-negative"),
        (lambda e: e, {"starts": 0}, "starts must be"),
        (lambda e: e, {"latent": jp.StudentT}, "instance"),
        (lambda e: e, {"basis": jp.BSpline((0, 0.5))}, "outside the domain"),
        (lambda e: e.to_frame(), {}, "Expected Events"),
        (lambda e: replace(e, covariates=e.covariates.assign(a=1.0)), {}, "'a' is the same for every subject"),
        (
            lambda e: replace(
                e, covariates=e.covariates.assign(a=range(200), b=np.arange(200) % 3, c=range(0, 400, 2))
            ),
            {},
            "'a', 'c' are collinear",
        ),
    ],
)
def test_bad_requests(events, change, options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.fit(change(events), **options)


def test_a_refit_moves_to_the_domain_that_its_events_state():
    times = np.tile([0.1, 0.5, 0.9], 30)
    rows = np.column_stack([np.arange(90) // 3, times, 4 * times + np.random.default_rng(0).normal(size=90)])
    wide = jp.fit(from_rows(rows * [1, 3, 1], domain=(0, 3), scheduled="all"), (0, 0), formula="t", starts=1)
    again = wide.refit(from_rows(rows, scheduled="all"))
    assert again.means().estimate.item() == pytest.approx(rows[:, 2].mean(), abs=1e-3)
    placed = wide.refit(basis=jp.BSpline((0, 3), [2.0]))
    with pytest.warns(UserWarning, match="keeps the basis on"):
        placed.refit(from_rows(rows, scheduled="all"))


def test_student_noise_refuses_readings_that_mostly_repeat_within_a_subject():
    rng, subjects = np.random.default_rng(0), np.arange(120) // 4
    heights = rng.normal(170, 8, 30)[subjects] + rng.normal(0, 0.15, 120)
    rows = np.column_stack([subjects, np.arange(120) % 4 / 4, heights.round()])
    with pytest.raises(jp.InputError, match=r"StudentNoise .* ties"):
        jp.fit(from_rows(rows, scheduled="all"), (0, "level"), family=jp.StudentNoise())
    jp.StudentNoise(df=30).check_ties(rows[:, 2], subjects, 1, "y")  # whose light tails keep the likelihood bounded

"""Gamma, Tweedie, ordinal and Student-t responses, and families that users write."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from examples import CUBIC, from_rows, unfitted, whole
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jointpp as jp
from jointpp.engine.sampling import sampled_log_prob
from jointpp.questions.forecasts.new_observation import Mixture, limits_and_mean

CUTPOINTS = np.array([0, 1, 2.5])


def tensor(values):
    return torch.tensor(np.array(values), dtype=torch.float64)


def compound(power, dispersion, mean):
    """The Poisson mean, and the gamma shape and scale, of Tweedie's distribution."""
    count = mean ** (2 - power) / (dispersion * (2 - power))
    return count, (2 - power) / (power - 1), dispersion * (power - 1) * mean ** (power - 1)


def draw(name, predictor, rng):
    if name == "Tweedie":
        count, shape, scale = compound(1.4, 2.0, np.exp(predictor))
        return rng.gamma(rng.poisson(count) * shape, scale)
    if name == "Ordinal":
        return 1.0 + np.searchsorted(CUTPOINTS, predictor + rng.logistic(size=predictor.shape))
    if name == "Gamma":
        return rng.gamma(3, np.exp(predictor) / 3)
    return predictor + 0.4 * rng.standard_t(3, predictor.shape)


def sample(name, subjects):
    rng = np.random.default_rng(0)
    level = rng.normal(size=subjects)
    owner = np.repeat(np.arange(subjects), rng.poisson(8 * np.exp(0.3 * level + 0.3 * rng.normal(size=subjects))))
    times = rng.random(len(owner))
    return from_rows(zip(owner, times, draw(name, 0.5 + times + 0.8 * level[owner], rng), strict=True))


TRUTHS = {
    "Gamma": {"shape": 3},
    "Tweedie": {"power": 1.4, "dispersion": 2},
    "Ordinal": {"cutpoint 2|3": 1, "cutpoint 3|4": 2.5},
    "StudentNoise": {"noise_scale": 0.4, "noise_df": 3},
}


@pytest.mark.parametrize("name", TRUTHS)
def test_each_family_recovers_its_truth_and_is_whole(name, tmp_path):
    events = sample(name, 250 if name == "StudentNoise" else 120)  # degrees of freedom are the hardest to estimate
    fit = jp.fit(events, (1, 1), basis=jp.BSpline((0, 1), 0, degree=1), family=getattr(jp, name)(), starts=1)
    table = fit.intervals(0.999)
    truths = {("parameter", key): value for key, value in TRUTHS[name].items()} | {("score_sd", "v1"): 0.8}
    assert all(table.lower[key] < value < table.upper[key] for key, value in truths.items())
    assert all(table.se[key] < 0.15 * value for key, value in truths.items())
    assert fit.curves([0.5]).nu.item() == pytest.approx(1, abs=0.2)
    residuals = fit.residuals().quantile_residual
    assert abs(residuals.mean()) < 0.08 and 0.88 < residuals.std() < 1.05
    assert fit.checks().passed[["residuals", "approximation"]].all()
    whole(fit, tmp_path, [0.2, 0.7])


@given(st.floats(1.05, 1.95), st.floats(-4, 3), st.floats(-3, 6), st.floats(-2, 1.5))
def test_tweedies_density_is_the_sum_over_the_number_of_gamma_variables(power, log_dispersion, predictor, relative):
    family, response = jp.Tweedie(power, np.exp(log_dispersion)), np.exp(predictor + relative)
    count, shape, scale = compound(power, np.exp(log_dispersion), np.exp(predictor))
    counts = np.arange(1, 200 + 8 * count)
    chances = stats.poisson.logpmf(counts, count)
    density = special.logsumexp(chances + stats.gamma.logpdf(response, counts * shape, scale=scale))
    found = family.log_density(tensor([response, 0]), tensor(predictor)).detach()
    np.testing.assert_allclose(found, [density, -count], rtol=1e-7, atol=1e-7)
    below = np.exp(-count) + np.exp(chances) @ stats.gamma.cdf(response, counts * shape, scale=scale)
    assert family.cdf(tensor(response), tensor(predictor)) == pytest.approx(below, abs=3e-3)


def test_the_other_densities_are_scipys():
    values, predictor = tensor([1.0, 2.0, 4.0]), tensor([0.3, -1.0, 2.0])
    grades = special.expit(np.array([0, 1, np.inf]) - predictor.numpy())
    grades -= special.expit(np.array([-np.inf, 0, 1]) - predictor.numpy())
    expected = [
        (jp.Gamma(2.5), stats.gamma.logpdf(values, 2.5, scale=predictor.exp() / 2.5)),
        (jp.StudentNoise(3, 0.7), stats.t.logpdf(values, 3, predictor, 0.7)),
        (jp.Ordinal([1, 2, 4]), np.log(grades)),
    ]
    for family, density in expected:
        np.testing.assert_allclose(family.log_density(values, predictor).detach(), density)


@pytest.mark.parametrize("name", TRUTHS)
def test_limits_for_a_new_observation_are_the_quantiles_of_simulated_ones(name):
    family = {"Gamma": jp.Gamma(3), "Tweedie": jp.Tweedie(1.4, 2), "StudentNoise": jp.StudentNoise(3, 0.4)}.get(name)
    family = family or jp.Ordinal([1, 2, 3, 4])
    if name == "Ordinal":
        family.log_gaps.data = tensor(np.diff(CUTPOINTS)).log()
    means, sds, rng = np.array([-1.5, 2.5, 4.0]), np.array([0.5, 0.001, 0.8]), np.random.default_rng(0)
    draws = draw(name, rng.normal(means, sds, (200_000, 3)), rng)
    with torch.no_grad():
        found = limits_and_mean(family, Mixture(tensor([[[1.0]]]), tensor([[means]]), tensor([[sds**2]])), 0.1)
    expected = [*np.quantile(draws, [0.1, 0.9], axis=0, method="inverted_cdf"), draws.mean(0)]
    np.testing.assert_allclose(torch.cat(found), expected, rtol=0.02)


@pytest.mark.parametrize("latent", [jp.Gaussian(), jp.StudentT()])
def test_the_bound_for_student_noise_is_close_below_the_likelihood_and_has_its_gradient(latent):
    events = sample("StudentNoise", 30)
    model = unfitted(events, (1, 1), family=jp.StudentNoise(), latent=latent)
    with torch.no_grad():
        (batch,) = model.batches(events)
        laplace = model.laplace(batch, model.theta())
        posterior, _ = laplace.solve()
        gaps = sampled_log_prob(laplace, posterior, 4096) - posterior.log_prob
    assert gaps.min() > -0.01 and gaps.mean() < 0.02

    generator, parameters = torch.Generator().manual_seed(0), list(model.parameters())
    direction = [torch.randn(own.shape, generator=generator).double() for own in parameters]
    gradient = torch.autograd.grad(model.log_prob(events).sum(), parameters, materialize_grads=True)
    values = []
    for step in (1e-6, -2e-6):
        for parameter, own in zip(parameters, direction, strict=True):
            parameter.data += step * own
        values.append(model.log_prob(events).sum().item())
    slope = sum(float((a * b).sum()) for a, b in zip(gradient, direction, strict=True))
    assert slope == pytest.approx((values[0] - values[1]) / 2e-6, rel=1e-4)


class Cauchy(jp.Family):
    def log_density(self, response, predictor):
        return -torch.log1p(((response - predictor) / 0.3) ** 2)


def test_a_users_density_that_is_not_concave_is_noticed_and_fitted():
    fit = jp.fit(sample("StudentNoise", 100), (1, 1), basis=jp.BSpline((0, 1), 0), family=Cauchy(), starts=1)
    assert fit.converged and fit.score_sd["v1"] == pytest.approx(0.8, abs=0.15)


class Counts(jp.Family):
    def log_density(self, response, predictor):
        return response * predictor - predictor.exp() - torch.lgamma(response + 1)

    def mean(self, predictor):
        return predictor.exp()

    def cdf(self, response, predictor):
        return torch.special.gammaincc(response + 1, predictor.exp())  # which is smooth between the counts


def test_a_users_counts_get_the_residuals_and_limits_of_the_built_in_family():
    events = sample("Gamma", 60)
    events = replace(events, responses=events.responses.round())
    own, built_in = (
        jp.fit(events, (0, "level"), basis=CUBIC, family=family, starts=1) for family in (Counts(), jp.Poisson())
    )
    np.testing.assert_allclose(own.residuals().quantile_residual, built_in.residuals().quantile_residual, atol=0.1)
    limits = [fit.predict(events, [0.5]).observation_upper for fit in (own, built_in)]
    assert (limits[0] == limits[1]).mean() > 0.85 and (limits[0] % 1 == 0).all()


@pytest.mark.parametrize("family", [jp.NegativeBinomial(), jp.Poisson()])
def test_counts_in_the_billions_fit_like_small_ones(family):
    rng, owner = np.random.default_rng(0), np.arange(600) // 10
    mean = np.exp(21 + 0.5 * rng.normal(size=60)[owner])
    mean *= rng.gamma(10, 0.1, 600) if isinstance(family, jp.NegativeBinomial) else 1
    events = from_rows(zip(owner, rng.random(600), rng.poisson(mean), strict=True), scheduled="all")
    fit = jp.fit(events, (0, "level"), family=family, starts=1)
    assert fit.converged and fit.curves([0.5]).nu.item() == pytest.approx(21, abs=0.2)


def test_ordered_words_are_grades_and_unsuitable_responses_are_refused():
    words = pd.Categorical(["mild", None, "none", "severe"], ["none", "mild", "severe"], ordered=True)
    with pytest.warns(UserWarning, match="'mild' as 1"):
        events = from_rows(pd.DataFrame({"id": 1, "t": [0.1, 0.2, 0.3, 0.4], "y": words}))
    np.testing.assert_array_equal(events.responses, [1, np.nan, 0, 2])
    for name, family, message in [
        ("Tweedie", jp.Gamma(), "positive numbers"),
        ("StudentNoise", jp.Tweedie(), "numbers from 0"),
        ("Gamma", jp.Ordinal(), "2 to 50 grades"),
    ]:
        with pytest.raises(jp.InputError, match=message):
            jp.fit(sample(name, 30), family=family)
    events = sample("Gamma", 30)
    with pytest.warns(UserWarning, match="never changes within a subject.*covariate"):
        jp.fit(replace(events, responses=events.owner % 2.0), (0, 0), basis=CUBIC, family=jp.Bernoulli(), starts=1)


def test_a_new_subjects_grades_are_matched_to_the_fits_by_their_words(tmp_path):
    words, table = ["none", "mild", "moderate", "severe"], sample("Gamma", 60).to_frame()[["id", "t", "y"]]
    table["y"] = pd.qcut(table.y, 4, labels=words)
    with pytest.warns(UserWarning, match="read as grades"):
        fit = jp.load(
            jp.fit(from_rows(table), (0, "level"), formula="1", family=jp.Ordinal(), starts=1).save(tmp_path / "fit")
        )
        same, fewer, other = (
            from_rows(pd.DataFrame({"id": 1, "t": [0.1, 0.2], "y": pd.Categorical(own[-2:], own, ordered=True)}))
            for own in (words, words[1:], [*words, "fatal"])
        )
    pd.testing.assert_frame_equal(fit.scores(same), fit.scores(fewer))
    with pytest.raises(jp.InputError, match="not fatal"):
        fit.scores(other)


def test_a_subject_without_observations_has_the_priors_scores_under_a_family_that_excludes_zero():
    events = sample("Gamma", 30)
    fit = jp.fit(events, (0, "level"), formula="1", family=jp.Gamma(), starts=1)
    assert not fit.scores(events.until(-1)).to_numpy().any()


@pytest.mark.parametrize("family", [jp.Gamma, jp.Tweedie])
def test_precise_amounts_fit_as_their_logarithms_do(family):
    rng, owner = np.random.default_rng(0), np.arange(240) // 8
    times = rng.random(240)
    logs = rng.normal(rng.normal(5, 0.05, 30)[owner] + 0.04 * times, 0.003)
    events = from_rows(np.column_stack([owner, times, np.exp(logs)]), scheduled="all")
    fit = jp.fit(events, (0, "level"), formula="t", family=family(), starts=1)
    normal = jp.fit(replace(events, responses=np.log(events.responses)), (0, "level"), formula="t", starts=1)
    assert fit.converged and fit.log_likelihood == pytest.approx(normal.log_likelihood - logs.sum(), abs=2)
    assert fit.effects.estimate.item() == pytest.approx(normal.effects.estimate.item(), abs=1e-4)


def test_counts_under_a_continuous_family_are_pointed_out_and_a_changed_built_in_family_is_followed():
    class PerMonth(jp.Poisson):
        def log_density(self, response, predictor):
            return super().log_density(response, predictor + 3)

    events = sample("Gamma", 40)
    counts = replace(events, responses=np.random.default_rng(0).poisson(0.5, len(events.owner)).astype(float))
    assert "lower bound" in "".join(jp.fit(counts, (0, 0), formula="1", family=jp.Tweedie(), starts=1).warnings)
    with pytest.raises(jp.InputError, match="of the values of 'y' are 0"):
        jp.fit(counts, (0, 0), family=jp.StudentNoise(), starts=1)
    plain, changed = (
        jp.fit(counts, (0, 0), formula="1", family=family, starts=1) for family in (jp.Poisson(), PerMonth())
    )
    assert plain.curves([0.5]).nu.item() - changed.curves([0.5]).nu.item() == pytest.approx(3, abs=1e-3)

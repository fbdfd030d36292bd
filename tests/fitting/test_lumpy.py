"""Data in lumps, stretches without data, and groups that are small or empty."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from examples import CUBIC, clinic, from_rows

import jointpp as jp
from jointpp.fitting.estimation.symptoms import Interpolated, check_noise
from jointpp.present.report import findings


def sample(times, seed=0, subjects=80, correlation=0.5, **options):
    """Constant components: a log rate with sd 0.5, and a level with sd 1 around a wave."""
    rng = np.random.default_rng(seed)
    u, v = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], subjects).T
    owner = np.arange(subjects).repeat(rng.poisson(30 * np.exp(0.5 * u)))
    t = times(rng, len(owner))
    events = from_rows(np.column_stack([owner, t, np.sin(9 * t) + v[owner] + rng.normal(0, 0.5, len(t))]), **options)
    return events, np.corrcoef(u, v)[0, 1]


def lumps(rng, count):
    return rng.normal(rng.choice([0.2, 0.55, 0.8], count), 0.025)


def first_third(rng, count):
    return rng.uniform(0, 1 / 3, count)


@pytest.mark.parametrize("times", [lumps, first_third])
def test_the_mean_does_not_hide_and_empty_stretches_decide_nothing(times):
    events, correlation = sample(times)
    fit = jp.fit(events, (1, 1), starts=1)
    assert fit.cross_correlation.iloc[0, 0] == pytest.approx(correlation, abs=0.1)
    assert (fit.scores().mean().abs() < 0.3 * fit.score_sd).all()
    unseen = fit.expected_events(events.select(0), history_until=0).iloc[0]
    assert unseen.expected == pytest.approx(34, rel=0.25) and unseen.upper < 150
    assert fit.supported([0.2, 1.0]).intensity.tolist() == [True, False]


def test_sentences_speak_only_of_places_with_data():
    fit = jp.fit(sample(first_third)[0], (2, 2), starts=1)
    words = " ".join(findings.describe(fit, score, 1) for score in fit.model.score_names).replace(",", "").split()
    assert max([float(word) for word in words if word[0].isdigit()]) < 0.4


def test_with_given_smoothing_a_hidden_mean_is_reported():
    fit = jp.fit(sample(lumps)[0], (1, 1), smoothing=(10, 1e-8, 1e-6, 1e-3), starts=1)
    assert abs(fit.scores().u1.mean()) > 0.5 * fit.score_sd.u1 and "mean is hiding" in " ".join(fit.warnings)


def in_groups(events, groups):
    return replace(events, covariates=pd.DataFrame({"site": pd.Categorical(groups)}, events.subjects))


def test_an_effect_without_data_gets_no_p_value():
    events = in_groups(clinic(90), np.array(["a", "b", "c"])[np.arange(90) % 3])
    events = events.with_rows((events.owner % 3 != 1) | events.scheduled)
    fit = jp.fit(
        replace(events, responses=np.where(events.owner % 3 == 2, np.nan, events.responses)),
        (1, 1),
        basis=CUBIC,
        starts=1,
    )
    lost = fit.effects.isna().all(axis=1)
    assert lost.index[lost].tolist() == [("intensity", "site[b]"), ("response", "site[c]")]
    assert fit.effects[~lost].se.between(0.05, 0.5).all() and fit.summary().count("not estimable") == 4


def test_a_category_of_one_subject_is_as_uncertain_as_one_subject():
    fit = jp.fit(in_groups(clinic(100), ["b"] + ["a"] * 99), (1, 1), starts=1)
    assert fit.effects.se["response", "site[b]"] == pytest.approx(1, abs=0.25)  # the level's sd
    assert fit.effects.se["intensity", "site[b]"] > 0.4


def test_one_outlier_does_not_hide_a_correlation_under_student_t():
    events, correlation = sample(lambda rng, count: rng.random(count), correlation=0.7)
    spoilt = replace(events, responses=events.responses + 300 * (events.owner == 0))
    fit = jp.fit(spoilt, (1, 1), basis=jp.BSpline((0, 1), 2), latent=jp.StudentT(), starts=1)
    assert not fit.negligible and fit.cross_correlation.iloc[0, 0] == pytest.approx(correlation, abs=0.1)


def test_a_subject_that_decides_a_variance_is_named():
    events = jp.datasets.paper_design(40)
    shifted = replace(events, responses=events.responses + 6 * (events.owner == 7))
    assert f"comes from subject {events.subjects[7]} alone" in " ".join(jp.fit(shifted, (1, 1), starts=1).warnings)
    assert "alone" not in " ".join(jp.fit(events, (1, 1), starts=1).warnings)


def test_two_stray_events_do_not_make_a_component_soar():
    rng = np.random.default_rng(0)
    owner = np.arange(20).repeat(rng.poisson(6 * np.exp(rng.normal(0, 0.4, 20))))
    t = np.r_[0.9, 0.95, rng.normal(0.3, 0.08, len(owner))[2:].clip(0, 1)]
    fit = jp.fit(from_rows(np.column_stack([owner, t, rng.normal(size=len(t))])), (1, 0), starts=1)
    assert fit.converged and fit.curves(np.linspace(0, 1, 50)).phi1.abs().max() * fit.score_sd.u1 < 2


def test_responses_that_truly_fan_out_where_they_are_few_are_followed():
    rng, owner = np.random.default_rng(0), np.arange(200).repeat(10)
    t, v = rng.beta(1, 3, len(owner)), rng.normal(size=200)
    y = v[owner] * np.exp(6 * (t - 1)) + rng.normal(0, 0.003, len(t))
    fit = jp.fit(from_rows(np.column_stack([owner, t, y])), (0, 1), starts=1)
    assert v.std() * np.exp(-0.3) > 5 * y.std()
    found = fit.curves([0.5, 0.95]).psi1 * fit.score_sd.v1
    assert found.tolist() == pytest.approx(v.std() * np.exp([-3, -0.3]), rel=0.1)


def test_small_groups_do_not_widen_the_mean_along_a_component():
    rng, owner = np.random.default_rng(0), np.arange(20).repeat(100)
    t, v = rng.random(len(owner)), rng.normal(size=20)
    events = from_rows(np.column_stack([owner, t, v[owner] * (1 + t) + rng.normal(0, 0.1, len(t))]))
    fit = jp.fit(in_groups(events, ["a", "b"] * 10), (0, 1), starts=1)
    band = fit.bands([0.5], average=True).iloc[0]
    assert band.nu_upper - band.nu == pytest.approx(2.093 * 1.5 * v.std() / np.sqrt(20), rel=0.15)


@pytest.mark.parametrize(("each", "stalled", "given_up"), [(2, True, True), (2, False, False), (20, True, False)])
def test_faint_noise_is_given_up_only_if_few_data_have_stalled_the_climb(each, stalled, given_up):
    rng, owner = np.random.default_rng(0), np.arange(12).repeat(each)
    events = from_rows(np.column_stack([owner, rng.random(len(owner)), rng.normal(size=len(owner))]))
    response = jp.Response(jp.BSpline((0, 1)), 1)
    response.family.initialise(torch.tensor(0.01 * events.responses))
    with pytest.raises(Interpolated, match="too few responses") if given_up else nullcontext():
        check_noise(response, events, stalled)

"""Means, contrasts, totals, total effects, tests and validation, against brute force and closed forms."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from examples import CUBIC, clinic, follow_up, from_rows, report_text
from scipy import stats

import jointpp as jp
from jointpp.experiments import trial as design
from jointpp.questions.forecasts.scoring import FollowUp
from jointpp.questions.forecasts.survival_scores import Chances

FORMULA = {"response": "arm * t"}


@pytest.fixture(scope="module")
def trial():
    return jp.fit(
        design.trial_sample(400, np.random.default_rng(0)), (0, "line"), formula=FORMULA, basis=CUBIC, starts=1
    )


def test_survivors_and_survival_are_those_of_a_simulation_from_the_fit(trial):
    people = pd.DataFrame({"id": range(40_000), "arm": 1.0})
    many = from_rows([(at, 0.8, 0.0) for at in people.id], subjects=people, covariates="arm", scheduled="all")
    drawn = trial.simulate(many)
    assert trial.means([0.8], "arm", survivors=True).estimate[1, 0.8] == pytest.approx(drawn.responses.mean(), abs=0.02)
    assert trial.means([0.8], "arm", "terminal").estimate[1, 0.8] == pytest.approx(len(drawn.owner) / 40_000, abs=0.007)
    truth = design.true_values()["survivors' mean"]
    found = trial.contrasts("arm", [0.8], survivors=True).iloc[0]
    assert abs(found.estimate - (truth[1] - truth[0])) < 3 * found.se < 0.5


def test_contrasts_of_straight_lines_are_the_effects(trial):
    effects = trial.effects.loc["response"]
    np.testing.assert_allclose(trial.contrasts("arm", [0]).iloc[0], effects.loc["arm"], rtol=1e-4)
    np.testing.assert_allclose(trial.contrasts("arm", [1], since=0).iloc[0], effects.loc["arm:t"], rtol=1e-4)
    whole = trial.contrasts({"arm": [1, 0]}).estimate.item()
    assert whole == pytest.approx(-effects.estimate["arm"] - effects.estimate["arm:t"] / 2)
    last = [("response", "arm:t"), *trial.effects.loc[["terminal"]].index]  # the terms that no other contains
    np.testing.assert_allclose(trial.term_tests().p_value[last], trial.effects.p_value[last], rtol=1e-6)


def test_the_total_effect_adds_what_goes_through_the_link_and_the_summary_shows_both(trial):
    effects, deaths = trial.effects.estimate, trial.events.spans()[trial.events.terminal.notna(), 1]
    through = effects["terminal", "value[y]"] * (
        effects["response", "arm"] + effects["response", "arm:t"] * deaths.mean()
    )
    assert trial.total_effects.estimate["terminal", "arm"] == pytest.approx(
        effects["terminal", "arm"] + through, abs=2e-3
    )
    assert "arm (direct)" in trial.summary() and "arm (total)" in trial.summary()
    assert "arm" in trial.findings()[0]


def test_a_saved_fit_answers_alike_even_without_its_subjects(trial, tmp_path):
    loaded = jp.load(trial.save(tmp_path / "fit", subjects=False))
    for options in ({"of": "terminal"}, {"by": "arm"}, {"survivors": True}):
        pooled, exact = loaded.means([0.5], **options), trial.means([0.5], **options)
        assert (abs(pooled - exact)[["estimate", "se"]].max(axis=1) < 0.1 * exact.se).all()
    for ask in (lambda fit: fit.total_effects, jp.Fit.term_tests):
        pd.testing.assert_frame_equal(ask(loaded), ask(trial), atol=1e-6)
    assert loaded.aic == pytest.approx(trial.aic) and loaded.findings() == trial.findings()
    pd.testing.assert_frame_equal(loaded.totals(trial.events), trial.totals())


@pytest.mark.parametrize("family", [jp.Bernoulli(), jp.Poisson()])
def test_a_mean_averages_over_the_scores_and_the_covariates(family):
    _, events = follow_up(150, family=family)
    fit = jp.fit(events, (1, 1), basis=CUBIC, family=family, starts=1)
    curves, z = fit.curves([0.3]).iloc[0], torch.tensor(stats.norm.ppf((np.arange(2000) + 0.5) / 2000))[:, None, None]
    posterior, root = fit.solution.posterior(events), fit.model.factor().detach()
    centres, sds = fit.scores().to_numpy().T, (root @ posterior.covariance[:, 0] @ root.T).diagonal(0, 1, 2).sqrt().T
    for at, (of, mean, component, inverse_link) in enumerate(
        [("intensity", "mu", "phi1", torch.exp), ("response", "nu", "psi1", family.mean)]
    ):
        scores = torch.tensor(centres[at])[:, None] + sds[at][:, None] * z
        predictors = curves[mean] + curves[component] * scores + torch.tensor([0, fit.effects.estimate[of, "group"]])
        expected = inverse_link(predictors).mean(0).numpy()  # for each subject, were it in each group
        np.testing.assert_allclose(fit.means([0.3], "group", of).estimate, expected.mean(0), rtol=2e-3)
        as_they_are = expected[range(len(events)), events.covariates["group"].astype(int)].mean()
        assert fit.means([0.3], of=of).estimate.item() == pytest.approx(as_they_are, rel=2e-3)
    assert (fit.means(np.linspace(0, 1, 9), level=0.9999).lower > 0).all()


def test_a_total_is_the_area_under_the_predicted_curve(trial):
    some, ends = trial.events.select([3, 4, 5]), trial.events.select([3, 4, 5]).spans()[:, 1]
    middle = trial.predict(some, [0.4])  # of a straight line, which is its average from 0.2 to 0.6
    found = trial.totals(some, over=(0.2, 0.6))
    np.testing.assert_allclose(found.estimate, 0.4 * middle.response)
    np.testing.assert_allclose(1.96 * found.se, 0.4 * (middle.response_upper - middle.response), rtol=1e-3)
    own = [end * trial.predict(some, [end / 2]).response[at] for at, end in enumerate(ends)]
    np.testing.assert_allclose(trial.totals(some).estimate, own)


def test_totals_in_the_plane_are_per_unit_of_effort():
    rng, year = np.random.default_rng(0), np.arange(1200) // 150
    rows = pd.DataFrame({"year": year, "x": rng.random(1200), "y": rng.random(1200), "effort": rng.uniform(2, 9, 1200)})
    rows["catch"] = rng.poisson(rows.effort * np.exp(rows.x + 0.1 * year))
    options = {"domain": (0, 0, 1, 1), "varying": "effort", "scheduled": "all"}
    events = jp.Events.from_frame(rows, subject="year", point=["x", "y"], response="catch", **options)
    fit = jp.fit(
        events,
        (0, "level"),
        formula="x + offset(log(effort))",
        basis=jp.Radial(events.domain, 4),
        family=jp.Poisson(),
        starts=1,
    )
    cells = pd.DataFrame((np.indices((5, 10)).reshape(2, -1).T + 0.5) / 10, columns=["x", "y"])
    for over, width in [(None, 1), ((0, 0, 0.5, 1), 0.5), (cells, 0.5)]:
        found, truth = fit.totals(over=over), np.expm1(width) * np.exp(0.1 * np.arange(8))
        assert ((found.lower < truth) & (truth < found.upper)).all() and (found.se < 0.06 * truth).all()
    with pytest.raises(jp.InputError, match="50% of over lies outside"):
        fit.totals(over=(0, 0, 2, 1))


def test_the_aic_counts_parameters_and_effective_degrees_of_freedom():
    events = replace(clinic(60), labels=replace(clinic(60).labels, scheduled="all"), scheduled=clinic(60).visits)
    counts = [
        jp.fit(events, (0, "level"), starts=1, **options)
        for options in ({"formula": "t"}, {"smoothing": [0] * 4}, {"smoothing": [1e4] * 4})
    ]
    assert [fit.aic / 2 + fit.log_likelihood for fit in counts] == pytest.approx([4, 11, 4], abs=0.02)


def test_an_early_effect_is_found_and_a_constant_one_is_not():
    rng, owner = np.random.default_rng(0), np.arange(1500) // 5
    times, people = np.tile([0, 0.01, 0.03, 0.1, 1], 300) * rng.uniform(0.5, 1, 1500), pd.DataFrame({"id": range(300)})
    noise = rng.normal(size=300)[owner] + 0.5 * rng.normal(size=1500)
    found = []
    for effect in (0.5 * (times > 0), 0.5):
        rows = zip(owner, times, owner % 2 * effect + noise, strict=True)
        events = from_rows(rows, subjects=people.assign(arm=people.id % 2), covariates="arm", scheduled="all")
        found.append(jp.fit(events, (0, "level"), effect_curves="arm", starts=1).constancy_tests().p_value.item())
    assert found[0] < 1e-4 and found[1] > 0.05


def test_the_auc_and_the_brier_score_are_their_weighted_definitions():
    rng = np.random.default_rng(0)
    risk = rng.random(200).round(1)
    death, censoring = rng.exponential(1 / (0.1 + risk)), rng.exponential(2, 200)
    end, failed = np.minimum(death, censoring), death < np.minimum(censoring, 1)
    uncensored = stats.ecdf(stats.CensoredData.right_censored(end, death < censoring)).sf.evaluate(end.clip(max=1))
    cases, controls = failed / uncensored, (end > 1) / uncensored
    concordant = (risk[:, None] > risk) + (risk[:, None] == risk) / 2
    brier = np.mean(cases * (1 - risk) ** 2 + controls * risk**2)
    surviving = stats.ecdf(stats.CensoredData.right_censored(end, death > censoring)).sf.evaluate(1)
    expected = cases @ concordant @ controls / cases.sum() / controls.sum(), brier, surviving * (1 - surviving)
    chances = Chances(FollowUp(end.clip(max=1), failed, end > 1, np.ones(200), np.arange(200)), 1 - risk)
    assert list(chances.measures(np.ones(200)).values()) == pytest.approx(expected)


def test_calibration_is_kaplan_and_meiers_risk_in_each_group():
    rng = np.random.default_rng(0)
    risk = rng.random(300)
    death, censoring = rng.exponential(1 / (0.1 + risk)), rng.exponential(2, 300)
    end, failed = np.minimum(death, censoring), death < np.minimum(censoring, 1)
    follow_up = FollowUp(end.clip(max=1), failed, end > 1, np.ones(300), np.arange(300))
    forecast, observed, _, _ = Chances(follow_up, 1 - risk).calibration()
    tenths = np.argsort(risk).reshape(10, -1)
    curves = [stats.ecdf(stats.CensoredData.right_censored(end[at], (death > censoring)[at])).sf for at in tenths]
    np.testing.assert_allclose([forecast, observed], [risk[tenths].mean(1), [1 - sf.evaluate(1) for sf in curves]])


def test_validation_scores_the_forecasts_of_survival(trial):
    table = trial.validate([0.2, 0.5], [0.4, 1])
    assert table.index.tolist() == [(0.2, 0.4), (0.2, 1), (0.5, 1)]
    at_risk = trial.events.select(trial.events.subjects[trial.events.spans()[:, 1] > 0.5])
    forecast, lived = trial.survival(at_risk, [1], 0.5).survival.to_numpy(), at_risk.terminal.isna().to_numpy()
    row = table.loc[0.5, 1]  # nobody is censored before the end, so there are no weights
    assert row.brier == pytest.approx(np.mean((lived - forecast) ** 2)) and row.brier < row.brier_kaplan_meier
    assert row.auc == pytest.approx(
        stats.mannwhitneyu(forecast[lived], forecast[~lived])[0] / lived.sum() / (~lived).sum()
    )
    assert row.brier_se == pytest.approx(stats.sem((lived - forecast) ** 2), rel=0.2)
    held_out = trial.validate(0.5, 1, folds=3).iloc[0]
    assert 0 < held_out.brier - row.brier < 0.01


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.means(by="arms"), "Did you mean 'arm'"),
        (lambda fit: fit.means(by={"arm": ["a"]}), "numeric"),
        (lambda fit: fit.means(of="intensity"), "one of response, terminal"),
        (lambda fit: fit.means(of="terminal", survivors=True), "survival itself"),
        (lambda fit: fit.contrasts({"arm": [1]}), "two groups"),
        (lambda fit: fit.totals(over=(0, 2)), "within the domain"),
        (lambda fit: fit.validate(0.5, 0.3), "later than"),
        (lambda fit: fit.validate(0.5, 0.5001), "some of each"),
    ],
)
def test_refusals(trial, ask, message):
    with pytest.raises(jp.InputError, match=message):
        ask(trial)


def test_each_answer_has_a_picture_and_the_report_leads_with_the_treatment(trial, tmp_path):
    assert [len(jp.plot.means(trial, "arm").axes[0].lines), len(jp.plot.contrasts(trial, "arm").axes[0].lines)] == [
        2,
        2,
    ]
    for figure in (jp.plot.totals(trial), jp.plot.total_effects(trial), jp.plot.term_tests(trial)):
        assert figure.axes[0].has_data()
    forecast, observed = jp.plot.calibration(trial, 0.2, 1).axes[0].containers[0][0].get_data()
    assert np.abs(forecast - observed).mean() < 0.1
    page = report_text(trial, tmp_path)
    assert "<h1>The effect of arm on y" in page and "paper" not in page and "timing" not in page


def planned(subjects, visits):
    """A table of evenly planned visits, and a source of randomness."""
    owner = np.arange(subjects).repeat(visits)
    return pd.DataFrame({"id": owner, "t": np.tile(np.linspace(0, 1, visits), subjects)}), np.random.default_rng(0)


def read_planned(table, **options):
    return jp.Events.from_frame(table, subject="id", point="t", response="y", scheduled="all", domain=(0, 1), **options)


def test_a_mean_count_averages_over_varying_covariates_and_offsets(tmp_path):
    table, rng = planned(200, 6)
    table = table.assign(flare=rng.binomial(1, 0.3, 1200), effort=rng.lognormal(size=1200))
    table["y"] = rng.poisson(table.effort * np.exp(0.5 + 2 * table.flare))
    events = read_planned(table, varying=["flare", "effort"])
    fit = jp.fit(events, (0, 0), formula="1 + flare + offset(log(effort))", family=jp.Poisson(), starts=1)
    for own in (fit, jp.load(fit.save(tmp_path / "fit", subjects=False))):
        assert own.means().estimate.item() == pytest.approx(table.y.mean(), rel=1e-3)
    assert "flare" in fit.findings()[0] and "effort" not in "".join(fit.findings())


def test_with_an_effect_for_each_subject_the_errors_are_those_of_the_regression():
    table, rng = planned(4, 100)
    table = table.assign(year=table.id, y=rng.poisson(3 + table.id))
    events = read_planned(table, categorical=["year"])
    fit = jp.fit(events, (0, 0), formula="1 + year", family=jp.Poisson(), starts=1)
    counts = table.groupby("year").y.sum().to_numpy()
    np.testing.assert_allclose(fit.effects.se, np.sqrt(1 / counts[1:] + 1 / counts[0]), rtol=1e-3)
    np.testing.assert_allclose(fit.effects.upper - fit.effects.estimate, 1.966 * fit.effects.se, rtol=1e-3)
    with pytest.raises(jp.InputError, match="effect of their own"):
        fit.bootstrap()


def test_findings_tell_of_a_category_whose_levels_differ_only_among_themselves():
    table, rng = planned(300, 3)
    site, noise = table.id % 3, pd.Series(rng.normal(size=900))
    table = table.assign(
        site=site, y=noise - noise.groupby(site).transform("mean") + site.map({0: 0, 1: 0.13, 2: -0.13})
    )
    fit = jp.fit(read_planned(table, categorical=["site"]), (0, 0), starts=1)
    assert (fit.effects.p_value > 0.05).all() and "differs between the levels of site" in fit.findings()[0]


def test_a_list_of_one_response_has_the_same_means():
    table, rng = planned(30, 4)
    table["y"], options = rng.normal(size=120), {"subject": "id", "point": "t", "domain": (0, 1), "scheduled": "all"}
    fits = (jp.fit(jp.Events.from_frame(table, response=own, **options), (0, 0), starts=1) for own in ("y", ["y"]))
    pd.testing.assert_frame_equal(*(fit.means([0.5]) for fit in fits))

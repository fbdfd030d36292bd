"""A rate that follows the response, one survey, late entry, and surfaces away from the data."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import shapely
import torch
from examples import CUBIC, clinic, report_text, unfitted, whole
from reference import curve_of

import jointpp as jp
from jointpp.experiments import sampling, trial


@pytest.fixture(scope="module")
def thinned():
    times, scores = np.linspace(0, 1, 400), np.random.default_rng(0).normal(size=(2000, 3))
    curves = np.sin(6 * times) + scores @ [0.6 + 0 * times, 0.6 * np.cos(3 * times), 0.6 * np.cos(6 * times)]
    return sampling.thinned_sample(curves, 200, np.random.default_rng(1)), curves.mean(0), times


def test_following_the_response_removes_the_bias_of_the_mean(thinned, tmp_path):
    events, truth, times = thinned
    fit = jp.fit(events, (0, 3), follows=True, starts=1)
    means, effect = fit.compare_means(times), fit.effects.loc["intensity", "value[y]"]
    assert effect.lower < 1 < effect.upper and fit.independence_test().p_value < 1e-6
    assert abs((means.joint - truth).mean()) < 0.1 < (means.pooled - truth).mean()
    assert (means.mixed > means.joint).all()  # it takes the subjects' own curves to be too high
    assert any(text.startswith("Times with y higher") for text in fit.findings()) and fit.checks().passed.all()
    whole(fit, tmp_path, [0.5])
    assert "The rate of visits follows y" in report_text(fit, tmp_path)
    assert fit.refit(components=(1, 1), starts=1).model.independent


def test_follows_finds_nothing_where_the_rate_is_its_own():
    fit = jp.fit(clinic(correlation=0), (1, 2), basis=CUBIC, follows=True, starts=1)
    assert fit.independence_test().df == 3 and fit.independence_test().p_value > 0.05


def test_one_survey_is_corrected(tmp_path):
    events, truth = sampling.survey_sample(1.5, 150, np.random.default_rng(0))
    with pytest.raises(jp.InputError, match="follows=True"):
        jp.fit(events)
    fit = jp.fit(events, (0, 0), formula={"intensity": "1"}, basis=jp.Mesh(events.domain, 70), follows=True, starts=1)
    mean, smoother = fit.means().iloc[0], fit.compare_means(events.domain.grid(900)).mixed.mean()
    assert abs(mean.estimate - truth) < 3 * mean.se < 0.3 and mean.estimate < smoother < events.responses.mean()
    assert fit.effects.estimate.item() == pytest.approx(1.5, abs=0.5) and fit.independence_test().p_value < 1e-6
    assert jp.load(fit.save(tmp_path / "fit")).summary() == fit.summary()
    assert all(
        f"whole domain is {mean.estimate:.3g}" in text for text in (fit.findings()[-1], report_text(fit, tmp_path))
    )
    with pytest.raises(jp.InputError, match="parametric"):
        fit.bootstrap()
    with pytest.warns(UserWarning, match="too sure of the link"):
        fit.bootstrap(2, "parametric")


@pytest.mark.parametrize("latent", [jp.Gaussian(), jp.StudentT()])
def test_a_late_entrants_likelihood_is_divided_by_its_chance_of_entering(latent):
    events = trial.trial_sample(120, np.random.default_rng(0), latest_entry=0.8)
    model = unfitted(events, (0, "line"), truncated=True, latent=latent)
    model.terminals[0].links[0].coefficients.data.fill_(1)
    whole_life = replace(events, windows=events.windows * [0, 1])
    found = (model.log_prob(whole_life) - model.log_prob(events))[:3]

    z, chances = (torch.tensor(own) for own in np.polynomial.hermite_e.hermegauss(20))
    scores, chances = torch.cartesian_prod(z, z), torch.outer(chances, chances).flatten() / chances.sum() ** 2
    times, lengths = np.polynomial.legendre.leggauss(40)
    expected = []
    for subject, entry in enumerate(events.windows[:3, 0]):
        at, (precisions, shares) = entry * (times + 1) / 2, model.latent.precisions_and_chances()
        logs = [curve_of(model, events, subject, e, model.terminals[0], at) for e in torch.eye(3).double()[:, 1:]]
        hazards = (logs[0] + scores / precisions.sqrt()[:, None, None] @ (torch.stack(logs[1:]) - logs[0])).exp()
        expected.append((shares @ (-hazards @ torch.tensor(entry * lengths / 2)).exp() @ chances).log())
    expected = torch.stack(expected)
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=0)
    gradients = [torch.autograd.grad(x.sum(), model.parameters(), materialize_grads=True) for x in (found, expected)]
    torch.testing.assert_close(*gradients, atol=0.01, rtol=0.01)


def test_truncation_recovers_the_cohort_and_is_suggested(tmp_path):
    events = trial.trial_sample(1000, np.random.default_rng(0), latest_entry=0.8)
    plain = jp.fit(events, (0, "line"), basis=jp.BSpline((0, 1), 0), formula={"response": "arm * t"}, starts=1)
    fit = jp.load(plain.refit(truncated=True).save(tmp_path / "fit"), events=events)
    ignored, mean = (own.means([0.8], "arm").iloc[0] for own in (plain, fit))
    assert ignored.upper < 0.8 and mean.lower < 0.8 < mean.upper and fit.checks().passed.all()
    assert "truncated=True" in plain.warnings[0] and not any("truncated" in text for text in fit.warnings)
    drawn = fit.simulate()  # whose entrants must be as select as the real ones
    first = [own.responses[np.searchsorted(own.owner, range(len(own)))].mean() for own in (events, drawn)]
    assert first[1] == pytest.approx(first[0], abs=0.1)


@pytest.mark.parametrize("basis", [jp.Radial, jp.TensorBSpline, jp.Mesh])
def test_a_surface_levels_off_and_its_band_widens(basis):
    rng = np.random.default_rng(0)
    x, y = rng.normal([[0.7], [0.25]], 0.06, (2, 600)).clip(0, 1)
    rows = pd.DataFrame({"id": np.arange(600) // 20, "x": x, "y": y, "z": 500 + 100 * np.sin(22 * x) * np.cos(27 * y)})
    events = jp.Events.from_frame(
        rows, subject="id", point=["x", "y"], response="z", domain=(0, 0, 1, 1), scheduled="all"
    )
    fit = jp.fit(events, (0, 0), basis=basis(events.domain), starts=1)
    assert fit.curves(events.domain.grid(900)).nu.between(250, 750).all()
    near, far = fit.bands([(0.7, 0.25), (0.1, 0.9)]).eval("nu_upper - nu")
    assert near < 30 and far > 100


def test_the_residuals_check_sees_a_field_that_the_components_miss():
    rng, (cells, root) = np.random.default_rng(0), sampling.field_root()
    fields = rng.standard_normal((80, len(cells))) @ root.T
    who, cell = np.nonzero(rng.random(fields.shape) < 20 / len(cells) * np.exp(0.7 * fields))
    rows = pd.DataFrame({"id": who, "x": cells[cell, 0], "y": cells[cell, 1], "z": rng.normal(fields[who, cell], 0.3)})
    events = jp.Events.from_frame(rows, subject="id", point=["x", "y"], response="z", domain=(0, 0, 1, 1))
    row = jp.fit(events, (1, 1), starts=1).checks().loc["residuals"]
    assert not row.passed and "alike" in row.advice and "crowd" in row.advice and "the mean response" in row.affects
    assert row.remedy == {"follows": True, "components": (1, 2)}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"follows": "x"}, "follows must be one of y"),
        ({"follows": 2}, "true or false"),
        ({"follows": True, "components": (1, 0)}, "give it components"),
        ({"truncated": True}, "needs a terminal event"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.fit(clinic(30), **options)


def test_a_small_survey_of_low_ground_raises_the_mean_and_keeps_its_map(shared_data):
    """A separate Laplace integral over the field, on a grid of β, is flat from -4 to -13 and gives means near 1.6."""
    moss = pd.read_csv(shared_data / "galicia.csv")
    region = shapely.MultiPoint(moss[["x", "y"]].to_numpy()).convex_hull
    columns = {"subject": "survey", "point": ["x", "y"], "response": "lead", "transform": "log", "domain": region}
    events = jp.Events.from_frame(moss[moss.survey == 1997], **columns)
    fit = jp.fit(events, (0, 0), formula={"intensity": "1"}, follows=True, starts=1)
    assert -9 < fit.effects.estimate.item() < -3 and fit.means().estimate.item() == pytest.approx(1.6, abs=0.06)


def test_a_fixed_time_on_study_is_not_informative_follow_up_among_late_entrants():
    rng = np.random.default_rng(0)
    level, entry = rng.normal(size=1000), rng.uniform(0, 7, 1000)
    death = rng.exponential(size=1000) / (0.15 * np.exp(1.2 * level))
    people = pd.DataFrame({"entry": entry, "end": np.minimum(death, entry + 3), "death": death < entry + 3})
    people = people[death > entry].rename_axis("id").reset_index()
    visits = people.loc[people.index.repeat(3)].assign(t=lambda own: rng.uniform(own.entry, own.end))
    visits["y"] = rng.normal(level[visits.id], 0.4)
    options = {"start": "entry", "end": "end", "terminal": "death", "scheduled": "all", "domain": (0, 10)}
    events = jp.Events.from_frame(visits, subject="id", point="t", response="y", **options)
    fit = jp.fit(
        events, (0, "level"), formula={"response": "1"}, basis=jp.BSpline((0, 10), 0), truncated=True, starts=1
    )
    assert fit.checks().p_value["follow_up"] > 0.01

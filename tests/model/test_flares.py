"""The shift at unplanned visits, estimated or assumed, against dense regressions and fits to shifted data."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from examples import COLUMNS, CUBIC, unfitted, without_pixels
from matplotlib import pyplot

import jointpp as jp
from jointpp.experiments.flares import flare_visits
from jointpp.present.report.findings import headline
from jointpp.present.text.assumptions import tipping_point

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LINES = {"components": (0, "level"), "formula": {"intensity": "1", "response": "t + arm"}, "basis": CUBIC, "starts": 1}


def read(visits, **options):
    return jp.Events.from_frame(
        visits, **COLUMNS | {"covariates": "arm", "scheduled": "planned"} | options, domain=(0, 1)
    )


@pytest.fixture(scope="module")
def visits():
    return flare_visits(300, np.random.default_rng(0)).sort_values(["id", "t"])


@pytest.fixture(scope="module")
def fit(visits):
    return jp.fit(read(visits), **LINES, flares="arm")


def test_the_shifts_are_those_of_least_squares_and_the_answers_are_of_a_planned_visit(fit, visits, tmp_path):
    design = np.column_stack([visits.t * 0 + 1, visits.arm, visits.t, ~visits.planned, ~visits.planned * visits.arm])
    table, sizes = pd.DataFrame(np.column_stack([design, visits.y])), visits.groupby("id").t.transform("size")
    shrinkage = 1 - (1 + sizes.to_numpy() * (fit.score_sd["v1"] / fit.noise_sd) ** 2) ** -0.5
    whitened = table.to_numpy() - shrinkage[:, None] * table.groupby(visits.id.to_numpy()).transform("mean").to_numpy()
    beta = np.linalg.lstsq(whitened[:, :-1], whitened[:, -1])[0]
    fit = jp.load(fit.save(tmp_path / "fit"), events=fit.events)
    assert fit.effects.loc["response"].index.tolist() == ["arm", "t", "unplanned", "unplanned:arm"]
    np.testing.assert_allclose(fit.effects.estimate, beta[1:], atol=1e-3)
    np.testing.assert_allclose(fit.means([1], "arm").estimate, beta[0] + beta[2] + beta[1] * np.arange(2), atol=1e-3)
    forecast = fit.predict(fit.events.select([1]), [1]).response.item()
    assert forecast == pytest.approx(beta[:3].sum() + fit.scores().v1[1], abs=1e-3)
    coming = fit.events.select([1]), (0.5, 1), 0.5
    per_visit = fit.expected_sums(*coming).expected.item() / fit.expected_events(*coming).expected.item()
    ordinary = fit.predict(coming[0], [0.75], history_until=0.5).response.item()
    assert per_visit == pytest.approx(ordinary + beta[3:].sum(), abs=0.01)
    assert fit.compare_effects().loc["response"].index.tolist() == ["arm", "t"]
    assert fit.compare_means([0.5]).eval("mixed - joint").item() > 0.1  # which knows nothing of the flares
    drawn = fit.simulate()
    noise = drawn.responses - beta[2] * drawn.points - drawn.true_scores.v1.to_numpy()[drawn.owner]
    assert noise[drawn.random].mean() - noise[drawn.scheduled].mean() == pytest.approx(beta[3] + beta[4] / 2, abs=0.08)


def test_links_see_the_value_without_the_shift(visits):
    few = visits[visits.id < 40].assign(end=1.0, died=lambda rows: rows.level > 0, z=lambda rows: rows.y**2)
    events = read(few, response=["y", "z"], end="end", terminal="died")
    model = unfitted(events, ("level", "line"), flares=["arm"], follows=True, memory=["gap"], link=["value", "area"])
    shifts = [
        term.coefficients
        for (_, name), term in model.terms.items()
        if term.effects and term.effects[0].role == "unplanned"
    ]
    with torch.no_grad():
        for link in (link for part in model.parts for link in part.links):
            link.coefficients.fill_(0.1)
        arm = events.covariates.arm.to_numpy()[events.owner, None]
        lowered = replace(
            events, responses=events.responses - events.random[:, None] * ([0.3, 0.5] + [0.2, -0.4] * arm)
        )
        for shift in shifts:
            shift.zero_()
        expected = model.log_prob(lowered)
        for shift, value in zip(shifts, [0.3, 0.2, 0.5, -0.4], strict=True):
            shift.fill_(value)
        np.testing.assert_allclose(model.log_prob(events), expected, atol=1e-5)


def test_the_check_finds_flares_and_their_difference_between_arms(fit, visits):
    assert fit.checks().passed["planned"]
    plain = fit.refit(flares=False)
    assert (
        plain.checks().remedy["planned"] == {"flares": True}
        and "nor for brief flares" in plain.summary().facts["Assumes"]
    )
    mended = plain.mended()
    assert mended.steps.change.iloc[0] == "flares=True" and "differs from that at planned" in headline(mended)[1]
    assert f"At unplanned visits, y is higher by {mended.effects.estimate.iloc[-1]:.2g} than" in " ".join(
        mended.findings()
    )
    unlike = read(visits.assign(y=visits.y + 0.5 * visits.arm * ~visits.planned))
    assert fit.refit(unlike, flares=True).checks().remedy["planned"] == {"flares": ["arm"]}


def test_shifts_that_the_planned_visits_cannot_identify(visits):
    few = visits[visits.id < 40]
    with pytest.raises(jp.InputError, match=r"nothing in the data can reveal.*sensitivity"):
        jp.fit(read(few[~few.planned]), **LINES, flares=True)
    with pytest.raises(jp.InputError, match=r"cannot identify unplanned.*sensitivity"):
        jp.fit(read(few[~few.planned | (few.arm == 0)]), **LINES, flares="arm")
    with pytest.raises(jp.InputError, match="there are none"):
        jp.fit(read(few, scheduled="all"), (0, "level"), flares=True)
    with pytest.raises(jp.InputError, match="covariates in flares"):
        jp.fit(read(few), **LINES, flares="sex")
    with pytest.warns(UserWarning, match=r"cannot identify the shift.*sensitivity"):
        first = jp.fit(read(few[~few.planned | (few.t == 0)]), **LINES, flares=True)
    assert "planned" not in first.checks().index and "sensitivity" in " ".join(first.warnings)


@pytest.mark.parametrize("first_is_planned", [False, True])
def test_a_sensitivity_analysis_is_the_fit_to_shifted_data(visits, first_is_planned):
    rows = visits[(visits.id < 80) & (~visits.planned | (first_is_planned & (visits.t == 0)))]
    options = {"components": ("level", "level"), "formula": {"response": "t * arm"}, "independent": True, "starts": 1}
    options |= {"basis": CUBIC}
    fit = jp.fit(read(rows), **options)

    def shifted(first, second):
        return jp.fit(read(rows.assign(y=rows.y - ~rows.planned * np.where(rows.arm, second, first))), **options)

    found = fit.sensitivity([0.4], points=[0, 1]).loc[0.4]
    np.testing.assert_allclose(found, shifted(0.4, 0.4).means([0, 1]), atol=5e-3)
    table, other = fit.sensitivity([-0.2, 0.4], "arm", [1], since=0), shifted(-0.2, 0.4)
    assert table.index.names == ["shift[0]", "shift[1]", "point"] and bool(fit.solution.refitted) == first_is_planned
    np.testing.assert_allclose(table.loc[-0.2, 0.4, 1], other.contrasts("arm", [1], since=0).iloc[0], atol=5e-3)
    np.testing.assert_allclose(
        fit.sensitivity([-0.2, 0.4], "arm").loc[-0.2, 0.4], other.contrasts("arm").iloc[0], atol=5e-3
    )


def test_counts_are_shifted_on_the_log_scale_and_the_report_says_where_their_contrast_tips(visits, tmp_path):
    rows = visits[(visits.id < 80) & ~visits.planned]
    rows = rows.assign(y=np.random.default_rng(0).poisson(np.exp(0.3 * rows.level + rows.arm)))
    fit = jp.load(jp.fit(read(rows), **LINES, family=jp.Poisson()).save(tmp_path / "fit", subjects=False))
    np.testing.assert_allclose(fit.sensitivity(0.5), fit.means() * np.exp(-0.5), rtol=1e-3)
    sentence = tipping_point(fit, fit.model.responses[0])
    time, shift = map(
        float, re.search(r"at t ([\d.]+)\. .* reach zero .* ([\d.]+) larger with arm = 1", sentence).groups()
    )
    lower = fit.sensitivity([0, 0.98 * shift, 1.02 * shift], "arm", [time]).lower[0]
    assert (lower > 0).tolist() == [True, True, False]
    with without_pixels():
        assert (
            jp.plot.sensitivity(fit, [0, 2], "arm").axes[0].get_legend().get_texts()[0].get_text() == "clearly higher"
        )
    pyplot.close("all")
    for shifts, options in (([np.nan], {}), (0, {"since": 0}), (0, {"by": {"arm": [0]}}), (0, {"of": "intensity"})):
        with pytest.raises(jp.InputError):
            fit.sensitivity(shifts, **options)


def test_a_designed_survey_corrects_samples_that_were_chosen_by_eye():
    rng = np.random.default_rng(0)
    sites = pd.DataFrame(rng.random((300, 2)), columns=["x", "y"]).assign(designed=np.arange(300) < 100)
    sites["lead"] = rng.normal(np.sin(3 * sites.x) + 0.5 * ~sites.designed, 0.3)
    columns = {"subject": None, "point": ["x", "y"], "response": "lead", "scheduled": "designed"}
    events = jp.Events.from_frame(sites, **columns, domain=(0, 0, 1, 1))
    plain = jp.fit(events, (0, 0), formula={"intensity": "1"}, basis=jp.Radial(events.domain, 12), starts=1)
    mean = plain.refit(**plain.checks().remedy["planned"]).means().iloc[0]
    assert mean.se < 0.04 and mean.estimate == pytest.approx((1 - np.cos(3)) / 3, abs=3 * mean.se)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_assumed_shift_lowers_the_mean_over_a_region():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((200, 3)), columns=["east", "north", "z"]).assign(year=np.arange(200) % 20)
    events = jp.Events.from_frame(table, subject="year", point=["east", "north"], response="z", domain=(0, 0, 1, 1))
    fit = jp.fit(events, (0, 0), basis=jp.Radial(events.domain, 4), starts=1)
    np.testing.assert_allclose(fit.sensitivity([0, 0.3]).estimate, fit.means().estimate.item() - np.array([0, 0.3]))

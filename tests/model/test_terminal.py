from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from examples import CUBIC, clinic
from matplotlib import pyplot
from reference import PlainLikelihood, gauss
from scipy import stats

import jointpp as jp


def test_the_links_and_the_late_mean_are_recovered(dying):
    links = dying.effects.loc["terminal"]
    assert (np.abs(links.estimate - [1, 0.5]) < 3 * links.se).all() and (links.se < 0.15).all()
    assert dying.curves([0.9]).nu.item() == pytest.approx(1.8, abs=0.15)
    assert "Hazard ratios for died" in dying.summary() and dying.checks().passed.all()


def test_a_link_to_a_slope_that_all_subjects_share_stays_finite_and_is_named(dying):
    fit = jp.fit(clinic(death=True, second=True), (0, {"y": 2, "z": 1}), basis=CUBIC, link=["value", "slope"], starts=1)
    links = fit.effects.loc["terminal"]
    assert fit.converged and (np.abs(links.estimate - [1, 0, 0.5, 0]) < 3 * links.se).all()
    assert (links.se[["value[y]", "slope[y]"]] < 0.25).all()
    assert links.se["slope[z]"] < 2 * fit.intervals(method="observed").se["terminal_effect", "slope[z]"]
    assert any("terminal to slope[z]:" in text for text in fit.warnings) and not dying.warnings


def test_without_links_survival_is_that_of_competing_constant_hazards():
    rng, n = np.random.default_rng(0), 1500
    times = rng.exponential([1 / 0.6, 1 / 0.3], (n, 2))
    people = pd.DataFrame({"id": range(n), "end": times.min(1).clip(max=1), "start": rng.uniform(0, 0.5, n)})
    people["why"] = np.where(people.end < 1, np.array(["a", "b"])[times.argmin(1)], "")
    people = people[people.start < people.end]
    visits = people.assign(t=rng.uniform(people.start, people.end), y=rng.normal(size=len(people)))
    columns = {"subject": "id", "point": "t", "response": "y", "start": "start", "end": "end", "terminal": "why"}
    events = jp.Events.from_frame(visits, domain=(0, 1), **columns)
    fit = jp.fit(events, (0, 0), basis=CUBIC, link=[], starts=1)
    alive = events.select(people.id[people.end > 0.5].iloc[0])
    found, ended = fit.survival(alive, [0.3, 0.9], history_until=0.5), 1 - np.exp(-0.9 * 0.4)
    assert found.survival.tolist() == pytest.approx([1, 1 - ended], abs=0.04)
    assert found.iloc[1][["incidence[a]", "incidence[b]"]].tolist() == pytest.approx(
        [ended * 2 / 3, ended / 3], abs=0.04
    )
    assert "conditional on having survived to enter" in " ".join(fit.summary().split())


def test_forecasts_for_new_subjects_are_calibrated_and_allow_for_death(dying):
    new = clinic(200, 1, death=True)
    alive = new.select(new.subjects[new.windows[:, 1] > 0.4])
    forecast, survived = dying.survival(alive, [0.9], history_until=0.4), alive.windows[:, 1] > 0.9
    for half in (forecast.survival > forecast.survival.median(), forecast.survival <= forecast.survival.median()):
        assert forecast.survival[half].mean() == pytest.approx(survived[half].mean(), abs=0.12)
    assert ((forecast.survival_lower < forecast.survival) & (forecast.survival < forecast.survival_upper)).all()
    expected = dying.expected_events(alive, history_until=0.4).expected
    assert expected.sum() == pytest.approx((alive.points > 0.4).sum(), rel=0.15)


@torch.no_grad()
def test_survival_and_incidence_are_those_of_the_plain_likelihood(dying):
    """The chance of surviving is the likelihood of the history with that survival, over the likelihood without it."""
    new = clinic(12, 1, death=True)
    history = new.select(new.subjects[new.windows[:, 1] > 0.4][:3]).until(0.4)
    scores = torch.tensor(stats.qmc.MultivariateNormalQMC(np.zeros(3), seed=0).random(4096))
    (death,), (times, lengths), expected = dying.model.terminals, gauss(np.array([0.4, 0.9]), 20), []
    for subject in range(3):
        plain = PlainLikelihood(dying.model, history, subject, lambda *_: {})
        log_rates = plain.log_rate(death, times)
        hazards = (log_rates[:, 0] + scores @ log_rates[:, 1:].T).exp() @ torch.tensor(lengths)
        posterior = (torch.vmap(plain.log_joint)(scores) + scores.square().sum(1) / 2).softmax(0)
        expected.append(float(posterior @ (-hazards).exp()))
    forecast = dying.survival(history, [0.9], history_until=0.4)
    assert forecast.survival.tolist() == pytest.approx(expected, abs=0.01)
    assert (1 - forecast.incidence).tolist() == pytest.approx(expected, abs=0.01)


def test_the_dead_have_no_future(dying):
    dead = dying.events.select(dying.events.subjects[dying.events.windows[:, 1] < 0.3][0])
    assert dying.survival(dead, [0.5], history_until=0.4)[["survival", "incidence"]].iloc[0].tolist() == [0, 1]
    assert dying.expected_events(dead, history_until=0.4).iloc[0].tolist() == [0, 0, 0]


def test_simulation_draws_deaths_afresh(dying):
    simulated, data = dying.simulate(), dying.events
    assert simulated.counts["terminal_events"] == pytest.approx(data.counts["terminal_events"], rel=0.15)
    assert (simulated.points <= simulated.windows[simulated.owner, 1]).all()
    assert abs(np.corrcoef(simulated.windows[:, 1], data.windows[:, 1])[0, 1]) < 0.15


def test_a_subject_is_drawn_beside_its_survival(dying):
    figure = jp.plot.subject(dying, 1, history_until=0.1)
    x, y = figure.axes[1].lines[0].get_data()
    assert np.asarray(y) == pytest.approx(dying.survival(dying.events.select(1), x, 0.1).survival)
    observed, fitted = (line.get_ydata() for line in jp.plot.survival(dying).axes[0].lines)
    assert fitted == pytest.approx(observed, abs=0.06)
    pyplot.close("all")


def test_refusals(dying, fit):
    events = dying.events
    with pytest.raises(jp.InputError, match="Too few terminal events"):
        jp.fit(replace(events, terminal=events.terminal.where(np.arange(600) < 6)))
    with pytest.raises(jp.InputError, match="link has no effect without a terminal event"):
        jp.fit(fit.events, link="slope")
    with pytest.raises(jp.InputError, match="needs subjects to differ in the intensity"):
        jp.fit(events, (0, 1), link="rate")
    with pytest.raises(jp.InputError, match="read with terminal="):
        fit.survival(fit.events, [0.5])


def test_pbc_has_deaths_only_when_asked_and_the_published_link():
    assert jp.datasets.pbc().terminal is None
    events = jp.datasets.pbc(terminal=True)
    assert events.terminal.value_counts().to_dict() == {"death": 140, "transplant": 29}
    fit = jp.fit(events, (1, 2), basis=jp.BSpline(events.domain, 1), starts=1)
    link = fit.effects.loc["terminal[death]", "value[bili]"]
    assert link.estimate == pytest.approx(1.245, abs=0.098) and link.se == pytest.approx(0.098, rel=0.3)  # rstanarm's


@pytest.mark.parametrize("frailty", [0, 0.8])
def test_a_link_to_the_rate_is_tested_only_if_subjects_differ_in_that(frailty):
    rng = np.random.default_rng(4)  # a sample in which components bend to suit the deaths, though there is no frailty
    scores = frailty * rng.normal(size=200)
    end = np.minimum(rng.exponential(1 / (0.7 * np.exp(scores))), 1)
    who = np.repeat(np.arange(200), rng.poisson(4 * np.exp(scores) * end))
    people, visits = pd.DataFrame({"id": range(200), "end": end, "died": end < 1}), {"t": rng.uniform(0, end[who])}
    reading = {"subject": "id", "point": "t", "response": None, "end": "end", "terminal": "died", "domain": (0, 1)}
    fit = jp.fit(jp.Events.from_frame(pd.DataFrame(visits | {"id": who}), subjects=people, **reading), (2, 0), starts=1)
    link = fit.effects.loc["terminal", "rate"]
    assert abs(link.estimate) > 3 * link.se and link.lower < bool(frailty) < link.upper
    assert link.p_value == pytest.approx(fit.term_tests().p_value.item()) and (link.p_value < 0.05) == bool(frailty)
    assert (", inf]" in fit.summary()) == ("not identified" in " ".join(fit.warnings)) == (not frailty)

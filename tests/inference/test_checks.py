"""Each departure fails its own check, with advice that names the remedy, and the right model passes."""

from dataclasses import replace

import numpy as np
import pytest
from examples import CUBIC, clinic, from_rows

import jointpp as jp
from jointpp.inference.checks.departure import Departure, worst


def with_noise(events, noise):
    return replace(events, responses=events.responses + noise(np.random.default_rng(0), events))


def peaked():
    events = clinic()
    moved = events.random & (np.random.default_rng(0).random(len(events.points)) < 0.3)
    times = np.where(moved, 0.4 + events.points / 100, events.points)
    return from_rows(np.column_stack([events.owner, times, events.responses])[events.random])


def clustered():
    table = jp.datasets.spatial_design(40).to_frame()
    twice = table.loc[table.index.repeat(2)]
    return jp.Events.from_frame(twice, subject="subject", point=["x", "y"], response="response", domain=(0, 0, 11, 9))


DEPARTURES = {
    "rhythm": (lambda: clinic(timing="rhythm"), (1, 2), "gaps", "on a rhythm.*memory='gap'"),
    "bursts": (lambda: clinic(timing="bursts"), (1, 2), "gaps", "in bursts.*memory='gap'"),
    "recall": (lambda: clinic(correlation=0, recall=True), (1, 2), "last", "sooner.*memory='last'"),
    "death": (lambda: replace(clinic(death=True), terminal=None), (1, 2), "follow_up", "terminal="),
    "peak": (peaked, (1, 1), "rate", "more knots"),
    "no intensity score": (clinic, (0, 2), "counts", "more components"),
    "outlier": (lambda: with_noise(clinic(), lambda _, e: 12 * (e.owner == 7)), (1, 2), "scores", "all 7.*StudentT"),
    "heavy noise": (
        lambda: with_noise(clinic(), lambda rng, e: rng.standard_t(3, len(e.owner))),
        (1, 2),
        "residuals",
        "heavy tails",
    ),
    "shared noise": (
        lambda: with_noise(clinic(second=True), lambda rng, e: rng.normal(0, 0.5, (len(e.owner), 1))),
        (1, {"y": 2, "z": 1}),
        "residuals",
        "noise of y and of z is correlated",
    ),
    "clusters": (clustered, (1, 1), "clustering", "Points cluster"),
}


@pytest.mark.parametrize("name", DEPARTURES)
def test_a_departure_fails_its_check_which_heads_the_summary(name):
    make, components, check, advice = DEPARTURES[name]
    events = make()
    coarse = {"clusters": lambda: jp.Radial(events.domain, 12), "peak": lambda: jp.BSpline(events.domain, 5)}
    fit = jp.fit(events, components, starts=1, basis=coarse[name]() if name in coarse else CUBIC)
    table = fit.checks()
    assert not table.passed[check] and table.advice.str.contains(advice)[check]
    assert fit.summary().startswith("FAILED") and fit.warnings[0].endswith(table.advice[~table.passed].iloc[0])
    assert table.affects[check].startswith("Do not report") and (table.remedy[check] is None) == (name == "death")


def test_the_right_model_passes(fit):
    table = fit.checks()
    assert list(table) == ["statistic", "p_value", "passed", "advice", "affects", "remedy"]
    assert table.passed.all() and {"gaps", "last", "counts", "scores", "residuals"} <= set(table.index)


def test_a_failure_is_both_significant_and_large():
    assert [Departure(size, 0.1, p, "").failed for size, p in [(0.2, 1e-9), (0.02, 1e-9), (0.2, 0.2)]] == [1, 0, 0]


def test_advice_that_several_responses_share_is_given_once():
    findings = [Departure(1, 0.1, p, "Look at the noise of {}.", name) for p, name in [(1e-9, "a"), (1, "b"), (0, "c")]]
    assert worst(findings).advice == "Look at the noise of c and of a."


@pytest.mark.parametrize(("name", "gain"), [("pbc", 2191), ("palm", 4404)])
def test_real_visits_and_bids_are_not_poisson(name, gain, request):
    events = (
        jp.datasets.pbc()
        if name == "pbc"
        else jp.datasets.palm(request.getfixturevalue("shared_data") / "palm_7day.csv")
    )
    poisson, with_gaps = (jp.fit(events, (1, 1), memory=memory, starts=1) for memory in (None, "gap"))
    assert not poisson.checks().passed["gaps"]
    assert with_gaps.log_likelihood - poisson.log_likelihood == pytest.approx(gain, rel=0.1)

"""Formulas: how they are read and coded, and that the models they state are the textbook ones."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from examples import CUBIC, clinic, from_rows, report_text, unfitted, whole
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import jointpp as jp
from jointpp.formula import parse


@cache
def trial(subjects=240):
    """A trial with a known response, and visits at a rate that is proportional to `size` and rises in arm b."""
    rng = np.random.default_rng(0)
    people = pd.DataFrame(
        {"id": range(subjects), "arm": list("ab") * (subjects // 2), "site": list("xyz") * (subjects // 3)}
    )
    people = people.assign(age=rng.uniform(20, 80, subjects), size=rng.uniform(1, 3, subjects))
    people = people.assign(
        **{"twice age": 2 * people.age}, level=rng.normal(size=subjects), slope=rng.normal(size=subjects)
    )
    rows = people.loc[people.index.repeat(rng.poisson(4 * np.e * people["size"]))]
    rows = rows.assign(t=rng.random(len(rows)), dose=rng.uniform(1, 5, len(rows)))
    rows = rows[rng.random(len(rows)) < np.exp((rows.arm == "b") * rows.t - 1)]
    mean = 1 + rows.t - 2 * (rows.arm == "b") * rows.t + np.sin(rows.age / 10) + 0.5 * np.log(rows.dose)
    rows = rows.assign(y=mean + 0.5 * rows.level + 0.5 * rows.slope * rows.t + rng.normal(0, 0.3, len(rows)))
    columns = {"covariates": ["arm", "site", "age", "size", "twice age"], "varying": "dose", "domain": (0, 1)}
    return jp.Events.from_frame(rows, subject="id", point="t", response="y", subjects=people, **columns)


def names(formula):
    model = unfitted(trial(), (0, 0), formula={"intensity": "1", "response": formula})
    return [effect.name() for effect in model.response.effects], model.response.mean.smooth


@pytest.mark.parametrize(
    ("formula", "effects", "smooth"),
    [
        ("", [], True),
        ("1", [], False),
        ("~ arm * t", ["arm[b]", "t", "arm[b]:t"], False),
        ("arm + t:arm", ["arm[b]", "t:arm[b]"], True),
        ("1 + arm:t", ["arm[a]:t", "arm[b]:t"], False),
        ("(arm + site):age + age", ["age", "arm[b]:age", "site[y]:age", "site[z]:age"], True),
        ("arm + arm:site", ["arm[b]", "arm[a]:site[y]", "arm[a]:site[z]", "arm[b]:site[y]", "arm[b]:site[z]"], True),
        ("arm:site", [f"arm[{a}]:site[{s}]" for a in "ab" for s in "xyz"][1:], True),
        ("log(`twice age`) + sqrt(dose) + s(t)", ["log(twice age)", "sqrt(dose)"], True),
        ("log1p(t) + s(age, by=arm) + offset(size)", ["arm[b]", "log1p(t)"], False),
    ],
)
def test_terms_are_coded_and_named_as_in_r(formula, effects, smooth):
    assert names(formula) == (effects, smooth)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("agee", "Did you mean 'age'"),
        ("y", "outcome"),
        ("exp(age)", "no function 'exp'"),
        ("__import__('os').system('x')", "no function"),
        ("log(age + 1)", "must be a column's name"),
        ("y ~ arm", "right-hand side"),
        ("arm - 1", "cannot be removed"),
        ("(1 | id)", "components"),
        ("arm +", "between two terms"),
        ("twice age", "backticks"),
        ("(arm", "parenthesis"),
        ("s(age, k=5)", r"s\(x, by=arm\)"),
        ("s(age):arm", "interaction"),
        ("s(arm)", "category"),
        ("s(age, size)", "two columns"),
        ("log(t)", "undefined where 't' is 0"),
        ("age + `twice age`", "redundant.*age, twice age"),
        ("age + s(age)", "redundant"),
        ("t + s(t)", "redundant.*smooth mean"),
        ("arm:t + s(t, by=arm)", "redundant.*effect curve"),
        ({"responce": "arm"}, "Did you mean 'response'"),
        ({"terminal": "arm"}, "parts are"),
        (["arm"], "must be text"),
    ],
)
def test_mistakes_are_named(formula, message):
    with pytest.raises(jp.InputError, match=message):
        jp.fit(trial(), formula=formula)


@given(st.lists(st.sampled_from([*"ab1+:*()`,= ~.'{", "s(", "log(", "by=", "offset("]), max_size=10).map("".join))
def test_any_text_is_read_or_refused(text):
    try:
        terms = parse(text).terms
    except jp.InputError:
        return
    assert "`" in text or parse(" + ".join(map(str, terms))).terms == terms


def test_random_lines_have_the_dense_gaussian_likelihood_of_the_plain_columns():
    events = replace(trial(), scheduled=trial().scheduled | True, labels=replace(trial().labels, scheduled="all"))
    fit = jp.fit(events, (0, "line"), formula="arm * t + log(dose):age + offset(size)", starts=1)
    rows = events.to_frame().join(events.covariates, on="id")
    effects, treated = fit.effects.estimate["response"], rows.arm == "b"
    mean = fit.intervals().estimate["intercept", "response"] + rows["size"] + effects["t"] * rows.t
    mean += treated * (effects["arm[b]"] + effects["arm[b]:t"] * rows.t)
    mean += effects["log(dose):age"] * np.log(rows.dose) * rows.age
    total, covariance = 0, fit.model.covariance().detach().numpy()
    for _, own in rows.groupby("id"):
        line = np.column_stack([np.ones(len(own)), own.t])
        variance = line @ covariance @ line.T + fit.noise_sd**2 * np.eye(len(own))
        total += stats.multivariate_normal.logpdf(own.y, mean[own.index], variance)
    assert fit.log_likelihood == pytest.approx(total)


def test_a_stated_model_is_recovered_and_is_whole(tmp_path):
    formula = {"intensity": "arm * t + offset(log(size))", "response": "arm + arm:t + s(age) + log(dose)"}
    fit = jp.fit(trial(), (0, "line"), formula=formula, starts=1)
    truth = {("intensity", "arm[b]:t"): 1, ("intensity", "t"): 0, ("response", "arm[b]:t"): -2}
    truth |= {("response", "log(dose)"): 0.5}
    assert all(abs(fit.effects.estimate[key] - value) < 3 * fit.effects.se[key] < 0.6 for key, value in truth.items())
    assert fit.intervals().estimate["intercept", "intensity"] == pytest.approx(np.log(4), abs=0.15)
    curve = fit.smooths(0.999).xs("response").xs("s(age)")
    true_curve = np.sin(curve.index / 10) - np.sin(trial().covariates.age / 10).mean()
    assert ((curve.lower < true_curve) & (true_curve < curve.upper)).all() and curve.se.median() < 0.12
    whole(fit, tmp_path, [0.3])
    assert "The curve is centred" in report_text(fit, tmp_path)
    assert jp.load(tmp_path / "fit", events=trial()).refit().log_likelihood == pytest.approx(fit.log_likelihood)

    # One new subject has one arm and one age, and is still coded with the fit's own levels and knots.
    with pytest.warns(UserWarning, match="carry"):
        alone, among_all = (fit.predict(own, [0.5]).response for own in (trial().select(5), trial()))
    assert alone[0] == pytest.approx(among_all[5])


def test_a_formula_of_main_effects_is_the_default_model():
    events = replace(trial(), covariates=trial().covariates[["arm", "age"]])
    plain, stated = (
        jp.fit(events, (1, 1), basis=CUBIC, smoothing=[1e-3] * 4, starts=1, **options)
        for options in ({"effect_curves": "arm"}, {"formula": "age + dose + s(t, by=arm)"})
    )
    assert stated.objective == pytest.approx(plain.objective, abs=1e-3)
    pd.testing.assert_frame_equal(
        stated.effects.sort_index().iloc[:, :2], plain.effects.sort_index().iloc[:, :2], atol=3e-3
    )


def test_the_area_is_the_running_mean_and_links_go_by_response():
    events = clinic(100, death=True, second=True)
    model = unfitted(events, link={"y": ("area", "value")})
    (death,), response = model.terminals, model.responses[0]
    assert [link.name for link in death.links] == ["value[y]", "area[y]"]
    with torch.no_grad():
        for term in death.terms[:-1]:
            term.value().zero_()
        area, times = death.links[-1], np.linspace(*events.domain, 2001)
        coefficients = model.coefficients(events, torch.ones(100, len(model.score_names)).double())
        hazard, curve = (part.design.typical(times) @ coefficients[part][0] for part in (death, response))
    running = np.append(curve[0], integrate.cumulative_trapezoid(curve, times) / times[1:])
    np.testing.assert_allclose(hazard, area.coefficients.item() * (running - area.centre), atol=1e-5)
    for options, message in [
        ({"link": {"x": "value"}}, "one of y, z"),
        ({"link": "slope", "components": (1, "level")}, "only a random level"),
        ({"components": (1, "lines")}, "Did you mean 'line'"),
    ]:
        with pytest.raises(jp.InputError, match=message):
            jp.fit(events, **options)


@pytest.mark.parametrize("link", ["value", ("value", "slope")])
def test_a_hazard_that_steps_with_each_visits_mean_is_integrated_exactly(link):
    rng, weeks = np.random.default_rng(0), np.array([0, 0.3, 0.5, 1])
    people = pd.DataFrame({"id": range(60), "end": rng.uniform(0.1, 1.5, 60).clip(max=1)})
    visits = [(at, t, rng.normal(3 * t)) for at, end in enumerate(people.end) for t in weeks[weeks <= end]]
    events = from_rows(visits, subjects=people.assign(died=people.end < 1), end="end", terminal="died", scheduled="all")
    model = unfitted(events, components=(0, "line"), formula={"response": "factor(t)", "terminal": "1"}, link=link)
    (death,) = model.terminals
    with torch.no_grad():
        coefficients = model.coefficients(events, torch.zeros(60, 2).double())[death]
        levels = (coefficients @ death.design.typical(weeks[:-1] + 0.1).T).exp().numpy()
        expected = death.expected(events, coefficients[:, None])[:, 0]
    lengths = np.diff(np.minimum(weeks, people.end.to_numpy()[:, None]))
    np.testing.assert_allclose(expected, (levels * lengths).sum(1), rtol=1e-4)


def test_a_hazard_can_have_a_constant_baseline_and_an_effect_that_changes():
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"id": range(1500), "arm": np.arange(1500) % 2, "wait": rng.exponential(size=1500)})
    death = np.where(people.arm, np.log1p(2 * people.wait) / 2, people.wait)  # for a hazard of exp(2 t), or of 1
    people = people.assign(end=death.clip(max=1), died=death < 1)
    visits = [(at, 0.0, value) for at, value in enumerate(rng.normal(size=1500))]
    events = from_rows(visits, subjects=people, end="end", terminal="died", covariates="arm", scheduled="all")
    fit = jp.fit(events, (0, 0), formula={"response": "1", "terminal": "1 + arm + arm:t"}, link=[], starts=1)
    assert fit.effects.estimate["terminal"].tolist() == pytest.approx([0, 2], abs=0.3)
    rate = people.died[people.arm == 0].sum() / people.end[people.arm == 0].sum()
    assert fit.intervals().estimate["intercept", "terminal"] == pytest.approx(np.log(rate), abs=1e-3)


@pytest.mark.parametrize(
    ("formula", "shape", "log_likelihood", "effect", "estimate"),
    [
        ("obstime + obstime:drug + prevOI", "line", -3497.104, "obstime:drug[ddI]", 0.02916),
        ("obstime", "level", -3580.215, "obstime", -0.14849),
    ],
)
def test_the_mixed_models_of_nlme(shared_data, formula, shape, log_likelihood, effect, estimate):
    columns = {"subject": "patient", "point": "obstime", "response": "CD4", "covariates": ["drug", "prevOI"]}
    events = jp.read_events(shared_data / "aids.csv", **columns, scheduled="all", domain=(0, 18))
    fit = jp.fit(events, (0, shape), formula=formula, starts=1)
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=0.01)
    assert fit.effects.estimate["response", effect] == pytest.approx(estimate, abs=2e-4)

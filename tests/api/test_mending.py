"""From failed checks to a sound fit, and the weak prior."""

import numpy as np
import pandas as pd
import pytest
import torch
from examples import clinic, from_rows, unfitted
from scipy import linalg

import jointpp as jp
from jointpp.api import mending
from jointpp.fitting.estimation.objective import Objective
from jointpp.fitting.estimation.weak_prior import WeakPrior


def test_mending_removes_the_false_correlation_of_recall(tmp_path):
    events = clinic(correlation=0, recall=True)
    first = jp.fit(events, (1, 2), starts=1)
    assert first.checks().remedy["last"] == {"memory": ["last"]} and first.steps.empty
    assert "In doubt: the last check failed" in first.findings()[0] and "In doubt" in first.summary().test

    mended = jp.load(jp.load(first.save(tmp_path / "first"), events=events).mended().save(tmp_path / "mended"))
    (step,) = mended.steps.to_dict("records")
    assert step["change"] == "memory=['last']" and mended.checks().passed.all() and "In doubt" not in mended.summary()
    assert first.cross_correlation.iloc[0, 0] > 0.4 > 0.2 > abs(mended.cross_correlation.iloc[0, 0])
    # Through their readings, subjects with a high y still come more often, and the steps show that whole relation.
    total = mended.associations().correlation.iloc[0]
    assert step["correlation of y with the rate"] == pytest.approx(total) and total > 0.4
    assert step["aic_fall"] == pytest.approx(first.aic - mended.aic, abs=1)
    again = eval(mended.summary().facts["Call"], {"jp": jp, "events": events})
    assert again.aic == pytest.approx(mended.aic, abs=1)


def test_a_correct_model_is_left_alone_and_what_cannot_be_mended_is_said(fit):
    same = fit.mended()
    assert same.steps.empty and same.log_likelihood == fit.log_likelihood and "changed nothing" in same.notes[-1]
    dying = clinic(death=True)
    unmended = jp.fit(
        from_rows(
            dying.to_frame()[["id", "t", "y"]],
            subjects=pd.DataFrame({"id": dying.subjects, "end": dying.windows[:, 1]}),
            end="end",
            scheduled="first",
        ),
        (1, 2),
        starts=1,
    ).mended()
    assert "could not make these checks pass: follow_up" in unmended.notes[-1]


@pytest.fixture(scope="module")
def twice_wrong():
    """A fit to counts that lacks both a second component and their overdispersion."""
    rng, owner = np.random.default_rng(0), np.arange(2000) // 10
    times, scores = rng.random(2000), rng.normal(size=(200, 2))[owner]
    counts = rng.poisson(
        np.exp(2 + scores[:, 0] / 2 + scores[:, 1] * np.cos(3 * times) / 2) * rng.gamma(4, 1 / 4, 2000)
    )
    events = from_rows(zip(owner, times, counts, strict=True), scheduled="all")
    return jp.fit(events, (0, 1), basis=jp.BSpline((0, 1), 0), family=jp.Poisson(), starts=1)


def test_interrupted_mending_keeps_its_step_and_goes_on_to_grow_the_rank_and_widen_the_family(twice_wrong, monkeypatch):
    search_near = mending.search_near

    def only_from_the_first(previous, *others):
        if previous is not twice_wrong.solution.objective:
            raise KeyboardInterrupt
        return search_near(previous, *others)

    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="interrupted"):
        patch.setattr(mending, "search_near", only_from_the_first)
        halfway = twice_wrong.mended()
    assert len(halfway.steps) == 1 and halfway.log_likelihood > twice_wrong.log_likelihood + 10
    mended = halfway.mended()
    assert mended.components == (0, 2) and isinstance(mended.model.response.family, jp.NegativeBinomial)
    assert list(mended.steps.change[:1]) == list(halfway.steps.change) and "interrupted" not in mended.summary()


def test_each_trial_of_mending_ends_at_its_budget(twice_wrong, monkeypatch):
    averaged, within_budgets = Objective.averaged, []

    def counted(objective, solved):
        within_budgets.append(objective.budget is not None)
        return averaged(objective, solved)

    monkeypatch.setattr(mending, "_MOST_EVALUATIONS", 3)
    monkeypatch.setattr(Objective, "averaged", counted)
    same = twice_wrong.mended()
    assert same.log_likelihood == twice_wrong.log_likelihood and sum(within_budgets) == 3
    assert "NegativeBinomial(), which had not converged after 3 evaluations" in same.notes[-2]


def test_automatic_components_go_as_high_as_the_data_ask_and_agree_with_the_table():
    rng, owner = np.random.default_rng(0), np.arange(2400) // 20
    times = rng.random(2400)
    values = (rng.normal(size=(120, 5))[owner] * np.cos(np.pi * np.outer(times, range(5)))).sum(1)
    events = from_rows(zip(owner, times, rng.normal(values, 0.3), strict=True), scheduled="all")
    options = {"basis": jp.BSpline((0, 1), 3), "starts": 1}
    table = jp.select_components(events, **options)
    assert jp.fit(events, "auto", **options).components == (0, 5) == (0, table.response[table.chosen].item())


def test_the_weak_prior_is_that_of_the_canonical_correlations_with_its_derivatives():
    model = unfitted(clinic(40), (2, 2))
    factor, free = model.factor().detach(), model.free.flatten().nonzero()[:, 0]
    prior, angles = WeakPrior(model, factor), linalg.subspace_angles(factor[:2].T, factor[2:].T)
    assert prior.value == pytest.approx(np.log(np.sin(angles)).sum(), abs=1e-3)
    direction = torch.randn(4, 4, generator=torch.Generator().manual_seed(0)).double().tril()
    up, down = (WeakPrior(model, factor + step * direction) for step in (1e-6, -1e-6))
    assert (up.value - down.value) / 2e-6 == pytest.approx(float((prior.gradient * direction).sum()))
    change = (up.gradient - down.gradient).flatten()[free] / 2e-6
    torch.testing.assert_close(prior.hessian(free) @ direction.flatten()[free], change, atol=1e-5, rtol=1e-5)


def test_only_automatic_smoothing_has_the_prior_and_the_likelihood_leaves_it_out():
    events = jp.datasets.paper_design(50, rate=10)
    automatic = jp.fit(events, starts=1)
    given = automatic.refit(smoothing=automatic.smoothing)
    prior = [np.log1p(-np.square(own.canonical_correlations)).sum() / 2 for own in (automatic, given)]
    assert automatic.canonical_correlations[0] < given.canonical_correlations[0]
    assert automatic.objective - prior[0] / 50 < given.objective < automatic.objective - prior[1] / 50
    assert automatic.log_likelihood == pytest.approx(automatic.model.log_prob(events).sum().item())


def test_a_few_replicates_can_show_a_strong_correlation():
    rng = np.random.default_rng(0)
    rate, other = rng.normal(size=(2, 8))
    owner = np.repeat(np.arange(8), rng.poisson(200 * np.exp(0.5 * rate)))
    found = []
    for level in (rate + 0.2 * other, other):
        events = from_rows(zip(owner, rng.random(len(owner)), rng.normal(level[owner], 0.3), strict=True))
        found.append(jp.fit(events, starts=1).independence_test().p_value)
    assert found[0] < 0.01 and found[1] > 0.05

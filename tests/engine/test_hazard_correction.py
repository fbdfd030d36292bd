"""A hazard linked to a response that most subjects lack, where Laplace's method alone lets the link run off."""

import numpy as np
import pandas as pd
import pytest
import torch

import jointpp as jp
from jointpp.engine.sampling import sampled_log_prob
from jointpp.inference import covariance, curvature


def seldom_measured(subjects, rng):
    """The hazard is 0.08 exp(level), and one subject in eight has two readings of its level."""
    level = rng.standard_normal(subjects)
    death = rng.exponential(np.exp(-level) / 0.08)
    people = pd.DataFrame({"id": range(subjects), "end": death.clip(max=1), "died": death < 1})
    who = np.arange(0, subjects, 8).repeat(2)
    times, readings = people.end[who].to_numpy() * rng.random(len(who)), rng.normal(level[who], 0.5)
    visits = pd.DataFrame({"id": who, "t": times, "y": readings})
    return jp.Events.from_frame(
        visits, subject="id", point="t", response="y", domain=(0, 1), subjects=people, end="end", terminal="died"
    )


@pytest.fixture(scope="module")
def events():
    return seldom_measured(1000, np.random.default_rng(0))


@pytest.fixture(scope="module")
def fit(events):
    return jp.fit(events, (0, 1), starts=1)


def test_the_link_is_recovered(fit):
    link = fit.effects.loc["terminal"].iloc[0]
    assert fit.converged and abs(link.estimate - 1) < 3 * link.se < 1.5


@torch.no_grad()
def test_the_likelihood_is_that_of_importance_sampling(fit, events):
    model, error = fit.model, 0.0
    for batch in model.batches(events):
        laplace = model.laplace(batch, model.theta())
        posterior, _ = laplace.solve()
        error += (posterior.log_prob - sampled_log_prob(laplace, posterior, 1024)).sum()
    assert abs(error) < 1


def test_a_few_differences_give_the_errors_that_all_of_them_do(fit, monkeypatch):
    found = covariance.covariances(fit.solution.objective, 100)[0].roots["sandwich"].norm(dim=0)
    monkeypatch.setattr(curvature, "skewed", lambda *_: True)
    expected = covariance.covariances(fit.solution.objective, 100)[0].roots["sandwich"].norm(dim=0)
    torch.testing.assert_close(found, expected, rtol=0.01, atol=1e-8)

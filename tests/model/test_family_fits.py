"""Yes/no, count and censored responses."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from examples import COLUMNS, from_rows, whole
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jointpp as jp
from jointpp.experiments.outcomes import KINDS, family_sample

pytestmark = pytest.mark.filterwarnings("ignore:.*censored at that limit")
LAWS = [
    (jp.Bernoulli(), lambda at: stats.bernoulli(special.expit(at))),
    (jp.Poisson(), lambda at: stats.poisson(np.exp(at))),
    (jp.NegativeBinomial(0.25), lambda at: stats.nbinom(4, 4 / (4 + np.exp(at)))),
]


@pytest.mark.parametrize(("family", "law"), LAWS)
@given(response=st.integers(-1, 30), predictor=st.floats(-8, 4))
def test_densities_and_distribution_functions_are_scipys(family, law, response, predictor):
    inputs = torch.tensor([response, predictor], dtype=torch.float64).split(1)
    assert family.log_density(*inputs).item() == pytest.approx(law(predictor).logpmf(response), abs=1e-9)
    assert family.cdf(*inputs).item() == pytest.approx(law(predictor).cdf(response), abs=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_is_recovered_and_whole(kind, tmp_path):
    make, middle, sd = KINDS[kind]
    events = family_sample(kind, 400, np.random.default_rng(0))
    fit = jp.fit(events, (0, 1), basis=jp.BSpline((0, 1), 0), family=make(), starts=1)
    assert fit.score_sd["v1"] == pytest.approx(sd, rel=0.15) and abs(fit.curves([0.5]).nu.item() - middle) < 0.2 * sd
    assert fit.checks().passed[["residuals", "approximation"]].all()
    assert stats.kstest(fit.residuals().quantile_residual, "norm").statistic < 0.08
    simulated = whole(fit, tmp_path, [0.5])
    assert simulated.responses.mean() == pytest.approx(events.responses.mean(), abs=0.15 * events.responses.std())
    if kind == "censored":
        assert np.mean(simulated.censoring == -1) == pytest.approx(0.35, abs=0.06)
    else:
        limits = fit.predict(events, [0.5]).filter(regex="observation_(lower|upper)")
        assert (limits == limits.round()).all(axis=None) and limits.observation_lower.min() == 0


@pytest.mark.parametrize("response", ["hepato", "ascites"])
def test_the_binary_marginal_is_close_to_brute_force(response):
    events = jp.datasets.pbc(response=response)
    fit = jp.fit(events, (0, 1), basis=jp.BSpline(events.domain, 0), family=jp.Bernoulli(), starts=1)
    seen, grid = ~np.isnan(events.responses), np.linspace(-7, 7, 561)
    curves, arm = fit.curves(events.points[seen]), events.covariates.trt.to_numpy()[events.owner[seen]]
    base = curves.nu.to_numpy() + arm * fit.effects.estimate["response", "trt"]
    odds = base[:, None] + np.outer(curves.psi1 * fit.score_sd["v1"], grid)
    given_score = np.zeros((len(events), len(grid)))
    np.add.at(given_score, events.owner[seen], special.log_expit((2 * events.responses[seen, None] - 1) * odds))
    exact = special.logsumexp(given_score + stats.norm.logpdf(grid), axis=1) + np.log(grid[1] - grid[0])
    with torch.no_grad():
        unmeasured = replace(events, responses=np.nan * events.responses)
        errors = np.abs((fit.model.log_prob(events) - fit.model.log_prob(unmeasured)).numpy() - exact)
    assert errors.mean() < 0.02 and fit.checks().statistic["approximation"] == pytest.approx(errors.mean(), abs=0.003)


def test_answers_and_limits_are_read_from_a_file(tmp_path):
    (tmp_path / "a.csv").write_text('id;t;y;z\n1;0;<0,5;Yes\n1;1;2,5;no\n2;1;"> 200";TRUE\n2;2;;\n')
    names = COLUMNS | {"response": ["y", "z"], "transform": {"y": "log"}, "domain": (0, 2)}
    events = jp.read_events(tmp_path / "a.csv", **names)
    np.testing.assert_allclose(events.responses.T, [np.log([0.5, 2.5, 200, np.nan]), [1, 0, 1, np.nan]])
    assert events.censoring.T.tolist() == [[-1, 0, 1, 0], [0] * 4] and "censored" in events.notes[0]
    assert events.to_frame()["y censored"].astype(bool).tolist() == [True, False, True, False]


def test_an_answer_among_measurements_is_refused():
    with pytest.raises(jp.InputError, match="'no'"):
        from_rows([(1, 0.1, "2.5"), (1, 0.2, "no")])


@pytest.mark.parametrize(
    ("family", "value", "message"),
    [
        (jp.Bernoulli(), 2, "responses 2.*row 17.*0 or 1"),
        (jp.Poisson(), 0.5, "row 17.*whole numbers"),
        (jp.NegativeBinomial(), -1, "row 17"),
        (jp.Poisson(), "<3", "censored.*row 17.*only the Normal"),
    ],
)
def test_a_value_that_a_family_cannot_hold_is_refused_with_its_row(family, value, message):
    table = pd.DataFrame({"id": np.arange(40) % 10, "t": np.linspace(1, 0, 40), "y": np.arange(40) // 3 % 2}).astype(
        object
    )
    table.loc[17, "y"] = value
    with pytest.raises(jp.InputError, match=message):
        jp.fit(jp.Events.from_frame(table, **COLUMNS, domain=(0, 1)), (1, 1), family=family)


def test_a_normal_fit_to_zeros_and_ones_names_the_family():
    with pytest.warns(UserWarning, match="Bernoulli"):
        fit = jp.fit(family_sample("bernoulli", 60, np.random.default_rng(0)), (0, 0), starts=1)
    assert any("family=bernoulli" in text for text in fit.warnings)

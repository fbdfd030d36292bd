"""Gaps, changes between visits, events within intervals and trials, against independent answers."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy
import torch
from examples import COLUMNS, unfitted

import jointpp as jp
from jointpp.data.at_risk import AtRisk
from jointpp.data.survival import turnbull
from jointpp.questions.advice import tie_advice
from jointpp.questions.digest import digest

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
VISITS = np.arange(0.0, 25, 6)


def transplants(n):
    """A hazard of 0.5 that triples on a date of its own, and a gap from 0.4 to 0.6 for every other subject."""
    rng, ids = np.random.default_rng(0), np.arange(n)
    cuts = np.sort(np.column_stack([np.tile([0, 0.4, 0.6, 1], (n, 1)), when := rng.random(n)]))
    rows = pd.DataFrame({"id": ids.repeat(4), "a": cuts[:, :-1].ravel(), "b": cuts[:, 1:].ravel()})
    rows = rows.assign(new=1.0 * (rows.a >= when[rows.id]))[(rows.id % 2 == 0) | (rows.b <= 0.4) | (rows.a >= 0.6)]
    death = rows.a + rng.exponential(2 / 3**rows.new)
    rows = rows.assign(died=death < rows.b, b=np.minimum(death, rows.b))
    rows = rows[rows.groupby("id").died.cumsum() == rows.died]
    visits = pd.DataFrame({"id": ids, "t": 0.0, "y": rng.normal(size=n)})
    columns = {"start": "a", "end": "b", "terminal": "died", "varying": "new", "scheduled": "all"}
    return rows, jp.Events.from_frame(visits, **COLUMNS, subjects=rows, domain=(0, 1), **columns)


def test_a_change_between_visits_gives_the_ratio_of_the_rates_and_is_simulated(tmp_path):
    rows, events = transplants(1500)
    fit = jp.fit(events, (0, 0), link=[], formula={"response": "1", "terminal": "1 + new"}, starts=1)
    rates = rows.groupby("new").died.sum() / (rows.b - rows.a).groupby(rows.new).sum()
    assert fit.effects.estimate["terminal", "new"] == pytest.approx(np.log(rates[1] / rates[0]), abs=1e-3)
    jp.load(fit.save(tmp_path / "fit"), events=events)
    for other in (replace(events, gaps=None), replace(events, changes=events.changes[1:])):
        assert digest(fit.model, other) != digest(fit.model, events)

    whole = events.select(events.subjects[events.terminal.isna()])  # whose gaps and changes are all known
    drawn = fit.simulate(whole)
    lived = rows[rows.id.isin(whole.subjects)]
    survival = np.exp(-((lived.b - lived.a) * rates[lived.new].to_numpy()).groupby(lived.id).sum()).mean()
    assert drawn.terminal.isna().mean() == pytest.approx(survival, abs=3 * 0.5 / len(whole) ** 0.5)
    died = np.flatnonzero(drawn.terminal.notna())
    assert whole.at_risk.contains(died, drawn.at_risk.exit[died]).all()


@pytest.mark.parametrize("memory", [(), ("gap",)])
def test_simulated_visits_keep_out_of_gaps_and_the_checks_allow_for_them(memory):
    model = jp.datasets.paper_model(20)
    design = jp.simulate(model, 60)
    gaps = pd.DataFrame({"start": 0.2, "end": 0.7}, design.subjects[::2])
    events = jp.simulate(model, replace(design, windows=design.spans(), gaps=gaps))
    changes = pd.DataFrame({"drug": 1.0}, pd.MultiIndex.from_product([design.subjects[::3], [0.8]]))
    drug = pd.DataFrame({"drug": 1.0 * (events.owner % 3 == 0) * (events.points > 0.8)})
    events = replace(events, changes=changes, varying=drug, initial=pd.DataFrame({"drug": 0.0}, design.subjects))
    assert events.at_risk.contains(events.owner, events.points).all()
    fit = jp.fit(events, (1, 1), basis=jp.BSpline((0, 1), 1), memory=memory, starts=1)
    assert fit.checks().passed[["gaps", "rate", "counts"]].all()
    assert scipy.stats.kstest(fit.residuals().rescaled, "uniform").pvalue > 0.01
    drawn = fit.simulate()
    assert (drawn.varying.drug == (drawn.owner % 3 == 0) * (drawn.points > 0.8)).all()
    assert drawn.gaps.equals(gaps) and drawn.at_risk.contains(drawn.owner, drawn.points).all()


def progressions(n, **options):
    """A Weibull hazard with a link of 0.7. The event is found at the next visit, where nothing is measured."""
    rng = np.random.default_rng(0)
    level = rng.normal(size=n)
    when = 24 * (rng.exponential(size=n) / np.exp(0.7 * level)) ** 0.5
    people = pd.DataFrame({"id": range(n), "end": (6 * np.ceil(when / 6)).clip(max=24), "event": when <= 24})
    rows = people[["id", "end"]].merge(pd.DataFrame({"t": VISITS}), how="cross")
    rows = rows[(rows.t < rows.end) | ~people.event[rows.id].to_numpy()]
    rows = rows.assign(y=level[rows.id] + 0.4 * rng.normal(size=len(rows)))
    columns = {"end": "end", "terminal": "event", "scheduled": "all", "domain": (0, 24)}
    return jp.Events.from_frame(rows, **COLUMNS, subjects=people, **columns, **options), when


@pytest.fixture(scope="module")
def grouped():
    events, when = progressions(1000, last_seen="t")
    return jp.fit(events, (0, "level"), starts=1), when


def test_grouped_events_give_the_survival_at_each_visit_and_the_link(grouped, tmp_path):
    fit, when = grouped
    survival = fit.means(VISITS[1:], of="terminal").estimate
    np.testing.assert_allclose(survival, (when[:, None] > VISITS[1:]).mean(0), atol=0.02)
    link = fit.effects.iloc[-1]
    assert link.se < 0.06 and link.estimate == pytest.approx(0.7, abs=2 * link.se)
    loaded = jp.load(fit.save(tmp_path / "fit"), events=fit.events)
    assert loaded.model.log_prob(fit.events).sum().item() == pytest.approx(fit.log_likelihood)
    assert fit.checks().passed.all()
    assert not tie_advice(fit.events) and "last_seen=" in tie_advice(progressions(100)[0])[0]


def test_the_row_of_an_interval_is_exact_for_the_fitted_hazard(grouped):
    model, events = grouped[0].model, grouped[0].events
    (part,), times = model.terminals, np.linspace(6, 12, 2001)
    typical = model.by_part(model.theta()[0])[part]
    design, offset = part.interval_rows(events, typical)
    subject = np.flatnonzero(events.last_seen == 6)[0]
    integral = scipy.integrate.simpson((part.design.typical(times) @ typical).exp(), x=times)
    assert float(design[subject] @ typical + offset[subject]) == pytest.approx(np.log(integral), abs=1e-6)


def test_simulated_events_are_found_at_visits_too(grouped):
    fit = grouped[0]
    drawn = fit.simulate()
    ended, ends = drawn.terminal.notna().to_numpy(), drawn.at_risk.exit
    assert set(ends) == set(VISITS[1:]) and (ends - drawn.event_free_until == 6 * ended).all()
    assert (np.bincount(drawn.owner) == ends / 6 + ~ended).all()
    assert ended.mean() == pytest.approx(fit.events.terminal.notna().mean(), abs=0.05)
    with pytest.warns(UserWarning, match="before or after 15"):
        fit.validate(6, 15, events=fit.events.select(range(60)))


def test_turnbulls_estimate_is_the_maximum_of_the_likelihood():
    low, high = np.array([[0, 0, 1, 1, 2, 3, 0, 2.0], [1, 2, 3, 2, 3, 3, 3, 2]])
    happened = np.array([1, 1, 1, 1, 1, 0, 1, 0], dtype=bool)
    times, surviving = turnbull(AtRisk.of(np.column_stack([0 * low, high])), happened, low)
    places = np.arange(1, 5)
    holds = (low[:, None] < places) & (places <= np.where(happened, high, 4)[:, None])
    best = scipy.optimize.minimize(lambda x: -np.log(holds @ scipy.special.softmax(x)).sum(), np.zeros(4)).x
    np.testing.assert_allclose(surviving, 1 - scipy.special.softmax(best).cumsum()[:3], atol=1e-4)
    assert times.tolist() == [1, 2, 3]


def test_the_binomial_is_scipys():
    successes, predictor, trials = torch.tensor([[0, 3, 7, 8.0], [-2, 0.3, 4, 0], [5, 7, 7, 7]], dtype=torch.float64)
    expected = scipy.stats.binom(trials.int().numpy(), predictor.sigmoid().numpy())
    np.testing.assert_allclose(jp.Binomial().log_density(successes, predictor, trials), expected.logpmf(successes))
    np.testing.assert_allclose(jp.Binomial().cdf(successes, predictor, trials), expected.cdf(successes))


@pytest.mark.parametrize("sd", [0, 0.7])
def test_overdispersed_trials_fail_a_check(sd):
    rng = np.random.default_rng(0)
    villages = pd.DataFrame({"t": rng.random(200), "n": rng.integers(20, 200, 200)})
    villages["y"] = rng.binomial(villages.n, scipy.special.expit(villages.t - 2 + sd * rng.normal(size=200)))
    events = jp.Events.from_frame(villages, **COLUMNS | {"subject": None}, trials="n", scheduled="all", domain=(0, 1))
    check = jp.fit(events, (0, 0), family=jp.Binomial(), formula="1 + t", starts=1).checks().loc["residuals"]
    assert check.passed == (not sd) and ("(1 | column)" in check.advice) == bool(sd)


class KnownError(jp.Family):
    reads = ("se",)

    def log_density(self, response, predictor, se):
        return -(((response - predictor) / se) ** 2) / 2 - se.log()

    def sample(self, predictor, rng, se):
        return predictor + se * predictor.new_tensor(rng.standard_normal(predictor.shape))


def test_a_users_family_reads_a_column():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"id": np.arange(60) // 3, "t": rng.random(60), "se": rng.uniform(0.1, 2, 60)})
    rows["y"] = rng.normal(1, rows.se)
    options = {**COLUMNS, "scheduled": "all", "domain": (0, 1)}
    events = jp.Events.from_frame(rows, **options, varying="se")
    fit = jp.fit(events, (0, 0), family=KnownError(), formula="1", starts=1)
    assert fit.curves([0.5]).nu.item() == pytest.approx(np.average(rows.y, weights=rows.se**-2), abs=1e-4)
    assert fit.simulate().varying.equals(events.varying)
    assert not unfitted(events, (0, 0), family=KnownError()).response.effects  # the column is no predictor
    with pytest.raises(jp.InputError, match=r"KnownError reads the column 'se'. Read the events with it in varying"):
        jp.fit(jp.Events.from_frame(rows, **options), (0, 0), family=KnownError())

"""Models without a response or without a rate, and parts that users write."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from examples import CUBIC, clinic, report_text

import jointpp as jp
from jointpp.experiments.trial import trial_sample


class FinalWeight(jp.Part):
    reads = ("weight",)

    def observations(self, events):
        return np.arange(len(events)), events.spans()[:, 1], events.covariates.weight

    def with_values(self, events, values):
        return replace(events, covariates=events.covariates.assign(weight=values))


class AtTheEnd(FinalWeight):
    def observations(self, events):
        return np.arange(len(events)), np.ones(len(events)), events.covariates.weight


def test_a_users_outcome_is_linked_to_the_response_and_is_whole(tmp_path):
    rng, owner = np.random.default_rng(0), np.arange(1600) // 8
    times, (level, slope) = rng.random(1600), rng.normal(size=(2, 200))
    visits = pd.DataFrame({"id": owner, "t": times, "response": rng.normal(level[owner] + slope[owner] * times, 0.5)})
    visits["weight"] = rng.normal(3 + 2 * (level + slope), 0.5)[owner]
    events = jp.Events.from_frame(
        visits, subject="id", point="t", response="response", domain=(0, 1), covariates=["weight"]
    )
    with pytest.raises(jp.InputError, match="after the end of the subject's window"):
        jp.fit(events.until(0.5), (1, 2), parts=[AtTheEnd("weight")])
    fit = jp.fit(events, (1, 2), basis=CUBIC, parts=[FinalWeight("weight")], starts=1)
    link = fit.effects.loc["weight", "value[response]"]
    assert abs(link.estimate - 2) < 3 * link.se < 1
    loaded = jp.load(fit.save(tmp_path / "fit"), [FinalWeight], events)
    assert loaded.summary() == fit.summary() and "weight" in report_text(loaded, tmp_path)
    assert fit.simulate().covariates.weight.std() == pytest.approx(events.covariates.weight.std(), rel=0.2)
    assert fit.means([1.0], of="weight").estimate.item() == pytest.approx(events.covariates.weight.mean(), abs=0.1)
    assert fit.predict(events.select(1), [1.0], history_until=0.5).variable.tolist() == ["response", "weight"]
    with_weight = events.select([1, 2])
    without = replace(with_weight, covariates=with_weight.covariates[[]])
    pd.testing.assert_frame_equal(*(fit.predict(own, [1.0], history_until=0.5) for own in (with_weight, without)))
    assert fit.simulate(without).covariates.weight.nunique() == 2 and fit.simulate(5).covariates.weight.nunique() == 5


def test_events_without_a_response_never_mention_one(tmp_path):
    visits = clinic(death=True)
    people = pd.DataFrame({"id": visits.subjects, "end": visits.windows[:, 1], "death": visits.terminal.notna().array})
    options = {"subjects": people, "end": "end", "terminal": "death", "domain": (0, 1)}
    events = jp.Events.from_frame(visits.to_frame().query("t > 0"), subject="id", point="t", response=None, **options)
    fit = jp.fit(events, ("level", 0), basis=CUBIC, starts=1)
    assert fit.score_sd["u1"] == pytest.approx(0.4, abs=0.1) and fit.effects.lower["terminal", "rate"] > 0
    assert fit.means().equals(fit.means(of="intensity"))
    page = report_text(jp.load(fit.save(tmp_path / "fit"), events=events), tmp_path)
    assert "response" not in fit.summary() and "response" not in page.partition("Gervini")[0]
    assert len(fit.simulate().owner) == pytest.approx(len(events.owner), rel=0.15)


def test_planned_visits_never_mention_a_rate(tmp_path):
    events = trial_sample(60, np.random.default_rng(0))
    fit = jp.fit(events, basis=CUBIC, starts=1)
    text = fit.summary() + report_text(fit, tmp_path)
    assert fit.components == (0, 2) and not any(word in text for word in ("intensity", "rate of", "timing"))
    assert fit.simulate().scheduled.all() and fit.bootstrap(2).failed == 0


def test_no_link_is_invented_where_subjects_have_one_rate():
    rng = np.random.default_rng(0)
    end = rng.exponential(13, 200).clip(max=12)
    owner = np.arange(200).repeat(rng.poisson(0.75 * end))
    people = pd.DataFrame({"id": range(200), "end": end, "death": end < 12})
    options = {"subjects": people, "end": "end", "terminal": "death", "domain": (0, 12)}
    table = pd.DataFrame({"id": owner, "t": rng.uniform(0, end[owner])})
    events = jp.Events.from_frame(table, subject="id", point="t", response=None, **options)
    fit = jp.fit(events, (3, 0), starts=1)
    assert fit.log_likelihood < jp.fit(events, (0, 0), starts=1).log_likelihood + 15 and fit.checks().passed.all()
    assert not fit.findings() and "link to the rate is not identified" in fit.warnings[0]

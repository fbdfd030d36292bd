"""Population means and tests, held against the raw data where the model's assumptions are wrong or at their limit."""

import numpy as np
import pandas as pd
import pytest
from examples import COLUMNS, fit_planned, small_trial
from scipy import stats

import jointpp as jp

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_survival_stays_with_the_data_when_the_scores_are_skewed():
    """One in seven declines fast and soon dies. A Gaussian law would make many decline a little, and die late."""
    rng, times = np.random.default_rng(0), np.arange(10) / 10
    slope = np.where(np.arange(400) % 7, 0, 12) + rng.normal(0, 0.3, 400)
    grid = np.linspace(0, 1, 1001)
    lived = (0.05 * np.exp(slope[:, None] * grid).cumsum(1) / 1000 < rng.exponential(size=(400, 1))).mean(1)
    people = pd.DataFrame({"id": range(400), "slope": slope, "end": lived.clip(min=0.001), "died": lived < 1})
    table = people.merge(pd.DataFrame({"t": times}), how="cross").query("t < end")
    table = table.assign(y=table.slope * table.t + rng.normal(0, 0.3, len(table)) + rng.normal(0, 0.3, 400)[table.id])
    events = jp.Events.from_frame(table, **COLUMNS, end="end", terminal="died", scheduled="all", domain=(0, 1))
    fit = jp.fit(events, (0, "line"), formula={"response": "t", "terminal": "1"}, basis=jp.BSpline((0, 1), 3), starts=1)
    assert fit.means([0.9], of="terminal").estimate.item() == pytest.approx(np.mean(lived > 0.9), abs=0.02)
    assert fit.means([0.9], survivors=True).estimate.item() == pytest.approx(table.query("t == 0.9").y.mean(), abs=0.06)
    assert "Kaplan-Meier" in fit.checks().advice["observed"]
    with pytest.warns(UserWarning, match="in doubt.*observed check"):
        fit.survival(events.select([1]), [0.9], history_until=0.1)


def test_a_planned_visit_that_the_mean_misses_fails_a_check_and_its_table_says_so():
    table = small_trial(200).assign(y=lambda rows: rows.y + (rows.t == 0.5))
    straight = fit_planned(table)
    assert "factor(t)" in straight.checks().advice["observed"]
    with pytest.warns(UserWarning, match=r"in doubt.*planned for 0\.5"):
        straight.means([0.5])
    by_visit = fit_planned(table, "arm * (factor(t) + age)")
    assert by_visit.checks().passed["observed"]
    assert by_visit.means([0.5]).estimate.item() == pytest.approx(table.query("t == 0.5").y.mean(), abs=0.01)
    with pytest.raises(jp.InputError, match=r"only at 0, 0\.5, 1"):
        by_visit.means([0.25])


def test_a_covariate_that_is_a_function_of_time_takes_its_value_at_the_point():
    table = small_trial().assign(visit=lambda rows: rows.t.map({0: "first", 0.5: "second", 1: "third"}))
    named, plain = (
        fit_planned(table, "1 + visit * arm", ["arm"], varying="visit"),
        fit_planned(table, "factor(t) * arm"),
    )
    pd.testing.assert_frame_equal(named.contrasts("arm", [0, 1]), plain.contrasts("arm", [0, 1]), atol=5e-3)


def test_a_contrast_that_the_model_fixes_names_the_missing_term():
    with pytest.warns(UserWarning, match="fixes this contrast at zero.*arm:t"):
        assert fit_planned(small_trial(), "arm + t").contrasts("arm", [1], since=0).p_value.isna().all()


def test_a_main_effect_is_tested_as_if_its_interaction_were_left_out():
    table = small_trial(300).query("t == 0")
    columns = [np.ones(len(table)), table.age, table.arm == "b", table.arm == "c"]
    columns += [column * table.age for column in columns[2:]]
    squares = [np.linalg.lstsq(np.column_stack(columns[:count]), table.y)[1].item() for count in (2, 4, 6)]
    test = fit_planned(table, "1 + arm * age", components=0).term_tests(method="observed").loc["response", "arm"]
    assert test.statistic == pytest.approx((squares[0] - squares[1]) / squares[2] * len(table), rel=1e-3)


def test_an_effect_that_separates_the_data_gets_the_rule_of_three():
    table = pd.DataFrame({"id": range(400), "t": 0.5, "arm": ["placebo", "vaccine"] * 200})
    table["y"] = (table.arm == "placebo") & (table.id < 136)
    fit = fit_planned(table, "1 + arm", ["arm"], 0, jp.Bernoulli())
    effect, vaccinated = fit.separated_effects.iloc[0], fit.means(by="arm").loc["vaccine"]
    assert effect.upper == pytest.approx(np.log(3 / 197 / (68 / 132)), abs=0.1) and effect.lower == -np.inf
    assert vaccinated.upper == pytest.approx(3 / 200, rel=0.1)
    ratio = stats.chi2_contingency([[68, 132], [0, 200]], correction=False, lambda_="log-likelihood").statistic
    assert fit.term_tests().statistic.item() == pytest.approx(ratio, rel=0.01)
    assert "too much lower to estimate" in fit.findings()[0] and "(one-sided)" in fit.summary()


def test_a_question_too_large_for_memory_is_refused_before_any_work():
    with pytest.raises(jp.InputError, match="GiB"):
        fit_planned(small_trial()).means(np.linspace(0, 1, 10**6), {"age": list(range(50))})

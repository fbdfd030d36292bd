"""The findings, the scores' sizes, and the comparison with analyses that ignore the timing."""

import re
from dataclasses import replace

import numpy as np
import pytest
from examples import clinic, follow_up
from matplotlib.figure import Figure

import jointpp as jp
from jointpp.present.text import bias
from jointpp.present.text.units import Units


@pytest.fixture(scope="module")
def logged():
    """The clinic, where a log rate with sd 0.4 has correlation 0.5 with the level of log(y), whose sd is 0.2."""
    events = clinic(1000)
    return jp.fit(
        replace(events, responses=events.responses / 5, labels=replace(events.labels, transform="log")),
        (1, 2),
        starts=1,
    )


def test_a_finding_is_the_true_regression_in_per_cent(logged):
    [sentence] = logged.findings()
    middle, lower, upper = map(float, re.findall(r"([\d.]+)%", sentence.replace("95% ", "")))
    assert sentence.startswith("Subjects with twice the rate of visits have y higher by")
    assert abs(middle - 100 * np.expm1(np.log(2) * 0.5 * 0.2 / 0.4)) < upper - lower < 10 and lower < middle < upper


def test_sizes_are_in_the_datas_units_whatever_the_unit_of_time(logged):
    assert logged.score_size[["u1", "v1"]].tolist() == pytest.approx([0.4, 0.2], rel=0.1)
    events = clinic(100)
    in_days = replace(events, points=365 * events.points, domain=jp.BSpline((0, 365)).domain)
    years, days = (jp.fit(own, (1, 1), starts=1) for own in (events, in_days))
    assert days.score_size.tolist() == pytest.approx(years.score_size.tolist(), rel=0.01)
    assert days.score_sd.u1 == pytest.approx(365**0.5 * years.score_sd.u1, rel=0.01)
    assert f"×{np.exp(logged.score_size.u1):.3g} in rate of visits" in logged.summary()


def test_what_is_significant_but_trivial_is_left_out():
    fit = jp.fit(clinic(12_000, correlation=0.08), (1, 1), basis=jp.BSpline((0, 1), 0), starts=1)
    assert fit.independence_test().p_value < 0.001 and fit.findings() == []


def test_the_rivals_are_least_squares_and_the_mixed_model():
    events, line = follow_up(200)[1], {"basis": jp.BSpline((0, 1), 0), "smoothing": [1e4] * 4, "starts": 1}
    fit, seen = jp.fit(events, (1, 1), **line), ~np.isnan(events.responses)
    group = events.covariates.group.to_numpy()
    design = np.column_stack([np.ones(seen.sum()), events.points[seen], group[events.owner[seen]] - group.mean()])
    start, slope, effect = np.linalg.lstsq(design, events.responses[seen])[0]
    means, effects = fit.compare_means([0, 1]), fit.compare_effects().loc["response", "group"]
    assert [*means.pooled, effects.pooled] == pytest.approx([start, start + slope, effect], abs=2e-3)

    mixed = jp.fit(events, (0, 1), **line)
    columns = ["mixed", "mixed_lower", "mixed_upper"]
    np.testing.assert_allclose(means[columns], mixed.bands([0, 1], average=True).filter(like="nu"), atol=3e-3)
    np.testing.assert_allclose(
        effects[columns], mixed.effects.loc["response", "group"][["estimate", "lower", "upper"]], atol=3e-3
    )
    np.testing.assert_allclose(means.joint, fit.curves([0, 1], average=True).nu)
    assert len(jp.plot.compare_effects(fit, ax=Figure().subplots()).axes[0].containers) == 3


def test_the_verdict_finds_the_bias_of_ignoring_death_and_none_without_it(dying):
    late = dying.compare_means([0.9]).iloc[0]
    assert late.pooled < late.mixed < late.joint_lower < 1.8 < late.joint_upper
    assert re.match(r"A mixed model.* disagrees.* y lower by 0\.[12]", bias.verdict(dying, dying.model.response)[0])
    assert "hazard of died" in dying.findings()[0]
    calm = jp.fit(clinic(300, correlation=0), (1, 2), starts=1)
    assert bias.verdict(calm, calm.model.response)[0].startswith("All three analyses agree")


def test_a_thin_stretch_is_not_well_observed():
    events = clinic(300)
    fit = jp.fit(events.with_rows((events.points < 0.5) | (np.arange(len(events.owner)) % 50 == 0)), (1, 1), starts=1)
    assert 0.45 < bias.well_observed(fit, "response").max() < 0.55
    late = fit.data_share.response[fit.data_share.index > 0.5].sum()
    assert late == pytest.approx(np.mean(fit.events.points > 0.5), abs=0.003)


@pytest.mark.parametrize(
    ("logged", "change", "words"),
    [
        (True, np.log(0.9), "lower by 10% (95% interval 8.2% to 12%)"),
        (True, np.log(3), "3 times as high (95% interval 2.94 to 3.06)"),
        (False, -1.234, "lower by 1.23 (95% interval 1.21 to 1.25)"),
    ],
)
def test_changes_in_words(logged, change, words):
    assert Units("y", logged).changed(change, (change - 0.02, change + 0.02)) == words

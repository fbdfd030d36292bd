"""No answer may depend on how a study is coded, or on what else is asked with it."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from examples import fit_planned, small_trial
from hypothesis import given, settings
from hypothesis import strategies as st

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ARMS, TABLE = {"arm": ["a", "b", "c"]}, small_trial()
FORMULAS = [
    "arm * (t + {age})",
    "t * arm + arm * {age}",
    "1 + arm + arm:t + {age} + arm:{age}",
    "{age}:arm + arm + t + t:arm",
]
DESIGNS = {"plain": {}, "clusters": {"cluster": "school"}, "weights": {"sampling_weights": "wt"}}


def answers(fit):
    return pd.concat([fit.means([0.2, 1], ARMS), fit.contrasts(ARMS, [1]), fit.contrasts(ARMS, [1], since=0)])


@cache
def plain_fit(design, formula=FORMULAS[0]):
    return fit_planned(TABLE, formula.format(age="age"), **DESIGNS[design])


@settings(max_examples=6)
@given(
    design=st.sampled_from(list(DESIGNS)),
    formula=st.sampled_from(FORMULAS),
    name=st.sampled_from(["age", "rate", "a:b", "dose (mg)"]),
    levels=st.permutations("abc"),
    centre=st.floats(-2000, 2000),
    unit=st.sampled_from([1e-3, -1, 365.25]),
    order=st.integers(0, 99),
)
def test_recoding_changes_no_answer(design, formula, name, levels, centre, unit, order):
    table = TABLE.sample(frac=1, random_state=order).assign(id=lambda rows: 500 - rows.id, wt=lambda rows: 70 * rows.wt)
    table = table.assign(arm=pd.Categorical(table.arm, levels), age=unit * (table.age - centre))
    fit = fit_planned(
        table.rename(columns={"age": name}), formula.format(age=f"`{name}`"), ["arm", name], **DESIGNS[design]
    )
    found, expected = answers(fit), answers(plain_fit(design))
    np.testing.assert_allclose((found.estimate - expected.estimate) / expected.se, 0, atol=0.01)
    np.testing.assert_allclose(found.se, expected.se, rtol=0.01)
    np.testing.assert_allclose(found.upper - found.lower, expected.upper - expected.lower, rtol=0.01)
    tests, usual = fit.term_tests(), plain_fit(design, formula).term_tests()
    np.testing.assert_allclose(tests.statistic, usual.statistic, rtol=0.01)
    np.testing.assert_allclose(np.log(tests.p_value), np.log(usual.p_value), rtol=0.01, atol=0.01)


@settings(max_examples=5)
@given(
    points=st.lists(st.floats(0.05, 1), min_size=2, max_size=4, unique=True),
    of=st.sampled_from(["response", "terminal"]),
)
def test_a_point_asked_alone_gets_the_same_answer(dying, points, of):
    options = {"of": of, "survivors": of == "response"}
    together, alone = dying.means(points, **options), dying.means(points[:1], **options)
    np.testing.assert_allclose(alone.iloc[0], together.iloc[0], rtol=1e-6, atol=1e-8)


def test_the_numbers_of_a_finding_are_those_of_a_contrast():
    fit = plain_fit("plain")
    arm, words, time = re.match(r"With arm = (.) rather than a, y is (.*) at t (.*)\.", fit.findings()[0]).groups()
    row = fit.contrasts("arm", [float(time)]).loc[arm].iloc[0]
    numbers = [float(text) for text in re.findall(r"[\d.]+(?![\d%])", words)]
    np.testing.assert_allclose(numbers, [abs(row.estimate), *sorted(abs(row[["lower", "upper"]]))], rtol=0.05)
    assert words.startswith("higher" if row.estimate > 0 else "lower")

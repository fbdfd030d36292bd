"""A covariate may have any name, even one that the package uses itself."""

import numpy as np
import pandas as pd
import pytest

import jointpp as jp

pytestmark = pytest.mark.filterwarnings("ignore:Forecasts carry")


def trial(first, second):
    """Return a fit in which the first covariate's effect changes with the second, and the hazard follows the rate."""
    rng, n = np.random.default_rng(0), 80
    frailty, x, z = rng.normal(size=n), np.arange(n) % 2, rng.normal(size=n)
    life = rng.exponential(1.5 * np.exp(-0.5 * frailty))
    people = pd.DataFrame({"id": range(n), first: x, second: z, "end": life.clip(max=1), "died": life < 1})
    who = np.repeat(range(n), 1 + rng.poisson(6 * people.end * np.exp(0.6 * frailty)))
    level = 2 * x * z + rng.normal(0, 0.5, n)
    visits = pd.DataFrame({"id": who, "t": rng.uniform(0, people.end[who]), "y": rng.normal(level[who], 0.3)})
    options = {"end": "end", "terminal": "died", "covariates": [first, second], "domain": (0, 1)}
    events = jp.Events.from_frame(visits, subject="id", point="t", response="y", subjects=people, **options)
    formula = {"intensity": "1", "response": f"1 + `{first}` * `{second}`", "terminal": f"1 + `{first}`"}
    return jp.fit(events, ("level", "level"), formula=formula, link=["value", "rate"], starts=1)


@pytest.fixture(scope="module")
def plain():
    return trial("FIRST", "SECOND")


@pytest.mark.parametrize(("first", "second"), [("rate", "LDL:HDL"), ("point", "dose(mg)"), ("value[y]", "log(t)")])
def test_names_change_no_number_and_no_finding(plain, first, second):
    fit = trial(first, second)
    for table in (lambda f: f.effects, lambda f: f.total_effects, lambda f: f.term_tests()):
        np.testing.assert_allclose(table(fit), table(plain), rtol=1e-9)
        assert table(fit).index.is_unique
    assert fit.findings() == [text.replace("FIRST", first).replace("SECOND", second) for text in plain.findings()]
    assert f"changes with {second}" in " ".join(fit.findings()) and first in fit.summary()
    assert fit.means([0.5], by=first).index.names == [first, "point_" if first == "point" else "point"]

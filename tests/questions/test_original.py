"""Means, contrasts and totals in the data's own units, against a random intercept model that is solved by hand."""

import numpy as np
import pandas as pd
import pytest

import jointpp as jp

pytestmark = pytest.mark.filterwarnings("ignore:This answer is in doubt")
SUBJECTS, VISITS = 150, 4


@pytest.fixture(
    scope="module", params=[("log", ["t"]), ("log1p", ["a", "b"])], ids=["log in time", "log1p in the plane"]
)
def study(request):
    """The rows, their fit, the size of the domain, and what undoing the transform subtracts."""
    (transform, point), rng = request.param, np.random.default_rng(0)
    owner, less = np.arange(SUBJECTS).repeat(VISITS), float(transform == "log1p")
    rows = pd.DataFrame(rng.uniform(0, 3, (len(owner), len(point))), columns=point).assign(id=owner, arm=owner % 2)
    rows["z"] = 4 + 0.5 * rows.arm + rng.normal(0, 0.6, SUBJECTS)[owner] + rng.normal(0, 0.8, len(owner))
    rows["y"] = np.exp(rows.z) - less
    options = {"covariates": ["arm"], "scheduled": "all", "domain": (0, 3) if len(point) == 1 else (0, 0, 3, 3)}
    events = jp.Events.from_frame(rows, subject="id", point=point, response="y", transform=transform, **options)
    return rows, jp.fit(events, (0, "level"), formula="1 + arm", starts=1), 3 ** len(point), less


def by_hand(rows):
    """Return the arms' means, each subject's predicted level, its variance and the noise's, by balanced ANOVA."""
    subjects, noise = rows.groupby("id").z.mean().to_numpy(), rows.groupby("id").z.var().mean()
    arms = subjects.reshape(-1, 2).mean(0)
    departures = subjects - np.tile(arms, SUBJECTS // 2)
    shrinkage = 1 - noise / VISITS / np.mean(departures**2)
    return arms, shrinkage * departures, shrinkage * noise / VISITS, noise


def test_means_and_contrasts_allow_for_the_scores_and_the_noise(study):
    rows, fit, _, less = study
    arms, levels, variance, noise = by_hand(rows)
    right = np.exp(arms) * np.exp(levels + (variance + noise) / 2).mean() - less
    np.testing.assert_allclose(fit.means(by="arm", original=True).estimate, right, rtol=2e-3)
    assert fit.contrasts("arm", original=True).estimate.item() == pytest.approx(right[1] - right[0], rel=2e-3)
    assert fit.means(original=True).estimate.item() == pytest.approx(rows.y.mean(), rel=0.06)


def test_the_error_of_a_mean_is_that_of_the_jackknife(study):
    rows, fit, *_ = study
    subjects, within = (rows.groupby("id").z.agg(kind).to_numpy() for kind in ("mean", "var"))
    means = []
    for kept in ~np.eye(SUBJECTS, dtype=bool):
        arm, noise = (np.arange(SUBJECTS) % 2)[kept], within[kept].mean()
        fitted = (np.bincount(arm, subjects[kept]) / np.bincount(arm))[arm]
        shrinkage = 1 - noise / VISITS / np.mean((subjects[kept] - fitted) ** 2)
        means.append(np.exp(fitted + shrinkage * (subjects[kept] - fitted + noise / VISITS / 2) + noise / 2).mean())
    assert fit.means(original=True).se.item() == pytest.approx(np.std(means) * np.sqrt(SUBJECTS - 1), rel=0.05)


def test_totals_allow_for_the_scores_and_the_noise(study):
    rows, fit, size, less = study
    arms, levels, variance, noise = by_hand(rows)
    right = size * np.exp(np.tile(arms, SUBJECTS // 2) + levels + (variance + noise) / 2)
    totals = fit.totals(original=True)
    np.testing.assert_allclose(totals.estimate, right - size * less, rtol=5e-3)
    np.testing.assert_allclose(totals.se, right * np.sqrt(variance), rtol=0.1)  # the parameters add a little
    with pytest.warns(UserWarning, match="Give original=True"):
        assert fit.totals().estimate.mean() == pytest.approx(size * rows.z.mean(), rel=1e-3)

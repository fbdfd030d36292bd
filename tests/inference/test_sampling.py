"""Clusters and weights, against the textbook formulas of survey sampling."""

import numpy as np
import pandas as pd
import pytest
from examples import fit_planned, small_trial
from scipy import stats

import jointpp as jp
from jointpp.data.sampling import Sampling

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TABLE = small_trial(330)
FIRST = TABLE.query("t == 0")


def test_a_mean_allows_for_which_subjects_were_sampled():
    """However much age explains, the mean is that of the sample, and so is its error."""
    fit = fit_planned(TABLE.query("t < 1"), "factor(t) * age", ["age"])
    found = fit.means([0]).iloc[0]
    assert found.estimate == pytest.approx(FIRST.y.mean(), abs=1e-3) and found.se == pytest.approx(
        FIRST.y.sem(), rel=0.03
    )
    assert fit.means([0], method="observed").se.item() == pytest.approx(FIRST.y.sem(), rel=0.05)
    assert fit.means([0], {"age": [FIRST.age.mean()]}).se.item() < 0.85 * found.se


def test_a_weighted_mean_and_its_error_are_hajeks():
    found = fit_planned(TABLE.query("t < 1"), "factor(t) * age", ["age"], sampling_weights="wt").means([0]).iloc[0]
    mean = np.average(FIRST.y, weights=FIRST.wt)
    assert found.estimate == pytest.approx(mean, abs=1e-3)
    assert found.se == pytest.approx(np.linalg.norm(FIRST.wt * (FIRST.y - mean)) / FIRST.wt.sum(), rel=0.03)


def test_a_clustered_mean_has_the_interval_of_a_t_test_of_the_clusters():
    table = TABLE.query("t < 1").assign(y=lambda rows: rows.y + np.sin(rows.school))
    fit, means = fit_planned(table, "factor(t)", [], cluster="school"), table.query("t == 0").groupby("school").y.mean()
    found = fit.means([0]).iloc[0]
    np.testing.assert_allclose(found[["lower", "upper"]], stats.ttest_1samp(means, 0).confidence_interval(), atol=0.01)
    draws = fit.bootstrap(40)
    assert fit.means([0], method=draws).se.item() == pytest.approx(found.se, rel=0.3)
    with pytest.warns(UserWarning, match="knows nothing of clusters"):
        assert fit.means([0], method="observed").se.item() < found.se / 2


def test_a_whole_weight_gives_the_estimates_of_that_many_copies():
    table = small_trial(60)
    copies = table.loc[table.index.repeat(table.wt)]
    copies = copies.assign(id=copies.id + 1000 * copies.groupby(level=0).cumcount())
    weighted, copied = (
        fit_planned(table, sampling_weights="wt").refit(smoothing=(0, 0, 1e-3, 0), formula="arm + age"),
        fit_planned(copies).refit(smoothing=(0, 0, 1e-3, 0), formula="arm + age"),
    )
    np.testing.assert_allclose(weighted.intervals().estimate, copied.intervals().estimate, atol=2e-3)
    np.testing.assert_allclose(weighted.means([0.5]).estimate, copied.means([0.5]).estimate, atol=2e-3)


def test_folds_keep_clusters_whole_and_a_saved_fit_keeps_the_design(tmp_path):
    fit = fit_planned(small_trial(), cluster="school", sampling_weights="wt")
    schools = [set(fit.events.clusters.iloc[fold]) for fold in Sampling.of(fit.events).folds(4, 0)]
    assert sum(map(len, schools)) == len(set.union(*schools)) == 11
    loaded = jp.load(fit.save(tmp_path / "fit"))
    pd.testing.assert_frame_equal(loaded.contrasts("arm", [1]), fit.contrasts("arm", [1]), rtol=1e-4)
    assert "11 clusters of school" in loaded.summary() and "weighted by wt" in loaded.summary().facts["Errors"]


def test_few_subjects_get_the_models_own_errors():
    fit = fit_planned(small_trial(15), "t", [])
    pd.testing.assert_frame_equal(fit.intervals(), fit.intervals(method="observed"))
    assert "observed information" in fit.summary().facts["Errors"]

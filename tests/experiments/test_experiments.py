import numpy as np
import pytest
from scipy import stats

from jointpp.experiments import coverage, follow_up, stress
from jointpp.experiments.crossed.features import Features
from jointpp.experiments.crossed.study import faults
from jointpp.experiments.designs import RandomDesign, sample
from jointpp.experiments.study import Study

EASY = RandomDesign(1, 100, 20, "even", False, 1, 1, 0.7, False, False, "none", 1, False, False)


@pytest.fixture
def study(tmp_path):
    return Study(tmp_path / "replicates", 0, workers=1, starts=1, smoothing="auto")


def test_stress_tells_a_right_fit_from_a_wrong_one(study):
    drawn = sample(EASY, np.random.default_rng(0))
    fit = study.fit(drawn.events, components=(1, 1))
    wrong = drawn._replace(correlation=drawn.correlation * [[1, -1], [-1, 1]], rates=10 * drawn.rates)
    verdicts = [stress._verdict(fit, EASY, truth) for truth in (drawn, wrong)]
    assert [[kind for kind in stress.KINDS if verdict.get(kind)] for verdict in verdicts] == [
        [],
        ["correlation", "expected_count"],
    ]


def test_a_replay_is_the_draw_that_was_counted(study):
    tables = stress.stress(study, 2)
    replays = [stress.stress(study, 2, replay=number)["verdict"] for number in range(2)]
    assert tables["rates"]["of"].iloc[0] == sum(replay.intervals.item() for replay in replays) > 0


def test_the_death_study_measures_what_it_says(study):
    tables = follow_up.death(study, 2, everything=False, subjects=200)
    assert abs(tables["death"]["mean"].droplevel([0, 1])["value[y]: error"]) < 0.3
    fifths = tables["calibration"]
    z = (fifths.observed - fifths.predicted) / np.sqrt(fifths.predicted * (1 - fifths.predicted) / fifths.subjects)
    assert stats.chi2.sf((z**2).sum(), 5) > 0.001
    by_chance = np.sqrt(2 * 0.25 / fifths.subjects.min())  # the largest error of a difference between two fifths
    assert fifths.observed.iloc[-1] - fifths.observed.iloc[0] > 3 * by_chance


def test_the_coverage_study_knows_the_truth_of_its_trial():
    rng, trial = np.random.default_rng(0), coverage.Trial(20_000, weighted=True)
    people = trial.people(rng)
    lived = trial.sample(people, rng).spans()[:, 1] > 0.8
    assert np.average(lived, weights=people.weight * people.arm) == pytest.approx(
        coverage._survival_if_treated(), abs=0.015
    )
    assert np.average(lived, weights=people.arm) < coverage._survival_if_treated() - 0.03  # so the weights matter


def test_the_crossed_study_finds_a_fit_that_depends_on_the_coding(study):
    plain = dict.fromkeys(Features._fields, False) | {"subjects": 60, "family": "Normal", "scheduled": "all"}
    features = Features(**plain | {"rate_scores": 0, "response_scores": "level", "terms": "arm + age"})

    def careless(events, **options):  # age is in years at first, and in days once it has been recoded
        return study.fit(events, **options | ({"formula": "arm"} if events.covariates.age.max() > 100 else {}))

    assert faults(study.fit, features, np.random.default_rng(0)) == []
    assert {kind for kind, _ in faults(careless, features, np.random.default_rng(0))} == {"recoding"}

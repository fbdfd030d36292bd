"""The tasks that ask a question, and mending, from the command."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from examples import CUBIC, clinic

import jointpp as jp
from jointpp.experiments.flares import flare_visits
from jointpp.experiments.trial import trial_sample

DATA = ["data=file", "data.path=visits.csv", "data.subject=id", "data.point=t", "data.response=y", "data.domain=[0,1]"]
TRIAL = [*DATA, "data.covariates=arm", "data.scheduled=all", "data.end=end", "data.terminal=died"]


def test_each_question_gives_a_table_and_a_picture(command, tmp_path):
    events = trial_sample(80, np.random.default_rng(0))
    people = events.covariates.assign(end=events.windows[:, 1], died=events.terminal.notna())
    events.to_frame().join(people, on="id").to_csv("visits.csv")
    model = ["components=[0,line]", "formula.response=arm*t", "starts=1", "basis.knots=0", "output=first"]
    assert command(*TRIAL, *model, "task=contrasts", "task.by=arm", "task.points=[0.5,1]", "task.since=0")[0] == 0
    fit = jp.load("first/fit.safetensors")
    np.testing.assert_allclose(
        pd.read_csv("first/contrasts.csv").estimate, fit.contrasts("arm", [0.5, 1], since=0).estimate
    )
    for task, options, rows in [
        ("means", ["task.by={arm:[0,0.5,1]}", "task.of=terminal"], 3),
        ("means", ["task.points=[0.5]", "task.derivative=1"], 1),
        ("covariance_surface", [], 11),
        ("total_effects", [], 1),
        ("term_tests", [], 5),
        ("totals", [*TRIAL, "task.over=[0,0.5]"], 80),
        ("validate", [*TRIAL, "task.history_until=[0.2,0.4]", "task.horizon=0.9", "task.against=cox"], 2),
    ]:
        code, text = command(f"task={task}", "task.fit=first/fit.safetensors", f"output={task}", *options)
        assert code == 0, text
        assert (
            len(pd.read_csv(f"{task}/{task}.csv")) == rows and (tmp_path / task / f"{task}.png").stat().st_size > 5000
        )
    scores = pd.read_csv("validate/validate.csv")
    assert (scores.auc_cox > 0.5).all() and np.allclose(scores.auc_difference, scores.auc - scores.auc_cox)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["task=contrasts"], "need a value: task.by"),
        (["formula=exp(x)"], "no function 'exp'"),
        (["mend=maybe"], "true or false"),
        (["task=means", "task.fit=x", "components=[1,1]"], "no effect on a saved fit"),
    ],
)
def test_mistakes(command, words, message):
    code, text = command(*words)
    assert code == 2 and message in text


def test_mending(command, tmp_path):
    clinic(correlation=0, recall=True).to_frame().to_csv("visits.csv")
    code, text = command(*DATA, "data.scheduled=first", "components=[1,2]", "basis.knots=0", "starts=1", "mend=true")
    assert code == 0 and "memory=['last']" in text and len(pd.read_csv("results/steps.csv")) == 1
    assert not json.loads((tmp_path / "results" / "summary.json").read_text())["failed_checks"]


def test_a_users_part_is_fitted_and_questioned_from_the_command(command):
    Path("outcomes.py").write_text(
        "import jointpp as jp\n"
        "class Weight(jp.Part):\n"
        "    reads = ('weight',)\n"
        "    def observations(self, events):\n"
        "        return range(len(events)), events.spans()[:, 1], events.covariates.weight\n"
    )
    rng, owner = np.random.default_rng(0), np.arange(480) // 6
    level = rng.normal(size=80)
    columns = {"y": rng.normal(level[owner], 0.3), "weight": rng.normal(2 * level, 0.3)[owner]}
    pd.DataFrame({"id": owner, "t": rng.random(480)} | columns).to_csv("visits.csv")
    data = "data=file data.path=visits.csv data.subject=id data.point=t data.response=y data.scheduled=all"
    model = "data.domain=[0,1] data.covariates=[weight] components=[0,level] parts=[{_target_:outcomes.Weight,name:w}]"
    assert command(*data.split(), *model.split(), "basis.knots=0", "starts=1")[0] == 0
    estimates = pd.read_csv("results/estimates.csv")
    assert estimates[estimates.iloc[:, 1].str.contains("value")].estimate.item() == pytest.approx(2, abs=0.2)
    task = "task=term_tests task.fit=results/fit.safetensors task.classes=[outcomes.Weight] output=tests"
    assert command(*task.split())[0] == 0
    assert "parts must be a list" in command("parts=3")[1]


def test_an_answer_that_a_failed_check_spoils_is_marked(command):
    jp.fit(replace(clinic(death=True), terminal=None), (1, 1), basis=CUBIC, starts=1).save("fit")
    code, text = command("task=means", "task.fit=fit")
    assert code == 0 and "This answer is in doubt. The follow_up check failed" in text
    code, text = command("task=totals", "task.fit=fit")
    assert code == 2 and "Give data=" in text


def test_flares_and_sensitivity(command):
    flare_visits(40, np.random.default_rng(0)).to_csv("visits.csv")
    options = [*DATA, "data.covariates=arm", "components=[0,level]", "formula=arm + t", "basis.knots=0", "starts=1"]
    code, text = command(*options, "data.scheduled=planned", "flares=arm")
    assert code == 0 and "unplanned:arm" in text
    assert "task=sensitivity" in command(*options, "flares=true")[1]
    code, text = command(*options, "task=sensitivity", "task.shifts=[0,0.5]", "task.by=arm", "task.points=[1]")
    table = pd.read_csv("results/sensitivity.csv")
    assert code == 0 and Path("results/sensitivity.png").exists(), text
    assert np.ptp(table.estimate + table["shift[1]"] - table["shift[0]"]) < 1e-6 and len(table) == 4


def test_a_log_of_purchases_is_forecast_and_scored(command):
    rng = np.random.default_rng(0)
    owner = np.arange(40).repeat(1 + rng.poisson(8 * rng.lognormal(0, 0.5, 40)))
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 140, len(owner)), "D")
    pd.DataFrame({"id": owner, "date": dates, "paid": rng.lognormal(size=len(owner))}).to_csv("log.csv")
    reading = {"subject": "id", "point": "date", "response": "paid", "start": "first", "origin": "start"}
    reading |= {"time_unit": "weeks", "transform": "log", "end": "2024-03-25", "outside": "drop"}
    with pytest.warns(UserWarning):
        events = jp.read_events("log.csv", **reading)
        fit = jp.fit(events, ("level", 0), formula="1", starts=1)
        sums = fit.expected_sums(events, ahead=8)
    fit.save("fit")
    data = [
        "data=file",
        "data.path=log.csv",
        "task.fit=fit",
        *(f"data.{key}={value}" for key, value in reading.items()),
    ]
    code, text = command(*data, "task=predict", "task.ahead=8", "task.sums=true", "output=next")
    assert code == 0, text
    np.testing.assert_allclose(pd.read_csv("next/expected_sums.csv", index_col=0), sums)
    times = ["task.history_until=2024-03-25", "task.horizon=2024-05-20", "data.end=2024-05-20"]
    code, text = command(*data, *times, "task=validate", "task.of=response", "output=scores")
    assert code == 0, text
    assert pd.read_csv("scores/validate.csv").mean_expected.item() == pytest.approx(sums.expected.mean())

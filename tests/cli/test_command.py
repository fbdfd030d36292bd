import json
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from examples import clinic, fewer_rows, without_pixels
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import given
from hypothesis import strategies as st
from omegaconf import OmegaConf

import jointpp as jp
from jointpp.cli.overrides import quote

REPORT = jp.Fit.report  # which the fixture `command` replaces
QUICK = ["data.subjects=30", "starts=1", "components=[1,1]", "basis.knots=0"]
QUICKEST = ["data.subjects=30", "starts=1", "components=[0,0]", "basis.knots=0"]


def summary(folder="results"):
    return json.loads(Path(folder, "summary.json").read_text())


def test_the_bare_command_in_a_new_process(tmp_path):
    done = subprocess.run([Path(sys.executable).with_name("jointpp")], cwd=tmp_path, capture_output=True, text=True)
    assert (
        done.returncode == 0 and "u1, v1" in done.stdout and [path.name for path in tmp_path.iterdir()] == ["results"]
    )
    found = summary(tmp_path / "results")
    assert found["converged"] and found["subjects"] == 200 and abs(found["cross_correlation"][0][0] - 0.7) < 0.15
    loaded = jp.load(tmp_path / "results" / "fit.safetensors")  # in another process than the one that made it
    assert loaded.objective == found["objective"] and loaded.summary() in done.stdout
    written = pd.read_csv(tmp_path / "results" / "scores.csv", index_col=0)
    assert loaded.scores(jp.datasets.paper_design()).to_numpy() == pytest.approx(
        written.iloc[:, :4].to_numpy(), abs=1e-6
    )
    assert "is informative" in (tmp_path / "results" / "report.html").read_text()


@pytest.mark.parametrize("word", ["--help", "starts=0", "compnents=2"])
def test_help_and_mistakes_do_not_import_torch(word, tmp_path):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jointpp", word], cwd=tmp_path, capture_output=True, text=True
    )
    assert " hydra" in done.stderr and " torch" not in done.stderr and "Traceback" not in done.stderr
    assert done.returncode == (0 if word == "--help" else 2)


def test_awkward_names_need_no_quoting_and_a_saved_fit_predicts(command, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    frame = jp.datasets.paper_design(30).to_frame().set_axis(["2020", "durée (j)", "Price [USD], net"], axis=1)
    frame.assign(**{"2020": "=" + frame["2020"].astype(str), "âge [a]": frame["2020"] % 5}).to_csv("Données (1).csv")
    data = ["data=file", "data.path=~/Données (1).csv", "data.subject=2020", "data.point=durée (j)"]
    data += ["data.response=Price [USD], net", "data.covariates=[âge [a]]", "data.domain=[0,1]"]
    code, printed = command(*data, *QUICK[1:], "task.bootstrap=2")
    assert code == 0 and "âge [a]" in printed and "0 of 2 replicates failed" in printed
    assert pd.read_csv("results/scores.csv").iloc[0, 0] == "'=1"
    assert (
        command(
            *data,
            "task=predict",
            "task.fit=results/fit.safetensors",
            "task.history_until=0.4",
            "task.points=[0.5,0.9]",
            "output=later",
        )[0]
        == 0
    )
    assert pd.read_csv("later/predictions.csv").point.tolist() == [0.5, 0.9] * 30


@given(st.text("a é,'\"\\${}[]()=~#:*", min_size=1, max_size=12).filter(lambda text: text[0] not in "'\""))
def test_any_text_survives_hydras_grammar(text):
    value = OverridesParser.create().parse_override(quote(f"data.path={text}", sweeping=False)).value()
    assert OmegaConf.create({"path": value}).path == text


def test_reruns_keep_earlier_results_and_sweeps_get_a_folder_each(command):
    command(*QUICKEST)
    first = summary()
    Path("results/mine.txt").touch()
    assert "previous-1" in command(*QUICKEST, "seed=1")[1]
    assert summary("results/previous-1") == first != summary() and Path("results/mine.txt").exists()
    assert command(*QUICKEST[1:], "--multirun", "data.subjects=20,25", "output=sweep")[0] == 0
    assert [summary(f"sweep/{job}")["subjects"] for job in (0, 1)] == [20, 25]


def test_an_interrupt_leaves_earlier_results_as_they_were(command, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    command(*QUICKEST)
    before = {path: path.read_bytes() for path in Path("results").iterdir()}
    monkeypatch.setattr(jp.Fit, "report", interrupt)
    assert command(*QUICKEST, "seed=1")[0] == 130
    assert {path: path.read_bytes() for path in Path("results").iterdir()} == before


def test_select_and_own_classes(command):
    Path("mine.py").write_text(
        "import jointpp, torch\n"
        "class Powers(jointpp.Basis):\n"
        "    def __init__(self, domain, highest):\n"
        "        super().__init__(domain)\n"
        "        self.highest = highest\n"
        "    def evaluate(self, points):\n"
        "        return torch.stack([points**k for k in range(1, self.highest + 1)], dim=1)\n"
    )
    code, printed = command(
        *QUICK[:2], "task=select", "task.maximum=[1,2]", "basis._target_=mine.Powers", "+basis.highest=5"
    )
    assert code == 0 and "Powers(), 6 functions" in printed
    assert pd.read_csv("results/selection.csv").chosen.tolist() == [False, True]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["compnents=[1,2]"], "Did you mean 'components'"),
        (["+colour=red"], "no option 'colour'"),
        (["+task.folds=3"], "option of task=select"),
        (["data=fle"], "Did you mean 'file'"),
        (["data=file"], "need a value: data.path"),
        (["data=palm", "data.path=absent.csv"], "no file 'absent.csv'"),
        (["experiment=table1", "family=poisson"], "no effect"),
        (["task=predict", "task.fit=."], "give data="),
        (["data=null"], "not a value"),
        (["components=[2"], "Cannot read"),
        (["basis=radial"], "basis for a planar region"),
        (["basis.centres=9"], "no option 'centres'"),
        (["latent=student_t", "latent.df=1"], "df must be above 2"),
        (["latent._target_=nowhere.Thing"], "Cannot import"),
        (["components=[2,30]"], "only 9 functions"),
        (["output=/dev/null/x"], "cannot write"),
    ],
)
def test_mistakes_get_one_clear_message(command, words, message):
    code, printed = command(*words)
    assert code == 2 and message in printed and "Traceback" not in printed


@pytest.mark.parametrize(
    ("name", "options", "column", "least", "most"),
    [
        ("table1", ["subjects=50", "rate=10"], "ratio", 0.5, 1.5),  # of our error to the paper's
        ("table2", ["subjects=100", "rate=30"], "sandwich_coverage", 0.75, 1),
        ("independence", ["subjects=100", "correlation=0.9"], "rejected", 1, 1),
        ("effects", ["subjects=60"], "coverage", 0.6, 1),
        ("forecast", ["subjects=40", "rate=10"], "response_coverage", 0.9, 0.99),
        ("robustness", ["subjects=40", "scores=outliers"], "rmse_ratio", 0.1, 0.99),
    ],
)
def test_experiments(command, name, options, column, least, most):
    smaller = ["basis.knots=1"] if name in ("forecast", "robustness") else []  # which fit many times
    options = [f"experiment.{option}" for option in ["replicates=2", *options]]
    assert command(f"experiment={name}", "starts=1", *smaller, *options)[0] == 0
    assert least <= pd.read_csv(f"results/{name}.csv")[column].mean(skipna=False) <= most
    assert summary()["replicates"] == 2


def test_the_auction_experiments(command, shared_data):
    data = [f"data.path={shared_data / 'palm_7day.csv'}", "starts=1"]
    command("experiment=auction", "experiment.replicates=2", *data)
    table = pd.read_csv("results/auction.csv", index_col=0)
    assert (table.loc["correlation"] - table.loc["correlation, paper"]).abs().max() < 0.07
    command("experiment=auction_forecast", "experiment.folds=2", "components=[1,1]", "basis.knots=1", *data)
    assert pd.read_csv("results/forecast_rmse.csv", index_col=0).joint["bid"] < 45


def test_a_trial_with_two_families_and_a_treatment_curve(command, monkeypatch):
    fewer_rows(monkeypatch, {"pbcseq": "id <= 50"})
    words = "data=pbc data.response=[bili,hepato] family.hepato=bernoulli effect_curves=[trt] components=[1,1] starts=1"
    code, output = command(*words.split(), "basis.knots=0")
    assert code == 0 and all(text in output for text in ("Bernoulli hepato", "nu[bili]:trt"))


def test_memory_and_death_from_the_command_to_a_forecast(command):
    events = clinic(80, death=True)
    table = events.to_frame().assign(
        end=events.windows[events.owner, 1], died=events.terminal.notna().to_numpy()[events.owner]
    )
    table.to_csv("all.csv")
    table[table.id < 4].to_csv("new.csv")
    data = "data=file data.subject=id data.point=t data.response=y data.domain=[0,1] data.end=end data.terminal=died"
    data += " data.scheduled=first data.path="
    code, output = command(*f"{data}all.csv memory=gap link=[value,rate] components=[1,1] starts=1".split(), QUICK[-1])
    assert code == 0 and "Hazard ratios for died" in output and "the gap since the last visit" in output
    task = "task=predict task.fit=results/fit.safetensors task.history_until=0.5 task.points=[0.8] output=later"
    assert command(*f"{data}new.csv {task}".split())[0] == 0
    expected = jp.load("results/fit.safetensors").survival(events.select(range(4)), [0.8], history_until=0.5).survival
    assert pd.read_csv("later/survival.csv").survival.tolist() == pytest.approx(expected.tolist())


def test_the_report_answers_the_question_of_the_task(command, monkeypatch):
    monkeypatch.setattr(jp.Fit, "report", REPORT)
    quick = ["data=pbc", "components=[0,0]", "starts=1", "formula=1 + trt * day"]
    with without_pixels():
        assert command(*quick, "task.by={trt:[1,0]}", "task.points=730", "task.original=true")[0] == 0
    sentence = "At day 730, there is no clear difference in the mean bili: .* with trt = 0 than with trt = 1"
    assert re.search(sentence, re.sub("<[^>]+>", "", Path("results/report.html").read_text(encoding="utf-8")))
    code, said = command(*quick, "task.by=arm")
    assert code == 2 and "by must be one of trt" in said and Path("results/fit.safetensors").exists()

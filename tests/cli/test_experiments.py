"""Experiments of a user's own, sweeps, and runs that are repeated from their configs."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from omegaconf import OmegaConf

import jointpp as jp
from jointpp.cli.configs import as_yaml, escaped
from jointpp.experiments import study

QUICK = ["starts=1", "components=[0,level]", "basis.knots=0"]
MINE = """
import jointpp as jp

def once(fit, rng, subjects):
    found = fit(jp.simulate(jp.datasets.paper_model(8), subjects, rng))
    return {"draw": rng.random(), "functions": found.model.basis.size, "scores": len(found.model.score_names)}

def study(study, replicates=2, subjects=20):
    return {"sizes": study.averaged(once, replicates, subjects=subjects)}

def uniform(fit, rng):
    return {"draw": 1 * rng.random()}

def draws(study):
    return {"draws": study.averaged(uniform, 3)}

def table(study):
    return study.run(uniform, 2)

def closure(study, scale=2):
    return {"draws": study.run(lambda fit, rng: {"draw": scale * rng.random()}, 2)}
"""


@pytest.fixture
def mine(command):
    def write(text=MINE):
        Path("mine.py").write_text(text)
        sys.modules.pop("mine", None)

    write()
    yield write
    sys.modules.pop("mine", None)


def test_a_sweep_of_a_users_study_ends_with_one_table(command, mine):
    words = ["experiment._target_=mine.study", "experiment.subjects=25", "starts=1", "components=[0,1]"]
    code, printed = command("--multirun", *words, "basis.knots=1,2")
    assert code == 0 and "The runs compared" in printed, printed
    table = pd.read_csv("results/sweep.csv")
    assert list(table) == ["run", "basis.knots", "subjects", "measure", "mean", "se"] and set(table.subjects) == {25}
    assert table.run.tolist() == [0, 1] * 3
    means = table.pivot(index="basis.knots", columns="measure", values="mean")
    assert means.functions.tolist() == [5, 6] and means.scores.tolist() == [1, 1] and means.draw.nunique() == 1


def test_a_study_is_not_resumed_after_its_code_has_changed(command, mine):
    def mean(*words):
        assert command("experiment._target_=mine.draws", *words)[0] == 0
        return pd.read_csv("results/draws.csv")["mean"].item()

    first = mean()
    assert mean() == first != mean("seed=1")
    mine(MINE.replace("1 * rng", "10 * rng"))
    assert mean() == pytest.approx(10 * first)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("experiment._target_=mine.table", "must return a dict of DataFrames"),
        ("experiment._target_=mine.closure", "top level of its module"),
        ("experiment._target_=mine.study experiment.subjcts=9", "'subjcts'"),
        ("experiment._target_=mine.study data=pbc", "no effect"),
        ("experiment=robustness latent=student_t", "chooses latent for its own fits"),
        ("experiment=stress basis=radial", "Omit basis="),
        ("experiment=spatial basis=mesh experiment.basis=radial", "only one of them"),
        ("--config-dir . --config-name config", "no file"),
    ],
)
def test_mistakes(command, mine, words, message):
    code, printed = command(*words.split())
    assert code == 2 and message in printed


@pytest.mark.parametrize(
    ("name", "basis", "kind"), [("table1", "basis.degree=2", "degree 2"), ("horseshoe", "basis.centres=9", "Radial")]
)
def test_built_in_studies_take_a_basis_and_a_score_distribution(command, monkeypatch, name, basis, kind):
    def stop(events, basis, latent, **_):
        raise jp.InputError(f"{basis!r} with {latent!r}")

    monkeypatch.setattr(study, "fit", stop)
    printed = command(f"experiment={name}", "experiment.replicates=2", basis, "latent=student_t", "latent.df=5")[1]
    assert kind in printed and "StudentT(df=5)" in printed


def test_a_run_is_repeated_from_its_config_and_can_be_varied(command):
    def summary(folder):
        return json.loads(Path(folder, "summary.json").read_text())

    name = r"cost \${seed}"
    jp.datasets.paper_design(30, 8).to_frame().rename(columns={"response": name}).to_csv("e.csv", index=False)
    data = ["data=file", "data.path=e.csv", "data.subject=subject", "data.point=point", f"data.response={name}"]
    assert command(*data, "data.domain=[0,1]", "data.scheduled=all", *QUICK, "output=first")[0] == 0
    again = ["--config-dir", "first", "--config-name", "config"]
    code, printed = command(*again, "--multirun", "latent=gaussian,student_t", "output=second")
    assert code == 0 and summary("second/0") == summary("first") != summary("second/1"), printed
    assert OmegaConf.load("second/1/config.yaml").output == str(Path("second/1"))
    table = pd.read_csv("second/sweep.csv", index_col="latent")
    np.testing.assert_allclose(table.aic[["gaussian", "student_t"]], [summary(f"second/{at}")["aic"] for at in (0, 1)])
    assert sorted(path.name for path in Path().iterdir()) == ["e.csv", "first", "second"]


@given(st.lists(st.sampled_from(["\\", "${", "seed", "}", "$", "'", "1e3", "007", "no", " ", "\n", "é", "#", ":"])))
def test_text_reads_back_from_a_saved_config(pieces):
    text = "".join(pieces)
    saved = OmegaConf.create(as_yaml(OmegaConf.create({"seed": 0, "data": {"names": [escaped(text)]}})))
    assert saved.data.names[0] == text

import csv
import io
import json
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch
from examples import CUBIC, Binary, follow_up, from_rows, report_text, trial_with_everything
from hypothesis import given
from hypothesis import strategies as st

import jointpp as jp
from jointpp import writing
from jointpp.api.storage import saving
from jointpp.api.storage.objects import argument_names
from jointpp.api.storage.tags import CLASSES
from jointpp.experiments.maps import northern_sample

FIXTURES = Path(__file__).parents[1] / "fixtures"


def headline_answers(fit):
    roster = pd.DataFrame({"id": [1], "group": [1]})
    new = from_rows([(1, 0.2, 1.5), (1, 0.3, 2.0)], subjects=roster, covariates="group")
    return {
        "objective": [fit.objective],
        "statistic": [fit.independence_test().statistic],
        "se": fit.intervals().se.tolist(),
        "scores": fit.scores().iloc[0].tolist(),
        "prediction": fit.predict(new, [0.7], history_until=0.5).iloc[0].tolist(),
    }


@pytest.mark.filterwarnings("ignore:The fit had scheduled")
@pytest.mark.parametrize("version", range(1, saving.FORMAT_VERSION + 1))
def test_every_format_version_opens_and_can_be_saved_again(version, tmp_path):
    fit = jp.load(FIXTURES / f"format-{version}.safetensors")
    expected = json.loads((FIXTURES / f"format-{version}.json").read_text())
    assert headline_answers(fit) == {name: pytest.approx(values, rel=1e-4) for name, values in expected.items()}
    assert "StudentT" in fit.summary() and jp.load(fit.save(tmp_path / "again")).summary() == fit.summary()


def saved_forms():
    return {tag: [*argument_names(cls), *getattr(cls, "saved", ())] for tag, cls in CLASSES.items()}


def test_tags_and_their_arguments_change_only_with_the_format():
    assert saved_forms() == json.loads((FIXTURES / f"format-{saving.FORMAT_VERSION}-tags.json").read_text())


def test_format_3_gets_back_the_structure_behind_its_names(tmp_path):
    fit = jp.load(FIXTURES / "format-3-names.safetensors")
    expected = json.loads((FIXTURES / "format-3-names.json").read_text())
    assert [[*name, round(value, 6)] for name, value in fit.effects.estimate.items()] == expected["effects"]
    assert {column: fit.checks()[column].to_dict() for column in ("affects", "advice")}.items() <= expected.items()
    assert list(fit.model.state_dict()) == expected["state_dict"]
    columns = {effect.name(): effect.columns for effect in fit.model.response.effects}
    assert columns["LDL:HDL"] == ("LDL:HDL",) and columns["t:log(dose (mg))"] == ("t", "dose (mg)")
    assert "most of all" not in jp.load(fit.save(tmp_path / "shared", subjects=False)).summary()


def answers(fit, events, point):
    tables = [fit.intervals(), fit.bands([point]), fit.compare_means([point]), fit.checks(), fit.score_size.to_frame()]
    tables += [fit.predict(events, [point]), fit.scores(events)]
    return np.concatenate([table.select_dtypes("number").to_numpy().ravel() for table in tables])


@pytest.mark.filterwarnings("ignore:Forecasts carry")
@pytest.mark.parametrize("name", ["trial", "map"])
@pytest.mark.parametrize("version", range(2, saving.FORMAT_VERSION + 1))
def test_each_format_opens_with_every_kind_of_part(version, name):
    fit = jp.load(FIXTURES / f"format-{version}-{name}.safetensors")
    events = trial_with_everything() if name == "trial" else northern_sample(np.random.default_rng(0), 30)
    found = answers(fit, events.select([0, 1]), 0.5 if name == "trial" else (15, 60))
    np.testing.assert_allclose(found, np.loadtxt(FIXTURES / f"format-{version}-{name}.txt"), rtol=1e-3, atol=1e-6)


def questions(fit):
    tables = [fit.means([0.5], "arm"), fit.total_effects, fit.term_tests(), fit.smooths().iloc[::20], fit.intervals()]
    return np.concatenate([table.to_numpy().ravel() for table in tables])


def test_format_3_opens_with_every_kind_of_term_and_without_subjects():
    found = questions(jp.load(FIXTURES / "format-3-terms.safetensors"))
    # The release that wrote it listed an offset as an effect, and tested arm and t where the other is zero.
    expected = np.delete(np.loadtxt(FIXTURES / "format-3-terms.txt"), range(8, 13))
    is_corrected = np.isin(range(len(found)), [39, 41, 42, 44])
    np.testing.assert_allclose(found[~is_corrected], expected[~is_corrected], rtol=1e-3, atol=1e-6)


def answers_of_designs(fit):
    tables = [fit.means([0.5], "arm"), fit.means([0.5], of="terminal"), fit.term_tests(), fit.intervals()]
    tables += [fit.random_effects()["centre"], fit.bands([0.5])]
    return np.concatenate([table.to_numpy().ravel() for table in tables])


@pytest.mark.filterwarnings("ignore:This answer is in doubt")
def test_format_4_opens_with_centres_clusters_weights_trials_and_flares():
    found = answers_of_designs(jp.load(FIXTURES / "format-4-designs.safetensors"))
    np.testing.assert_allclose(found, np.loadtxt(FIXTURES / "format-4-designs.txt"), rtol=1e-3, atol=1e-6)


@pytest.mark.filterwarnings("ignore:Forecasts carry")
def test_all_the_features_work_together(tmp_path):
    events, options = trial_with_everything(50), {"memory": ["gap", "last"], "effect_curves": "arm", "starts": 2}
    events = replace(events, varying=1.0 * (events.varying > events.varying.median()))  # means cost more for each dose
    fit = jp.fit(events, (1, 1), basis=CUBIC, family={"z": jp.Bernoulli()}, **options)
    loaded, some = jp.load(fit.save(tmp_path / "fit")), events.select([0, 1])
    assert fit.converged and loaded.findings() == fit.findings()
    np.testing.assert_allclose(answers(loaded, some, 0.5), answers(fit, some, 0.5), atol=1e-9)
    assert "Hazard ratios" in report_text(loaded, tmp_path)


def test_a_file_holds_no_events_and_takes_them_back(fit, events, tmp_path):
    path = fit.save(tmp_path / "fit.safetensors")
    assert events.responses[0].tobytes() not in path.read_bytes()
    loaded = jp.load(path)
    pd.testing.assert_frame_equal(loaded.scores(), fit.scores(), check_index_type=False)
    assert loaded.save(tmp_path / "again").stat().st_size == path.stat().st_size
    with pytest.raises(jp.InputError, match="events="):
        loaded.bootstrap()
    with pytest.raises(jp.InputError, match="not the fitted events"):
        jp.load(path, events=events.select([1, 2]))
    assert jp.load(path, events=events).cross_validate(2).log_likelihood == pytest.approx(
        fit.cross_validate(2).log_likelihood
    )


def test_own_classes_are_passed_in_and_never_imported(tmp_path):
    _, events = follow_up(30, family=Binary())
    fit = jp.fit(events, (0, "level"), basis=CUBIC, formula="1", family=Binary(), starts=1)
    path = fit.save(tmp_path / "fit")
    with pytest.raises(jp.InputError, match=r"classes=\[Binary\]"):
        jp.load(path)
    pd.testing.assert_frame_equal(jp.load(path, [Binary]).predict(events, [0.5]), fit.predict(events, [0.5]))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: content[:-100], "truncated"),
        (lambda content: b"", "truncated"),
        (lambda content: b"id,t,y\n1,2,3\n", "not a saved jointpp fit"),
        (lambda content: safetensors.torch.save({"a": torch.ones(1)}), "not a saved jointpp fit"),
        (lambda content: content.replace(b'"version":"1"', b'"version":"9"'), "version 9, from a newer jointpp"),
        (lambda content: content[:-9] + bytes([content[-9] ^ 1]) + content[-8:], "checksum"),
    ],
)
def test_bad_files(tmp_path, damage, message):
    (tmp_path / "fit").write_bytes(damage((FIXTURES / "format-1.safetensors").read_bytes()))
    with pytest.raises(jp.InputError, match=message):
        jp.load(tmp_path / "fit")


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    writing.write_atomically(tmp_path / "file", b"old")
    monkeypatch.setattr(writing.os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        writing.write_atomically(tmp_path / "file", b"new")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_text_does_not_become_a_formula():
    table = pd.DataFrame({"+x": [-1.5] * 4}, pd.Index(["=1+1", "@a", "-7", "007"], name="=id"))
    rows = list(csv.reader(io.StringIO(writing.csv_bytes(table).decode())))
    assert rows == [["'=id", "'+x"], *([name, "-1.5"] for name in ("'=1+1", "'@a", "-7", "007"))]


@given(st.lists(st.text(st.sampled_from('a,;"\\\n\r\t\x0b\x85\u2028é'), min_size=1).map("x{}".format), min_size=1))
def test_any_text_stays_in_one_cell(texts):
    content = writing.csv_bytes(pd.DataFrame({texts[0]: texts, "number": 1})).decode()
    assert list(csv.reader(io.StringIO(content, newline=""))) == [
        [texts[0], "number"],
        *([text, "1"] for text in texts),
    ]


@pytest.mark.parametrize("change", [(b'"F64"', b'"I64"'), (b"[40,3]", b"[3,40]")])
def test_the_checksum_covers_types_and_shapes(tmp_path, change):
    content = (FIXTURES / "format-4.safetensors").read_bytes()
    at = content.index(b'"subjects":{"dtype"')
    (tmp_path / "fit").write_bytes(content[:at] + content[at:].replace(*change, 1))
    with pytest.raises(jp.InputError, match="checksum"):
        jp.load(tmp_path / "fit")


def test_a_protected_file_and_a_pipe_are_never_replaced(tmp_path):
    (tmp_path / "final").write_text("published")
    (tmp_path / "final").chmod(0o444)
    os.mkfifo(tmp_path / "pipe")
    for name, reason in (("final", "read-only"), ("pipe", "a pipe")):
        with pytest.raises(jp.InputError, match=reason):
            writing.write_atomically(tmp_path / name, b"new")
    assert (tmp_path / "final").read_text() == "published" and (tmp_path / "pipe").is_fifo()

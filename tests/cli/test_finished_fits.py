"""Nothing that happens after a fit has finished may lose it."""

import io
import os
import sys
import tempfile
from pathlib import Path

import pytest

import jointpp as jp
from jointpp.cli import tasks


@pytest.fixture
def finished(command, fit, monkeypatch):
    """The command, with a fit that is already made."""
    monkeypatch.setattr(tasks, "fit", lambda *_, **__: fit)
    return lambda *words: command("data.subjects=5", *words)


def raising(error):
    def fail(*_, **__):
        raise error

    return fail


def test_an_error_in_the_report_or_an_interrupt_keeps_the_fit(finished, fit, monkeypatch):
    monkeypatch.setattr(jp.Fit, "report", raising(RuntimeError("cannot draw")))
    with pytest.raises(RuntimeError, match="cannot draw"):
        finished()
    assert jp.load("results/fit.safetensors").objective == fit.objective and Path("results/scores.csv").exists()
    monkeypatch.setattr(jp.Fit, "bootstrap", raising(KeyboardInterrupt))
    code, printed = finished("task.bootstrap=9")
    assert code == 130 and "results-interrupted-1" in printed
    assert jp.load("results-interrupted-1/fit.safetensors").objective == fit.objective


def test_a_fit_that_cannot_be_saved_still_gives_its_tables(finished, monkeypatch):
    monkeypatch.setattr(jp.Fit, "save", raising(jp.InputError("must keep its argument")))
    code, printed = finished()
    assert code == 2 and "must keep its argument" in printed and Path("results/estimates.csv").exists()


def test_a_locked_file_leaves_both_sets_of_results_whole(finished, monkeypatch):
    finished()
    before, replace = {path: path.read_bytes() for path in Path("results").iterdir()}, Path.replace

    def unless_locked(source, target):
        if source == Path("results/scores.csv"):
            raise PermissionError(13, "In use", str(source))
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", unless_locked)
    code, printed = finished("seed=1")
    assert code == 0 and "cannot replace results/scores.csv" in printed
    assert {path: path.read_bytes() for path in Path("results").iterdir() if path.name != "new-1"} == before
    assert sorted(os.listdir("results/new-1")) == sorted(path.name for path in before)


def test_any_console_back_end_and_temporary_folder(finished, monkeypatch, tmp_path):
    (scratch := tmp_path / "it's ${é}, [x]").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monkeypatch.setenv("MPLBACKEND", "module://absent")
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert finished("--multirun", "hydra.job.chdir=true", "output=é")[0] == 0
    assert Path(tmp_path, "é/0/fit.safetensors").exists() and os.environ["MPLBACKEND"] == "agg"
    assert rb"to \xe9" in console.buffer.getvalue()


def test_a_reader_that_goes_away_does_not_end_the_run(finished, monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        assert finished()[0] == 0 and Path("results/report.html").exists()

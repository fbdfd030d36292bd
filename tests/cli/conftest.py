import logging
import signal
import sys
import warnings

import pytest
from hydra._internal.hydra import Hydra

import jointpp as jp
from jointpp.cli.main import main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs the command in this process and an empty folder, with a stand-in for the slow report."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr(Hydra, "get_mode", lambda *_, **__: None)  # which composes it all again, to read hydra.mode
    monkeypatch.setattr(jp.Fit, "report", lambda _, path, **question: path.touch())

    def run(*words):
        monkeypatch.setattr(sys, "argv", ["jointpp", *words])
        with warnings.catch_warnings(), pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, "".join(capsys.readouterr())

    yield run
    logging.getLogger("jointpp").setLevel(logging.NOTSET)

"""The readers' options are the same everywhere, and their documented examples are true."""

import doctest
import inspect
from dataclasses import fields
from importlib import resources

import pandas as pd
import pytest
from omegaconf import OmegaConf

import jointpp as jp
from jointpp.data import events
from jointpp.reading import read
from jointpp.reading.options import Options

NAMES = [
    field.name
    for field in fields(Options)
    if field.name not in ("map_names", "one_survey", "from_first_event", "has_closing_date")
]


@pytest.mark.parametrize("reader", [jp.read_events, jp.Events.from_frame])
def test_each_option_is_named_and_described(reader):
    assert list(inspect.signature(reader).parameters)[1:] == NAMES
    described = {name for line in inspect.getdoc(reader).splitlines() for name in line.split(" : ")[0].split(", ")}
    assert set(NAMES) <= described
    with pytest.raises(jp.InputError, match="Did you mean 'subjects_where'"):
        reader(pd.DataFrame(), subject_where={})
    with pytest.warns(UserWarning, match="No domain") as warned:
        reader(pd.DataFrame({"id": 1, "t": [1, 2]}), subject="id", point="t", response=None)
    assert warned[0].filename == __file__


def test_each_option_is_a_key_of_the_command():
    assert list(OmegaConf.load(str(resources.files("jointpp.conf") / "data" / "file.yaml")))[2:] == NAMES


@pytest.mark.parametrize("module", [read, events])
def test_examples_in_docstrings(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = doctest.testmod(module)
    assert result.attempted and not result.failed

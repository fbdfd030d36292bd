"""The options for study files, as they are typed."""

import argparse
from pathlib import Path

import pytest

import jointpp as jp
from jointpp.cli import tasks

FILES = {
    "visits.csv": "id,date,y\n1,2020-01-01,5\n2,2020-01-01,6\n",
    "the people.csv": "who,born,entry\n1,1950-01-01,2019-01-01\n2,1960-01-01,2019-01-01\n",
    "adtte.csv": "id,PARAMCD,ADT,CNSR\n1,OS,2021-01-01,0\n1,PFS,2020-06-01,0\n2,OS,2022-01-01,1\n",
}
STUDY = ["data=file", "data.path=visits.csv", "data.subject=id", "data.point=date", "data.response=y"]
STUDY += ["data.subjects=[the people.csv,adtte.csv]", "data.subjects_id=[who,id]", "data.subjects_where.PARAMCD=OS"]
STUDY += ["data.origin=born", "data.time_unit=years", "data.domain=[50,80]"]
STUDY += ["data.start=entry", "data.end=ADT", "data.terminal=CNSR"]


@pytest.fixture
def events_from(command, monkeypatch):
    """Returns the events that the command would fit."""
    for name, text in FILES.items():
        Path(name).write_text(text)
    received = []

    def stop(events, *_, **__):
        received.append(events)
        raise jp.InputError("far enough")

    monkeypatch.setattr(tasks, "fit", stop)

    def run(*words):
        assert "far enough" in (printed := command(*STUDY, *words)[1]), printed
        return received[-1]

    return run


@pytest.mark.parametrize(
    ("word", "cause"),
    [
        ("data.causes=[0]", "0"),
        ("data.causes=0", "0"),
        ("data.causes={0:any death}", "any death"),
        ("data.causes.0=x", "x"),
    ],
)
def test_a_trial_on_the_scale_of_age(events_from, word, cause):
    events = events_from(word)
    assert events.outcomes == {cause: 1, "no terminal event": 1} and events.terminal.notna().tolist() == [True, False]
    assert events.windows.round(1).tolist() == [[69, 71], [59, 62]]


def test_no_response_and_only_planned_visits(events_from):
    assert events_from("data.response=null").responses.shape == (2, 0)
    assert events_from("data.scheduled=all").labels.scheduled == "all"


def test_hydras_parser_gets_only_text_as_help(command, monkeypatch):
    """Python 3.14 insists on that."""
    helps = []
    add = argparse.ArgumentParser._add_action
    monkeypatch.setattr(argparse.ArgumentParser, "_add_action", lambda p, a: helps.append(a.help) or add(p, a))
    code, printed = command("--help")
    assert code == 0 and "data.causes" in printed and {type(own) for own in helps} <= {str, type(None)} and helps
    assert "add_argument" not in vars(argparse.ArgumentParser)

"""A long call says which step it is on, but only where someone can see it."""

import io
import sys
import time

import pytest

import jointpp as jp
from jointpp import progress
from jointpp.fitting.estimation.objective import Objective


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(autouse=True)
def at_once(monkeypatch):
    monkeypatch.setattr(progress, "DELAY", 0)
    monkeypatch.setattr(progress, "_LIVE", 0.001)


def wait_for(text, screen):
    for _ in range(2000):
        if text in screen.getvalue():
            return
        time.sleep(0.005)
    pytest.fail(f"{text!r} was never shown")


@pytest.mark.parametrize("place", ["terminal", "notebook"])
def test_the_line_names_each_step_within_the_others_and_is_then_cleared(place, monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := Terminal() if place == "terminal" else io.StringIO())
    if place == "notebook":
        monkeypatch.setitem(sys.modules, "ipykernel", sys)
    with progress.step("fitting"):
        for number in progress.progress([1, 2], "start"):
            wait_for(f"Fitting > start {number} of 2 [00:", screen)
    assert not screen.getvalue().rstrip("\r").rpartition("\r")[2].strip()


def test_nothing_is_written_to_a_file(monkeypatch):
    monkeypatch.setattr(sys, "stderr", log := io.StringIO())
    with progress.step("fitting"):
        time.sleep(0.02)
    assert not log.getvalue()


def test_every_evaluation_of_an_analysis_is_within_a_named_step(monkeypatch):
    solve, lines = Objective.solve, set()

    def noted(*arguments, **options):
        lines.add(tuple(step.what for step in progress._steps.get())[:2])
        return solve(*arguments, **options)

    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(Objective, "solve", noted)
    fit = jp.fit(jp.datasets.paper_design(40), (1, 1), basis=jp.BSpline((0, 1), 0), starts=2)
    fit.summary()
    fit.compare_means([0.5])
    fit.cross_validate(2)
    assert {("fitting", "random start"), ("the summary", "standard errors")} <= lines
    assert len({line[0] for line in lines}) >= 4

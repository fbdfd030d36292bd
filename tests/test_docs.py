"""The manual's examples run and print what it shows, its commands parse, and its links and names exist."""

import inspect
import re
import shlex
from functools import partial
from pathlib import Path
from unittest import mock

import hydra
import pandas as pd
import pytest
from examples import fewer_rows
from matplotlib import pyplot

import jointpp as jp
from jointpp.cli.overrides import quote, with_new_options

ROOT = Path(__file__).parents[1]
PAGES = {path: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]}
# The rows that are kept of each data set. The files are those of the folder of real data.
SAMPLES = {
    "nafld1": "id <= 150",
    "nafld2": "id <= 150",
    "pbcseq": "id <= 70 or status == 1",
    "aids.csv": "patient <= 100",
    "palm_7day.csv": "auctionid % 4 == 0",
    "cod.csv": "year <= 2005 and index % 3 == 0",
    "cdnow.csv": "customer % 12 == 0",
    "loaloa.csv": "NO_EXAM > 170",
} | dict.fromkeys(["galicia.csv", "cod_grid.csv", "depression.csv"], "index >= 0")


def make_small(monkeypatch):
    """Give a page that shows no output some of its data, one start, and default bases with few functions."""
    fewer_rows(monkeypatch, SAMPLES)
    monkeypatch.setattr(jp, "fit", partial(jp.fit, starts=1))
    for basis, size in ((jp.BSpline, 1), (jp.Radial, 10), (jp.Mesh, 25)):
        monkeypatch.setattr(basis.__init__, "__defaults__", (size, *basis.__init__.__defaults__[1:]))


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page], re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_examples(page, tmp_path, monkeypatch, request, capsys):
    for name in (name for name in SAMPLES if name.endswith(".csv") and name in "".join(blocks(page, "python"))):
        if not (file := request.getfixturevalue("shared_data") / name).exists():
            pytest.skip(f"{name} is not in the folder of real data")
        pd.read_csv(file).query(SAMPLES[name]).to_csv(tmp_path / name, index=False)
    monkeypatch.chdir(tmp_path)
    if not (shown := blocks(page, "text")):
        make_small(monkeypatch)
    names = {"__name__": "example"}
    with mock.patch.object(jp.Fit, "report", autospec=True):
        for block in blocks(page, "python"):
            exec(compile(block, page.name, "exec"), names)
    printed = " ".join(capsys.readouterr().out.split())
    assert all(" ".join(text.split()) in printed for text in shown), printed
    pyplot.close("all")
    assert isinstance(names["events"], jp.Events) and ("fit" not in names or names["fit"].converged)


def test_commands_name_real_options():
    text = "".join(block for page in PAGES for block in blocks(page, "bash")).replace("\\\n", " ")
    commands = [shlex.split(line, comments=True) for line in re.findall(r"^(?:scripts/run )?jointpp (.*)", text, re.M)]
    assert len(commands) > 15
    with hydra.initialize_config_module("jointpp.conf", version_base="1.3"):
        for words in commands:
            first = [word.split(",")[0] if "--multirun" in words and "[" not in word else word for word in words]
            overrides = with_new_options([quote(word, False) for word in first if "=" in word])
            assert hydra.compose("config", overrides).task.name


def test_links_lead_somewhere():
    for page, text in PAGES.items():
        for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", text):
            assert (page.parent / target).exists(), (page, target)
            if anchor:
                headings = re.findall("^#+ (.*)", PAGES[(page.parent / target).resolve()], re.M)
                assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_reference_has_every_public_name():
    reference = "".join(text for page, text in PAGES.items() if page.parent.name == "api")
    names = [*jp.__all__, *(f"Fit.{name}" for name in dir(jp.Fit) if not name.startswith("_"))]
    assert [name for name in names if not re.search(rf":: (jointpp\.)?{name}\b", reference)] == []
    plots = [name for name, value in vars(jp.plot).items() if inspect.isfunction(value)]
    assert [name for name in plots if f"`{name}(" not in PAGES[ROOT / "docs" / "results.md"]] == []

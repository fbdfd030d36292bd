"""Imports run one way, as docs/architecture.md says."""

import re
from pathlib import Path

ORDER = "domain data reading basis engine model simulation datasets estimation inference prediction checks results"


def test_imports_run_one_way():
    layers, package = [*ORDER.split(), "plot", "report", "experiments", "cli"], Path(__file__).parents[1] / "jointpp"
    assert {path.parent.name for path in package.glob("*/__init__.py")} == set(layers)
    for at, layer in enumerate(layers):
        source = "".join(path.read_text(encoding="utf-8") for path in (package / layer).glob("*.py"))
        imported = set(re.findall(r"^(?:from|import) (?:jointpp\.)?(\w+)", source, re.MULTILINE))
        assert not imported & set(layers[at + 1 :]), layer
        assert layer == "cli" or "hydra" not in imported
        assert layer != "model" or not imported & {"pandas", "matplotlib", "reading"}


def test_the_engine_knows_no_part():
    for path in (Path(__file__).parents[1] / "jointpp" / "engine").glob("*.py"):
        assert not re.search("intensity|response|terminal|jointpp.model", path.read_text(encoding="utf-8")), path.name


def test_only_fit_itself_uses_its_private_members():
    for path in (Path(__file__).parents[1] / "jointpp").rglob("*.py"):
        assert path.name == "fit.py" or not re.search(r"\bfit\._", path.read_text(encoding="utf-8")), path.name

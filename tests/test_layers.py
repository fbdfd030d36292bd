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

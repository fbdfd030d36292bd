"""The table that ends a sweep, and compares its runs."""

from pathlib import Path
from typing import NamedTuple

import pandas as pd

from jointpp.cli.console import MOST_SHOWN, show
from jointpp.cli.output import staged
from jointpp.cli.overrides import as_typed
from jointpp.writing import csv_bytes, write_atomically


class Run(NamedTuple):
    """One finished run of a sweep."""

    folder: Path
    overrides: list[str]
    headline: pd.DataFrame  # its main table


def compare(runs: list[Run]) -> None:
    """Print and save the runs' main tables as one, in which rows with the same label stand together."""
    options = pd.DataFrame([dict(map(as_typed, run.overrides)) for run in runs])
    swept = options.loc[:, options.nunique() > 1]
    labels = pd.concat([pd.DataFrame({"run": [run.folder.name for run in runs]}), swept], axis=1)
    tables = [run.headline for run in runs]
    rows = pd.concat([table.reset_index(drop=not any(table.index.names)) for table in tables], ignore_index=True)
    labels = labels.loc[labels.index.repeat(list(map(len, tables)))].reset_index(drop=True)
    places, _ = pd.factorize(pd.Series([label for table in tables for label in table.index], dtype=object))
    table = pd.concat([labels, rows], axis=1).iloc[places.argsort(kind="stable")].reset_index(drop=True)
    shown = "" if len(table) <= MOST_SHOWN else f" (the first {MOST_SHOWN} of {len(table):,} rows)"
    show(f"== The runs compared{shown}", table.head(MOST_SHOWN))
    with staged(runs[0].folder.parent) as stage:
        write_atomically(stage / "sweep.csv", csv_bytes(table))

"""Printing that cannot end a run: not for the console's encoding, nor because its reader has gone."""

import io
import os
import sys

import pandas as pd

MOST_SHOWN = 60  # rows of a long table, all of which are in its file


def tolerate_any_text() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def say(text: str, aside: bool = False) -> None:
    """Results go to standard output, and anything `aside` from them to standard error."""
    stream = sys.stderr if aside else sys.stdout
    try:
        print(text, file=stream, flush=True)
    except OSError:  # as after `| head`; Python would meet the same error again when it exits
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def show(title: str, table: pd.DataFrame) -> None:
    numbered = isinstance(table.index, pd.RangeIndex) and table.index.name is None
    text = table.to_string(
        index=not numbered, na_rep="-", float_format=lambda x: f"{x:.1f}" if abs(x) >= 100 else f"{x:.3g}"
    )
    say(f"\n{title}\n{text}")

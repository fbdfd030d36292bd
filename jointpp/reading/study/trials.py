"""Read the number of trials behind each count of successes."""

import numpy as np

from jointpp.errors import counted
from jointpp.reading.columns.numbers import read_numbers
from jointpp.reading.table import Table


def read_trials(table: Table, name: str, response: str, successes: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the trials in these rows, and NaN in the others. A response out of no trials is made missing in place."""
    trials = np.full(len(table), np.nan)
    trials[rows] = read_numbers(table.only(rows), name, "A number of trials is a whole number. Correct them.")
    is_measured = rows & ~np.isnan(successes)
    if (lacking := is_measured & np.isnan(trials)).any():
        table.refuse(name, lacking, "missing beside a response", "Fill them in, or leave the response empty there.")
    if (impossible := (trials < 0) | (trials % 1 > 0)).any():
        table.refuse(name, impossible, "that cannot be a number of trials", "Give whole numbers from 0.")
    if (impossible := is_measured & ((successes < 0) | (successes % 1 > 0))).any():
        advice = "With trials=, the response is the count of successes, and not their share."
        table.refuse(response, impossible, "that cannot be a number of successes", advice)
    if (too_many := successes > trials).any():
        advice = f"Correct them. {name!r} must count all the trials, and not only the failures."
        table.refuse(response, too_many, f"above the number of trials in {name!r}", advice)
    if (empty := is_measured & (trials == 0)).any():
        table.notes.append(
            f"{name!r} is 0 in {counted(int(empty.sum()), 'row')} of {table.name} ({table.rows(empty)}), so the "
            "response counts as missing there."
        )
        successes[empty] = np.nan
    return np.where(trials > 0, trials, np.nan)

"""A study that closed on one date for all its subjects, which `end` then gives in place of a column."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jointpp.data import dates
from jointpp.data.cells import as_texts
from jointpp.errors import InputError, counted
from jointpp.reading.options import Options
from jointpp.reading.study.clock import Clock
from jointpp.reading.study.selection import Selection, without_subjects
from jointpp.reading.study.subjects import Subjects
from jointpp.reading.table import Table


def with_closing_date(options: Options, tables: list[Table]) -> Options:
    """Return the options, which now say whether `end` is a date that names no column."""
    end = str(options.end).strip()
    if options.end is None or any(end in table for table in tables) or not dates.look_like_dates(pd.Series([end])):
        return options
    return replace(options, end=end, has_closing_date=True)


def entered_in_time(people: Subjects, clock: Clock, selection: Selection, options: Options) -> Selection | None:
    """Return the selection less the subjects who start after the closing date, or None if there are none."""
    if not options.has_closing_date or clock.start is None or not (is_late := clock.start > clock.end).any():
        return None
    late = f"{counted(int(is_late.sum()), 'subject')} who start after end={options.end}"
    if is_late.all():
        raise InputError(f"Every subject starts after end={options.end}. Give a later date.")
    if options.outside != "drop":
        raise InputError(
            f"There are {late}: {people.named(np.flatnonzero(is_late))}. To leave them out, give outside='drop'."
        )
    people.events.notes.append(
        f"Left out {late}, with their {counted(int(is_late[people.owner].sum()), 'row')} of {people.events.name}."
    )
    return without_subjects(people.whole, selection, as_texts(people.ids[is_late]), options)

"""When each subject's follow-up ended, and why."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jointpp.data import cells
from jointpp.domain import as_domain
from jointpp.errors import InputError, counted, some
from jointpp.reading.categories import labelled, read_categories
from jointpp.reading.clock import Clock
from jointpp.reading.options import Options, choices
from jointpp.reading.subjects import Subjects
from jointpp.reading.table import Table
from jointpp.reading.times import Times, holds_dates, read_times

_NO_EVENT = ("0", "false", "no")
_NOT_AN_EVENT = r"(?i)alive|censor|complet|ongoing|end of|none"  # causes that were probably meant as censoring


class Endings(NamedTuple):
    times: Times
    causes: pd.Series  # a category for each subject, or NaN
    blank: np.ndarray  # who has no end, and so was followed to the close of the domain

    @classmethod
    def read(cls, people: Subjects, options: Options, starts: Times | None, notes: list[str]) -> "Endings":
        """`terminal` holds causes beside the times in `end`, or dates of death beside closing dates."""
        name = str(options.terminal)
        table, owner = people.holder(name)
        ends = None if options.end is None else _some_times(people, options.end)
        if holds_dates(table.column(name)) or (ends is not None and table.blank(name).all()):
            ends, happened = _earlier(_some_times(people, name), ends, name, notes)
            causes = pd.Series(pd.Categorical.from_codes(happened.astype(int) - 1, [name]), people.ids)
        elif ends is None:
            raise InputError(f"terminal={name!r} says why follow-up ended. Give end= too, the column that says when.")
        else:
            values = _causes(table, name, options, notes)
            rows = people.one_each(name, pd.Series(values), owner, required=False)
            causes = pd.Series(values.take(rows, allow_fill=True), people.ids)
            if len(causes) > 1 and causes.notna().all():
                notes.append(f"Every subject has a terminal event in {name!r}. If a value means none, give censored=.")

        blank = pd.isna(ends.values)
        if (undated := blank & causes.notna()).any():
            raise InputError(f"Subjects {some(people.ids[undated])} have a terminal event but no {options.end!r}.")
        if blank.any() and (options.domain is None or (blank.all() and starts is None)):
            raise InputError(
                f"Subjects {some(people.ids[blank])} have no end of follow-up. Give their closing date in end=, or a "
                "domain that ends on it."
            )
        # Any valid time will do until the clock is known.
        stand_in = starts.values if starts is not None else np.sort(ends.values)[0]
        return cls(ends._replace(values=np.where(blank, stand_in, ends.values)), causes, blank)

    def closed(self, clock: Clock) -> Clock:
        """With each blank end at the close of the domain."""
        if not self.blank.any():
            return clock
        (start, end), close = clock.limits, as_domain(clock.domain).bounds[0, 1]
        note = f"{counted(int(self.blank.sum()), 'subject')} with no end count as followed to the domain's, {close:g}."
        return clock._replace(limits=[start, np.where(self.blank, close, end)], notes=[*clock.notes, note])

    def within(self, windows: np.ndarray, clock: Clock) -> pd.Series:
        """The causes, less those that fall outside the domain."""
        return self.causes.where(windows[:, 1] == clock.limits[1]).cat.remove_unused_categories()


def _some_times(people: Subjects, name: str) -> Times:
    """Like `Subjects.times`, but a subject may have none."""
    table, owner = people.holder(name)
    read = read_times(table, name)
    rows = people.one_each(name, pd.Series(read.values), owner, required=False)
    return read.only(rows)._replace(values=pd.Series(read.values[rows]).mask(rows < 0).to_numpy())


def _earlier(deaths: Times, closings: Times | None, name: str, notes: list[str]) -> tuple[Times, np.ndarray]:
    """The earlier of the two, and whether that was the death."""
    died = ~pd.isna(deaths.values)
    if closings is None or not died.any():
        return closings or deaths, died
    if pd.isna(closings.values).all():
        return deaths, died
    if closings.values.dtype.kind != "M" or len({*deaths.zones, *closings.zones}) > 1:
        raise InputError(f"terminal={name!r} holds dates, so end must hold dates too, in the same time zone.")
    if (late := closings.values < deaths.values).any():
        notes.append(
            f"{counted(int(late.sum()), 'date')} in {name!r} came after end: those subjects count as censored."
        )
    died &= ~late
    values = np.where(died, deaths.values, closings.values)
    local = np.where(died, np.asarray(deaths.local), np.asarray(closings.local))
    return Times(values, local, deaths.zones | closings.zones, deaths.whole_days and closings.whole_days), died


def _causes(table: Table, name: str, options: Options, notes: list[str]) -> pd.Categorical:
    """Each row's cause, or NaN."""
    (codes, text), values = table.distinct(name), read_categories(table, name)
    words = [text.str.casefold(), labelled(table, name, text).str.casefold()]
    none = [*_NO_EVENT, *(cells.as_text(value).casefold() for value in choices(options.censored) if value is not None)]
    if all(word in cells.FLAGS for word in words[0][~cells.missing(text)]):
        none += [word for word, flag in cells.FLAGS.items() if not flag]
        yes = [level for level in values.categories if not level.isdigit() and level.casefold() in cells.FLAGS]
        values = pd.Categorical(pd.Series(values).astype("str").replace(dict.fromkeys(yes, "yes")))
    values[(words[0].isin(none) | words[1].isin(none))[codes]] = np.nan
    values = values.remove_unused_categories()
    if len(values.categories) > max(len(values) // 5, 12):
        raise InputError(f"terminal={name!r} has {len(values.categories):,} values. It must hold causes, or dates.")
    if len(doubtful := values.categories[values.categories.astype("str").str.contains(_NOT_AN_EVENT)]):
        notes.append(
            f"{some(map(repr, doubtful))} in {name!r} counts as a terminal event. If not, list it in censored=."
        )
    return values

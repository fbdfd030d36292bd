"""Read when each subject's follow-up ended, and why."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jointpp.data.domain import as_domain
from jointpp.errors import InputError, counted, some
from jointpp.reading.columns.times import SERIAL_ADVICE, Times, holds_dates
from jointpp.reading.options import Options
from jointpp.reading.study.causes import Status, names_censoring
from jointpp.reading.study.clock import Clock
from jointpp.reading.study.subjects import Subjects


class Endings(NamedTuple):
    """The end of each subject's follow-up."""

    times: Times
    causes: pd.Series  # a category for each subject, or NaN
    is_open: np.ndarray  # who has no end, and so was followed to the close of the domain

    @classmethod
    def read(cls, people: Subjects, options: Options, starts: Times | None, notes: list[str]) -> "Endings":
        """Read `terminal`, which holds causes beside the times in `end`, or times of death beside closing times."""
        name = str(options.terminal)
        ends = None if options.end is None else people.times(options.end, required=False)
        if _holds_times(people, options, notes):
            ends, died = _earlier(people.times(name, required=False), ends, name, notes)
            causes = pd.Series(pd.Categorical.from_codes(died.astype(int) - 1, [name]), people.ids)
        elif ends is None:
            raise InputError(f"terminal={name!r} says why follow-up ended. Give end= too, the column that says when.")
        else:
            causes = _causes(people, options, notes)

        if options.last_seen is not None and not options.last_seen_at_visit:
            ends = _or_last_seen(ends, people.times(options.last_seen, required=False), causes, options, notes)
        is_open = pd.isna(ends.values)
        if (undated := is_open & causes.notna()).any():
            raise InputError(f"Subjects {some(people.ids[undated])} have a terminal event but no {options.end!r}.")
        if is_open.any() and (options.domain is None or (is_open.all() and starts is None)):
            raise InputError(
                f"Subjects {some(people.ids[is_open])} have no end of follow-up. Give their closing date in end=, or a "
                "domain that ends on it."
            )
        if starts is not None and is_open.all():
            return cls(starts, causes, is_open)
        # Any valid time will do for an open end, until the clock is known.
        stand_in = np.sort(ends.values)[0]
        return cls(ends._replace(values=np.where(is_open, stand_in, ends.values)), causes, is_open)

    def closed(self, clock: Clock) -> Clock:
        """Return the clock with each open end at the close of the domain."""
        if not self.is_open.any():
            return clock
        close = as_domain(clock.domain).bounds[0, 1]
        note = (
            f"{counted(int(self.is_open.sum()), 'subject')} with no end count as followed to the domain's, {close:g}."
        )
        return clock._replace(end=np.where(self.is_open, close, clock.end), notes=[*clock.notes, note])

    def within(self, windows: np.ndarray, clock: Clock) -> pd.Series:
        """Return the causes, less those that fall outside the domain."""
        return self.causes.where(windows[:, 1] == clock.end).cat.remove_unused_categories()


def _holds_times(people: Subjects, options: Options, notes: list[str]) -> bool:
    """Tell whether `terminal` says when the event happened, and not which event it was."""
    name = str(options.terminal)
    table, owner = people.holder(name)
    if table.blank(name).all():
        return options.end is not None or not len(table)
    if holds_dates(table.column(name)) or table.typed(name).dtype.kind == "m":
        if options.causes is not None:
            raise InputError(
                f"terminal={name!r} holds dates, so it has no values for causes to list. Leave causes out."
            )
        if options.censored is not None:
            notes.append(f"terminal={name!r} holds dates, so censored has no effect. A blank means no event.")
        if names_censoring(name):
            notes.append(
                f"Each date in {name!r} counts as a terminal event. If they are closing dates, give end= them."
            )
        return True
    everyone_has_a_row = len(np.unique(owner)) == len(people.ids)
    if is_times := Status(table, name, options).holds_times(needs_blanks=everyone_has_a_row):
        notes.append(
            f"The numbers in {name!r} are read as the times of a terminal event, and a blank as none. If they are "
            "codes, list those that are events in causes=."
        )
    return is_times


def _causes(people: Subjects, options: Options, notes: list[str]) -> pd.Series:
    """Return each subject's cause, or NaN. Of start-stop rows, the last one says why follow-up ended."""
    name = str(options.terminal)
    episodes = people.episodes if people.episodes is not None and name in people.episodes.rows.table else None
    table, owner = people.holder(name) if episodes is None else episodes.rows
    status = Status(table, name, options)
    values = status.causes()
    is_final = np.ones(len(table), dtype=bool) if episodes is None else episodes.is_last
    rows = people.one_each(name, pd.Series(values).where(is_final), owner, required=False)
    causes = pd.Series(values.take(rows, allow_fill=True), people.ids)
    # Where the cause is not simply repeated on all of a subject's rows, the column marks something else too.
    if (passed_over := (values.codes >= 0) & (values.codes != causes.array.codes[owner])).any():
        advice = "Only a last row counts. If those are recurrences, list the terminal events alone in causes=."
        notes.append(table.describe(name, passed_over, "read as terminal before a subject's last row", advice))
    if doubt := status.doubt(causes, is_final):
        notes.append(doubt)
    return causes


def _or_last_seen(ends: Times, last_seen: Times, causes: pd.Series, options: Options, notes: list[str]) -> Times:
    """End a follow-up that has neither an event nor an end when it was last seen, as R's "interval2" has it."""
    is_filled = pd.isna(ends.values) & causes.isna().to_numpy() & ~pd.isna(last_seen.values)
    if not is_filled.any() or ends.kind != last_seen.kind:
        return ends
    notes.append(
        f"For {counted(int(is_filled.sum()), 'subject')} with no terminal event and no end, follow-up ends at "
        f"{options.last_seen!r}."
    )
    local = None if ends.local is None or last_seen.local is None else np.where(is_filled, last_seen.local, ends.local)
    return ends._replace(values=np.where(is_filled, last_seen.values, ends.values), local=local)


def _earlier(deaths: Times, closings: Times | None, name: str, notes: list[str]) -> tuple[Times, np.ndarray]:
    """Return the earlier of each subject's death and closing time, and whether that was the death."""
    died = ~pd.isna(deaths.values)
    if closings is None or not died.any():
        return closings or deaths, died
    if pd.isna(closings.values).all():
        return deaths, died
    if closings.kind != deaths.kind or len({*deaths.zones, *closings.zones}) > 1:
        advice = "Use one time zone for both." if closings.kind == deaths.kind else SERIAL_ADVICE
        raise InputError(f"terminal={name!r} holds {deaths.kind}, so end must hold {deaths.kind} too. {advice}")
    late = closings.values < deaths.values
    if closings.whole_days and not deaths.whole_days:  # a closing date covers a death later on that day
        late &= deaths.values >= closings.values + np.timedelta64(1, "D")
    if late.any():
        noun = "date" if deaths.kind == "dates" else "time"
        notes.append(f"{counted(int(late.sum()), noun)} in {name!r} came after end: those subjects count as censored.")
    died &= ~late
    values = np.where(died, deaths.values, closings.values)
    if deaths.local is None or closings.local is None:
        return Times(values), died
    local = np.where(died, deaths.local, closings.local)
    return Times(values, local, deaths.zones | closings.zones, deaths.whole_days and closings.whole_days), died

"""Find the domain and the subjects' windows, and the events that fall outside them."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jointpp.data.at_risk import AtRisk
from jointpp.data.checks import check_inside, check_windows, swap_advice
from jointpp.data.domain import Domain, as_domain, enclosing
from jointpp.errors import InputError, counted
from jointpp.reading.options import Options
from jointpp.reading.study.clock import Clock
from jointpp.reading.study.maps import MapSources
from jointpp.reading.study.places import in_windows, region_and_windows
from jointpp.reading.study.subjects import Subjects
from jointpp.reading.table import Table

_DROP = " To leave them out, give outside='drop'."


class Bounds(NamedTuple):
    """Where the subjects were watched, and which rows of the events lie there."""

    domain: Domain
    windows: np.ndarray | None
    inside: np.ndarray  # for each row
    at_risk: AtRisk | None = None  # for windows in time


def find_bounds(table: Table, clock: Clock, people: Subjects, options: Options, maps: MapSources) -> Bounds:
    """Return the bounds, and refuse events outside them. With outside="drop", leave those out and cut the windows."""
    labels, points, owner, start, end = clock.labels, clock.points, clock.owner, clock.start, clock.end
    drop = options.outside == "drop"
    windows, at_risk = None, None
    in_window = np.ones(len(points), dtype=bool)
    if start is not None:
        in_window &= points >= start[owner]
    is_missed = np.zeros(len(points), dtype=bool)
    if end is not None:
        in_window &= points <= end[owner]
        is_missed = _blank_after_end(table, points > end[owner], options)
    domain: Domain
    if options.spatial:
        if options.domain is None and options.window is None and (cells := maps.cover(points, table.notes)) is not None:
            options = replace(options, domain=cells)
        domain, windows = region_and_windows(points, people, options, table.notes)
        in_window = in_window if windows is None else in_windows(points, owner, windows, domain)
    else:
        domain = _interval(clock, points[in_window if drop else ~is_missed], table.notes)
    advice = f"{_DROP} A date without a time of day means its first midnight." if labels.origin else _DROP
    if not drop and clock.domain is not None:
        rows, whose = table.only(~is_missed), owner[~is_missed]
        check_inside(
            points[~is_missed], domain, labels, lambda bad: f"{rows.rows(bad)}; {people.named(whose[bad])}", advice
        )
    if start is not None or end is not None:
        windows = _windows(start, end, domain, drop, table.notes)
        check_windows(windows, domain, people.ids)
        at_risk = AtRisk.of(windows)
    in_gap = np.zeros(len(points), dtype=bool)
    if windows is not None and people.episodes is not None and people.episodes.after_gap.any():
        at_risk = people.episodes.at_risk(windows, clock)
        in_gap = in_window & domain.contains(points) & ~at_risk.contains(owner, points)
        table.notes.extend(_gap_notes(at_risk, people.episodes.rows.table))
    if not drop:
        if in_gap.any():
            advice = f"Correct the events or the rows of {people.named(owner[in_gap])}.{advice}"
            table.refuse(labels.point[0], in_gap, "in a gap between start-stop rows, when nothing can happen", advice)
        if (astray := ~in_window & ~is_missed).any():
            advice = f"Correct the events or the windows of {people.named(owner[astray])}.{advice}"
            table.refuse(labels.point[0], astray, "outside their subject's window", advice)
        return Bounds(domain, windows, in_window, at_risk)

    in_domain = domain.contains(points)
    swap = swap_advice(points, domain, labels)
    inside = in_domain & in_window & ~in_gap
    if len(points) and not inside.any():
        advice = swap or "Check that the points, the windows and the domain use the same units."
        raise InputError(f"Every row of {table.name} is outside the domain, {domain}, or its window. {advice}")
    if (left_out := ~inside & ~is_missed).any():
        reasons = {"outside the domain": ~in_domain, "outside their subject's window": in_domain & ~in_window}
        reasons["in a gap between start-stop rows"] = in_gap
        why = " and ".join(
            f"{count:,} {reason}" for reason, rows in reasons.items() if (count := (rows & left_out).sum())
        )
        table.notes.append(f"Left out {counted(int(left_out.sum()), 'row')} of {table.name}: {why}. {swap}".strip())
    return Bounds(domain, windows, inside, at_risk)


def _blank_after_end(table: Table, is_late: np.ndarray, options: Options) -> np.ndarray:
    """Mark the rows after a subject's end that have no response, as a trial's table has them after dropout."""
    is_missed = is_late & bool(options.response_columns)
    for name in options.response_columns if is_late.any() else ():
        is_missed &= table.blank(name)
    if is_missed.any():
        table.notes.append(
            f"Left out {counted(int(is_missed.sum()), 'row')} of {table.name} with no response, from after the "
            f"subject's end ({table.rows(is_missed)}). They are taken for visits that never took place."
        )
    return is_missed


def _gap_notes(at_risk: AtRisk, rows: Table) -> list[str]:
    """Say how much of the follow-up lies in gaps, since a row that was lost by mistake leaves one too."""
    owner, gaps = at_risk.gaps()
    if not len(owner):
        return []
    share = np.diff(gaps).sum() / (at_risk.exit - at_risk.entry).sum()
    return [
        f"The start-stop rows of {rows.name} leave {counted(len(owner), 'gap')} in the follow-up of "
        f"{counted(len(np.unique(owner)), 'subject')}, {100 * share:.3g}% of all the time from entry to exit. Nobody "
        "is at risk in a gap."
    ]


def _interval(clock: Clock, points: np.ndarray, notes: list[str]) -> Domain:
    """Return the domain that was given, or else the range of the points and the windows."""
    if clock.domain is None:
        limits = [limit for limit in (clock.start, clock.end) if limit is not None]
        domain = enclosing(np.concatenate([points, *limits]))
        notes.append(f"No domain was given, so the data's range is used: {domain}.")
        return domain
    if (domain := as_domain(clock.domain)).dimension != 1:
        raise InputError(f"point names 1 column, but the domain is {domain}.")
    return domain


def _windows(start: Any, end: Any, domain: Domain, drop: bool, notes: list[str]) -> np.ndarray:
    """Return each subject's window. A limit that no column gives is the domain's."""
    low, high = domain.bounds[0]
    windows = np.stack(np.broadcast_arrays(low if start is None else start, high if end is None else end), axis=1)
    if not drop:
        return windows
    backwards = False if start is None or end is None else (end < start)[:, None]  # left as they are, to be refused
    cut = np.where(backwards, windows, windows.clip(low, high))
    if changed := int((cut != windows).any(axis=1).sum()):
        notes.append(f"The windows of {counted(changed, 'subject')} were cut at the edge of the domain, {domain}.")
    return cut

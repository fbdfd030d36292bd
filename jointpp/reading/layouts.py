"""Signs that a table's rows are not all measurements of one thing: doses, several tests, several units."""

import re

import numpy as np
import pandas as pd

from jointpp.data import cells
from jointpp.errors import counted, some
from jointpp.reading.options import Options
from jointpp.reading.table import Table, distinct

# As CDISC, OMOP, MIMIC, Synthea and NONMEM name them, and as people do.
_TEST = re.compile(
    r"(..)?test(cd)?|param(cd|eter)?|itemid|(loinc_?)?code|dvid|analyte|variable|test_?(name|code|id)"
    r"|measurement_concept_id"
)
_UNIT = re.compile(r"units?|valueuom|..(or|st)resu|avalu|unit_(concept_id|source_value)")
_ROWS = 20_000  # looked at for ties, in whole subjects
_COLUMNS = 200  # and the columns tried as their cause
_TIED = 0.2  # from this share of rows, ties are a layout and not chance
_MOST_TESTS = 50


def layout_notes(table: Table, options: Options, owner: np.ndarray, points: np.ndarray) -> list[str]:
    used = {table.position(name) for name in (*options.event_columns, *options.per_subject) if name in table}
    spare = [at for at in range(len(table.titles)) if at not in used]
    if not spare or not len(table):
        return []
    doses = _doses(table, options)
    if doses or options.variable is not None:
        return doses or _units(table, options, spare)
    return _tests(table, spare, owner, points) or _units(table, options, spare)


def _doses(table: Table, options: Options) -> list[str]:
    """NONMEM marks them with EVID or MDV other than 0, or in the oldest files only by an amount."""
    columns = {cells.fold(title): at for at, title in enumerate(table.titles)}
    marks: list[str] = [name for name in ("mdv", "evid") if name in columns]
    if not marks and "amt" in columns and "dv" in map(cells.fold, options.values):
        marks = ["amt"]
    for mark in marks:
        codes, text = distinct(table.column_at(columns[mark]))
        if (rows := (pd.to_numeric(text.str.replace(",", "."), errors="coerce") > 0)[codes]).any():
            title = table.titles[columns[mark]]
            return [
                f"{counted(int(rows.sum()), 'row')} of {table.name} look like doses or other records without a "
                f"measurement, as {title} is not 0 ({table.rows(rows)}). They count as events. To leave them out, "
                f"give where={{{title!r}: {[0, None] if cells.missing(text).any() else 0}}}."
            ]
    return []


def _tests(table: Table, spare: list[int], owner: np.ndarray, points: np.ndarray) -> list[str]:
    """A column that is named like a test's, or that tells apart the many rows at one subject's point."""
    named = [at for at in spare if _TEST.fullmatch(cells.fold(table.titles[at]))]
    sample = np.flatnonzero(owner <= np.searchsorted(np.cumsum(np.bincount(owner)), _ROWS))
    visit = pd.DataFrame(points[sample]).assign(owner=owner[sample]).groupby(["owner", *range(points.ndim)]).ngroup()
    ties = int(visit.duplicated().sum())
    for at in named + spare[:_COLUMNS] * (ties >= _TIED * len(sample)):
        codes, text = distinct(table.column_at(at).iloc[sample])
        if at in named:
            pooled = len(text) > 1 and pd.Series(codes).groupby(owner[sample]).nunique().max() > 1
        else:
            left = (visit * len(text) + codes).duplicated().sum()
            pooled = len(text) <= min(_MOST_TESTS, len(sample) / 2) and left < ties / 2
        if pooled:
            title, usual = table.titles[at], text[np.bincount(codes).argmax()]
            return [
                f"{table.name} may hold several tests, which are pooled into one response: {title!r} has "
                f"{some(map(repr, text.sort_values()))}. If so, choose one with where={{{title!r}: {usual!r}}}, "
                f"or give variable={title!r}."
            ]
    return []


def _units(table: Table, options: Options, spare: list[int]) -> list[str]:
    for at in (at for at in spare if _UNIT.fullmatch(cells.fold(table.titles[at])) and len(options.values) == 1):
        codes, text = distinct(table.column_at(at))
        which, names = (
            (np.zeros_like(codes), options.values) if options.variable is None else table.distinct(options.variable)
        )
        pairs = pd.DataFrame({"response": which, "unit": codes})[~cells.missing(text)[codes]].drop_duplicates()
        for response, units in pairs.groupby("response").unit:
            if text[units].str.casefold().nunique() > 1:
                return [
                    f"{names[response]!r} comes in several units: {table.titles[at]!r} of {table.name} has "
                    f"{some(map(repr, sorted(text[units])))}. Convert them, or choose one with where=."
                ]
    return []

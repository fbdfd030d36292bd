"""Notice when a table's rows are not all measurements of one thing, but doses, imputations, or several tests."""

import re

import numpy as np
import pandas as pd

from jointpp.data import cells
from jointpp.errors import counted, some
from jointpp.reading.options import Options, conditions
from jointpp.reading.table import Table, distinct

# As CDISC, OMOP, MIMIC, Synthea and NONMEM name them, and as people do.
_TEST = re.compile(
    r"(..)?test(cd)?|param(cd|eter)?|itemid|(loinc_?)?code|dvid|analyte|variable|test_?(name|code|id)"
    r"|measurement_concept_id"
)
_UNIT = re.compile(r"units?|valueuom|..(or|st)resu|avalu|unit_(concept_id|source_value)")
_DERIVED = re.compile(r"dtype|(..)?drvfl|(is_?)?imputed|imputation|locf")
_MARK = re.compile(r"mdv|evid|amt")
_ROWS = 20_000  # looked at for ties, in whole subjects
_COLUMNS = 200  # and the columns tried as their cause
_TIED = 0.2  # from this share of rows, ties are a layout and not chance
_MOST_TESTS = 50


def tells_layout(title: str) -> bool:
    """Tell whether a column's name is one that the notes here look for."""
    return any(pattern.fullmatch(cells.fold(title)) for pattern in (_TEST, _UNIT, _DERIVED, _MARK))


def layout_notes(table: Table, options: Options, owner: np.ndarray, points: np.ndarray) -> list[str]:
    """Return notes on what the columns that no option names say about the rows."""
    used = {
        table.position(name)
        for name in (*options.event_columns, *options.per_subject, options.subject)
        if name in table
    }
    spare = [at for at in range(len(table.titles)) if at not in used]
    if not spare or not len(table):
        return []
    pooled = _doses(table, options)
    if not pooled and options.variable is None:
        pooled = _tests(table, options, spare, owner, points)
    return _derived(table, options, spare) + (pooled or _units(table, options, spare))


def _derived(table: Table, options: Options, spare: list[int]) -> list[str]:
    """Point out rows that were imputed or computed from others, as ADaM's DTYPE and SDTM's --DRVFL mark them."""
    chosen_by = set(map(cells.fold, conditions(options.where)))
    notes = []
    for at in spare:
        title = table.titles[at]
        if not _DERIVED.fullmatch(cells.fold(title)) or cells.fold(title) in chosen_by:
            continue
        codes, text = distinct(table.column_at(at))
        flags = text.str.casefold().map(cells.FLAGS)
        is_blank = np.asarray(cells.missing(text))
        is_real = is_blank | (flags == False) | text.str.casefold().isin(["observed", "none"])  # noqa: E712
        if is_real.all() or not is_real.any():
            continue
        real = ([None] if is_blank.any() else []) + text[is_real & ~is_blank].tolist()
        notes.append(
            f"{counted(int((~is_real[codes]).sum()), 'row')} of {table.name} were imputed or derived, as {title} is "
            f"{some(map(repr, text[~is_real]))} ({table.rows(~is_real[codes])}). They count as visits. To leave them "
            f"out, give where={{{title!r}: {real[0] if len(real) == 1 else real!r}}}."
        )
    return notes


def _doses(table: Table, options: Options) -> list[str]:
    """Point out doses, which NONMEM marks with EVID or MDV other than 0, or in old files only by an amount."""
    columns = {cells.fold(title): at for at, title in enumerate(table.titles)}
    marks: list[str] = [name for name in ("mdv", "evid") if name in columns]
    if not marks and "amt" in columns and "dv" in map(cells.fold, options.response_columns):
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


def _tests(table: Table, options: Options, spare: list[int], owner: np.ndarray, points: np.ndarray) -> list[str]:
    """Point out a column that is named like a test's, or that tells apart the many rows at one subject's point."""
    named = [at for at in spare if _TEST.fullmatch(cells.fold(table.titles[at]))]
    sample = np.flatnonzero(owner <= np.searchsorted(np.cumsum(np.bincount(owner)), _ROWS))
    visit = pd.DataFrame(points[sample]).assign(owner=owner[sample]).groupby(["owner", *range(points.ndim)]).ngroup()
    ties = int(visit.duplicated().sum())
    many_ties = ties >= _TIED * len(sample)
    if not options.response_columns and not many_ties:  # events of several kinds are still events
        return []
    for at in named + spare[:_COLUMNS] if many_ties else named:
        codes, text = distinct(table.column_at(at).iloc[sample])
        if at in named:
            pooled = len(text) > 1 and pd.Series(codes).groupby(owner[sample]).nunique().max() > 1
        else:
            left = (visit * len(text) + codes).duplicated().sum()
            pooled = len(text) <= min(_MOST_TESTS, len(sample) / 2) and left < ties / 2
        if pooled:
            title = table.titles[at]
            effect = "are pooled into one response" if options.response_columns else "each count as an event"
            return [
                f"{table.name} may hold several tests, which {effect}: {title!r} has "
                f"{some(map(repr, text.sort_values()))}. If so, choose one with "
                f"where={{{title!r}: {text[np.bincount(codes).argmax()]!r}}}"
                + (f", or give variable={title!r}." if options.response_columns else ".")
            ]
    return []


def _units(table: Table, options: Options, spare: list[int]) -> list[str]:
    """Point out a response whose rows have different units."""
    if len(options.response_columns) != 1:
        return []
    for at in (at for at in spare if _UNIT.fullmatch(cells.fold(table.titles[at]))):
        codes, text = distinct(table.column_at(at))
        which, names = np.zeros_like(codes), pd.Index(options.response_columns)
        if options.variable is not None:
            which, names = table.distinct(options.variable)
        pairs = pd.DataFrame({"response": which, "unit": codes})[~cells.missing(text)[codes]].drop_duplicates()
        for response, units in pairs.groupby("response").unit:
            if text[units].str.casefold().nunique() > 1:
                return [
                    f"{names[response]!r} comes in several units: {table.titles[at]!r} of {table.name} has "
                    f"{some(map(repr, sorted(text[units])))}. Convert them, or choose one with where=."
                ]
    return []

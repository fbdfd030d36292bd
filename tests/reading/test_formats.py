"""One small study in each format, and what each format can get wrong."""

import bz2
import datetime as dt
import gzip
import io
import lzma
import sys
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import xlsxwriter
import xlwt

import jointpp as jp
from jointpp import limits

DAYS = [dt.date(2021, 3, 1), dt.date(2021, 3, 15), dt.date(2021, 4, 2)]
STUDY = pd.DataFrame({"id": [7, 7, 12], "t": DAYS, "y": [1.5, np.nan, 4.0], "arm": ["low", "low", "high"]})
CSV = STUDY.to_csv(index=False).encode()
OPTIONS = {"time_unit": "days", "covariates": "arm"}
FIXTURES = Path(__file__).parent / "fixtures"


def check(events, levels=("high", "low")):
    assert events.subjects.astype("str").tolist() == ["7", "12"] and events.points.tolist() == [0, 14, 32]
    assert np.array_equal(events.responses, STUDY.y, equal_nan=True) and events.labels.origin.startswith("2021-03-01")
    assert events.covariates.arm.tolist() == ["low", "high"] and events.coding[0].levels == levels


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def xlsx(*rows):
    book = openpyxl.Workbook()
    for row in [["id", "t", "y", "arm"], *rows]:
        book.active.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def xls(error=False):
    book, day = xlwt.Workbook(), xlwt.easyxf(num_format_str="DD.MM.YYYY")
    sheet = book.add_sheet("visits")
    for number, row in enumerate([list(STUDY), *STUDY.to_numpy().tolist()]):
        for at, cell in enumerate(row):
            if pd.notna(cell):
                sheet.write(number, at, cell, day if at == 1 else xlwt.Style.default_style)
    if error:
        sheet.row(2).set_cell_error(2, "#DIV/0!")
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def written(method, frame=STUDY, **options):
    getattr(frame, method)(buffer := io.BytesIO(), **options)
    return buffer.getvalue()


ARROW_TYPES = STUDY.convert_dtypes(dtype_backend="pyarrow").astype({"t": pd.ArrowDtype(pa.date32())})
POLARS = pl.from_pandas(STUDY).with_columns(pl.col("arm").cast(pl.Categorical))
SOURCES = {
    "zip": lambda: zipped({"a/visits.csv": CSV, "__MACOSX/a/._visits.csv": b"\0\5", "notes.txt": b"Thanks, all"}),
    "bzip2": lambda: bz2.compress(CSV),
    "xz": lambda: lzma.compress(CSV),
    "xls": xls,
    "ods": lambda: written("to_excel", engine="odf", startrow=2),
    "feather": lambda: written("to_feather"),
    "parquet with Arrow types": lambda: written("to_parquet", ARROW_TYPES.set_index("id", drop=False)),
    "pandas with Arrow types": lambda: ARROW_TYPES,
    "arrow": lambda: pa.table(STUDY),
    "polars": lambda: POLARS,
    "sas7bdat": lambda: FIXTURES / "study.sas7bdat",
}


@pytest.mark.parametrize("kind", SOURCES)
def test_the_same_events_from_every_source(read, kind):
    check(read(SOURCES[kind](), **OPTIONS))


def test_days_as_ids_keep_their_spelling(read):
    assert read(written("to_parquet"), subject="t", point="id").subjects[0] == "2021-03-01"


def test_a_range_index_in_parquet_is_a_column(read):
    frame = pd.DataFrame({"t": [1, 2], "y": 0}, pd.RangeIndex(5, 7, name="id"))
    assert read(written("to_parquet", frame)).subjects.tolist() == ["5", "6"]


@pytest.mark.parametrize(
    ("writer", "options"),
    [
        ("dta", {"missing_user_values": {"y": ["a"]}, "variable_format": {"t": "%tdDD/NN/CCYY"}}),
        ("sav", {"missing_ranges": {"y": [-9]}}),
    ],
)
def test_value_labels_missing_codes_and_dates(read, tmp_path, writer, options):
    coded = STUDY.assign(
        y=[1.5, "a" if writer == "dta" else -9, 4.0], arm=[2, 2, 10], smoker=[1, 1, 2], age=[50, 50, 999]
    )
    labels = {"arm": {2: "low", 10: "high"}, "smoker": {1: "Yes", 2: "No"}, "age": {999: "unknown"}}
    getattr(pyreadstat, f"write_{writer}")(coded, path := tmp_path / "study", variable_value_labels=labels, **options)
    check(read(path, **OPTIONS), ("low", "high"))
    events = read(path, time_unit="days", covariates=["smoker", "age"])
    assert events.covariates.to_numpy().tolist() == [[1, 50], [0, 999]] and "'unknown'" in events.notes[0]
    assert read(path, time_unit="days", where={"arm": "high"}) == read(path, time_unit="days", where={"arm": 10})


@pytest.mark.parametrize("writer", ["xport", "por"])
def test_transport_files(read, tmp_path, writer):
    getattr(pyreadstat, f"write_{writer}")(STUDY.rename(columns=str.upper), tmp_path / "study")
    check(read(tmp_path / "study", **OPTIONS))


def test_r_dates_zones_durations_factors_and_labels(read):
    """fixtures/write.R wrote the files."""
    path = FIXTURES / "study.rds"
    check(read(path, **OPTIONS), ("low", "high"))
    assert read(path, point="stamp", time_unit="days", origin="2021-03-01").points[0] == 0.25
    events = read(path, point="wait", response="score", time_unit="days", covariates="sex")
    assert events.points.tolist() == [0, 14, 32] and events.covariates.sex.tolist() == ["female", "male"]
    assert np.array_equal(events.responses, [3, np.nan, 5], equal_nan=True)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (lambda: xlsx([1, 1, 1], ["=A2", 2, 2]), {}, "never calculated: '=A2' in row 3"),
        (lambda: xlsx([1, 1, 1, "#NAME?"]), {"covariates": "arm"}, "spreadsheet's error: '#NAME\\?' in row 2"),
        (lambda: xlsx([1, 1, 1], [dt.date(2021, 3, 1), 2, 2]), {}, "turned into dates.*row 3"),
        (lambda: xlsx([1234567890123450000, 1, 1]), {}, "keep their digits"),
        (lambda: xlsx([1, dt.date(2021, 6, 1), 1], [1, "18/01/2021", 2]), OPTIONS, "swapped day and month.*row 2"),
        (xlsx, {}, "no rows"),
        (lambda: xls(error=True), OPTIONS, "'#DIV/0!' in row 3"),
        (lambda: FIXTURES / "error.ods", {}, "'#DIV/0!' in row 2"),
        (lambda: zipped({"a.csv": CSV, "b.csv": CSV}), {}, "'a.csv', 'b.csv'.*sheet="),
        (lambda: zipped({"a.zip": zipped({"a.csv": CSV})}), {}, "archive within"),
        (lambda: xlsx([1, 1, 1])[:-40], {}, "Cannot read .* as zip"),
        (lambda: b"$FL2@(#) SPSS", {}, "Cannot read .* as SPSS"),
        (lambda: STUDY.to_json(), {}, "is JSON"),
        (lambda: written("to_pickle"), {}, "is a Python pickle"),
        (lambda: zipped({"xl/workbook.bin": b""}), {}, "xlsb"),
        (lambda: POLARS.lazy(), {}, "got LazyFrame"),
    ],
)
def test_what_cannot_be_trusted_is_named(read, content, options, message):
    with pytest.raises(jp.InputError, match=message):
        read(content(), **options)


def test_formulas_count_only_where_their_results_were_stored(read):
    def book(*results):
        with xlsxwriter.Workbook(buffer := io.BytesIO()) as workbook:
            sheet = workbook.add_worksheet()
            sheet.write_row(0, 0, ["id", "t", "y"])
            for row, result in enumerate(results, 1):
                sheet.write_row(row, 0, [1, row])
                sheet.write_formula(row, 2, f"=6*(B{row + 1}-1)", value=result)
        return buffer.getvalue()

    assert read(book(0, 6)).responses.tolist() == [0, 6]
    with pytest.raises(jp.InputError, match=r"never calculated.*rows 2, 3"):
        read(book(0, 0))


def test_cells_that_hold_nothing_take_no_memory(read):
    book = openpyxl.load_workbook(io.BytesIO(xlsx([1, 2, 3])))
    book.active["XFD20000"].number_format = "0.0"
    book.save(buffer := io.BytesIO())
    tracemalloc.start()
    try:
        assert read(buffer.getvalue()).points.tolist() == [2] and tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("pack", [gzip.compress, lambda content: zipped({"a.csv": content})])
def test_an_archive_too_large_to_unpack_is_refused(read, monkeypatch, pack):
    monkeypatch.setattr(limits, "MEMORY_GIB", 1e-4)
    with pytest.raises(jp.InputError, match=r"Unpacking.*limit"):
        read(pack(CSV * 1000))


def test_a_missing_library_is_named_with_its_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(jp.InputError, match="R format, which needs rdata: install jointpp with its formats extra"):
        read(FIXTURES / "study.rds")

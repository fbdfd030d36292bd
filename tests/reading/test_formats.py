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
import odf.table
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import xlsxwriter
import xlwt
from odf.opendocument import OpenDocumentSpreadsheet

import jointpp as jp
from jointpp import limits
from jointpp.reading.formats import archives
from jointpp.reading.formats.files import open_table
from jointpp.reading.options import Spelling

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


def test_a_workspace_gives_its_table_whatever_else_it_holds(read):
    path = FIXTURES / "workspace.RData"
    check(read(path, **OPTIONS))
    assert read(path, sheet="pieces$12", time_unit="days").responses.tolist() == [4]
    assert read("id,t,y\n7,1,1\n", subjects=path, covariates="site").covariates.site.tolist() == ["Tromsø"]
    with pytest.raises(jp.InputError, match="cut short"):
        read(gzip.decompress(path.read_bytes())[:-50], **OPTIONS)


@pytest.mark.filterwarnings("ignore:Feather V1")
def test_older_and_streamed_arrow_files(read):
    table = pa.table(STUDY)
    with pa.ipc.new_stream(stream := io.BytesIO(), table.schema) as writer:
        writer.write(table)
    check(read(stream.getvalue(), **OPTIONS))
    check(read(written("to_feather", version=1), **OPTIONS))


def test_parquet_as_spark_and_hive_write_it(read, tmp_path):
    ends = pa.array([dt.datetime(2021, 3, 31), dt.datetime(9999, 12, 31)])
    people = pa.table({"id": [b"7", b"12"], "end": ends})
    pq.write_table(people, tmp_path / "part", use_deprecated_int96_timestamps=True, store_schema=False)
    events = read(CSV, subjects=tmp_path / "part", end="end", time_unit="days", outside="drop")
    assert events.windows[:, 1].tolist() == [30, 100]
    with pytest.raises(jp.InputError, match=r"is a folder.*read_table"):
        read(tmp_path)


@pytest.mark.parametrize(("display", "unit"), [("yymmdd10.", 1), ("JULIAN7.", 1), ("e8601dt19.", 86400)])
def test_sas_date_formats_in_any_case(read, tmp_path, display, unit):
    days = [unit * (day - dt.date(1960, 1, 1)).days for day in DAYS]
    pyreadstat.write_xport(STUDY.assign(t=days), tmp_path / "study", variable_format={"t": display})
    check(read(tmp_path / "study", **OPTIONS))


@pytest.mark.parametrize(("version", "lost"), [(5, 3), (5, 80), (5, 24), (8, 240)])
def test_a_transport_file_that_was_cut_short_is_refused(read, tmp_path, version, lost):
    """Thirty rows of 24 bytes fill nine records, so losing 240 bytes shows only in version 8's count of rows."""
    frame = pd.DataFrame({"id": 1.0, "t": np.arange(30.0), "y": 2.0})
    pyreadstat.write_xport(frame, tmp_path / "whole", file_format_version=version)
    content = (tmp_path / "whole").read_bytes()
    assert len(read(content).points) == 30
    with pytest.raises(jp.InputError, match="cut short"):
        read(content[:-lost])
    with pytest.raises(jp.InputError, match="several data sets"):
        read(content + content[240:])


def ods(*cells):
    """A sheet whose column t has cells with these attributes."""
    book, sheet = OpenDocumentSpreadsheet(), odf.table.Table(name="visits")
    one = {"valuetype": "float", "value": 1}
    for row in [
        [{"valuetype": "string", "stringvalue": name} for name in ("id", "t", "y")],
        *([one, c, one] for c in cells),
    ]:
        sheet.addElement(line := odf.table.TableRow())
        for attributes in row:
            line.addElement(odf.table.TableCell(**attributes))
    book.spreadsheet.addElement(sheet)
    book.write(buffer := io.BytesIO())
    return buffer.getvalue()


def xls_with(*cells, style=""):
    book = xlwt.Workbook()
    sheet = book.add_sheet("visits")
    for number, row in enumerate([["id", "t", "y"], *([1, cell, 1] for cell in cells)]):
        for at, cell in enumerate(row):
            sheet.write(number, at, cell, xlwt.easyxf(num_format_str=style if at == 1 and style else "General"))
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        lambda: xls_with(0.125, 1.25, 70, style="[hh]:mm:ss"),
        lambda: ods(*({"valuetype": "time", "timevalue": f"PT{hours:02}H00M00S"} for hours in (3, 30, 1680))),
        lambda: xlsx(*([1, dt.timedelta(hours=hours), 1] for hours in (3, 30, 1680))),
    ],
)
def test_elapsed_times_in_a_workbook(read, content):
    assert read(content(), time_unit="hours", domain=(0, 2000)).points.tolist() == [3, 30, 1680]


def test_uncalculated_formulas_in_ods_and_xls(read):
    formula = {"formula": 'of:=IF([.A2]>0;2;"")'}
    assert read(ods(formula | {"valuetype": "float", "value": 2})).points.tolist() == [2]
    for content in (ods(formula), ods(formula | {"valuetype": "float"}), xls_with(xlwt.Formula("A2+1"))):
        with pytest.raises(jp.InputError, match=r"never calculated: '=.* in row 2"):
            read(content)


LETTERS = pd.DataFrame(
    {"id": 1, "t": np.arange(3000) % 100, "y": 2, "DTYPE": ["", "LOCF"] * 1500, "letter": "Dear " * 400}
)


@pytest.mark.parametrize(
    "write",
    [
        lambda path: pq.write_table(pa.table(LETTERS), path, store_schema=False),
        lambda path: pq.write_table(pa.table(LETTERS.assign(letter=[[x] for x in LETTERS.letter])), path),
        lambda path: LETTERS.to_feather(path, compression="zstd", chunksize=500),
        lambda path: pl.from_pandas(LETTERS).write_ipc(path),
        lambda path: LETTERS.to_stata(path, version=118, convert_strl=["letter"], write_index=False),
    ],
)
def test_long_text_is_read_only_if_it_is_used(read, tmp_path, write):
    write(path := tmp_path / "letters")
    assert open_table(path, ["id"], Spelling(), "", used=[]).titles == ["id", "t", "y", "DTYPE"]
    assert "letter" in open_table(path, ["id"], Spelling(), "", used=["Letter"])
    with pytest.raises(jp.InputError, match="Did you mean 'letter'"):
        read(path, covariates="letters")


def test_a_used_column_that_is_too_large_is_refused_early(read, monkeypatch):
    monkeypatch.setattr(limits, "MEMORY_GIB", 0.005)
    content = written("to_parquet", LETTERS)
    assert "DTYPE" in read(content).notes[0]
    with pytest.raises(jp.InputError, match=r"Column 'letter'.*limit"):
        read(content, covariates="letter")


def test_a_large_stream_is_measured_and_then_unpacked(read, monkeypatch):
    monkeypatch.setattr(archives, "_KEPT", 10)
    check(read(gzip.compress(CSV), **OPTIONS))


def test_an_unknown_binary_file_is_not_taken_for_text(read):
    with pytest.raises(jp.InputError, match="binary file in a format that is not known"):
        read(b"\x17\x93" + bytes(60))

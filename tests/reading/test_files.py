"""One small data set, written as people really save it."""

import csv
import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jointpp as jp
from jointpp.data.dates import parse_dates

HEADER = ["id", "time", "prix €"]
ROWS = [["007", "0.5", "1234.5"], ["7", "1.25", "-2"], ["NA", "2", ""], ["1234567890123456789", "0.125", "0.5"]]
OPTIONS = {"subject": "id", "point": "time", "response": "prix €", "domain": (0, 3)}
FRAME = pd.DataFrame(
    {"id": [row[0] for row in ROWS], "time": [0.5, 1.25, 2, 0.125], "prix €": [1234.5, -2, np.nan, 0.5]}
)
EXPECTED = jp.Events.from_frame(FRAME, **OPTIONS)


def text(separator=",", header=HEADER, rows=ROWS, end="\n", cell=str):
    return "".join(separator.join(line) + end for line in [header, *([row[0], *map(cell, row[1:])] for row in rows)])


FORMS = {
    "plain": text().encode(),
    "bom": text().encode("utf-8-sig"),
    "utf16": text("\t").encode("utf-16"),
    "utf16_unmarked": text().encode("utf-16-be"),
    "cp1252": text().encode("cp1252"),
    "gzip": gzip.compress(text("\t").encode()),
    "crlf": text(end="\r\n").encode(),
    "cr": text(end="\r").encode(),
    "no_last_newline": text().rstrip("\n").encode(),
    "spaces": text("   ", ["id", "time", '"prix €"'], cell=lambda c: c or "NA").encode(),
    "decimal_commas": text(";", cell=lambda c: c.replace(".", ",")).encode(),
    "quoted_decimal_commas": text(cell=lambda c: f'"{c.replace(".", ",")}"').encode(),
    "thousands": text().replace("1234.5", '"1,234.5"').encode(),
    "german_thousands": text(";", cell=lambda c: c.replace(".", ",")).replace("1234,5", "1.234,5").encode(),
    "french_thousands": text(";", cell=lambda c: c.replace(".", ",")).replace("1234,5", "1\u202f234,5").encode(),
    "empty_rows": text(end="\n\n,,\n").encode(),
    "blank_rows": text(end="\n  \n").encode(),
    "title": ("Bids, by time; 2024\n\n" + text()).encode(),
    "excel_separator_line": ("sep=;\n" + text(";")).encode(),
    "r_csv": ('"",' + text().replace("\n", '\n"1",', 4)).encode(),
    "r_table": "".join(f'"{n}"\t' * (n > 0) + line for n, line in enumerate(text("\t").splitlines(True))).encode(),
    "trailing_separators": text(end=",\n").encode(),
    "padded": text(" , ", [" ID", "Time ", "PRIX  €"]).encode(),
    "dot_for_missing": text(cell=lambda c: c or ".").encode(),
}


@pytest.mark.filterwarnings("ignore:.*(Windows-1252|row name)")
@pytest.mark.parametrize("form", FORMS)
def test_text_forms(tmp_path, form):
    (tmp_path / "file").write_bytes(FORMS[form])
    assert jp.read_events(tmp_path / "file", **OPTIONS) == EXPECTED


def test_another_code_page_is_asked_for(tmp_path):
    (tmp_path / "file").write_text("id,t,y\nМосква,1,2\n", encoding="cp1251")
    options = {"subject": "id", "point": "t", "response": "y", "domain": (0, 3)}
    with pytest.raises(jp.InputError, match="encoding="):
        jp.read_events(tmp_path / "file", **options)
    assert jp.read_events(tmp_path / "file", **options, encoding="cp1251").subjects[0] == "Москва"


def test_ids_stay_text():
    digits = jp.Events.from_frame(FRAME.assign(id=["7", "007", "12", "7"]), **OPTIONS)
    assert digits.subjects.tolist() == ["007", "7", "12"] and digits.owner.tolist() == [0, 1, 1, 2]
    assert set(EXPECTED.subjects) == {"007", "7", "NA", "1234567890123456789"}


def test_xlsx_and_parquet(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"note": ["about"]}).to_excel(book, sheet_name="About")
        FRAME.astype(object).replace({1.25: "1,25"}).to_excel(book, sheet_name="Bids", startrow=2)
    FRAME.set_index("id").to_parquet(tmp_path / "table.parquet")
    assert (
        jp.read_events(tmp_path / "book.xlsx", **OPTIONS)
        == jp.read_events(tmp_path / "table.parquet", **OPTIONS)
        == EXPECTED
    )


def test_two_suitable_sheets_are_a_question(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        FRAME.head(2).to_excel(book, sheet_name="Old")
        FRAME.to_excel(book, sheet_name="New")
    with pytest.raises(jp.InputError, match=r"'Old', 'New'.*sheet="):
        jp.read_events(tmp_path / "book.xlsx", **OPTIONS)
    assert jp.read_events(tmp_path / "book.xlsx", **OPTIONS, sheet="New") == EXPECTED


def test_the_subjects_table_is_read_the_same_way(tmp_path):
    lines = ["Roster", "ID;End;Treated", *(f"{row[0]};2,5;TRUE" for row in ROWS), "08;0,5;false"]
    (tmp_path / "roster.csv").write_text("\r\n".join(lines), encoding="utf-16")
    events = jp.Events.from_frame(FRAME, **OPTIONS, subjects=tmp_path / "roster.csv", end="end", covariates="treated")
    assert events.select("08").windows.tolist() == [[0, 0.5]] and events.covariates.treated.sum() == 4


def read_days(tmp_path, dates, **options):
    (tmp_path / "dates.csv").write_text("id;t;y\n" + "".join(f"1;{date};1\n" for date in dates))
    columns = {"subject": "id", "point": "t", "response": "y", "time_unit": "days", "origin": "2024-02-01"}
    return jp.read_events(tmp_path / "dates.csv", **columns, domain=(-99, 99), **options).points.tolist()


@pytest.mark.parametrize(
    "dates",
    [
        ("2024-02-03", "2024-02-13"),
        ("2024/2/3", "2024/2/13"),
        ("20240203", "20240213"),
        ("03/02/2024", "13/02/2024"),
        ("2/3/24", "2/13/24"),
        ("3.2.2024 00:00", "13.2.2024 00:00"),
        ("2/3/2024 12:00 AM", "2/13/2024 12:00 AM"),
        ("3-Feb-24", "13-Feb-24"),
        ("February 3, 2024", "13 Feb 2024"),
        ("03FEB2024", "13FEB2024"),
        ("2024-02-03T01:00:00+01:00", "2024-02-13T00:00:00Z"),
    ],
)
def test_spellings_of_dates(tmp_path, dates):
    assert read_days(tmp_path, dates) == [2, 12]


def test_day_against_month_is_asked_for(tmp_path):
    with pytest.raises(jp.InputError, match=r"'03/02/2024'.*dayfirst"):
        read_days(tmp_path, ["03/02/2024", "04/02/2024"])
    assert read_days(tmp_path, ["03/02/2024"], dayfirst=True) == [2]
    assert read_days(tmp_path, ["03/02/2024"], dayfirst=False) == [30]
    for dates, options in (
        (["13/02/2024"], {"dayfirst": False}),
        (["2024-02-03", "2024-13-02"], {}),
        (["2024-02-30"], {}),
    ):
        with pytest.raises(jp.InputError, match="cannot be read as a date"):
            read_days(tmp_path, dates, **options)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Title\n\nid,t,y\n1,0.1,2\n\n1,0.2,low\n", "'y'.*'low' in row 6"),
        ('id,t,y\n1,0.1,2.5\n1,0.2,"2,5"\n1,0.3,3.5\n', "'2,5' in row 3"),
        ("id;t;y\n1;0;1.234\n1;1;987\n", "'1.234' in row 2.*decimal="),
        ('id,t,y\n1,0,"1,234"\n', "decimal="),
        ("id,t,y\n1,0.1,2\n1,0.2\n", "Row 3 .* has 2 cells"),
        ("id,t,y\n1,0,5,2\n1,0,6,3\n", "Row 2 .* has 4 cells"),
        ('id,t,y,note\n1,0.1,2,"open\n1,0.2,3,x\n', "quotation mark"),
        ("id,t,y,Y\n1,0.1,2,3\n".replace(",y,", ",Y,"), "2 columns"),
        ("subject;tim;value\n1;0;1\n", "no column 'id'.*'subject', 'tim', 'value'"),
        ("", "empty"),
    ],
)
def test_doubtful_files_are_refused(tmp_path, content, message):
    (tmp_path / "file.csv").write_text(content)
    with pytest.raises(jp.InputError, match=message):
        jp.read_events(tmp_path / "file.csv", subject="id", point="t", response="y", domain=(0, 1))


@given(
    st.lists(
        st.tuples(st.text("07aZé,;\"'=", min_size=1, max_size=5), st.floats(0, 3), st.floats(-1e15, 1e15)), min_size=1
    ),
    st.sampled_from(",;\t"),
    st.sampled_from(".,"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_round_trip(tmp_path_factory, rows, separator, decimal, encoding):
    path = tmp_path_factory.mktemp("round_trip") / "file.csv"
    with path.open("w", encoding=encoding, newline="") as file:
        lines = ([name, *(repr(value).replace(".", decimal) for value in values)] for name, *values in rows)
        csv.writer(file, delimiter=separator).writerows([HEADER, *lines])
    expected = jp.Events.from_frame(pd.DataFrame(rows, columns=HEADER), **OPTIONS)
    assert jp.read_events(path, **OPTIONS, decimal=decimal, encoding=encoding) == expected


def test_a_named_sheet_wins_and_an_uncalculated_formula_is_not_missing(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        FRAME.to_excel(book, sheet_name="Old")
        FRAME.rename(columns={"time": "day"}).to_excel(book, sheet_name="New")
        FRAME.assign(**{"prix €": "=2*3"}).to_excel(book, sheet_name="Sums")
    for sheet, message in (("New", "no column 'time'"), ("Sums", r"'=2\*3' in rows 2"), ("Other", "no sheet")):
        with pytest.raises(jp.InputError, match=message):
            jp.read_events(tmp_path / "book.xlsx", **OPTIONS, sheet=sheet)


def test_only_modelled_columns_tell_the_decimal_mark(tmp_path):
    path, options = tmp_path / "file.csv", {"subject": "id", "point": "t", "response": "y", "domain": (0, 3)}
    path.write_text('id,t,y,codes\na,1,1.234,"1,2"\n')
    assert jp.read_events(path, **options).responses.tolist() == [1.234]
    path.write_text("id;t;y\na;0,5;1.234\n")
    assert jp.read_events(path, **options).responses.tolist() == [1234]
    path.write_text("id;t;y\n1.1;1;1.250\n1.2;2;950\n")
    with pytest.raises(jp.InputError, match="decimal="):
        jp.read_events(path, **options)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("31-Mar-70", "1970-03-31"),
        ("31/03/70", "1970-03-31"),
        ("2024-03-01 10:00 UTC+02:00", "2024-03-01 08:00"),
        ("202403311030", "2024-03-31 10:30"),
        ("Dec 30 10:00", "NaT"),
    ],
)
def test_dates_that_lenient_parsers_get_wrong(written, meant):
    assert str(pd.Timestamp(parse_dates(pd.Series([written]), None)[0][0])) == str(pd.Timestamp(meant))


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        (["24-03-05", "24-03-20"], "may begin with its year"),
        (["20240131", "20240201", "20240299"], "cannot be read as a date"),
        (["2024-02-03 10:00Z", "2024-02-03 11:00"], "time zone"),
    ],
)
def test_doubtful_dates_are_refused(tmp_path, dates, message):
    with pytest.raises(jp.InputError, match=message):
        read_days(tmp_path, dates)

import datetime
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

from filtrax.io.tables import Layout, read_dataset, times

CLEAN = "Date,Débit\n2020-01-11,1234.5\n2020-01-12,\n2020-01-13,-0.25\n2020-01-14,7\n"
DAYS = pd.date_range("2020-01-11", periods=4)


@pytest.fixture
def read(tmp_path):
    def read(content, **layout):
        (tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_dataset(tmp_path / "t.csv", Layout(**layout))

    return read


def assert_clean(dataset):
    (series,) = dataset.series
    np.testing.assert_array_equal(series.y, [1234.5, np.nan, -0.25, 7])
    assert list(series.times) == list(DAYS)


def dates_as(form):
    return re.sub(r"2020-01-(\d\d)", form, CLEAN)


FORMS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "semicolons and commas": CLEAN.replace(",", ";").replace("1234.5", "1.234,5").replace("0.25", "0,25"),
    "declared delimiter": "sep=|\n" + CLEAN.replace(",", "|"),
    "tabs": CLEAN.replace(",", "\t"),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"').replace("-0.25", "(0.25)"),
    "titles": "River flow,\nCreated,2024-01-05\n\n# by the agency\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,\n"),
    "header case and spaces": CLEAN.replace("Date,Débit", " DATE , débit "),
    "spelt missing": CLEAN.replace("12,", "12,#N/A"),
    "day first": dates_as(r"\1/01/2020"),
    "month first": dates_as(r"1/\1/2020"),
    "dotted": dates_as(r"\1.01.2020"),
    "named months": dates_as(r'"Jan \1, 2020"'),
    "compact": dates_as(r"202001\1"),
    "midnights": dates_as(r"2020-01-\1T00:00:00+01:00"),
    "newest first": "\n".join(CLEAN.splitlines()[:1] + CLEAN.splitlines()[:0:-1]),
    "row numbers": "".join(f"{i or ''},{line}\n" for i, line in enumerate(CLEAN.splitlines())),
}


@pytest.mark.parametrize("form", FORMS)
def test_reads_as_the_clean_table(read, form):
    assert_clean(read(FORMS[form]))
    assert_clean(read(FORMS[form], column="débit", time="date"))


def test_legacy_code_pages(read):
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert_clean(read(CLEAN.encode("cp1252"), column="Débit"))
    assert_clean(read(CLEAN.replace("Débit", "Сток").encode("cp1251"), column="Сток", encoding="cp1251"))


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in [["Flow"], [], ["Date", "Débit"], *zip(DAYS.date, [1234.5, None, "-0.25", 7], strict=True)]:
        book.active.append(row)
    book.save(path := tmp_path / "t.xlsx")
    assert_clean(read_dataset(path, Layout()))
    book.active.append([datetime.date(2020, 1, 15), "=B7*2"])
    book.save(path)
    with pytest.raises(ValueError, match=r"row 8.*'=B7\*2' is not a number"):
        read_dataset(path, Layout())


def test_a_lone_column(read):
    for content in ("y\n1,5\n2\n-0,25\n", "1.5\n2\n-0.25\n", "y\n1.5\n2\n-0.25\n\n\n"):
        assert read(content).values[0].tolist() == [1.5, 2, -0.25]


def test_series_by_id(read):
    dataset = read("id,t,y\n10,2,4\n9,1,1\n10,1,3\n9,2,2\n", series="id")
    assert [(one.name, one.y.tolist()) for one in dataset.series] == [("9", [1, 2]), ("10", [3, 4])]


@pytest.mark.parametrize(
    ("labels", "absent", "following"),
    [
        ("1871 1872 1874 1875", 2, 1876),
        ("2020-01-31 2020-02-29 2020-04-30 2020-05-31", 2, "2020-06-30"),
        ("2020Q1 2020Q2 2020Q3 2021Q1", 3, "2021-04-01"),
        ("2024-01-04 2024-01-05 2024-01-08 2024-01-10", 3, "2024-01-11"),
        ("2024-01-04T10:00 2024-01-04T12:00 2024-01-04T13:00 2024-01-04T14:00", 1, "2024-01-04 15:00"),
    ],
    ids=["years", "month ends", "quarters", "working days", "hours"],
)
def test_a_gap_becomes_a_missing_value_with_a_warning(read, labels, absent, following):
    content = "time,y\n" + "".join(f"{label},1\n" for label in labels.split())
    with pytest.warns(UserWarning, match="1 times are absent"):
        (series,) = read(content).series
    assert np.flatnonzero(np.isnan(series.y)).tolist() == [absent]
    assert times.following(series.times, 1)[0] == (
        following if isinstance(following, int) else pd.Timestamp(following)
    )
    assert read(content, gaps="close").values[0].tolist() == [1] * 4


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("date,y\n01/02/2020,1\n01/03/2020,2\n", r"row 2, column 'date'.*day or its month first"),
        ("date,y\n13/02/20,1\n14/02/20,2\n", "four digits"),
        ("date,y\n2020-02-30,1\n", "'2020-02-30' is not a date"),
        ("year,y\n2001,1\n2002,2\n2001,3\n", r"row 4.*repeats the time in row 2"),
        ("t,y\n1,1\n2.7,2\n3.1,3\n", "not evenly spaced"),
        ("Title\nt,y\n1,1\n2,1O\n", r"row 4, column 'y': '1O' is not a number"),
        ("t,y\n1,inf\n2,3\n", "'inf' is not a number"),
        ('t,y\n1,"1,234"\n2,"2,345"\n', "decimal mark or a thousands mark"),
        ("t;y\n1;1,5\n2;2.5\n", "decimal mark of the others"),
        ("t,y\n1,1\n2,2,5\n3,1\n", "row 3 has 3 cells"),
        ("a,b\n1,2\n", "2 columns of numbers"),
        ("name,y\na,1\nTotal,1\n", "labelled 'Total'"),
        ("y\n1\n\n2\n3\n", "row 3 is blank"),
        ("t,y\n", "no rows of data"),
        ("", "no rows of data"),
        (b"PK\x03\x04junk", "not a readable .xlsx"),
    ],
)
def test_what_is_bad_or_ambiguous_is_named(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_options_settle_ambiguity(read):
    (series,) = read(
        'date,y\n01/02/2020,"1,234"\n01/03/2020,-999\n', dates="dmy", decimal=",", missing="-999"
    ).series
    assert series.times[1] == pd.Timestamp("2020-03-01") and series.y[0] == 1.234 and np.isnan(series.y[1])

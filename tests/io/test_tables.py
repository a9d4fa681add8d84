import datetime
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

from filtrax.frames import calendars
from filtrax.io.tables import Layout, read_dataset
from filtrax.io.transforms import transformed

pytestmark = pytest.mark.oldest

CLEAN = "Date,Débit\n2020-01-11,1234.5\n2020-01-12,\n2020-01-13,-0.25\n2020-01-14,7\n"
DAYS = pd.date_range("2020-01-11", periods=4)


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
    with pytest.warns(UserWarning, match="1 time is absent"):
        (series,) = read(content).series
    assert np.flatnonzero(np.isnan(series.y)).tolist() == [absent]
    assert calendars.following(series.times, 1)[0] == (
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


def table(header, labels):
    return header + "\n" + "".join(f"{label},{i}.5\n" for i, label in enumerate(labels))


@pytest.mark.parametrize(
    ("content", "layout", "expected"),
    [
        ("y\n1\nND\n2\n", {"missing": "ND"}, [1, np.nan, 2]),
        ("t,y\n1,500\n2,-999.0\n", {"missing": "-999"}, [500, np.nan]),
        ("t;y\n1;5,5\n2;-99,90\n", {"missing": "-99.9"}, [5.5, np.nan]),
        ("y\n1,5\n#NV\n1,25\n", {"missing": "#NV"}, [1.5, np.nan, 1.25]),
        ("# made today\n# year,flow\n1872,5\n1871,6\n# end\n", {}, [6, 5]),
        ("id,t,y\n#1,1,5\n#1,2,6\nA,1,7\n", {"series": "id"}, [5, 6]),
        (",0\n0,5.5\n1,6.5\n", {}, [5.5, 6.5]),
        ("0\n5.5\n6.5\n", {"column": "0"}, [5.5, 6.5]),
        ("date,2020\n2020-01-01,1\n2020-01-02,2\n", {}, [1, 2]),
        ("y\n1,5\n2,5\n", {"decimal": ","}, [1.5, 2.5]),
        ("1,5\n2,5\n", {"decimal": ","}, [1.5, 2.5]),
        ('t,y,note\n1,5,"two\nlines"\n2,6,\n', {}, [5, 6]),
        ("date,market1\n2020-01-01,1\n2020-01-02,2\nSource: ONS,\n", {}, [1, 2]),
    ],
)
def test_values(read, content, layout, expected):
    np.testing.assert_array_equal(read(content, **layout).values[0], expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        *((f"y\n1.5\n2.5\n{bad}\n4.5\n", "row 4, column 'y'") for bad in ("<0.1", "inf", "#DIV/0!", "####")),
        ("y\nerr\n2.5\n", "row 2, column 'y'"),
        ("t,y\n1,1\nx,err\n3,3\n", "row 3, column 'y'"),
        ('t,y,note\n1,1,"about\n2,2,ok\n', "row 2 opens a quote"),
        ('y,note\n1,"\n2,"\n3,ok\n', "row 2 opens a quote"),
        ("0\n5.5\n6.5\n", "header that pandas writes"),
        ("Date,Close,Volume\n2020-01-01,$5.1,100\n", "2 columns of numbers"),
        ("Obs,rate\n1,5%\n2,6%\n", "2 columns of numbers"),
        ("t,y\n1,5%\n2,6%\n3,0.07\n", "row 4, column 'y': '0.07' lacks the unit"),
        ("Nile flow\n1871,1120\n1872,1160\n", "name every column"),
        ("y\tz\n1\t5.5\t8\n2\t6.5\t9\n", "row names"),
        ("ds,y\n,9\n2020-01-03,1\n2020-01-02,2\n", "row 2, column 'ds'"),
        (table("t,y", [1, 2, 3, 50]), "not evenly spaced"),
        (table("date,y", ["2020-01-02", "2020-02-27", "2020-03-24", "2020-04-30"]), "not evenly spaced"),
        (table("date,y", ["Mar-20", "Mar-21"]), "four digits"),
        (table("time,y", ["23:00", "00:00", "01:00"]), "another day"),
        ("t,y\n1,1\n2,2\nTotal,3\nSource: ONS,\n", "labelled 'Total'"),
        ("name,y\na,1\nTotal sales,3\n", "labelled 'Total sales'"),
    ],
)
def test_what_would_be_misread_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_point_beside_decimal_commas_is_ambiguous(read):
    with pytest.raises(ValueError, match="thousands mark"):
        read("t\ta\tb\n1\t1,5\t1.234\n2\t2,5\t2.345\n", column="b")


@pytest.mark.parametrize(
    ("name", "labels", "first"),
    [
        ("trade_date", ["20200110", "20200109"], "2020-01-09"),
        ("Jahr", [2005, 2004], "2004"),
        ("", [2005, 2004], "2004"),
        ("Time (s)", [7, 6], "6"),
        ("m", ["Dez 2020", "Nov 2020"], "2020-11-01"),
        ("w", ["2020-W03", "2020-W02"], "2020-01-06"),
        ("clock", ["10:03", "10:02"], "36120"),
        ("month", ["01.2020", "12.2019"], "2019-12-01"),
        ("month", ["2019.11", "2019.1"], "2019-10-01"),
        ("obs", ["Mar-20", "Feb-20"], "2020-02-01"),
        ("date", ["1/14/20", "1/13/20"], "2020-01-13"),
        ("Date,Time", ["2020-01-01,11:00", "2020-01-01,10:00"], "2020-01-01 10:00"),
        ("Year,Month", ["2020,1", "2019,12"], "2019-12-01"),
        ("date", ["2020-03-08T09:00-04:00", "2020-03-07T09:00-05:00"], "2020-03-07 09:00"),
    ],
)
def test_the_time_is_found_and_orders_the_rows(read, name, labels, first):
    (series,) = read(table(f"{name},y", labels), dates="mdy").series
    assert series.y.tolist() == [1.5, 0.5] and str(series.times[0]).startswith(first)


@pytest.mark.parametrize(
    ("name", "labels"), [("site", ["Market 1", "Market 2", "Market 3"]), ("reaction time", [3, 1, 2])]
)
def test_other_columns_do_not_order_the_rows(read, name, labels):
    with pytest.warns(UserWarning, match="no time column"):
        assert read(table(f"{name},y", labels), column="y").values[0].tolist() == [0.5, 1.5, 2.5]


@pytest.mark.parametrize("step", ["30D", "45D", "BME", "BMS", "ME", "MS", "B"])
def test_a_calendar_keeps_its_dates(read, step):
    dates = pd.date_range("2020-01-06 16:00", periods=15, freq=step)
    with pytest.warns(UserWarning, match="1 time is absent"):
        (series,) = read(table("date,y", dates[:-1].delete(5))).series
    assert [*series.times, *calendars.following(series.times, 1)] == list(dates)


@pytest.mark.parametrize("top", ["date,y\nUTC,degC", "Price,y\nTicker,AAPL\nDate,"])
def test_rows_of_units_are_skipped(read, top):
    with pytest.warns(UserWarning, match="part of the header"):
        dataset = read(table(top, ["2020-01-01", "2020-01-02"]))
    assert dataset.columns == ["y"] and dataset.values[0].tolist() == [0.5, 1.5]


def test_formatted_empty_cells_are_not_rows(tmp_path):
    book = openpyxl.Workbook()
    for row in (["y"], [1.5], [2.5]):
        book.active.append(row)
    book.active["A20"].number_format = "0.00"
    book.save(tmp_path / "t.xlsx")
    assert read_dataset(tmp_path / "t.xlsx", Layout()).values[0].tolist() == [1.5, 2.5]


def test_a_return_spans_a_holiday(read):
    with pytest.warns(UserWarning, match="1 log returns span"):
        returns, _ = transformed(read("t,y\n1,100\n2,\n3,80\n4,88\n"), "log_return")
    np.testing.assert_allclose(returns.values[0], np.log([np.nan, 0.8, 1.1]))


@pytest.mark.parametrize("form", ["{}-{:02}", "{}/{:02}", "{}/20{:02}"])
def test_fiscal_years_are_not_months(read, form):
    rows = "".join(f"{form.format(2000 + i, i + 1)},{i}.5\n" for i in range(5))
    (series,) = read("season,sales\n" + rows).series
    assert list(series.times) == list(range(2000, 2005)) and series.y[-1] == 4.5


def test_a_blank_among_spaces_cannot_shift_its_neighbour(read):
    with pytest.raises(ValueError, match="row 3 has too few cells"):
        read("year   a    b\n2001  1.5  7.5\n2002       8.5\n2003  2.5  9.5\n", column=["a"])


def test_serial_dates_stay_numbers_with_a_warning(read):
    with pytest.warns(UserWarning, match="count of days"):
        (series,) = read("Date,flow\n43841,1.5\n43842,2.5\n").series
    assert list(series.times) == [43841, 43842]

import gzip
import io
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest

from filtrax.io import text

pytestmark = [pytest.mark.oldest, pytest.mark.filterwarnings("error")]

MONTHS = ",".join(pd.date_range("2001", periods=12, freq="MS").strftime("%b"))
TWELVE = ",".join(map(str, range(1, 13)))
COUNTRIES = """"Source","Made up",

"Updated","2024-06-28",

"Country","Code","Indicator","2001","2002","2003",
"Peru","PER","Growth","1.5","2.5","3.5",
"Chad","TCD","Growth","","5.5","6.5",
"""


@pytest.mark.parametrize(
    ("content", "step", "length"),
    [
        (f"Year,{MONTHS},Annual\n2001,{TWELVE},78\n2002,13,14{',' * 11}\n", "MS", 14),
        (f"Year,{TWELVE}\n2002,13{',NA' * 11}\n2001,{TWELVE}\n", "MS", 13),
        ("Title\n,Q1,Q2,Q3,Q4\n2001,1,2,3,4\n2002,5,6,7,8\n", "QS", 8),
        ("Quarter,2001,2002,2003\nQ1,1,5,9\nQ2,2,6,\nQ3,3,7,\nQ4,4,8,\n", "QS", 9),
        ("item,2001Q1,2001Q2,2001Q3\nvalue,1,2,3\n", "QS", 3),
        ("2001-01-01,2001-01-02,2001-01-03\n1,2,3\n", "D", 3),
    ],
)
def test_one_series_that_runs_across(read, content, step, length):
    dataset = read(content)
    (series,) = dataset.series
    assert series.y.tolist() == list(range(1, length + 1))
    assert list(series.times) == list(pd.date_range("2001", periods=length, freq=step))
    # A saved model asks for its column by name.
    assert read(content, column=dataset.columns).values[0].tolist() == series.y.tolist()


def test_a_grid_gives_one_column_or_several_series_if_asked(read):
    grid = "site,year,Q1,Q2,Q3,Q4\nA,2001,1,2,3,4\nB,2002,5,6,7,8\n"
    assert [one.tolist() for one in read(grid, series="site").values] == [[1, 2, 3, 4], [5, 6, 7, 8]]
    assert read(grid, column="Q2").values[0].tolist() == [2, 6]


def test_a_year_that_starts_in_another_month_is_refused(read):
    with pytest.raises(ValueError, match="calendar's order"):
        read("Year,Q3,Q4,Q1,Q2\n2001,1,2,3,4\n")


@pytest.mark.parametrize("year", ["{}", "X{}", "{0} [YR{0}]"])
def test_one_series_a_row(read, year):
    content = COUNTRIES.replace('"2001","2002","2003"', ",".join(map(year.format, (2001, 2002, 2003))))
    for layout in ({}, {"column": "value"}):
        chad, peru = read(content, **layout).series
        assert (chad.name, peru.name, list(peru.times)) == ("Chad", "Peru", [2001, 2002, 2003])
        np.testing.assert_array_equal([chad.y, peru.y], [[np.nan, 5.5, 6.5], [1.5, 2.5, 3.5]])


def test_rows_are_picked_by_any_label(read):
    assert read(COUNTRIES, column="peru").values[0].tolist() == [1.5, 2.5, 3.5]
    assert read(COUNTRIES, column=["TCD", "Peru"]).values[0][1].tolist() == [5.5, 2.5]
    assert read(COUNTRIES, all_columns_from=2).columns == ["Peru", "Chad"]
    assert [one.name for one in read(COUNTRIES, series="Code").series] == ["PER", "TCD"]
    assert read(COUNTRIES, column="2002", time="none").values[0].tolist() == [2.5, 5.5]


def test_an_empty_row_is_left_out_and_a_bad_cell_named_where_it_stands(read):
    with pytest.warns(UserWarning, match="left out: 1 in all, from row 8"):
        assert [one.name for one in read(COUNTRIES + ",,,..,..,..,\n").series] == ["Chad", "Peru"]
    for layout in ({}, {"column": "Chad"}):
        with pytest.raises(ValueError, match="row 7, column '2003': 'x'"):
            read(COUNTRIES.replace("6.5", "x"), **layout)


def test_years_in_a_row_of_data_are_not_a_header(read):
    assert read("t,a,b,c\nx,1990,2000,2010\ny,5,6,7\n", column="b", time="none").values[0].tolist() == [
        2000,
        6,
    ]


@pytest.mark.parametrize(
    "header",
    [
        "Price,Close,Close,Volume,Volume\nTicker,AB,CD,AB,CD\nDate,,,,",
        "Date,Close,,Volume,\n,AB,CD,AB,CD",
        ",Close,Close,Volume,Volume\nDate,AB,CD,AB,CD",
    ],
)
def test_stacked_headers(read, header):
    warnings.filterwarnings("ignore", "the words down to row")
    content = f"{header}\n2020-01-01,1,2,3,4\n2020-01-02,5,6,7,8\n"
    for name in ("Close CD", "cd_close", "Close.CD"):
        dataset = read(content, column=name, time="Date")
        assert dataset.columns == ["Close CD"] and dataset.values[0].tolist() == [2, 6]
        assert dataset.series[0].times.name == "Date"
    with pytest.raises(ValueError, match="name one of 'Close AB', 'Close CD'"):
        read(content, column="Close")


def test_repeated_names_alone_do_not_make_a_stacked_header(read):
    y = read("Site,Oslo,,\nname,y,flag,flag\nA,NA,p,q\nB,2,p,q\n", time="none").values[0]
    np.testing.assert_array_equal(y, [np.nan, 2])


def test_units_under_a_header_of_years(read):
    with pytest.warns(UserWarning, match="part of the header"):
        assert read("year,y\n,tonnes\n2001,5\n2002,6\n").values[0].tolist() == [5, 6]


@pytest.mark.parametrize(
    "comments",
    [
        "# Gaps are marked\n#\n#      decimal    level   error\n#       year             (sd)",
        "# Columns: station year level error\n# ----\n#",
    ],
)
def test_names_in_comments(read, comments):
    content = f"{comments}\n7      2001.5     10.25    0.1\n7      2002.5     11.25    0.2\n"
    for name in ("level", "3"):
        dataset = read(content, column=name)
        assert dataset.columns == ["level"] and dataset.values[0].tolist() == [10.25, 11.25]
        assert list(dataset.series[0].times) == [2001.5, 2002.5]


def test_prose_in_comments_names_nothing(read):
    assert read("# Levels of the river\n1 5.5\n2 6.5\n", column="2", time="1").columns == ["2"]


@pytest.mark.parametrize("blank", ["", "NA", "ND"])
def test_a_column_that_starts_late_is_a_column_of_numbers(read, blank):
    rows = "".join(f"{t},{blank if t < 300 else t / 2},1\n" for t in range(310))
    with pytest.raises(ValueError, match="2 columns of numbers"):
        read("t,price,flag\n" + rows)


@pytest.mark.parametrize(("name", "labels"), [("firm", "AABB"), ("StationID", "1212")])
def test_an_unused_column_of_ids_is_pointed_out(read, name, labels):
    content = f"{name},t,y\n" + "".join(f"{label},{t},5\n" for t, label in enumerate(labels))
    with pytest.warns(UserWarning, match=f"'{name}' is unused.*the series option"):
        read(content, column="y")
    assert len(read(content, column="y", series="none").series) == 1


def test_a_constant_or_a_flag_is_no_id(read):
    assert len(read("id,flag,t,y\nA,e,1,5\nA,p,2,5\nA,e,3,5\nA,e,4,5\n").values[0]) == 4


def test_a_no_break_space_starts_no_series(read):
    (series,) = read("id,t,y\na b,1,5\na\u00a0b,2,6\n", series="id").series
    assert series.y.tolist() == [5, 6]


def test_gzip(read, monkeypatch):
    packed = gzip.compress(b"y\n" + b"1.5\n" * 1000)
    assert read(packed).values[0].tolist() == [1.5] * 1000
    with pytest.raises(ValueError, match="damaged gzip"):
        read(packed[:-12])
    monkeypatch.setattr(text, "MOST_BYTES", 4000)
    with pytest.raises(ValueError, match="unpacks to more than the limit"):
        read(packed)


def workbook(sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def test_the_sheet_of_data_is_found_among_notes(read):
    data = [["y"], [1.234], ["2,5"]]
    sheets = {"Read me": [["Made up"], ["Version", 2]], "Hinweise": [["Erfunden"], ["Frei"]], "Flow": data}
    assert read(workbook(sheets)).values[0].tolist() == [1.234, 2.5]
    with pytest.raises(ValueError, match=r"2 sheets of data \(Flow, Rain\)"):
        read(workbook(sheets | {"Rain": data}))

import numpy as np
import pandas as pd
import pytest

pytestmark = [pytest.mark.oldest, pytest.mark.filterwarnings("error")]


@pytest.fixture
def times(read):
    def times(header, labels, **layout):
        rows = "".join(f"{label};{i}.5\n" for i, label in enumerate(labels))
        return read(f"{header};y\n{rows}", **layout).series[0].times

    return times


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%S",
        "%Y/%m/%d %H:%M",
        "%Y%m%dT%H%M%S",
        "%Y%m%d %H:%M",
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%Y %I:%M %p",
        "%d.%m.%Y, %H:%M",
        "%d%b%Y:%H:%M:%S",
        "%a %b %d %H:%M:%S %Y",
        "%A, %B %d, %Y at %I%p",
        "%H:%M %d %b %Y",
    ],
)
def test_dates_and_times_as_strftime_writes_them(times, form):
    expected = pd.date_range("2019-12-20", "2020-03-05", freq="6h")
    assert list(times("when", expected.strftime(form))) == list(expected)


@pytest.mark.parametrize(
    ("label", "expected"),
    [
        ("2019Jan", "2019-01-01"),
        ("2019 SEPT", "2019-09-01"),
        ("3. März 2021", "2021-03-03"),
        ("1st of May 1650", "1650-05-01"),
        ("2019-M02", "2019-02-01"),
        ("1990:Q3", "1990-07-01"),
        ("2020-W53-7", "2021-01-03"),
        ("2020-02-29 24:00", "2020-03-01"),
        ("2020-01-01 10:00:00,25", "2020-01-01 10:00:00.25"),
        ("2020-01-01 10:00:00.123456789", "2020-01-01 10:00:00.123456789"),
    ],
)
def test_other_spellings(times, label, expected):
    assert times("date", [label])[0] == pd.Timestamp(expected)


@pytest.mark.parametrize(
    ("zone", "hours"),
    [
        ("Z", 0),
        (" UTC", 0),
        ("+09:00", 9),
        (" +0530", 5.5),
        ("-03", -3),
        (" +0100 CET", 1),
        (" GMT+2", 2),
        (" UTC-5", -5),
        (" UTC-03:30", -3.5),
        (" (UTC+10)", 10),
        (" GMT+0200 (Central European Summer Time)", 2),
        (" EST", -5),
    ],
)
def test_a_zone_is_kept(times, zone, hours):
    index = times("time", [f"2023-10-28 {hour}:00{zone}" for hour in (20, 21)])
    assert index[0] == pd.Timestamp("2023-10-28 20:00Z") - pd.Timedelta(hours=hours)
    assert index.hour.tolist() == [20, 21]


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M%z", "%d.%m.%Y %H:%M %Z"])
@pytest.mark.parametrize("day", ["2023-03-26", "2023-10-29"])
def test_hours_stay_even_while_the_clocks_change(times, day, form):
    expected = pd.date_range(day, periods=8, freq="h", tz="Europe/Berlin")
    with pytest.warns(UserWarning, match="1 time is absent"):
        index = times("time", expected.delete(5).strftime(form))
    assert list(index) == list(expected) and index[-1].hour == expected[-1].hour


@pytest.mark.parametrize(
    ("header", "labels", "first", "step"),
    [
        ("week", ["202301", "202302", "202303"], "2023-01-02", "7D"),
        ("YEARWEEK", ["202052", "202053", "202101"], "2020-12-21", "7D"),
        ("t", ["202251", "202252", "202301"], "2022-12-19", "7D"),
        ("week", ["2023-11", "2023-12", "2023-13"], "2023-03-13", "7D"),
        ("epiweek", ["201452", "201453", "201501"], "2014-12-21", "7D"),
        ("year;week", ["2020;52", "2020;53", "2021;1"], "2020-12-21", "7D"),
        ("year;month;week", ["2021;1;1", "2021;1;2", "2021;1;3"], "2021-01-04", "7D"),
        ("year;quarter", ["2018.0;4.0", "2019.0;1.0"], "2018-10-01", "QS"),
        ("year;month", ["2018.0;12.0", "2019.0;1.0"], "2018-12-01", "MS"),
        ("Year;Period", ["2018;M12", "2019;M01"], "2018-12-01", "MS"),
        ("year;doy", ["2020;365", "2020;366", "2021;1"], "2020-12-30", "D"),
        ("", ["201911", "201912", "202001"], "2019-11-01", "MS"),
        ("year;month;day;hour", ["2020;1;1;22", "2020;1;1;23", "2020;1;2;0"], "2020-01-01 22:00", "h"),
        ("YEAR;MO;DY;HR", ["2020;1;1;23", "2020;1;1;24", "2020;1;2;1"], "2020-01-01 23:00", "h"),
        ("year;month;day;hour;minute", ["2020;1;1;9;55", "2020;1;1;10;0"], "2020-01-01 09:55", "5min"),
        ("year;month;day;time", ["2020;1;1;09:30", "2020;1;1;10:00"], "2020-01-01 09:30", "30min"),
        ("date;hour", ["2020-01-01;5", "2020-01-01;6"], "2020-01-01 05:00", "h"),
        ("date", [f"{month % 12 + 1}/1/{2019 + month // 12}" for month in range(15)], "2019-01-01", "MS"),
        ("date", [f"01/{month % 12 + 1:02}/{2019 + month // 12}" for month in range(15)], "2019-01-01", "MS"),
        ("date", [f"01/{month:02}/{year}" for year in (2019, 2020) for month in (1, 4, 7, 10)], "2019", "QS"),
    ],
)
def test_calendars(times, header, labels, first, step):
    assert list(times(header, labels)) == list(pd.date_range(first, periods=len(labels), freq=step))


def test_a_name_that_could_be_a_measurement_joins_the_time_only_if_needed(times):
    assert times("year;month;dy", ["2020;1;3", "2020;2;4"], column="y").day.tolist() == [1, 1]
    assert times("date;hour;min", ["2020-01-01;1;7", "2020-01-01;2;9"], column="y").minute.tolist() == [0, 0]


@pytest.mark.parametrize(
    ("header", "labels", "message"),
    [
        ("week", ["202252", "202253"], "row 3.*no ISO week"),
        ("date", [f"{month}/1/2019" for month in range(1, 13)], "give the dates option"),
        ("date", ["2021-02-28", "2021-02-29"], "row 3.*not a date"),
        ("date", ["13/01/2021", "01/14/2021"], "row 3.*not a date"),
        ("date", ["2020Q04", "2020Q11"], "row 3.*not a date"),
        ("date", ["2021-01-01 10:00", "2021-01-01 25:00"], "row 3.*not a time of day"),
        ("date", ["2021-01-01 10:00", "2021-01-01 10:60"], "row 3.*not a time of day"),
        ("date", ["2021-01-01 10:00Z", "2021-01-01 11:00"], "row 3.*having a time zone"),
        ("date", ["2021-01-01 10:00 CST"], "time zone CST.*write its offset"),
        ("date", ["2021-01-01 15:00-16:00"], "no such offset"),
        ("date", ["2023-10-29 02:00", "2023-10-29 02:00"], "clocks went back"),
        ("month", np.cumsum([43831, 31, 29, 31, 30]), "serial dates"),
    ],
)
def test_bad_or_unclear_times_are_named(times, header, labels, message):
    with pytest.raises(ValueError, match=message):
        times(header, labels)

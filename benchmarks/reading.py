"""Reading a table of a million rows. pandas is told the layout, and leaves the times as text."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import Case
from filtrax.io.tables import Layout, read_dataset

ROWS = 10**6


def lines(header, form, *columns):
    return header + "".join(map(form.format, *columns))


def tables(rows):
    """Each kind's name, its text, filtrax's options and pandas'."""
    full = np.random.default_rng(0).normal(100, 10, rows)
    y = full.round(4).tolist()
    steps = np.arange(rows)
    times = np.datetime_as_string(np.datetime64("2000-01-01T00:00:00") + 60 * steps).tolist()
    plain = lines("time,y\n", "{},{}\n", times, y)
    yield "ISO times", plain, {}, {}
    yield "17 digits", lines("time,y\n", "{},{}\n", times, full.tolist()), {}, {}
    yield "UTC offsets", lines("time,y\n", "{}+09:00,{}\n", times, y), {}, {}
    yield "integer times", lines("t,y\n", "{},{}\n", range(rows), y), {}, {}
    yield "a lone column", lines("y\n", "{}\n", y), {}, {}
    day_first = [f"{one[8:10]}/{one[5:7]}/{one[:4]} {one[11:16]}" for one in times]
    yield "day-first dates", lines("time,y\n", "{},{}\n", day_first, y), {}, {}
    yield "decimal commas", plain.replace(",", ";").replace(".", ","), {}, {"sep": ";", "decimal": ","}
    gappy = ["NA" if i % 1000 == 5 else one for i, one in enumerate(y)]
    yield "NA cells", lines("time,y\n", "{},{}\n", times, gappy), {}, {}
    yield "quoted cells", lines('"time","y"\n', '"{}","{}"\n', times, y), {}, {}
    yield "CRLF", plain.replace("\n", "\r\n"), {}, {}
    ids = (10 * steps // rows).tolist()
    yield "an id column", lines("id,time,y\n", "site {},{},{}\n", ids, times, y), {"series": "id"}, {}


def contenders(path, ours, theirs):
    return {
        "filtrax": lambda: np.nan_to_num(np.concatenate(read_dataset(path, Layout(**ours)).values)),
        "pandas": lambda: np.nan_to_num(pd.read_csv(path, **theirs)["y"].to_numpy()),
    }


def cases():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for name, text, ours, theirs in tables(ROWS):
            path.write_bytes(text.encode())
            yield Case(name, contenders(path, ours, theirs), 1e-12)

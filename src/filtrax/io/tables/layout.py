"""The options that say what to read from a table."""

from typing import Annotated, Literal

from pydantic import Field

from filtrax.io.schema import Names, Section


class Layout(Section):
    """What to read from a table. Whatever is left out is found from the table, if that is unambiguous."""

    column: Names | None = None
    inputs: Names | None = None
    """The columns that hold covariates."""
    time: str | None = None
    """A column's name, or "none" to take the rows in the order given."""
    series: str | None = None
    """A column's name, or "none" for one series."""
    gaps: Literal["fill", "close"] = "fill"
    dates: Literal["dmy", "mdy"] | None = None
    decimal: Literal[".", ","] | None = None
    missing: Names | None = None
    encoding: str | None = None
    sheet: str | None = None
    all_columns_from: Annotated[int, Field(ge=2)] | None = None
    """If no column is named, and there are at least this many of numbers, all of those are the data."""

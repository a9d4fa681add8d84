"""The two public-domain series that come with filtrax, as pandas series."""

import pandas as pd

from filtrax.io import bundled

__all__ = ["el_nino", "nile"]


def nile() -> pd.Series:
    """The Nile's annual flow at Aswan, 1871-1970, in 10^8 cubic metres (Cobb, 1978)."""
    return bundled.read("nile").set_index("year")["flow"]


def el_nino() -> pd.Series:
    """Monthly sea surface temperature in the Niño 1+2 region, 1950-2010, in °C (NOAA)."""
    table = bundled.read("elnino")
    return table.set_index(pd.to_datetime(table["month"]))["temperature"]

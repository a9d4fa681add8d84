"""The two public-domain series that come with filtrax, as pandas series."""

import pandas as pd

from filtrax.io import bundled

__all__ = ["el_nino", "nile"]


def nile() -> pd.Series:
    """The Nile's annual flow at Aswan, 1871-1970, in 10^8 cubic metres.

    Returns:
        A series of 100 values, indexed by year.

    Example:
        >>> flow = fx.datasets.nile()
        >>> len(flow), int(flow[1871])
        (100, 1120)

    References:
        Cobb (1978), The problem of the Nile: conditional solution to a changepoint problem, *Biometrika* 65,
        243-251.
    """
    return bundled.read("nile").set_index("year")["flow"]


def el_nino() -> pd.Series:
    """Monthly sea surface temperature in the Niño 1+2 region, 1950-2010, in °C.

    Returns:
        A series of 732 values, indexed by the first day of each month.

    Example:
        >>> temperature = fx.datasets.el_nino()
        >>> len(temperature), str(temperature.idxmax().date())
        (732, '1998-03-01')

    References:
        NOAA National Weather Service, Extended Reconstructed Sea Surface Temperature, version 3b.
    """
    table = bundled.read("elnino")
    return table.set_index(pd.to_datetime(table["month"]))["temperature"]

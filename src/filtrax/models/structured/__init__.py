"""The everyday models of trend, season and serial correlation."""

from filtrax.models.structured.arima import ARIMA
from filtrax.models.structured.decomposition import decompose
from filtrax.models.structured.structural import Structural

__all__ = ["ARIMA", "Structural", "decompose"]

"""Series from tables as people save them. What is ambiguous is refused, with the way to settle it."""

from filtrax.io.tables.layout import Layout
from filtrax.io.tables.reading import read_dataset

__all__ = ["Layout", "read_dataset"]

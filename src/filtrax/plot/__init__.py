"""Pictures of results. Each function draws on `ax`, or on new axes, and returns them."""

from filtrax.plot.laws import regimes, states

__all__ = ["regimes", "states"]

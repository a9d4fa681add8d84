"""Pictures of results. Each function draws on `ax`, or on new axes, and returns them."""

from filtrax.plot.diagnostics import residuals, trace
from filtrax.plot.laws import components, density, forecast, regimes, states

__all__ = ["components", "density", "forecast", "regimes", "residuals", "states", "trace"]

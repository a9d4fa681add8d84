"""Iterated filtering, which needs both a particle filter's parts and the fitting."""

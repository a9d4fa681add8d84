"""Hanzon and Ober's calculus of rational densities."""

from filtrax.distributions.rational.density import RationalDensity

__all__ = ["RationalDensity"]

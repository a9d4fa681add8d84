"""The scalar linear model in rational noise."""

from filtrax.models.rational.model import Rational

__all__ = ["Rational"]

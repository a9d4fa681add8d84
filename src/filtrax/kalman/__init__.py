"""Kalman's filter and smoothers on plain matrices, for any model or method that leads to them."""

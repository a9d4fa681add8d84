"""Choosing a model's structure from the data, which takes both a family and the fitting."""

"""Dates and names around the arrays, and the tables that show them. Importing this loads no pandas."""

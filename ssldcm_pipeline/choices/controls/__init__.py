"""Columns that a model works out for itself, from a table's products and times."""

"""Observed series, from arrays, pandas objects and files."""

"""Numerical tools that know nothing of diffusions."""

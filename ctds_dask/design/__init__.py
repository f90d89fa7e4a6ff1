"""Paths to cell visits to Poisson rows."""

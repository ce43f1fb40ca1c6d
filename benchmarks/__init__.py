"""Measurements, run by `make bench`. docs/figures.md has the results."""

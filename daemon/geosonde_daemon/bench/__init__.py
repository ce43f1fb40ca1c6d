"""Measuring speed and memory, for `geosonde bench`."""

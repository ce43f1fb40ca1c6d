"""Private. Fits everything in `geosonde/data`."""

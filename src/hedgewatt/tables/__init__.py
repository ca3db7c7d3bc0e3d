"""From what users bring (numbers, files, pandas and xarray objects) to arrays matched by label."""

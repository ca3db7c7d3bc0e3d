"""Labelled arrays as tidy CSV files: a column for each dimension, and one of values."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd
import xarray as xr

from hedgewatt.plans.folders import file_names
from hedgewatt.tables.writing import escape_formulas


def write_arrays(arrays: Mapping[str, xr.DataArray], folder: Path) -> None:
    """Write each array to a CSV file in the folder, named after its key."""
    folder.mkdir(exist_ok=True)
    for name, file in file_names(arrays).items():
        array = arrays[name] + 0.0  # no -0.0
        if array.ndim:
            heading = "value_" if "value" in array.dims else "value"
            frame = array.reset_coords(drop=True).to_dataframe(heading).dropna()
            frame = frame.reset_index(drop=False, allow_duplicates=True) if frame.shape[1] == 1 else frame
        else:
            frame = pd.DataFrame({"value": [array.item()]})
        write_frame(frame, folder / f"{file}.csv")


def write_frame(frame: pd.DataFrame, path: Path) -> None:
    """Write a CSV file in which a spreadsheet takes no text for a formula."""
    escape_formulas(frame).to_csv(path, index=False, encoding="utf-8", float_format="%.12g", lineterminator="\n")

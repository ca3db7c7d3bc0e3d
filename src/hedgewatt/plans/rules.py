"""Affine decision rules: each decision is an intercept plus slopes times what it observes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from hedgewatt.arrays import Floats, Sparse
from hedgewatt.program.program import Program


@dataclass(frozen=True, eq=False)
class AffineRule:
    """The affine decision rule x(p) = intercept + slopes @ p, for all the columns of a program."""

    intercept: Floats
    slopes: Sparse

    def at(self, outcomes: Floats) -> Floats:
        """Return the decisions in each outcome."""
        return np.asarray(self.intercept + outcomes @ self.slopes.T)

    def describe(self, program: Program, name: str) -> xr.Dataset:
        """Return the variable's `intercept`, and a `slope_P` for each parameter P that it observes.

        The dimension D of P is called `P_D` there, since the variable may have a dimension D too.
        """
        block = program.columns[name]
        arrays = {"intercept": block.labelled(self.intercept[block.span])}
        sets = program.information[np.unique(program.observes[block.span])]
        for number, parameter in enumerate(program.parameters):
            if not sets.sums(program.parameters.owners == number).any():
                continue
            slopes = np.full((block.active.size, parameter.active.size), np.nan)
            places = np.ix_(np.flatnonzero(block.active), np.flatnonzero(parameter.active))
            slopes[places] = self.slopes[block.span, parameter.span].toarray()
            observed = [
                (f"{parameter.name}_{labels.name}", pd.Index(labels.to_flat_index(), tupleize_cols=False).rename(None))
                for labels in parameter.coords
            ]
            coords = [*((labels.name, labels) for labels in block.coords), *observed]
            shape = block.active.shape + parameter.active.shape
            arrays[f"slope_{parameter.name}"] = xr.DataArray(slopes.reshape(shape), coords=coords)
        return xr.Dataset(arrays)

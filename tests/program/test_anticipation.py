import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hedgewatt as hw
from hedgewatt.model.compile import compile_model
from hedgewatt.program.anticipation import is_anticipative


@pytest.mark.parametrize("auxiliary", [False, True])
def test_only_a_decision_is_anticipative_in_a_fan(auxiliary):
    steps = pd.Index([1, 2], name="step")
    paths = xr.DataArray(np.arange(6.0).reshape(3, 2), coords=[pd.RangeIndex(3, name="scenario"), steps])
    m = hw.Model()
    load = m.add_uncertain(hw.Scenarios(paths), name="load")
    x = m.add_variables(0, coords=[steps], name="x", observes=hw.past(load, "step", lag=0), auxiliary=auxiliary)
    m.add_objective(x.sum())
    program = compile_model(m)
    assert is_anticipative(program, program.knowledge.scenarios()) != auxiliary

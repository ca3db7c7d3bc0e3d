"""Time and memory to compile a model and assemble its extensive form, at 100,000 and 1,000,000 variables.

Every measurement is made in a fresh process, and the median is shown. Beside hedgewatt stands linopy, given
the same model with a scenario dimension and asked for its matrices: what a user would write without us.
"""

import statistics
import sys

import linopy
import numpy as np
import pandas as pd
import xarray as xr
from harness import Bench, by_name, command, in_fresh_process, note, peak_gigabytes, run, stopwatch

import hedgewatt as hw
from hedgewatt.algorithms.extensive.form import extensive_form
from hedgewatt.model.compile import compile_model

TECHNOLOGIES, HOURS = 9, 100
SCENARIOS = (100, 1000)
MOST_SECONDS, MOST_GIGABYTES, MOST_GROWTH = 3, 1.5, 12


def made_up_data(scenarios: int) -> xr.Dataset:
    rng = np.random.default_rng(0)
    scenario = pd.RangeIndex(scenarios, name="scenario")
    hour, technology = pd.RangeIndex(HOURS, name="hour"), pd.RangeIndex(TECHNOLOGIES, name="technology")

    def draw(low: float, high: float, *coords: pd.Index) -> xr.DataArray:
        return xr.DataArray(rng.uniform(low, high, [len(index) for index in coords]), coords=coords)

    return xr.Dataset(
        {
            "demand": draw(50, 100, scenario, hour),
            "availability": draw(0, 1, scenario, technology, hour),
            "fuel": draw(10, 50, scenario, technology),
            "build": draw(100, 500, technology),
        }
    )


def with_hedgewatt(data: xr.Dataset) -> tuple[int, int, int]:
    """Capacity planning with an uncertain right-hand side, coefficient and cost."""
    m = hw.Model()
    seen = [m.add_uncertain(hw.Scenarios(data[name]), name=name) for name in ("demand", "availability", "fuel")]
    demand, availability, fuel = seen
    technology, hour = data.indexes["technology"], data.indexes["hour"]
    capacity = m.add_variables(0, coords=[technology], name="capacity")
    output = m.add_variables(0, coords=[technology, hour], name="output", observes=seen)
    shed = m.add_variables(0, coords=[hour], name="shed", observes=seen)
    m.add_constraints(output - availability * capacity, "<=", 0, name="limit")
    m.add_constraints(output.sum("technology") + shed - demand == 0, name="balance")
    m.add_objective((fuel * output).sum() + (data.build * capacity).sum() + 1000 * shed.sum())
    program = compile_model(m)
    matrix = extensive_form(program, program.knowledge.scenarios()).problem.matrix
    return matrix.shape[1], matrix.shape[0], matrix.nnz


def with_linopy(data: xr.Dataset) -> tuple[int, int, int]:
    m = linopy.Model()
    scenario, technology, hour = (data.indexes[name] for name in ("scenario", "technology", "hour"))
    capacity = m.add_variables(0, coords=[technology], name="capacity")
    output = m.add_variables(0, coords=[scenario, technology, hour], name="output")
    shed = m.add_variables(0, coords=[scenario, hour], name="shed")
    m.add_constraints(output - data.availability * capacity <= 0, name="limit")
    m.add_constraints(output.sum("technology") + shed == data.demand, name="balance")
    m.add_objective((data.build * capacity).sum() + ((data.fuel * output).sum() + 1000 * shed.sum()) / len(scenario))
    matrices = m.matrices
    _ = matrices.b, matrices.c, matrices.lb, matrices.ub
    return matrices.A.shape[1], matrices.A.shape[0], matrices.A.nnz


BUILDERS = {"hedgewatt": with_hedgewatt, "linopy": with_linopy}


def measure(builder: str, scenarios: int) -> dict[str, float]:
    BUILDERS[builder](made_up_data(2))  # so that late imports are not timed
    data = made_up_data(scenarios)
    with stopwatch() as spent:
        columns, rows, entries = BUILDERS[builder](data)
    return {"columns": columns, "rows": rows, "entries": entries, "seconds": spent.wall, "gigabytes": peak_gigabytes()}


def medians(builder: str, scenarios: int, repeats: int) -> dict[str, float]:
    runs = [in_fresh_process(measure, builder, scenarios) for _ in range(repeats)]
    return {key: statistics.median(figures[key] for figures in runs) for key in runs[0]}


def against_linopy(bench: Bench) -> None:
    note(f"{'':10} {'scenarios':>9} {'variables':>10} {'rows':>10} {'coefficients':>12} {'seconds':>8} {'peak GB':>8}")
    results = {}
    for scenarios in SCENARIOS:
        for builder in BUILDERS:
            found = results[builder, scenarios] = medians(builder, scenarios, bench.repeats)
            sizes = f"{found['columns']:10,.0f} {found['rows']:10,.0f} {found['entries']:12,.0f}"
            note(f"{builder:10} {scenarios:9,} {sizes} {found['seconds']:8.2f} {found['gigabytes']:8.2f}")

    small, large = (results["hedgewatt", scenarios] for scenarios in SCENARIOS)
    for name, value, most in [
        ("seconds for a million variables", large["seconds"], MOST_SECONDS),
        ("peak GB of the whole process", large["gigabytes"], MOST_GIGABYTES),
        ("time for ten times the scenarios", large["seconds"] / small["seconds"], MOST_GROWTH),
        ("memory for ten times the scenarios", large["gigabytes"] / small["gigabytes"], MOST_GROWTH),
    ]:
        bench.target(value <= most, f"{name}: {value:.2f} (at most {most:g})")


def main() -> int:
    parser = command(__doc__)
    parser.add_argument("--repeats", type=int, default=5, help="fresh processes for each figure")
    return run(parser, by_name(against_linopy))


if __name__ == "__main__":
    sys.exit(main())

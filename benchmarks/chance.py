"""How long joint normal plans take, each checked on 200,000 simulated outcomes.

`valley` has two random reservoirs over 24 steps. It is the public case beside this checkout if that is there, and
otherwise the bundled example. `week` is one reservoir, and in `cover` every one of the rows matters; both are made up.
No peer that we examined has joint normal constraints, so the times stand beside their targets alone.
"""

import functools
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from contenders import program_of
from harness import EXAMPLES, Bench, by_name, command, note, run, stopwatch

import hedgewatt as hw
from hedgewatt.program.program import FileModel

CASE = Path(__file__).parents[2] / "shared" / "cases" / "valley-48" / "study.toml"
EXAMPLE = EXAMPLES / "hydro-valley" / "study.toml"
LEVEL, DRAWS, BATCH = 0.8, 200_000, 20_000


def reservoir(steps: int) -> hw.Model:
    """Inflow as in the valley, a daily swing of prices, and a reservoir so small that it swings between its limits."""
    period, rng = pd.RangeIndex(1, steps + 1, name="period"), np.random.default_rng(0)
    prices = xr.DataArray(60 + 25 * np.sin(np.arange(steps) * np.pi / 12) + rng.normal(0, 6, steps), coords=[period])
    m = hw.Model()
    law = hw.Autoregressive(xr.full_like(prices, 45), [0.9, -0.2, 0.1], 1.44, along="period")
    inflow = m.add_uncertain(law, name="inflow")
    flow = m.add_variables(lower=0, upper=120, coords=[period], name="flow")
    volume = 900 + (inflow - flow).cumsum("period")
    m.add_constraints(volume >= 300, name="low")
    m.add_constraints(volume <= 1000, name="high")
    m.add_objective(((0.5 * prices - 30) * flow).sum(), sense="max")
    return m


def purchases(steps: int) -> hw.Model:
    period, rng = pd.RangeIndex(1, steps + 1, name="period"), np.random.default_rng(0)
    prices = xr.DataArray(rng.uniform(1, 5, steps), coords=[period])
    m = hw.Model()
    demand = m.add_uncertain(hw.Autoregressive(xr.full_like(prices, 10), [0.7], 1, along="period"), name="demand")
    bought = m.add_variables(lower=0, coords=[period], name="bought")
    m.add_constraints(bought - demand >= 0, name="cover")
    m.add_objective((prices * bought).sum())
    return m


@functools.cache
def load_kernel() -> None:
    with stopwatch() as spent:
        hw.solve(purchases(3), hw.Chance("cover", LEVEL))
    note(f"Loading the kernel, or compiling it on first use: {spent.wall:.1f} s")


def measure(bench: Bench, title: str, model: hw.Model | FileModel, rows: list[str], most: float, cap: float) -> None:
    """The plan must be optimal within `most` seconds, and meet its level in simulation."""
    load_kernel()
    with stopwatch() as spent:
        plan = hw.solve(model, hw.Chance(rows, LEVEL), time_limit=cap)
    if not plan.has_decisions:
        bench.target(False, f"{title}: {plan}")
        return
    batches = (plan.evaluate(samples=BATCH, seed=seed).reliability for seed in range(DRAWS // BATCH))
    simulated, noise = float(np.mean(list(batches))), 3 * np.sqrt(LEVEL * (1 - LEVEL) / DRAWS)
    stated, error = plan.facts["probability"], float(plan.facts["error in the probability"])
    met = plan.status == "optimal" and abs(simulated - LEVEL) <= noise + 2 * error and spent.wall < most
    bench.target(met, f"{title}: {spent.wall:.1f} s, {spent.cpu:.1f} s of CPU (under {most:g} s, at its level)")
    note(f"{plan}; probability {stated:.4f} +/- {error:.4f}, simulated {simulated:.4f} +/- {noise:.4f}")


def valley(bench: Bench) -> None:
    measure(bench, bench.valley.parent.name, FileModel(program_of(bench.valley)), ["volume"], most=10, cap=20)


def week(bench: Bench) -> None:
    measure(bench, f"one reservoir, {bench.steps} steps", reservoir(bench.steps), ["low", "high"], most=120, cap=130)


def cover(bench: Bench) -> None:
    measure(bench, f"cover, {bench.steps} rows", purchases(bench.steps), ["cover"], most=60, cap=60)


def main() -> int:
    parser = command(__doc__)
    parser.add_argument("--valley", type=Path, default=CASE if CASE.exists() else EXAMPLE, help="its study file")
    parser.add_argument("--steps", type=int, default=168, help="of the week, and of the cover")
    return run(parser, by_name(valley, week, cover))


if __name__ == "__main__":
    sys.exit(main())

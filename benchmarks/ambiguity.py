"""Distributionally robust plans: many centres beside SCIP, unit commitment beside the stochastic plan, and order 2.

DATA holds the public problems in data/facility-location, and the studies in cases. Run nothing else meanwhile.
"""

import math
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from contenders import program_of
from harness import EXAMPLES, Bench, by_name, command, note, run, stopwatch

import hedgewatt as hw
from hedgewatt.methods.dro.bilinear import DecisionDependentBall, bilinear_form
from hedgewatt.methods.dro.finite import ScenarioProgram
from hedgewatt.methods.dro.finite_sets import WassersteinBall
from hedgewatt.methods.solve import Compiled
from hedgewatt.program.program import FileModel
from hedgewatt.solvers.choice import load
from hedgewatt.solvers.protocol import Limits
from hedgewatt.solvers.settings import Settings

GAP, COMMITMENT_GAP, CENTRES, RADIUS = 1e-4, 5e-3, 10, 0.1
THESIS_SECONDS = {"p1": 4692, "p2": 3517, "p3": 5076, "p4": 5708, "p5": 3518, "p6": 3069}
THESIS_AT_THE_MEAN = {"p1": 1810.85, "p2": 4060.41, "p3": 5744.54, "p4": 6982.16, "p5": 4417.26, "p6": 2172.59}
"""Both from Gourtani (2014), table 4.5."""


def shown(plan: hw.Plan) -> str:
    if plan.objective is None or plan.gap is None:
        return f"{plan.status} after {plan.seconds:.1f} s"
    return f"{plan.objective:,.2f} in {plan.seconds:.1f} s ({plan.status}, {plan.guarantee}, gap {plan.gap:.3%})"


def expansion_with(count: int, rng: np.random.Generator) -> hw.Model:
    """The bundled example, with every entry of each scenario drawn at the spreads of the published case study."""
    folder = EXAMPLES / "capacity-expansion"
    coords = [
        pd.RangeIndex(1, count + 1, name="scenario"),
        pd.RangeIndex(2020, 2051, name="year"),
        pd.Index(["windy", "sunny"], name="mode"),
        pd.Index(["coal", "wind", "solar"], name="technology"),
    ]
    demand = np.linspace(400, 500, 31)[:, None] * (1 + 0.3 * rng.standard_normal((count, 31, 2)))
    shares = np.array([[1, 0.35, 0], [1, 0, 0.5]]) * (1 + [0, 0.5, 0.5] * rng.standard_normal((count, 31, 2, 3)))
    return hw.energy.capacity_expansion(
        **{name: folder / f"{name}.csv" for name in ("technologies", "modes", "existing")},
        demand=hw.Scenarios(xr.DataArray(demand.clip(0), coords=coords[:3])),
        availability=hw.Scenarios(xr.DataArray(shares.clip(0, 1), coords=coords)),
        shortage_cost=1,
        discount_rate=0.04,
        max_build_share=0.12,
    )


def centres(bench: Bench) -> None:
    """SCIP is handed the finished problem, with one product for each centre and a floor under each scenario's cost."""
    rng, count, cap = np.random.default_rng(0), bench.scenarios, bench.cap
    program = Compiled.of(expansion_with(count, rng)).program
    scenarios, names = program.knowledge.scenarios(), pd.RangeIndex(CENTRES, name="centre")
    views = rng.dirichlet(np.full(count, 10), CENTRES).T
    method = hw.DistributionallyRobust(hw.Wasserstein(RADIUS, centres=xr.DataArray(views, [scenarios.labels, names])))
    hw.solve(FileModel(program), hw.Deterministic())  # so that importing the solver is not timed
    plan = hw.solve(FileModel(program), method, gap=GAP, time_limit=cap)

    still = np.zeros((count, int((~program.recourse).sum())))
    moving = DecisionDependentBall(
        WassersteinBall(scenarios.probabilities, RADIUS), names, views, np.zeros(CENTRES), 0, still, still[0]
    )
    problem = bilinear_form(ScenarioProgram.of(program, scenarios, None, "extensive", Settings()), moving, Limits())[1]
    with stopwatch() as spent:
        peer = load(problem, "scip").search(Limits(GAP).within(cap), lambda objective, bound: None)
    note(f"{CENTRES} centres, {count} scenarios: hedgewatt {shown(plan)}")
    note(f"SCIP: {peer.status} after {spent.wall:.1f} s, best {peer.objective:,.2f}, bound {peer.bound:,.2f}")
    agreed = (
        plan.status == "optimal"
        and peer.bound <= plan.objective * (1 + GAP)
        and plan.bound <= peer.objective * (1 + GAP)
    )
    ratio = f"{'' if peer.status == 'optimal' else 'more than '}{spent.wall / plan.seconds:.1f} times"
    bench.target(agreed and spent.wall >= 10 * plan.seconds, f"centres against SCIP: {ratio} (at least 10)")


def commitment(bench: Bench) -> None:
    """The mixture's three views of the listed days favour little wind, favour much, and favour neither."""
    model = FileModel(program_of(bench.study("uc-thesis-150")))
    scenarios = model._program.knowledge.scenarios()
    wind = scenarios.values.sum(axis=1)
    tilted = np.exp(np.outer((wind - wind.mean()) / wind.std(), [-0.7, 0.7, 0]))
    views = pd.DataFrame(tilted / tilted.sum(axis=0), scenarios.labels, ["calm", "windy", "even"])
    base = hw.solve(model, hw.Stochastic(), gap=COMMITMENT_GAP, time_limit=bench.cap)
    note(f"unit commitment, stochastic: {shown(base)}")
    for name, ambiguity in {"mixture": hw.Mixture(views), "mean only": hw.Moments()}.items():
        method = hw.DistributionallyRobust(ambiguity)
        plan = hw.solve(model, method, gap=COMMITMENT_GAP, time_limit=3 * base.seconds)
        ratio = plan.seconds / base.seconds
        met = plan.status == base.status == "optimal" and ratio <= 2
        bench.target(met, f"unit commitment, {name}: {shown(plan)}: {ratio:.2f} times the stochastic (at most 2)")


def location(path: Path, shortage_cost: float | None) -> hw.Model:
    """Each demand lies between 0 and twice its mean, with a standard deviation of 10% and seeded correlations."""
    whole, demand, fixed, capacity = np.split(np.array(path.read_text().split()[2:], dtype=float), [200, 220, 230])
    site, customer = pd.RangeIndex(1, 11, name="site"), pd.RangeIndex(1, 21, name="customer")
    correlation = np.corrcoef(np.random.default_rng(int(path.name[1:])).standard_normal((20, 40)))
    return hw.energy.facility_location(
        sites=pd.DataFrame({"fixed_cost": fixed, "capacity": capacity}, index=site),
        transport=xr.DataArray(whole.reshape(20, 10) / demand[:, None], coords=[customer, site]),
        shortage_cost=shortage_cost,
        demand=hw.Bounded(0, 2 * demand, demand, 0.01 * correlation * np.outer(demand, demand)),
    )


def second_order(bench: Bench) -> None:
    method = hw.DistributionallyRobust(hw.Moments(2, proof_seconds=bench.proof_seconds))
    for name in bench.instances:
        path = bench.find(f"data/facility-location/diaz-fernandez/{name}")
        at_mean, printed = hw.solve(location(path, None), hw.Deterministic(), gap=0).objective, THESIS_AT_THE_MEAN[name]
        verdict = "as" if math.isclose(at_mean, printed, abs_tol=0.02) else "against"
        note(f"{name} at the mean: {at_mean:,.2f}, {verdict} the thesis's {printed:,.2f}")
        plan = hw.solve(location(path, 200), method, gap=GAP, time_limit=bench.time_limit)
        text = f"{name}, order 2: {shown(plan)} (under 300 s; the thesis took {THESIS_SECONDS[name]:,} s)"
        bench.target(plan.status == "optimal" and plan.seconds < 300, text)


def main() -> int:
    parser = command(__doc__, data=True)
    parser.add_argument("--cap", type=float, default=70, help="seconds for SCIP, and for the stochastic commitment")
    parser.add_argument("--scenarios", type=int, default=300, help="of the expansion")
    parser.add_argument("--instances", nargs="+", choices=THESIS_SECONDS, default=list(THESIS_SECONDS))
    parser.add_argument("--time-limit", type=float, default=60, help="seconds for each instance of order 2")
    parser.add_argument("--proof-seconds", type=float, default=3, help="of those, for the exact certificate")
    return run(parser, by_name(centres, commitment, second_order))


if __name__ == "__main__":
    sys.exit(main())

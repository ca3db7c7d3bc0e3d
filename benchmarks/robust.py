"""Robust plans: affine rules beside RSOME, and exact recourse over a hull as large as that of Guigues (2009).

DATA holds the studies in cases. Run nothing else meanwhile.
"""

import sys

from contenders import REPEATS, Run, faster, middle, program_of, rsome
from harness import Bench, by_name, command, run
from made_up_mix import SHORTAGE_COST, tables, years

import hedgewatt as hw
from hedgewatt.energy import production_planning
from hedgewatt.program.program import FileModel

CASE, SCENARIOS, PERIODS = "production-24-current", 456, 24


def against_rsome(bench: Bench) -> None:
    """Our time has the tie-break and the worst outcomes in it, and RSOME's has neither."""
    program, method = program_of(bench.study(CASE)), hw.Robust(hw.Box(), recourse="affine")
    plans = [hw.solve(FileModel(program), method) for _ in range(REPEATS)]
    own = middle(CASE, [Run(plan.seconds, plan.status == "optimal", plan.objective) for plan in plans])
    ratio = faster(bench, CASE, own, "RSOME", rsome(program, bench.cap, bench.peers), 1e-5)
    bench.target(ratio >= 5, f"affine rules against RSOME: {ratio:.1f} times (at least 5; the aim is 20)")


def hull(bench: Bench) -> None:
    laws = {name: hw.Scenarios(values) for name, values in years(SCENARIOS, PERIODS, seed=0).items()}
    model = production_planning(**tables(PERIODS), **laws, shortage_cost=SHORTAGE_COST)
    plan = hw.solve(model, hw.Robust(hw.Hull(), recourse="exact"), gap=1e-6, time_limit=bench.cap)
    text = f"{SCENARIOS} scenarios of {PERIODS} periods over their hull: {plan} in {plan.seconds:.1f} s"
    bench.target(plan.status == "optimal" and plan.seconds < 60, f"{text} (under 60 s)")


def main() -> int:
    parser = command(__doc__, data=True, peers=True)
    parser.add_argument("--cap", type=float, default=100, help="seconds for RSOME, and for the hull")
    return run(parser, by_name(against_rsome, hull))


if __name__ == "__main__":
    sys.exit(main())

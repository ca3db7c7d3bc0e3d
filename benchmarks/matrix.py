"""Which method runs on which ready-made model: each is tried on each bundled example, and the table is printed.

A cell is the guarantee of the plan that came back, or else why none did. With --reasons the refusals follow.
"""

import contextlib

from harness import EXAMPLES, command, silence_warnings

import hedgewatt as hw
from hedgewatt.energy.catalogue import MODELS
from hedgewatt.methods.base import Method
from hedgewatt.methods.solve import check, run
from hedgewatt.program.program import Program
from hedgewatt.solvers.settings import Settings
from hedgewatt.study.preparation import base_model
from hedgewatt.study.reading import read_study

SAMPLES = 10


def methods(program: Program) -> dict[str, Method]:
    samples = None if program.knowledge.count and program.knowledge.count <= 100 else SAMPLES
    loose = program.uncertain_rows & (program.row_lower < program.row_upper)
    rows = [
        block.name for block in program.rows if (loose if loose.any() else program.uncertain_rows)[block.span].any()
    ]
    ball = hw.Wasserstein(radius=0.1, distance="total-variation")
    bounded = program.knowledge.count or all(
        abs(program.knowledge.gather(end)).max() < 1e20 for end in ("lower", "upper")
    )
    region = hw.Box(0.5) if bounded else hw.Ellipsoid(1)
    return {
        "mean": hw.Deterministic(),
        "stochastic": hw.Stochastic(samples=samples),
        "CVaR": hw.Stochastic(hw.CVaR(0.2, 0.5), samples=samples),
        "static robust": hw.Robust(region, recourse="static"),
        "affine robust": hw.Robust(region, recourse="affine"),
        "hull": hw.Robust(hw.Hull()),
        "chance": hw.Chance(rows[:1], 0.8, samples=SAMPLES if program.recourse.any() and samples else None),
        "Wasserstein": hw.DistributionallyRobust(ball, samples=samples),
        "regret": hw.DistributionallyRobust(hw.Regret(), samples=samples),
    }


def main() -> None:
    parser = command(__doc__)
    parser.add_argument("--seconds", type=float, default=30, help="for each solve")
    parser.add_argument(
        "--only", nargs="+", choices=list(MODELS), default=[k for k in MODELS if k != "market-clearing"]
    )
    parser.add_argument("--reasons", action="store_true")
    options = parser.parse_args()
    silence_warnings()
    settings, reasons = Settings(gap=0.02, time_limit=options.seconds), []
    for at, kind in enumerate(options.only):
        study = read_study(EXAMPLES / kind)
        compiled, cells = base_model(study), {}
        for name, method in methods(compiled.program).items():
            try:
                with contextlib.chdir(study.data):
                    check(method, compiled.program, settings)
                    plan = run(method, compiled, settings)
                cells[name] = plan.guarantee if plan.has_decisions else f"*{plan.status}*"
                reasons += [f"{kind}, {name}: {plan.diagnosis}"] * (not plan.has_decisions)
            except hw.InputError as error:
                cells[name] = "*refused*"
                reasons.append(f"{kind}, {name}: {error}")
        if not at:
            print(f"| Example | {' | '.join(cells)} |\n|---|{'---|' * len(cells)}")
        print(f"| {kind} | {' | '.join(cells.values())} |", flush=True)
    if options.reasons:
        print("", *reasons, sep="\n")


if __name__ == "__main__":
    main()

"""SDDP on the Brazilian hydro-thermal system, with 82 years of inflows to draw each month from.

The baseline is HiGHS started cold on the same subproblems. We know of no peer that pip installs and
that takes this model as it is: the hydro-thermal packages each have a model and a file format of their own.
DATA holds the case in cases/brazil-3-months and its tables in data. Run nothing else meanwhile.
"""

import runpy
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import highspy
import numpy as np
from harness import Bench, by_name, command, note, peak_gigabytes, run, stopwatch

import hedgewatt as hw
from hedgewatt.algorithms.sddp.cut_selection import SelectedCuts
from hedgewatt.algorithms.sddp.subproblems import StageProblem
from hedgewatt.solvers.choice import load
from hedgewatt.solvers.protocol import Limits

CALLS = (
    "changeRowsBounds",
    "changeColsCost",
    "addRows",
    "deleteRows",
    "getInfo",
    "getObjectiveValue",
    "getSolution",
    "run",
)


def solve(bench: Bench, months: int, cap: float) -> hw.Plan:
    build = runpy.run_path(str(bench.find("cases/brazil-3-months/model.py")))["build"]
    model = build(str(bench.find("data/brazil-hydrothermal").resolve()), months)
    with timed_highs() as inside, stopwatch() as spent:
        plan = hw.solve(model, hw.Stochastic(), gap=0.01, time_limit=cap)
    share, running = inside.total() / spent.cpu, inside["run"] / spent.cpu
    text = f"{months} months: {share:.0%} of {spent.cpu:.0f} s of CPU inside HiGHS, {running:.0%} in its solves"
    bench.target(share >= 0.7, f"{text} (at least 70% inside)")
    if not plan.has_decisions:
        bench.target(False, f"{months} months: no plan in {cap:.0f} s")
    return plan


@contextmanager
def timed_highs() -> Iterator[Counter[str]]:
    """The CPU time of each call into HiGHS, over all threads."""
    spent, lock, originals = Counter[str](), threading.Lock(), {name: getattr(highspy.Highs, name) for name in CALLS}

    def timed(name: str) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            start = time.thread_time()
            result = originals[name](*arguments)
            seconds = time.thread_time() - start
            with lock:
                spent[name] += seconds
            return result

        return call

    for name in CALLS:
        setattr(highspy.Highs, name, timed(name))
    try:
        yield spent
    finally:
        for name, original in originals.items():
            setattr(highspy.Highs, name, original)


def against_cold(plan: hw.Plan) -> None:
    """Every outcome of each stage, from its mean incoming state and with the final cuts."""
    policy, warm, cold, count = plan._policy, 0.0, 0.0, 0
    for number in np.unique(np.linspace(2, len(policy.pools) - 1, 6).astype(int)):
        stage, cuts = policy.chain.stages[number], SelectedCuts.of(policy.pools[number])
        held, states = (
            StageProblem(stage, number, "highs"),
            np.tile(policy.typical[number - 1], (len(stage.outcomes), 1)),
        )
        whole = held.with_cuts(held.variants(states, stage.outcomes), cuts)
        problems = [whole.problem(at) for at in range(len(states))]
        with stopwatch() as ours_took:
            ours = held.solve(cuts, states, stage.outcomes, Limits(), for_cuts=False, ties="any").objectives
        with stopwatch() as theirs_took:
            theirs = [load(problem, "highs").solve(Limits()).objective for problem in problems]
        warm, cold, count = warm + ours_took.cpu, cold + theirs_took.cpu, count + len(states)
        if not np.allclose(ours, theirs, rtol=1e-6, atol=1e-6):
            sys.exit(f"warm and cold solves of stage {number} disagree")
    each = f"{1e3 * warm / count:.2f} ms each warm, {1e3 * cold / count:.2f} ms cold"
    note(f"baseline, {count} subproblems: {each}: {cold / warm:.1f} times")


def year(bench: Bench) -> None:
    if not (plan := solve(bench, 12, bench.cap)).has_decisions:
        return
    gap = "unknown" if plan.gap is None else f"{plan.gap:.2%}"
    text = (
        f"12 months: bound {plan.bound:,.0f}, gap {gap} in {plan.seconds:.0f} s, stopped by {plan.facts['stopped by']}"
    )
    bench.target(plan.status == "optimal" and plan.seconds < 120, f"{text} (1% in under 120 s)")
    against_cold(plan)


def decade(bench: Bench) -> None:
    if not (plan := solve(bench, 120, bench.seconds)).has_decisions:
        return
    peak = peak_gigabytes()
    seconds, _, bounds = plan._trace.T
    for at in np.unique(np.searchsorted(seconds, np.linspace(0.1, 1, 10) * seconds[-1]).clip(max=len(seconds) - 1)):
        note(f"{seconds[at]:5.0f} s   bound {bounds[at]:,.0f}")
    gap = "unknown" if plan.gap is None else f"{plan.gap:.1%}"
    text = f"120 months: {plan.facts['iterations']} iterations in {plan.seconds:.0f} s, gap {gap}, {peak:.2f} GB"
    bench.target(peak < 2, f"{text} (under 2 GB; the full run is --seconds 600)")


def main() -> int:
    parser = command(__doc__, data=True)
    parser.add_argument("--seconds", type=float, default=60, help="for the 120 months")
    parser.add_argument("--cap", type=float, default=160, help="the most seconds for the 12 months")
    return run(parser, by_name(year, decade))


if __name__ == "__main__":
    sys.exit(main())

"""Strategic bidding with 64 units, beside the plain big-M program that HiGHS solves period by period, at equal gaps.

DATA holds the study in cases/bidding-64-units. Run nothing else meanwhile.
"""

import sys
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import highspy
import pandas as pd
from contenders import Instance, Run, faster, median
from harness import Bench, by_name, command, note, run, stopwatch

from hedgewatt.workers import cores

CASE, GAP = "bidding-64-units", 1e-5


def plain_program(
    keys: dict[str, Any], units: pd.DataFrame, lines: pd.DataFrame, demands: pd.DataFrame
) -> highspy.Highs:
    """One period of Gourtani (2014), section 2.4, with prices capped and each big-M as small as the data allow."""
    highs, cap, floor = highspy.Highs(), keys["price_cap"], units.cost.min()
    highs.silent()
    zones = [name for name in demands if name not in ("scenario", "period", "probability")]
    own = units.owner == keys["leader"]
    dearest = units.cost.where(~own, (units.cost * (1 + keys["max_markup"])).clip(upper=cap))
    bids = {at: highs.addVariable(unit.cost, dearest[at]) for at, unit in units[own].iterrows()}
    offers = {at: highs.addVariable(0, unit.capacity) for at, unit in units[own].iterrows()}
    highs.addConstr(sum(offers.values()) >= keys["min_offer"] * units.capacity[own].sum())

    def multiplier(most: float, slack: Any, room: float) -> Any:
        value, binds = highs.addVariable(0, most), highs.addBinary()
        highs.addConstrs(value <= most * binds, slack <= room * (1 - binds))
        return value

    objective = 0
    for _, demand in demands.iterrows():
        price = {zone: highs.addVariable(floor, cap) for zone in zones}
        supply, profit = dict.fromkeys(zones, 0), sum(demand[zone] * price[zone] for zone in zones)
        for at, unit in units.iterrows():
            output = highs.addVariable(0, unit.capacity)
            spare = offers.get(at, unit.capacity) - output
            full = multiplier(cap - unit.cost, spare, unit.capacity)
            idle = multiplier(dearest[at] - floor, output, unit.capacity)
            highs.addConstrs(spare >= 0, price[unit.zone] - full + idle == bids.get(at, unit.cost))
            supply[unit.zone] += output
            profit -= unit.cost * output + (0 if own[at] else unit.capacity * full)
        for start, end, capacity in lines[["from", "to", "capacity"]].itertuples(index=False):
            flow = highs.addVariable(-capacity, capacity)
            forth, back = (multiplier(cap - floor, capacity - way * flow, 2 * capacity) for way in (1, -1))
            highs.addConstr(price[end] - price[start] == forth - back)
            supply[start], supply[end] = supply[start] - flow, supply[end] + flow
            profit -= capacity * (forth + back)
        highs.addConstrs(supply[zone] == demand[zone] for zone in zones)
        objective += demand.probability * profit
    highs.setObjective(objective, highspy.ObjSense.kMaximize)
    return highs


def period_by_period(study: Path, gap: float, cap: float) -> Run:
    """Only the solves are timed. They share the cores as ours do, a period to each."""
    tables = tomllib.loads(study.read_text(encoding="utf-8"))
    keys = tables["model"]
    units, lines, periods = (pd.read_csv(study.parent / keys[name]) for name in ("units", "lines", "periods"))
    demand = pd.read_csv(study.parent / tables["uncertain"]["demand"]["values"])
    programs = [plain_program(keys, units, lines, demand[demand.period == period]) for period in periods.period]
    deadline = time.monotonic() + cap

    def solved(highs: highspy.Highs) -> bool:
        highs.setOptionValue("mip_rel_gap", gap)
        highs.setOptionValue("time_limit", max(deadline - time.monotonic(), 0.0))
        highs.run()
        return highs.getModelStatus() == highspy.HighsModelStatus.kOptimal

    with stopwatch() as spent, ThreadPoolExecutor(cores()) as pool:
        finished = all(list(pool.map(solved, programs)))
    objective = float(periods.hours @ [highs.getObjectiveValue() for highs in programs]) if finished else None
    return Run(spent.wall, finished, objective)


def against_big_m(bench: Bench) -> None:
    instance = Instance(bench.case, bench.study(bench.case), GAP)
    own, peer = median(instance), period_by_period(instance.path, GAP, bench.cap)
    ratio = faster(bench, instance.name, own, "plain big-M", peer, GAP)
    bench.target(ratio >= 3, f"bidding against the plain big-M program: {ratio:.1f} times (at least 3; the aim is 10)")


def one_worker(bench: Bench) -> None:
    instance = Instance(bench.case, bench.study(bench.case), GAP)
    one, every = median(instance, 1, repeats=1), median(instance)
    note(f"{instance.name:14} one worker {one}, all cores {every}: {one.seconds / every.seconds:.2f} times")


def main() -> int:
    parser = command(__doc__, data=True)
    parser.add_argument("--case", default=CASE, help="another study of the same form")
    parser.add_argument("--cap", type=float, default=150, help="seconds for the plain program, all periods together")
    return run(parser, by_name(against_big_m, one_worker))


if __name__ == "__main__":
    sys.exit(main())

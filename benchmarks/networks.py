"""Models that users bring: PyPSA networks beside PyPSA's own solve with HiGHS, and LP files beside published values.

DATA holds the public networks and files in data, and the study pypsa-20-weathers in cases. Run nothing else meanwhile.
Each solve has a fresh process. It is timed from the loaded network and tables to the solution, so building the model
counts on both sides, and its memory is the process's peak.
"""

import math
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
from contenders import OUR_CAP, Run, faster, middle, times
from harness import Bench, by_name, command, in_fresh_process, note, peak_gigabytes, run, stopwatch

import hedgewatt as hw
from hedgewatt.formats.pypsa.networks import calling_pypsa, load_copy

HERE = Path(__file__).parent
CASE = "cases/pypsa-20-weathers"
GAP, UNSEEN = 1e-5, 100
WEEK, DAY = 56, 8
"""In snapshots."""
TABLES = {"generators.p_max_pu": "weather.csv", "loads.p_set": "load.csv"}
NETWORKS = ("ac-dc-meshed", "storage-hvdc", "scigrid-de", "model-energy", "stochastic-network")
FILES = {"pilot4*": -2581.1392641, "ss_24F104*": 36535.6312575, "GenX*": 443334.430588, "Tulipa*": 223314143.53}
"""From Netlib's table, and from the results of open-energy-transition/solver-benchmark."""

HIGHS = {
    "hipo": {"solver": "hipo", "run_crossover": "off", "ipm_optimality_tolerance": GAP},
    "simplex": {"solver": "simplex"},
    "ipm": {"solver": "ipm", "run_crossover": "off", "ipm_optimality_tolerance": GAP},
}
"""HiPO needs the package highspy-extras, which is taken from the environment of the peers."""


def weathers(bench: Bench, count: int) -> dict[str, pd.DataFrame]:
    """The case's first weathers; or, for more than it has, new ones."""
    tables = {file: pd.read_csv(bench.find(CASE) / file) for file in TABLES.values()}
    labels = tables["load.csv"]["scenario"].unique()
    if count > len(labels):
        return drawn(bench, count, seed=1)
    return {file: table[table["scenario"].isin(labels[:count])] for file, table in tables.items()}


def drawn(bench: Bench, count: int, seed: int) -> dict[str, pd.DataFrame]:
    """The case's weathers are one week in each four of a real year. Here each week begins on a random day of
    its four, and each weather gets one of the case's loads. So the sequences are new, but the year is the same."""
    year = pd.read_csv(bench.find("data/pypsa/model-energy/generators-p_max_pu.csv"))
    rng, loads = np.random.default_rng(seed), pd.read_csv(bench.find(CASE) / "load.csv")
    snapshots = loads["snapshot"].unique()
    weeks = np.arange(len(snapshots) // WEEK)
    steps = (DAY * (28 * weeks + rng.integers(28, size=(count, len(weeks)))))[..., None] + np.arange(WEEK)
    labels = pd.MultiIndex.from_product([range(1, count + 1), snapshots], names=["scenario", "snapshot"])
    weather = pd.DataFrame(year[["wind", "solar"]].values[steps.ravel() % len(year)], labels, ["wind", "solar"])
    demand = rng.choice(loads["demand"].to_numpy().reshape(-1, len(snapshots)), count).ravel()
    return {"weather.csv": weather.reset_index(), "load.csv": pd.DataFrame({"demand": demand}, labels).reset_index()}


def write(bench: Bench, folder: Path, tables: Mapping[str, pd.DataFrame]) -> None:
    shutil.copyfile(bench.find(CASE) / "network.nc", folder / "network.nc")
    for file, table in tables.items():
        table.to_csv(folder / file, index=False)


@contextmanager
def highs_of_the_peers(home: Path | None, folder: Path) -> Iterator[None]:
    """Processes that start meanwhile import the peers' highspy, and nothing else of theirs."""
    if home is None:
        sys.exit("HiPO is in the environment of the peers. Name it as PEERS.")
    for package in home.glob("lib/*/site-packages/highspy*"):
        (folder / package.name).symlink_to(package.resolve())
    sys.path.insert(0, str(folder))
    try:
        yield
    finally:
        sys.path.remove(str(folder))


def timed(bench: Bench, contender: str, count: int, cap: float) -> Run:
    with tempfile.TemporaryDirectory() as name:
        write(bench, folder := Path(name), weathers(bench, count))
        with highs_of_the_peers(bench.peers, folder) if contender == "hipo" else nullcontext():
            return in_fresh_process(measure, contender, folder, cap)


def ours(bench: Bench, count: int) -> Run:
    """Each size is solved once, whichever parts ask for it."""
    if count not in bench.solved:
        bench.solved[count] = middle(f"{count} weathers", [timed(bench, "hedgewatt", count, OUR_CAP)])
    return bench.solved[count]


def measure(contender: str, folder: Path, cap: float) -> Run:
    import highspy  # noqa: F401  (neither side is timed importing)
    import scipy.stats  # noqa: F401

    from hedgewatt import Stochastic, from_pypsa, solve

    network = load_copy(folder / "network.nc")
    tables = {name: pd.read_csv(folder / file, index_col=[0, 1], parse_dates=[1]) for name, file in TABLES.items()}
    arrays = {name: table.rename_axis(columns="name").stack().to_xarray() for name, table in tables.items()}
    if contender == "hedgewatt":
        with stopwatch() as spent:
            with stopwatch() as building:
                model = from_pypsa(network, {name: hw.Scenarios(array) for name, array in arrays.items()})
            plan = solve(model, Stochastic(), gap=GAP, time_limit=cap)
        how = f"{plan.algorithm}, after {building.wall:.1f} s of building"
        return Run(spent.wall, plan.status == "optimal", plan.objective, peak_gigabytes(), how)
    with stopwatch() as spent, calling_pypsa():
        network.set_scenarios([str(label) for label in tables["loads.p_set"].index.unique(0)])
        for name, table in tables.items():
            components, attribute = name.split(".")
            wide = table.rename(index=str, level=0).rename_axis(columns="name").unstack(0).swaplevel(axis=1)
            network.c[components].dynamic[attribute] = wide.sort_index(axis=1)
        options = {**HIGHS[contender], "time_limit": cap, "output_flag": False}
        _, condition = network.optimize(solver_options=options, include_objective_constant=True, io_api="direct")
    return Run(spent.wall, condition == "optimal", network.objective, peak_gigabytes(), contender)


def speed(bench: Bench) -> None:
    own, cap, peers, problem = ours(bench, bench.weathers), bench.cap, [], f"{bench.weathers} weathers"
    note(f"{problem:14} hedgewatt {own} ({own.algorithm})")
    for algorithm in bench.highs:  # none needs longer than the best so far took
        peer, name = timed(bench, algorithm, bench.weathers, cap), f"PyPSA with HiGHS {algorithm}"
        if not peer.finished and peer.seconds < cap:
            note(f"{problem:14} {name} failed after {peer.seconds:.0f} s")
            continue
        faster(bench, problem, own, f"{name} ({peer.gigabytes:.2f} GB)", peer, 5 * GAP)
        peers.append(peer)
        cap = min(cap, peer.seconds)
    if not peers:
        sys.exit("PyPSA did not solve it")
    best, least = min(peers, key=lambda peer: peer.seconds), min(peer.gigabytes for peer in peers)
    text = f"against PyPSA at its best: {times(best, own)} (at least 10; the aim is 30)"
    bench.target(best.seconds >= 10 * own.seconds, text)
    bench.target(own.gigabytes < least, f"memory: {own.gigabytes:.2f} GB (less than PyPSA's {least:.2f} GB)")


def growth(bench: Bench) -> None:
    few, many = ours(bench, bench.weathers), ours(bench, 10 * bench.weathers)
    text = f"{10 * bench.weathers} weathers in {many} and {many.gigabytes:.2f} GB, {bench.weathers} in {few}"
    bench.target(many.seconds <= 12 * few.seconds, f"{text}: {many.seconds / few.seconds:.1f} times (at most 12)")


def objectives(bench: Bench) -> None:
    for name in NETWORKS:
        network = load_copy(bench.find(f"data/pypsa/{name}.nc"))
        plan = hw.solve(hw.from_pypsa(network), hw.Stochastic(), gap=1e-7, time_limit=OUR_CAP)
        with calling_pypsa():
            network.optimize(solver_options={"output_flag": False}, include_objective_constant=True, io_api="direct")
        same = plan.status == "optimal" and math.isclose(plan.objective, network.objective, rel_tol=1e-6)
        bench.target(same, f"{name}: {plan.objective:.10g} (PyPSA's own is {network.objective:.10g})")


def files(bench: Bench) -> None:
    for pattern, published in FILES.items():
        path = next(bench.find("data/energy-lp").glob(pattern))
        plan = hw.solve(hw.from_file(path), hw.Deterministic(), time_limit=bench.cap / 4)
        same = plan.has_decisions and math.isclose(plan.objective, published, rel_tol=1e-4)
        bench.target(same, f"{pattern[:-1]}: {plan} (published: {published})")


def hedges(bench: Bench) -> None:
    folder = HERE.parent / "build" / "pypsa-hedges"
    folder.mkdir(parents=True, exist_ok=True)
    unseen = {f"unseen-{file}": table for file, table in drawn(bench, UNSEEN, seed=2).items()}
    write(bench, folder, weathers(bench, bench.weathers) | unseen)
    words = ["-m", "hedgewatt", "run", HERE / "pypsa-hedges" / "study.toml", "--out", folder / "results"]
    status = subprocess.run([sys.executable, *words], check=False).returncode
    bench.target(status == 0, f"five plans, judged on {UNSEEN} unseen weathers")


def main() -> int:
    parser = command(__doc__, data=True)
    parser.add_argument("peers", metavar="PEERS", type=Path, nargs="?", help="the environment of the peers, for HiPO")
    parser.add_argument("--highs", nargs="+", choices=HIGHS, default=["simplex"], help="the algorithms to try")
    parser.add_argument("--weathers", type=int, default=20)
    parser.add_argument("--cap", type=float, default=150, help="seconds for HiGHS under PyPSA")
    parser.set_defaults(solved={})
    return run(parser, by_name(speed, growth, objectives, files, hedges), default=["speed", "growth"])


if __name__ == "__main__":
    sys.exit(main())

"""One timed solve by hedgewatt or by a peer, each in a fresh process, and how two of them compare."""

import functools
import json
import math
import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from harness import Bench, in_fresh_process, note, peak_gigabytes

import hedgewatt as hw
from hedgewatt.algorithms.extensive.form import extensive_form
from hedgewatt.plans.plan import Estimate
from hedgewatt.program.program import FileModel, Program
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.settings import Settings
from hedgewatt.study.preparation import base_model
from hedgewatt.study.reading import read_study
from hedgewatt.uncertainty.joint import Outcomes
from hedgewatt.uncertainty.spread import extremes

PEERS = Path(__file__).parent / "peers"
REPEATS, OUR_CAP = 3, 900


def program_of(path: Path) -> Program:
    """Of a study, or of an SMPS core."""
    return base_model(read_study(path)).program if path.suffix == ".toml" else hw.read_smps(path)._program


@dataclass(frozen=True)
class Instance:
    name: str
    path: Path
    gap: float
    samples: int | None = None

    def drawn(self) -> tuple[Program, Outcomes]:
        """The program, and the very scenarios that hedgewatt plans for."""
        program = program_of(self.path)
        return program, program.knowledge.for_planning(self.samples, Settings().seed)


@dataclass(frozen=True)
class Run:
    seconds: float
    finished: bool
    objective: float | None
    gigabytes: float = 0
    algorithm: str = ""
    estimate: Estimate | None = None
    stolen: float = 0
    """The share of the cores' time that the host of a virtual machine gave to others meanwhile."""

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s" if self.finished else f"more than {self.seconds:.0f} s"


def times(peer: Run, own: Run) -> str:
    return f"{'' if peer.finished else 'more than '}{peer.seconds / own.seconds:.1f} times"


def faster(bench: Bench, problem: str, own: Run, name: str, peer: Run, tolerance: float) -> float:
    """How many times; a lower bound on that if the peer was stopped. Objectives that differ miss a target."""
    note(f"{problem:14} hedgewatt {own}, {name} {peer}: {times(peer, own)}")
    if peer.finished and not math.isclose(peer.objective, own.objective, rel_tol=tolerance):
        bench.target(False, f"{name} found {peer.objective} on {problem}, and hedgewatt {own.objective}")
    return peer.seconds / own.seconds


def middle(problem: str, runs: list[Run]) -> Run:
    """The median in time of hedgewatt's runs, all of which must have finished."""
    if not all(run.finished for run in runs):
        sys.exit(f"hedgewatt did not finish {problem}")
    return sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]


def ours(instance: Instance, cap: float, workers: int | None = None, **method: object) -> Run:
    return in_fresh_process(_measure, instance, cap, workers, method)


@functools.cache
def median(instance: Instance, workers: int | None = None, repeats: int = REPEATS) -> Run:
    return middle(instance.name, [ours(instance, OUR_CAP, workers) for _ in range(repeats)])


def _measure(instance: Instance, cap: float, workers: int | None, method: dict[str, Any]) -> Run:
    model, stochastic = FileModel(program_of(instance.path)), hw.Stochastic(samples=instance.samples, **method)
    hw.solve(model, hw.Deterministic(), time_limit=0.01)  # so that importing the solver is not timed
    before = _ticks()
    plan = hw.solve(model, stochastic, gap=instance.gap, time_limit=cap, workers=workers)
    ticks = _ticks() - before
    finished, stolen = plan.status == "optimal", float(ticks[-1] / max(ticks.sum(), 1))
    return Run(plan.seconds, finished, plan.objective, peak_gigabytes(), plan.algorithm, plan.estimate, stolen)


def _ticks() -> np.ndarray:
    """Linux's counts of how all cores spent their time. The last is what the host took."""
    counts = Path("/proc/stat")
    return np.array(counts.read_text().split()[1:9], dtype=float) if counts.exists() else np.zeros(8)


def highs(instance: Instance, algorithm: str, cap: float, home: Path) -> Run:
    """It is handed the finished extensive form of the same scenarios."""
    arrays = _arrays(extensive_form(*instance.drawn()).problem)
    return _peer([home / "bin" / "python", PEERS / "highs.py"], arrays, algorithm, instance.gap, cap)


def mpi_sppy(instance: Instance, optimum: float, cap: float, home: Path) -> Run:
    """With one process for each core."""
    program, scenarios = instance.drawn()
    arrays = _core(program) | {"later": program.recourse, "shifts": scenarios.values @ program.row_slopes.T}
    launch = [home / "bin" / "mpiexec.gforker", "-n", os.cpu_count(), home / "bin" / "python", PEERS / "lshaped.py"]
    return _peer(launch, arrays, optimum - instance.gap * abs(optimum), cap)


def rsome(program: Program, cap: float, home: Path) -> Run:
    """It is handed the same rows, bounds and box, with the entries that never vary taken out."""
    low, high = extremes(program.knowledge)
    varies, slopes = high > low, program.row_slopes.toarray()
    shift = slopes[:, ~varies] @ low[~varies]
    rows = {"row_lower": program.row_lower - shift, "row_upper": program.row_upper - shift, "slopes": slopes[:, varies]}
    sees = np.array([program.information.mask(number)[varies] for number in program.observes])
    arrays = _core(program) | rows | {"low": low[varies], "high": high[varies], "sees": sees}
    return _peer([home / "bin" / "python", PEERS / "rules.py"], arrays, cap)


def _core(program: Program) -> dict[str, Any]:
    """For a peer that moves the right-hand sides itself, and nothing else."""
    if len(program.products.rows) or program.cost_slopes.nnz or program.constant_slopes.any():
        raise ValueError("more than the right-hand sides is uncertain")
    return _arrays(program)


def _arrays(problem: Problem | Program) -> dict[str, Any]:
    names = ("cost", "lower", "upper", "integer", "row_lower", "row_upper", "constant")
    matrix = {"starts": problem.matrix.indptr, "at": problem.matrix.indices, "data": problem.matrix.data}
    return {name: getattr(problem, name) for name in names} | matrix


def _peer(launch: list[object], arrays: dict[str, Any], *arguments: object) -> Run:
    """A peer's script takes a file of arrays first, and prints a line of JSON with the fields of a run."""
    local = {"FI_PROVIDER": "tcp", "FI_TCP_IFACE": "lo", "UCX_TLS": "self,sm"}  # MPI stays on this machine
    with tempfile.NamedTemporaryFile(suffix=".npz") as file:
        np.savez(file.name, **arrays)
        words = [str(word) for word in (*launch, file.name, *arguments)]
        printed = subprocess.check_output(words, text=True, env=os.environ | local)
    return Run(**json.loads(next(line for line in reversed(printed.splitlines()) if line.startswith("{"))))

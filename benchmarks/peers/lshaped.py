"""The L-shaped method of mpi-sppy (Knueven and others 2023) on HiGHS, where only right-hand sides vary.

Arguments: a file of arrays, a target, the time limit. It has no gap of its own, so it counts as finished once its
bound reaches the target, without a plan to match. Building its Pyomo models is not timed.
"""

import json
import sys
import time

import numpy as np
import pyomo.environ as pyo
from mpisppy.opt.lshaped import LShapedMethod
from mpisppy.utils.sputils import attach_root_node
from pyomo.core.expr import LinearExpression


def scenario_model(name: str, arrays: dict[str, np.ndarray]) -> pyo.ConcreteModel:
    def side(value: float) -> float | None:
        return float(value) if np.isfinite(value) else None

    def combination(columns: np.ndarray, values: np.ndarray) -> LinearExpression:
        return LinearExpression(linear_coefs=values.tolist(), linear_vars=[model.x[at] for at in columns.tolist()])

    def row(model: pyo.ConcreteModel, at: int) -> object:
        span = slice(*arrays["starts"][at : at + 2])
        if span.start == span.stop:
            return pyo.Constraint.Skip
        body, low, high = combination(arrays["at"][span], arrays["data"][span]), side(lower[at]), side(upper[at])
        return body == low if low == high else (low, body, high)

    model, cost, today = pyo.ConcreteModel(name), arrays["cost"], np.flatnonzero(~arrays["later"])
    lower, upper = (arrays[key] - arrays["shifts"][int(name)] for key in ("row_lower", "row_upper"))
    model.x = pyo.Var(range(len(cost)), bounds=lambda _, at: (side(arrays["lower"][at]), side(arrays["upper"][at])))
    model.rows = pyo.Constraint(range(len(lower)), rule=row)
    model.cost = pyo.Objective(expr=combination(np.flatnonzero(cost), cost[cost != 0]))
    attach_root_node(model, combination(today, cost[today]), [model.x[at] for at in today.tolist()])
    model._mpisppy_probability = 1 / len(arrays["shifts"])
    return model


def main(file: str, target: str, seconds: str) -> None:
    arrays = dict(np.load(file))
    names, later = [str(number) for number in range(len(arrays["shifts"]))], arrays["later"]
    options = {
        "root_solver": "highs",
        "sp_solver": "highs",
        "sp_solver_options": {"threads": 1},
        "root_solver_options": {"threads": 1},
        "max_iter": 10**6,
        "verbose": False,
    }
    if (arrays["cost"][later] >= 0).all() and (arrays["lower"][later] >= 0).all():
        options["valid_eta_lb"] = dict.fromkeys(names, 0)  # which spares it a solve of each scenario
    method = LShapedMethod(options, names, scenario_model, scenario_creator_kwargs={"arrays": arrays})
    start = time.perf_counter()

    def reached() -> bool:
        return bool(method._LShaped_bound + arrays["constant"] >= float(target))

    class Clock:
        """It is asked after each pass that has not converged."""

        def __init__(self, *arguments: object) -> None: ...

        def convergence_value(self) -> None: ...

        def is_converged(self) -> bool:
            return method.mpicomm.bcast(reached() or time.perf_counter() - start > float(seconds))

    method.lshaped_algorithm(Clock)
    if method.cylinder_rank == 0:
        result = {"seconds": time.perf_counter() - start, "finished": reached()}
        print(json.dumps(result | {"objective": float(method._LShaped_bound + arrays["constant"])}))


if __name__ == "__main__":
    main(*sys.argv[1:])

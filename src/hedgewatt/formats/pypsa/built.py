"""The model that PyPSA builds of one network, as a program.

PyPSA holds the capital cost of installed capacity in a fixed variable, which a hook may put into any constraint or take
out of the objective. Here that variable is replaced by its value wherever it stands.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from hedgewatt.arrays import Bools, Floats, sparse
from hedgewatt.errors import InputError
from hedgewatt.formats.editing import right_hand_sides, with_rows
from hedgewatt.formats.pypsa.networks import CONSTANT, Network, apply_hook, create_model
from hedgewatt.program.program import Program

SPILL = "StorageUnit-spill"

NOISE = 1e-12
"""Relative to a number, what is put down to rounding."""

SUNK = -2
"""The row of `Built.numbers` that holds the sunk costs."""


@dataclass(frozen=True, eq=False)
class Built:
    program: Program
    """Without the fixed variable."""
    sunk: Floats
    """Its value by column, and last the rest, as a probe can trace only a number that depends on one entry."""
    uses: Floats
    """Its coefficient in each row, and last in the cost."""
    hooked: frozenset[str] = frozenset()
    """The variables and constraints that the hook added."""

    @classmethod
    def plain(cls, program: Program) -> "Built":
        return cls(program, np.zeros(program.columns.size + 1), np.zeros(program.rows.size + 1))

    @classmethod
    def of(cls, network: Network, options: Mapping[str, Any], spill_rows: bool = False) -> "Built":
        """The network is left with its model, and with whatever the hook does to it."""
        from hedgewatt.model.adopting import compile_plain

        model = create_model(network, options)
        before = {*model.variables, *model.constraints}
        parts = _sunk_costs(network, model) if CONSTANT in model.variables else {}
        apply_hook(network, options)
        program = compile_plain(model)
        if spill_rows and SPILL in program.columns.names:
            program = _spill_as_rows(program)
        built = _without_constant(program, parts) if CONSTANT in program.columns.names else cls.plain(program)
        return replace(built, hooked=frozenset({*model.variables, *model.constraints} - before))

    def settled(self) -> Program:
        """With the fixed variable's value in the right-hand sides and in the objective's constant."""
        program, terms = self.program, self.uses * self.sunk.sum()
        return replace(
            program,
            row_lower=program.row_lower - terms[:-1],
            row_upper=program.row_upper - terms[:-1],
            constant=program.constant + float(terms[-1]),
        )

    @property
    def numbers(self) -> "sp.coo_array[np.float64, tuple[int, int]]":
        """The matrix, with a column for the right-hand sides, and rows for the sunk costs and the costs."""
        program = self.program
        blocks = [
            [program.matrix, right_hand_sides(program)[:, None]],
            [self.sunk[None, :-1], self.sunk[None, -1:]],
            [program.cost[None], [[program.constant]]],
        ]
        return sp.block_array([[sp.coo_array(block) for block in row] for row in blocks], format="coo")  # type: ignore

    @property
    def frame(self) -> list[np.ndarray]:
        """All that no parameter can change."""
        program, squares = self.program, self.program.curvature
        active = [block.active for block in (*program.columns, *program.rows)]
        sides = [np.isfinite(program.row_lower), np.isfinite(program.row_upper)]
        curved = [] if squares is None else [squares.matrix.data, squares.offset]
        return [program.lower, program.upper, program.integer, self.uses, *sides, *active, *curved]


def without_noise(differences: Floats, sizes: Floats) -> Floats:
    return np.where(np.abs(differences) <= 100 * NOISE * np.abs(sizes), 0.0, differences)


def _sunk_costs(network: Network, model: Any) -> dict[str, Floats]:
    """For each variable of capacity, its cost in PyPSA's own objective times what is installed."""
    terms = model.objective.expression.flat
    if "vars" not in terms:  # a quadratic objective, in whose linear terms one factor is -1
        factors = terms[["vars1", "vars2"]]
        terms = terms.assign(vars=factors.max(axis=1))[factors.min(axis=1) < 0]
    costs = terms.groupby("vars")["coeffs"].sum()
    parts = {}
    for name, variable in model.variables.items():
        kind, _, attribute = name.partition("-")
        if attribute in ("p_nom", "s_nom", "e_nom") and not network.has_scenarios:
            installed = network.c[kind].static.loc[variable.indexes["name"], attribute].fillna(0).to_numpy()
            parts[name] = costs.reindex(variable.labels.values, fill_value=0.0).to_numpy() * installed
    return parts


def _without_constant(program: Program, parts: Mapping[str, Floats]) -> Built:
    block = program.columns[CONSTANT]
    fixed = np.isin(np.arange(program.columns.size), block.positions)
    squared = program.curvature is not None and program.curvature.matrix[:, fixed].count_nonzero()
    if squared or not np.array_equal(program.lower[fixed], program.upper[fixed]):
        raise InputError(
            f"extra_functionality frees or squares the variable {CONSTANT}. Set include_objective_constant to false."
        )
    values = program.lower[fixed]
    terms = np.vstack([program.matrix[:, fixed].toarray(), program.cost[fixed]])
    program = _only_columns(program, ~fixed)
    sunk = np.zeros(program.columns.size + 1)
    if len(values) > 1:  # one for each of a network's scenarios
        sunk[-1] = 1.0
        return Built(program, sunk, terms @ values)
    if terms.any():
        for block in program.columns:
            if block.name in parts and parts[block.name].shape == block.active.shape:
                sunk[block.span] = parts[block.name][block.active]
        sunk[-1] = without_noise(values - sunk.sum(), np.abs(sunk).sum())[0]
    return Built(program, sunk, terms[:, 0])


def _only_columns(program: Program, kept: Bools) -> Program:
    """Of a certain program. A variable that was masked throughout keeps its place."""
    blocks = [block for block in program.columns if kept[block.span].all()]
    squares = program.curvature
    return replace(
        program,
        columns=replace(program.columns, blocks=()).extended(blocks),
        lower=program.lower[kept],
        upper=program.upper[kept],
        integer=program.integer[kept],
        auxiliary=program.auxiliary[kept],
        observes=program.observes[kept],
        matrix=program.matrix[:, kept],
        cost=program.cost[kept],
        cost_slopes=program.cost_slopes[kept],
        curvature=squares and replace(squares, matrix=squares.matrix[:, kept]),
    )


def _spill_as_rows(program: Program) -> Program:
    """PyPSA bounds the spill by the inflow, and only a row can hold a parameter."""
    block, upper = program.columns[SPILL], program.upper.copy()
    columns, limits = np.arange(program.columns.size)[block.span], program.upper[block.span]
    upper[columns] = np.inf
    matrix = sparse(np.ones(len(columns)), np.arange(len(columns)), columns, (len(columns), len(upper)))
    below = np.full(len(columns), -np.inf)
    return with_rows(replace(program, upper=upper), f"{SPILL}-upper", block.coords, block.active, matrix, below, limits)

"""The model that PyPSA builds of one network, as a program.

PyPSA holds the capital cost of installed capacity in a fixed variable, which a hook may put into any constraint or take
out of the objective. Here that variable is replaced by its value wherever it stands.
"""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from hedgewatt.arrays import Bools, Floats, selection_matrix
from hedgewatt.errors import InputError
from hedgewatt.formats.editing import right_hand_sides, with_constraint
from hedgewatt.formats.pypsa.networks import HOOK, Network, calling_pypsa, translating_errors
from hedgewatt.options import refuse_unknown
from hedgewatt.program.program import Program

CONSTANT = "objective_constant"
"""The variable by which PyPSA subtracts the capital cost of extendable capacity that is there already."""

SPILL = "StorageUnit-spill"

NOISE = 1e-12
"""The relative change of a number that is put down to rounding."""

SUNK = -2
"""The row of `BuiltModel.numbers` that holds the sunk costs."""


@dataclass(frozen=True, eq=False)
class BuiltModel:
    """PyPSA's model of one network, with the fixed variable for the sunk cost taken out.

    Attributes:
        program: The model without that variable.
        sunk: The variable's value, split by the column whose installed capacity it pays for, and last the remainder.
            It is split because a probe can trace only a number that depends on one entry.
        uses: The variable's coefficient in each row, and last in the objective.
        hooked: The names of the variables and constraints that the hook added.
    """

    program: Program
    sunk: Floats
    uses: Floats
    hooked: frozenset[str] = frozenset()

    @classmethod
    def plain(cls, program: Program) -> "BuiltModel":
        """A program that has no variable for the sunk cost."""
        return cls(program, np.zeros(program.columns.size + 1), np.zeros(program.rows.size + 1))

    @classmethod
    def of(cls, network: Network, options: Mapping[str, Any], spill_rows: bool = False) -> "BuiltModel":
        """Have PyPSA build the model, and apply the hook.

        The network is left with its model, and with whatever the hook does to it. With `spill_rows`, the bounds on the
        spill become constraints.
        """
        from hedgewatt.model.plain import compile_plain

        model = create_model(network, options)
        before = {*model.variables, *model.constraints}
        parts = _sunk_costs(network, model) if CONSTANT in model.variables else {}
        apply_hook(network, options)
        program = compile_plain(model)
        if spill_rows and SPILL in program.columns.names:
            program = _spill_as_rows(program)
        built = _without_constant(program, parts) if CONSTANT in program.columns.names else cls.plain(program)
        return replace(built, hooked=frozenset({*model.variables, *model.constraints} - before))

    def substituted(self) -> Program:
        """The program with the fixed variable's value in the right-hand sides and in the objective's constant."""
        terms = self.uses * self.sunk.sum()
        lower, upper = self.program.row_lower - terms[:-1], self.program.row_upper - terms[:-1]
        constant = self.program.constant + float(terms[-1])
        return replace(self.program, row_lower=lower, row_upper=upper, constant=constant)

    @property
    def numbers(self) -> "sp.coo_array[np.float64, tuple[int, int]]":
        """All that a parameter may change, as one matrix.

        That is the constraint matrix, with a last column for the right-hand sides, and two last rows for the sunk costs
        and the costs.
        """
        blocks = [
            [self.program.matrix, right_hand_sides(self.program)[:, None]],
            [self.sunk[None, :-1], self.sunk[None, -1:]],
            [self.program.cost[None], [[self.program.constant]]],
        ]
        return sp.block_array([[sp.coo_array(block) for block in row] for row in blocks], format="coo")  # type: ignore

    @property
    def structure(self) -> list[np.ndarray]:
        """All that no parameter may change: bounds, integrality, quadratic costs, and the set of rows and columns."""
        program = self.program
        active = [block.active for block in (*program.columns, *program.rows)]
        sides = [np.isfinite(program.row_lower), np.isfinite(program.row_upper)]
        curved = [] if program.curvature is None else [program.curvature.matrix.data, program.curvature.offset]
        return [program.lower, program.upper, program.integer, self.uses, *sides, *active, *curved]


def create_model(network: Network, options: Mapping[str, Any]) -> Any:
    """The linopy model, before any hook. `options` are those of `network.optimize` that shape it."""
    named = inspect.signature(network.optimize.create_model).parameters.keys() - {"kwargs", "snapshots"}
    refuse_unknown(options, [*sorted(named - {"consistency_check"}), HOOK], "option")
    arguments = {"multi_investment_periods": network.has_periods, "include_objective_constant": True, **options}
    hook = arguments.pop(HOOK, None)
    if hook is not None and not callable(hook):
        raise InputError(f'{HOOK} must be a function. In a study, call hw.from_pypsa from a model of kind "python".')
    with calling_pypsa(), translating_errors():
        network.calculate_dependent_values()  # in `optimize`, the consistency check does this
        return network.optimize.create_model(consistency_check=False, **arguments)


def apply_hook(network: Network, options: Mapping[str, Any]) -> None:
    """Call the user's `extra_functionality`, if there is one, on a network whose model has been created."""
    if (hook := options.get(HOOK)) is not None:
        with calling_pypsa():
            hook(network, network.optimize._window.model_index)


def without_noise(differences: Floats, sizes: Floats) -> Floats:
    """The differences, with zero for those that rounding explains in numbers of these sizes."""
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


def _without_constant(program: Program, parts: Mapping[str, Floats]) -> BuiltModel:
    """Take out the fixed variable. `parts` are the sunk costs of each variable of capacity."""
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
        return BuiltModel(program, sunk, terms @ values)
    if terms.any():
        for block in program.columns:
            if block.name in parts and parts[block.name].shape == block.active.shape:
                sunk[block.span] = parts[block.name][block.active]
        sunk[-1] = without_noise(values - sunk.sum(), np.abs(sunk).sum())[0]
    return BuiltModel(program, sunk, terms[:, 0])


def _only_columns(program: Program, kept: Bools) -> Program:
    """A program without uncertainty, reduced to the `kept` columns. A variable masked throughout keeps its place."""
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
    """Turn the spill's upper bounds into constraints: they are the inflow, and a bound cannot hold a parameter."""
    block = program.columns[SPILL]
    upper = program.upper.copy()
    upper[block.span] = np.inf
    matrix = selection_matrix(block.positions, program.columns.size)
    limits = np.full(len(block.positions), -np.inf), program.upper[block.span]
    return with_constraint(replace(program, upper=upper), f"{SPILL}-upper", block.coords, block.active, matrix, *limits)

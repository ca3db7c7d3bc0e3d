"""Splitting a program into a chain of subproblems, one for each stage, and the relaxed or bounded forms of a chain."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms.sddp.noise import Shocks
from hedgewatt.algorithms.sddp.state_expansion import ExpandedProgram, expand_state
from hedgewatt.algorithms.sddp.states import factor_state
from hedgewatt.arrays import Bools, Floats, Ints, entry_rows, stacked
from hedgewatt.labels import Block, Layout, entry_name
from hedgewatt.plans.sddp import STAGE_ONLY, Stage, StageChain, State
from hedgewatt.program.program import Products, Program
from hedgewatt.program.scaling import scaled
from hedgewatt.program.stages import Stages, time_axes
from hedgewatt.solvers.scaled import far_limit

_STAGES_OF_A_TOTAL = 3
"""A constraint that holds one variable in this many stages is taken for a running total."""


@dataclass(eq=False)
class _StateNames:
    """Gives an entry of a layout its name and its unit as a state variable."""

    layout: Layout
    stages: Ints
    units: Floats
    suffix: str = ""
    _time_axes: dict[Block, list[int]] = field(default_factory=dict)

    def state(self, position: int) -> State:
        block = next(block for block in self.layout if position < block.span.stop)
        if block not in self._time_axes:
            self._time_axes[block] = time_axes(block, self.stages)
        where = np.unravel_index(np.flatnonzero(block.active)[position - block.start], block.active.shape)
        others = [axis for axis in range(len(where)) if axis not in self._time_axes[block]]
        family = entry_name(block.name, [block.coords[axis] for axis in others], [where[axis] for axis in others])
        return State(block.name_of(position) + self.suffix, family + self.suffix, float(self.units[position]))


def build_chain(original: Program, staging: Stages, shocks: Shocks) -> StageChain:
    """Expand the state, scale the program, and split it by stage. Each stage hands on what later rows need of it."""
    expanded = expand_state(original, staging, shocks)
    magnitudes = np.zeros(original.parameters.size)
    for table in shocks.tables:
        magnitudes[table.entries] = table.probabilities @ np.abs(table.values)
    program = scaled(expanded.program, magnitudes)
    units, products = program.units, program.products
    height, width = original.matrix.shape
    matrix, slopes = program.matrix.tocsc(), program.row_slopes.tocsc()
    totals = _running_totals(expanded, height)
    column_names = _StateNames(program.columns, expanded.of_columns, units.columns)
    entry_names = _StateNames(program.parameters, staging.of_entries, np.ones(len(magnitudes)))
    row_names = _StateNames(program.rows, expanded.of_rows, units.rows, " so far")

    stages = []
    states, state_uses = list[State](), sp.csr_array((program.rows.size, 0))
    for number, table in enumerate(shocks.tables):
        # What is known once this stage is solved: its columns, then its shocks, then its incoming state.
        columns, rows = np.flatnonzero(expanded.of_columns == number), np.flatnonzero(expanded.of_rows == number)
        first_shock, first_state = len(columns), len(columns) + len(table.entries)
        known = sp.hstack([matrix[:, columns], slopes[:, table.entries], state_uses], format="csr")
        own = known[rows]
        known.data *= (expanded.of_rows > number)[entry_rows(known)]
        factors = factor_state(known, totals, expanded.of_rows)
        state_uses = factors.uses

        # A column that is state stands for itself. Any other state gets an extra column, and a row that defines it.
        direct = factors.kept[factors.kept < first_shock]
        definitions = factors.state[len(direct) :]
        extra = definitions.shape[0]
        own = stacked([[own], [-definitions]])
        extra_columns = stacked([[sp.csr_array((len(rows), extra))], [sp.eye_array(extra, format="csr")]])
        carried = [
            entry_names.state(table.entries[at - first_shock]) if at < first_state else states[at - first_state]
            for at in factors.kept[len(direct) :]
        ]
        states = [*map(column_names.state, columns[direct]), *carried, *map(row_names.state, factors.summed)]
        varied = np.flatnonzero(expanded.of_rows[products.rows] == number)
        places = np.searchsorted(rows, products.rows[varied]), np.searchsorted(columns, products.columns[varied])
        stage = Stage(
            columns=np.append(np.where(columns < width, columns, STAGE_ONLY), np.full(extra, STAGE_ONLY)),
            rows=np.append(np.where(rows < height, rows, STAGE_ONLY), np.full(extra, STAGE_ONLY)),
            entries=table.entries,
            outcomes=table.values,
            probabilities=table.probabilities,
            cost=np.pad(program.cost[columns], (0, extra)),
            lower=np.pad(program.lower[columns], (0, extra), constant_values=-np.inf),
            upper=np.pad(program.upper[columns], (0, extra), constant_values=np.inf),
            integer=np.pad(program.integer[columns], (0, extra)),
            matrix=stacked([[own[:, :first_shock], extra_columns]]),
            row_lower=np.pad(program.row_lower[rows], (0, extra)),
            row_upper=np.pad(program.row_upper[rows], (0, extra)),
            row_slopes=own[:, first_shock:],
            products=Products(*places, products.slopes[varied][:, table.entries]),
            cost_slopes=program.cost_slopes[columns][:, table.entries],
            constant_slopes=program.constant_slopes[table.entries],
            constant=0.0 if number else program.constant,
            outgoing=np.append(direct, len(columns) + np.arange(extra)),
            states=_with_distinct_families(states),
        )
        stages.append(stage)
    chain_units = units.columns[:width], 1 / units.rows[:height], 1 / units.money
    return StageChain(tuple(stages), shocks.memory, shocks.drawn, *chain_units)


def _running_totals(expanded: ExpandedProgram, height: int) -> Bools:
    """Mark those of the model's own rows, the first `height`, that hold one variable in many stages."""
    count = int(expanded.of_columns.max(initial=0)) + 1
    blocks, owner = expanded.program.columns.blocks, expanded.program.columns.owners
    rows, columns = expanded.program.matrix.nonzero()
    # Each distinct (row, variable, stage) as one integer, and then the number of stages of each (row, variable).
    triples = np.unique((rows.astype(np.int64) * len(blocks) + owner[columns]) * count + expanded.of_columns[columns])
    pairs, stages = np.unique(triples // count, return_counts=True)
    every = np.arange(expanded.program.rows.size)
    return np.isin(every, pairs[stages >= _STAGES_OF_A_TOTAL] // max(len(blocks), 1)) & (every < height)


def _with_distinct_families(states: list[State]) -> tuple[State, ...]:
    """Number the further states of one family, such as water on its way or a second lag."""
    seen = Counter[str]()
    distinct = []
    for state in states:
        seen[state.family] += 1
        count = seen[state.family]
        distinct.append(state if count == 1 else replace(state, family=f"{state.family} ({count})"))
    return tuple(distinct)


def without_costs(chain: StageChain) -> StageChain:
    """The feasibility problem of a chain. It cannot be unbounded."""
    stages = []
    for stage in chain.stages:
        cost, cost_slopes = np.zeros_like(stage.cost), sp.csr_array(stage.cost_slopes.shape)
        constant_slopes = np.zeros_like(stage.constant_slopes)
        stages.append(replace(stage, cost=cost, cost_slopes=cost_slopes, constant=0.0, constant_slopes=constant_slopes))
    return replace(chain, stages=tuple(stages))


def without_far_bounds(chain: StageChain) -> StageChain:
    """Drop the bounds that lie far beyond all that the constraints ask for. Returns the same chain if there are none.

    Cuts that are made at such bounds are mostly rounding error.
    """
    required = [np.zeros(1)]
    for stage in chain.stages:
        shifts = abs(stage.row_slopes[:, : len(stage.entries)]) @ np.abs(stage.outcomes).max(axis=0)
        required += [stage.lower, -stage.upper, stage.row_lower, -stage.row_upper, shifts]
    far = far_limit(np.concatenate(required).max())
    bounds = np.abs(np.concatenate([ends for stage in chain.stages for ends in (stage.lower, stage.upper)]))
    if not (bounds[np.isfinite(bounds)] > far).any():
        return chain
    stages = []
    for stage in chain.stages:
        lower = np.where(stage.lower < -far, -np.inf, stage.lower)
        stages.append(replace(stage, lower=lower, upper=np.where(stage.upper > far, np.inf, stage.upper)))
    return replace(chain, stages=tuple(stages))


def within_box(chain: StageChain, size: float, states_only: bool = True) -> StageChain:
    """Bound each state variable, or else every variable, by `size` on any side where it has no bound."""
    stages = []
    for stage in chain.stages:
        boxed = np.isin(np.arange(len(stage.cost)), stage.outgoing) | (not states_only)
        lower = np.where(boxed & np.isinf(stage.lower), -size, stage.lower)
        stages.append(replace(stage, lower=lower, upper=np.where(boxed & np.isinf(stage.upper), size, stage.upper)))
    return replace(chain, stages=tuple(stages))

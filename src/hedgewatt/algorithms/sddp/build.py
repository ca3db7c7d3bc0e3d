"""Cutting a program into one small problem for each stage."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms.sddp.noise import Shocks
from hedgewatt.algorithms.sddp.state_expansion import Lifted, lift
from hedgewatt.algorithms.sddp.states import hand_over
from hedgewatt.arrays import Bools, Floats, Ints, entry_rows, stacked
from hedgewatt.labels import Block, Layout, entry_name
from hedgewatt.plans.sddp import HELPER, Stage, StageChain, State
from hedgewatt.program.program import Products, Program
from hedgewatt.program.scaling import scaled
from hedgewatt.program.stages import Stages, time_axes
from hedgewatt.solvers.scaled import far_limit

_STAGES_OF_A_TOTAL = 3


@dataclass(eq=False)
class _Names:
    """Names the entries of a layout as state, and gives their units."""

    layout: Layout
    stages: Ints
    units: Floats
    suffix: str = ""

    def __post_init__(self) -> None:
        self._axes: dict[Block, list[int]] = {}

    def state(self, position: int) -> State:
        block = next(block for block in self.layout if position < block.span.stop)
        if block not in self._axes:
            self._axes[block] = time_axes(block, self.stages)
        where = np.unravel_index(np.flatnonzero(block.active)[position - block.start], block.active.shape)
        others = [axis for axis in range(len(where)) if axis not in self._axes[block]]
        family = entry_name(block.name, [block.coords[axis] for axis in others], [where[axis] for axis in others])
        return State(block.name_of(position) + self.suffix, family + self.suffix, float(self.units[position]))


def chain_of(original: Program, timeline: Stages, shocks: Shocks) -> StageChain:
    lifted, typical = lift(original, timeline, shocks), np.zeros(original.parameters.size)
    for table in shocks.tables:
        typical[table.entries] = table.probabilities @ np.abs(table.values)
    program = scaled(lifted.program, typical)
    units, (height, width) = program.units, original.matrix.shape
    matrix, slopes, totals = program.matrix.tocsc(), program.row_slopes.tocsc(), _totals(lifted, height)
    column_names = _Names(program.columns, lifted.of_columns, units.columns)
    entry_names = _Names(program.parameters, timeline.of_entries, np.ones(len(typical)))
    row_names = _Names(program.rows, lifted.of_rows, units.rows, " so far")

    stages, incoming, carried = [], list[State](), sp.csr_array((program.rows.size, 0))
    for number, table in enumerate(shocks.tables):
        columns, rows = np.flatnonzero(lifted.of_columns == number), np.flatnonzero(lifted.of_rows == number)
        settled = sp.hstack([matrix[:, columns], slopes[:, table.entries], carried], format="csr")
        own = settled[rows]
        settled.data *= (lifted.of_rows > number)[entry_rows(settled)]
        handover = hand_over(settled, totals, lifted.of_rows)

        # A column that is state stands for itself. Any other state gets a column, and a row that defines it.
        first, second = len(columns), len(columns) + len(table.entries)
        plain = handover.kept[handover.kept < first]
        definitions = handover.state[len(plain) :]
        own, more = stacked([[own], [-definitions]]), definitions.shape[0]
        defined = stacked([[sp.csr_array((len(rows), more))], [sp.eye_array(more, format="csr")]])
        incoming = [
            *(column_names.state(columns[at]) for at in plain),
            *(
                entry_names.state(table.entries[at - first]) if at < second else incoming[at - second]
                for at in handover.kept[len(plain) :]
            ),
            *(row_names.state(row) for row in handover.summed),
        ]
        products = program.products
        varied = np.flatnonzero(lifted.of_rows[products.rows] == number)
        places = np.searchsorted(rows, products.rows[varied]), np.searchsorted(columns, products.columns[varied])
        stage = Stage(
            columns=np.append(np.where(columns < width, columns, HELPER), np.full(more, HELPER)),
            rows=np.append(np.where(rows < height, rows, HELPER), np.full(more, HELPER)),
            entries=table.entries,
            outcomes=table.values,
            probabilities=table.probabilities,
            cost=np.pad(program.cost[columns], (0, more)),
            lower=np.pad(program.lower[columns], (0, more), constant_values=-np.inf),
            upper=np.pad(program.upper[columns], (0, more), constant_values=np.inf),
            integer=np.pad(program.integer[columns], (0, more)),
            matrix=stacked([[own[:, :first], defined]]),
            row_lower=np.pad(program.row_lower[rows], (0, more)),
            row_upper=np.pad(program.row_upper[rows], (0, more)),
            row_slopes=own[:, first:],
            products=Products(*places, products.slopes[varied][:, table.entries]),
            cost_slopes=program.cost_slopes[columns][:, table.entries],
            constant_slopes=program.constant_slopes[table.entries],
            constant=0.0 if number else program.constant,
            outgoing=np.append(plain, first + np.arange(more)),
            states=_told_apart(incoming),
        )
        stages.append(stage)
        carried = handover.uses
    stored = units.columns[:width], 1 / units.rows[:height], 1 / units.money
    return StageChain(tuple(stages), shocks.memory, shocks.drawn, *stored)


def _totals(lifted: Lifted, height: int) -> Bools:
    """The model's own rows that hold one variable in many stages."""
    program, count = lifted.program, int(lifted.of_columns.max(initial=0)) + 1
    blocks, owner = program.columns.blocks, program.columns.owners
    rows, columns = program.matrix.nonzero()
    held = np.unique((rows.astype(np.int64) * len(blocks) + owner[columns]) * count + lifted.of_columns[columns])
    pairs, stages = np.unique(held // count, return_counts=True)
    every = np.arange(program.rows.size)
    return np.isin(every, pairs[stages >= _STAGES_OF_A_TOTAL] // max(len(blocks), 1)) & (every < height)


def _told_apart(states: list[State]) -> tuple[State, ...]:
    """Water on its way, or a second lag, is one more state of the same family."""
    seen, distinct = Counter[str](), []
    for state in states:
        seen[state.family] += 1
        distinct.append(replace(state, family=f"{state.family} ({n})") if (n := seen[state.family]) > 1 else state)
    return tuple(distinct)


def costless(chain: StageChain) -> StageChain:
    """The search for any policy that gets through. It cannot be unbounded."""
    stages = (
        replace(
            stage,
            cost=np.zeros_like(stage.cost),
            cost_slopes=sp.csr_array(stage.cost_slopes.shape),
            constant=0.0,
            constant_slopes=np.zeros_like(stage.constant_slopes),
        )
        for stage in chain.stages
    )
    return replace(chain, stages=tuple(stages))


def without_far_bounds(chain: StageChain) -> StageChain:
    """A relaxation, or the same chain if it has none. Cuts that are made at such bounds are mostly rounding."""
    needs = [np.zeros(1)]
    for stage in chain.stages:
        shifts = abs(stage.row_slopes[:, : len(stage.entries)]) @ np.abs(stage.outcomes).max(axis=0)
        needs += [stage.lower, -stage.upper, stage.row_lower, -stage.row_upper, shifts]
    far = far_limit(np.concatenate(needs).max())
    bounds = np.abs(np.concatenate([ends for stage in chain.stages for ends in (stage.lower, stage.upper)]))
    if not (bounds[np.isfinite(bounds)] > far).any():
        return chain
    stages = []
    for stage in chain.stages:
        lower = np.where(stage.lower < -far, -np.inf, stage.lower)
        stages.append(replace(stage, lower=lower, upper=np.where(stage.upper > far, np.inf, stage.upper)))
    return replace(chain, stages=tuple(stages))


def boxed(chain: StageChain, size: float, states_only: bool = True) -> StageChain:
    """With no state, or no variable at all, beyond `size` on a side where it has no bound."""
    stages = []
    for stage in chain.stages:
        held = np.isin(np.arange(len(stage.cost)), stage.outgoing) | (not states_only)
        lower = np.where(held & np.isinf(stage.lower), -size, stage.lower)
        stages.append(replace(stage, lower=lower, upper=np.where(held & np.isinf(stage.upper), size, stage.upper)))
    return replace(chain, stages=tuple(stages))

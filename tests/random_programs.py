"""Random two-stage programs of every shape, built as arrays because that is quick."""

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy.sparse as sp

from hedgewatt.labels import Layout
from hedgewatt.program.information import InformationSets
from hedgewatt.program.program import FileModel, Products, Program
from hedgewatt.uncertainty.distributions import Discrete
from hedgewatt.uncertainty.joint import JointDistribution
from hedgewatt.uncertainty.support import Support

INF = np.inf
TODAY, BLOCKS, ROWS, COLUMNS, ENTRIES = 4, 3, 2, 3, 2
"""Each block has that many rows, columns and entries of its own parameter, and a slack on each side of each row."""


def random_model(seed, *, varies="sides", complete=True, bounded=True, integers="", apart=False, scenarios=12):
    """`varies` names any of sides, links, matrix and costs. `integers` is today, binary or later, or empty."""
    rng = np.random.default_rng(seed)
    own = COLUMNS + 2 * ROWS
    width, height, size = TODAY + BLOCKS * own, 1 + BLOCKS * ROWS, BLOCKS * ENTRIES
    matrix, slopes = np.zeros((height, width)), np.zeros((height, size))
    products, cost_slopes = np.zeros((height, width, size)), np.zeros((width, size))
    cost, upper = rng.uniform(-2, 3, width), np.full(width, 5.0)

    def some(*shape, share=0.7):
        return rng.uniform(-2, 2, shape).round(1) * (rng.random(shape) < share)

    matrix[0, :TODAY] = rng.uniform(0.5, 1, TODAY) * bounded
    for block in range(BLOCKS):
        rows, entries = slice(1 + block * ROWS, 1 + (block + 1) * ROWS), slice(block * ENTRIES, (block + 1) * ENTRIES)
        first = TODAY + block * own
        columns, slacks = slice(first, first + COLUMNS), slice(first + COLUMNS, first + own)
        matrix[rows, :TODAY], matrix[rows, columns] = some(ROWS, TODAY), some(ROWS, COLUMNS)
        matrix[rows, slacks] = np.hstack([np.eye(ROWS), -np.eye(ROWS)])
        cost[slacks], upper[slacks] = rng.uniform(4, 9, 2 * ROWS), INF if complete else rng.uniform(0.3, 2.5)
        slopes[rows, entries] = some(ROWS, ENTRIES) * ("sides" in varies)
        products[rows, :TODAY, entries] = some(ROWS, TODAY, ENTRIES, share=0.2) * ("links" in varies) / 3
        products[rows, columns, entries] = some(ROWS, COLUMNS, ENTRIES, share=0.2) * ("matrix" in varies) / 3
        cost_slopes[columns, entries] = some(COLUMNS, ENTRIES, share=0.4) * ("costs" in varies)
    cost_slopes[:TODAY] = some(TODAY, size, share=0.2) * ("costs" in varies)
    later, integer, lower = np.arange(width) >= TODAY, np.zeros(width, dtype=bool), np.zeros(width)
    if not bounded:
        lower[:TODAY], upper[:TODAY] = -INF, INF
    integer[: 2 if integers == "today" else TODAY] = bool(integers)
    if integers in ("binary", "later"):
        upper[:TODAY], integer[TODAY::own] = 1, integers == "later"
    sides, kinds = np.append(2.5 if integers else 9.0, some(height - 1)), np.append(0, rng.integers(3, size=height - 1))
    places = np.nonzero(products.any(axis=2))
    return FileModel(
        Program(
            sign=int(rng.choice([1, -1])),
            columns=_layout(column={"x": TODAY, "y": width - TODAY}),
            lower=lower,
            upper=upper,
            integer=integer,
            auxiliary=np.zeros(width, dtype=bool),
            observes=later.astype(np.int64),
            information=InformationSets.from_matrix(np.array([np.zeros(size), np.ones(size)])),
            rows=_layout(row={"budget": 1, "balance": height - 1}),
            row_lower=np.where(kinds == 0, -INF, sides),
            row_upper=np.where(kinds == 1, INF, sides),
            matrix=sp.csr_array(matrix),
            row_slopes=sp.csr_array(slopes),
            products=Products(*places, sp.csr_array(products[places])),
            cost=cost,
            cost_slopes=sp.csr_array(cost_slopes),
            constant=30.0,
            constant_slopes=some(size) * ("costs" in varies),
            knowledge=_knowledge(rng, scenarios, apart),
            shortfalls={},
        )
    )


def in_other_units(model, seed, spread):
    """The same model with each row and column, and the cost, in units up to 10^spread apart. Also the cost's."""
    rng, program = np.random.default_rng(seed), model._program
    rows, columns, (cost,) = (10 ** rng.uniform(-spread, spread, n) for n in (*program.matrix.shape, 1))
    changed = replace(
        program,
        lower=program.lower / columns,
        upper=program.upper / columns,
        row_lower=rows * program.row_lower,
        row_upper=rows * program.row_upper,
        matrix=sp.csr_array(rows[:, None] * program.matrix.toarray() * columns),
        row_slopes=sp.csr_array(rows[:, None] * program.row_slopes.toarray()),
        cost=1e4 * cost * columns * program.cost,
        constant=1e4 * cost * program.constant,
    )
    return FileModel(changed), 1e4 * cost


def _layout(**dimension):
    ((dim, sizes),) = dimension.items()
    return Layout.of({name: ((pd.RangeIndex(n, name=dim),), np.ones(n, dtype=bool)) for name, n in sizes.items()})


def _knowledge(rng, count, apart):
    layout, laws = _layout(entry={f"p{block}": ENTRIES for block in range(BLOCKS)}), {}
    chances, labels = rng.dirichlet(np.ones(count)), pd.RangeIndex(1, count + 1, name="scenario")
    for name in layout.names:
        values, limits = rng.uniform(-1, 2, (count, ENTRIES)), np.full(ENTRIES, INF)
        values[-1] = values[0]  # a duplicate
        parts = np.zeros(ENTRIES, dtype=np.int64)
        laws[name] = Discrete(values, chances, labels, parts, -limits, limits, group=name if apart else None)
    return JointDistribution(layout, laws, Support(sp.csr_array((0, layout.size)), np.empty(0), np.empty(0)))

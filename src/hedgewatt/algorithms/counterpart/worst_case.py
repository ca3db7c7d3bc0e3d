"""The outcomes at which a plan's cost, and each of its binding rows, is at its worst."""

import numpy as np
import pandas as pd

from hedgewatt.algorithms.counterpart.form import RobustCounterpart
from hedgewatt.algorithms.counterpart.nonlinear import Terms
from hedgewatt.algorithms.counterpart.shapes import Cut
from hedgewatt.arrays import Floats
from hedgewatt.plans.sheets import Sheet
from hedgewatt.program.program import Program

_BINDING = 1e-6
_MOST_NUMBERS, _MOST_SOLVES = 500_000, 500
"""The most that is spent on the binding rows' outcomes."""


def tables_of(program: Program, worst: Floats | None, rows: list[str], outcomes: Floats) -> dict[str, Sheet]:
    """Two tables for each parameter: the outcome of the worst cost, and one outcome for each of `rows`."""
    tables = {}
    for block in program.parameters:
        if worst is not None:
            tables[f"worst {block.name}"] = Sheet.of(block.labelled(worst[block.span]))
        if rows:
            by_row = block.labelled(outcomes[:, block.span], pd.Index(rows, name="binding_row"))
            tables[f"worst {block.name} by row"] = Sheet.of(by_row)
    return tables


def binding_rows(counterpart: RobustCounterpart, values: Floats) -> tuple[list[str], Floats]:
    """The uncertain rows that some outcome brings to their limit, and the deviations of such an outcome."""
    problem, region, sides, lifting = counterpart.problem, counterpart.region, counterpart.sides, counterpart.lifting
    size, rows = len(region.low), counterpart.side_rows
    level, slopes = sides.at_values(values, size)
    tolerance = _BINDING * (1 + sides.level.sizes_at(values) + np.abs(sides.level.offset) + abs(slopes).sum(axis=1))
    tight = np.asarray(problem.matrix[rows] @ values) >= problem.row_upper[rows] - tolerance
    chosen = np.flatnonzero(tight & (abs(slopes).sum(axis=1) > tolerance))
    solves = sum(isinstance(shape, Cut) for shape in region.shapes)
    chosen = chosen[np.argsort(counterpart.sources[rows[chosen]], kind="stable")]
    chosen = chosen[: min(_MOST_NUMBERS // max(size, 1), _MOST_SOLVES if solves else len(chosen))]
    pulls = slopes[chosen].toarray()
    points = region.worst(pulls)
    reached = level[chosen] + (pulls * points).sum(axis=1) >= -tolerance[chosen]
    names = [side_name(counterpart, row) for row in rows[chosen[reached]]]

    curved = np.flatnonzero((lifting.squares.uncertain | Terms.of(lifting).moving)[:-1])[:_MOST_SOLVES]
    found = [points[reached]]
    for row in curved:
        for sign, limit in zip((-1.0, 1.0), (limits[row] for limits in lifting.limits), strict=True):
            if np.isfinite(limit):
                point, most = _curved_worst(counterpart, values, row, sign)
                if most >= sign * limit - 10 * _BINDING * (1 + abs(limit) + np.abs(values).max()):
                    names.append(lifting.name_of(row) + (" from below" if lifting.name_of(row) in names else ""))
                    found.append(point[None])
    return names, np.vstack(found)


def side_name(counterpart: RobustCounterpart, row: int | np.integer) -> str:
    """Of one of the problem's rows."""
    lifting, source, upper = counterpart.lifting, counterpart.sources[row], counterpart.signs[row] > 0
    program, limit = lifting.program, lifting.limits[int(upper)][source] * lifting.row_units[source]
    sense = f" {'<=' if upper else '>='} {limit + 0.0:.6g}"
    if source >= program.rows.size:
        return program.columns.name_of(lifting.bounded[source - program.rows.size]) + sense
    return program.rows.name_of(source) + (sense if np.count_nonzero(counterpart.sources == source) > 1 else "")


def dearest(counterpart: RobustCounterpart, values: Floats) -> Floats | None:
    """The deviations of the worst cost. A cost that the outcome does not move has none."""
    lifting, region = counterpart.lifting, counterpart.region
    cost = len(lifting.rows) - 1
    if lifting.squares.uncertain[cost] or Terms.of(lifting).moving[cost]:
        return _curved_worst(counterpart, values, cost, 1.0)[0]
    slopes = lifting.rows.take(np.array([cost])).at_values(values, len(region.low))[1].toarray()
    return region.worst(slopes)[0] if lifting.rows.uncertain[cost] else None


def _curved_worst(counterpart: RobustCounterpart, values: Floats, row: int, sign: float) -> tuple[Floats, float]:
    """Where a function that is not affine is greatest, and its value there. It climbs from the best of a few starts.

    Those are the vertices where they are few, and otherwise the two ends of the function's most convex direction.
    """
    lifting, region = counterpart.lifting, counterpart.region
    size, terms, own = len(region.low), Terms.of(lifting), np.array([row])
    level, linear = lifting.rows.take(own, sign).at_values(values, size)
    squares = lifting.squares.take(own, sign)
    offset, lines = terms.lines.take(np.flatnonzero(terms.rows == row)).at_values(values, size)
    first, second = np.divmod(squares.entries, size)
    entries = np.unique(np.concatenate([first, second, lines.indices]))
    matrix, vectors = np.zeros((len(entries), len(entries))), lines[:, entries].toarray()
    matrix[np.searchsorted(entries, first), np.searchsorted(entries, second)] = squares.slopes.at(values)
    matrix, pull, norm = (matrix + matrix.T) / 2, linear.toarray()[0], terms.norm[row]

    def at(points: Floats) -> tuple[Floats, Floats]:
        inner = points[:, entries]
        vector = offset + inner @ vectors.T
        length = np.maximum(np.linalg.norm(vector, axis=1), 1e-300)
        slopes = np.tile(pull, (len(points), 1))
        slopes[:, entries] += 2 * inner @ matrix + (vector / length[:, None] if norm else 2 * vector) @ vectors
        return level + points @ pull + (inner @ matrix * inner).sum(axis=1) + length ** (1 if norm else 2), slopes

    if (starts := region.vertices(1024, entries)) is None:
        directions = np.zeros((len(entries), size))
        directions[:, entries] = np.linalg.eigh(matrix + vectors.T @ vectors)[1].T
        starts = np.vstack([np.zeros(size), region.worst(np.vstack([directions[-2:], -directions[-2:]]))])
    else:
        starts = starts[[np.argmax(at(starts)[0])]]
    steps = np.append(0.5 ** np.arange(16), 0)[:, None]
    for _ in range(200):  # Frank and Wolfe 1956
        heights, slopes = at(starts)
        tried = starts[:, None] + steps * (region.worst(slopes) - starts)[:, None]
        reached = at(tried.reshape(-1, size))[0].reshape(len(starts), -1)
        starts = tried[np.arange(len(starts)), reached.argmax(axis=1)]
        if (reached.max(axis=1) - heights <= 1e-10 * (1 + np.abs(heights))).all():
            break
    return starts[np.argmax(reached.max(axis=1))], float(reached.max())

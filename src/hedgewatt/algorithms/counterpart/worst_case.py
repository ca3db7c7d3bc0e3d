"""The worst-case outcomes of a solved counterpart: for its cost, and for each of its binding constraints.

    d = argmax {f(x, d) : d in U},    with the solution x fixed

For a biaffine f the shapes give d exactly. For any other f it comes from a local search.
"""

import numpy as np
import pandas as pd

from hedgewatt.algorithms.counterpart.form import RobustCounterpart
from hedgewatt.algorithms.counterpart.nonlinear import MOST_VERTICES
from hedgewatt.algorithms.counterpart.shapes import IntersectionShape
from hedgewatt.arrays import Floats
from hedgewatt.plans.sheets import Sheet
from hedgewatt.program.program import Program

_BINDING_TOLERANCE = 1e-6
"""A constraint binds if its slack is below this share of its terms."""

_MOST_NUMBERS = 500_000
"""The most numbers that are kept in the outcomes of the binding constraints."""

_MOST_SOLVES = 500
"""The most constraints that get an outcome, where each takes a solve or a search."""


def worst_case_tables(program: Program, worst: Floats | None, rows: list[str], outcomes: Floats) -> dict[str, Sheet]:
    """Build two tables for each parameter: the outcome of the worst cost, and an outcome for each of `rows`."""
    tables = {}
    for block in program.parameters:
        if worst is not None:
            tables[f"worst {block.name}"] = Sheet.of(block.labelled(worst[block.span]))
        if rows:
            by_row = block.labelled(outcomes[:, block.span], pd.Index(rows, name="binding_row"))
            tables[f"worst {block.name} by row"] = Sheet.of(by_row)
    return tables


def binding_constraints(counterpart: RobustCounterpart, values: Floats) -> tuple[list[str], Floats]:
    """The names of the uncertain constraints that some outcome brings to their limit, and such an outcome for each."""
    region, rules = counterpart.region, counterpart.rules
    nominal, rows = counterpart.sides.nominal, counterpart.side_rows
    slopes = counterpart.sides.slopes_at(values, region.coordinates.size)
    tolerance = _BINDING_TOLERANCE * (1 + nominal.sizes_at(values) + np.abs(nominal.offset) + abs(slopes).sum(axis=1))
    active = np.asarray(counterpart.problem.matrix[rows] @ values) >= counterpart.problem.row_upper[rows] - tolerance
    chosen = np.flatnonzero(active & (abs(slopes).sum(axis=1) > tolerance))
    chosen = chosen[np.argsort(counterpart.sources[rows[chosen]], kind="stable")]
    chosen = chosen[: _MOST_NUMBERS // max(region.coordinates.size, 1)]
    if any(isinstance(shape, IntersectionShape) for shape in region.shapes):
        chosen = chosen[:_MOST_SOLVES]
    gradients = slopes[chosen].toarray()
    maximisers = region.maximiser(gradients)
    # A row of the counterpart can be active only because its dual variables are larger than they need be.
    binding = nominal.at(values)[chosen] + (gradients * maximisers).sum(axis=1) >= -tolerance[chosen]
    names = [side_name(counterpart, row) for row in rows[chosen[binding]]]
    points = [maximisers[binding]]

    lower, upper = rules.limits
    for row in np.flatnonzero(counterpart.nonlinear[:-1])[:_MOST_SOLVES]:
        for sign, limit in ((-1.0, lower[row]), (1.0, upper[row])):
            if np.isfinite(limit):
                point, maximum = _maximise_nonlinear(counterpart, values, row, sign)
                if maximum >= sign * limit - 10 * _BINDING_TOLERANCE * (1 + abs(limit) + np.abs(values).max()):
                    names.append(rules.name_of(row) + (" from below" if rules.name_of(row) in names else ""))
                    points.append(point[None])
    return names, rules.coordinates.outcomes(np.vstack(points))


def side_name(counterpart: RobustCounterpart, row: int | np.integer) -> str:
    """Name a row of the counterpart as the user knows it. A bound, or one of two sides, also shows its limit."""
    rules, program = counterpart.rules, counterpart.rules.program
    source = counterpart.sources[row]
    sense, limits = ("<=", rules.limits[1]) if counterpart.signs[row] > 0 else (">=", rules.limits[0])
    side = f" {sense} {limits[source] * rules.row_units[source] + 0.0:.6g}"
    if source >= program.rows.size:
        return program.columns.name_of(rules.bounded[source - program.rows.size]) + side
    return program.rows.name_of(source) + (side if np.count_nonzero(counterpart.sources == source) > 1 else "")


def costliest_outcome(counterpart: RobustCounterpart, values: Floats) -> Floats | None:
    """The outcome of the worst-case cost, or None if the cost does not depend on the outcome."""
    rules = counterpart.rules
    if counterpart.nonlinear[rules.cost_row]:
        return rules.coordinates.outcomes(_maximise_nonlinear(counterpart, values, rules.cost_row, 1.0)[0])
    if not rules.rows.uncertain[rules.cost_row]:
        return None
    slopes = rules.rows.single(rules.cost_row).slopes_at(values, rules.coordinates.size).toarray()
    return rules.coordinates.outcomes(counterpart.region.maximiser(slopes)[0])


def _maximise_nonlinear(counterpart: RobustCounterpart, values: Floats, row: int, sign: float) -> tuple[Floats, float]:
    """Maximise `sign` times a nonlinear row over the set. Return the deviations and the value.

    The row is f + g'd + d'Hd + |v + Vd|^p, with p = 1 or 2. The ascent (Frank and Wolfe 1956) starts from the best
    vertex if there are few, and otherwise from the mean and from both ends of the two most convex directions.
    """
    region, convex = counterpart.region, counterpart.convex
    size = region.coordinates.size
    linear = counterpart.rules.rows.single(row, sign)
    f, g = linear.nominal.at(values), linear.slopes_at(values, size).toarray()[0]
    vector = convex.components.take(np.flatnonzero(convex.rows == row))
    v, v_slopes = vector.nominal.at(values), vector.slopes_at(values, size)
    quadratic = counterpart.rules.quadratic.single(row, sign)
    first, second = np.divmod(quadratic.entries, size)
    entries = np.unique(np.concatenate([first, second, v_slopes.indices]))  # all that H and V depend on
    v_dense = v_slopes[:, entries].toarray()
    h = np.zeros((len(entries), len(entries)))
    h[np.searchsorted(entries, first), np.searchsorted(entries, second)] = quadratic.slopes.at(values)
    h = (h + h.T) / 2

    def evaluate(points: Floats) -> tuple[Floats, Floats]:
        """The value and the gradient at each point."""
        d = points[:, entries]
        vectors = v + d @ v_dense.T
        lengths = np.maximum(np.linalg.norm(vectors, axis=1), 1e-300)
        term, outer = (lengths, vectors / lengths[:, None]) if convex.is_norm[row] else (lengths**2, 2 * vectors)
        gradients = np.tile(g, (len(points), 1))
        gradients[:, entries] += 2 * d @ h + outer @ v_dense  # `outer` is the gradient of the term in its vector
        return f + points @ g + (d @ h * d).sum(axis=1) + term, gradients

    if (vertices := region.vertices(MOST_VERTICES, entries)) is None:
        directions = np.zeros((len(entries), size))
        directions[:, entries] = np.linalg.eigh(h + v_dense.T @ v_dense)[1].T
        points = np.vstack([np.zeros(size), region.maximiser(np.vstack([directions[-2:], -directions[-2:]]))])
    else:
        points = vertices[[np.argmax(evaluate(vertices)[0])]]
    steps = np.append(0.5 ** np.arange(16), 0)[:, None]
    for _ in range(200):
        before, gradients = evaluate(points)
        trials = points[:, None] + steps * (region.maximiser(gradients) - points)[:, None]
        after = evaluate(trials.reshape(-1, size))[0].reshape(len(points), -1)
        points = trials[np.arange(len(points)), after.argmax(axis=1)]
        if (after.max(axis=1) - before <= 1e-10 * (1 + np.abs(before))).all():
            break
    return points[np.argmax(after.max(axis=1))], float(after.max())

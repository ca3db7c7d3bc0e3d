"""Where exact recourse applies: the conditions under which the worst case is at a vertex, and the list of vertices.

With two stages, continuous recourse, and certain recourse costs and coefficients, the value function Q(x, d) is convex
in the outcome d. So over a polytope U

    max {Q(x, d) : d in U} = max {Q(x, d) : d is a vertex of U}

The vertices of a hull are among its scenarios, and can be listed. Those of other polytopes are searched.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from hedgewatt.algorithms import tuning
from hedgewatt.algorithms.counterpart.region import Region
from hedgewatt.algorithms.counterpart.sets import Hull, Sets, members_of
from hedgewatt.algorithms.counterpart.shapes import EllipsoidShape, HullShape, IntersectionShape
from hedgewatt.algorithms.extensive.solve import extensive_form_fits
from hedgewatt.labels import SCENARIO
from hedgewatt.program.blocks import Blocks, beyond_two_stages
from hedgewatt.program.program import Program
from hedgewatt.program.transforms import without_entries
from hedgewatt.uncertainty.joint import Outcomes

_MOST_OF_HULLS = 20_000
"""The most vertices that are listed for hulls."""

_MOST_FOR_CONVEX_TERMS = 256
"""The most vertices of another set that are listed for a model with convex terms, which the search cannot take."""


def listed_vertices(program: Program, sets: Sets, region: Region) -> Outcomes | None:
    """List outcomes whose convex hull is the set: for hulls, or for convex terms over a small set. Else return None."""
    coordinates = region.coordinates
    if any(isinstance(shape, IntersectionShape) for shape in region.shapes):
        return None
    if isinstance(sets, Hull) and (program.knowledge.count or np.inf) <= _MOST_OF_HULLS:
        scenarios = program.knowledge.scenarios()
        scaled = coordinates.centre + sets.scale * (scenarios.values - coordinates.centre)
        deviations = coordinates.deviations(scaled)
        if (np.abs(np.clip(deviations, region.low, region.high) - deviations) < 1e-9).all():
            return scenarios if sets.scale == 1 else replace(scenarios, values=scaled)
    hulls = all(isinstance(member, Hull) for member in members_of(sets))
    if not hulls and (program.curvature is None or _multistage(program, region) or nonconvex_recourse(program, region)):
        return None
    points = region.vertices(_MOST_OF_HULLS if hulls else _MOST_FOR_CONVEX_TERMS, np.flatnonzero(coordinates.varies))
    if points is None or not extensive_form_fits(program, len(points)):
        return None
    labels = pd.RangeIndex(1, len(points) + 1, name=SCENARIO)
    probabilities = np.full(len(points), 1 / len(points))
    return Outcomes(coordinates.outcomes(points), probabilities, labels, "the vertices of the set")


def nonconvex_recourse(program: Program, region: Region) -> str | None:
    """Say why the value function need not be convex in the outcome, or return None if it is."""
    varies = region.coordinates.varies.astype(float)
    products = program.products
    causes = {
        "is an integer recourse variable": np.flatnonzero(program.integer),
        "is a recourse variable with an uncertain cost": np.flatnonzero(abs(program.cost_slopes) @ varies),
        "is a recourse variable with an uncertain coefficient": products.columns[abs(products.slopes) @ varies > 0],
    }
    for cause, columns in causes.items():
        if (recourse := columns[program.recourse[columns]]).size:
            return f"{program.columns.name_of(recourse[0])} {cause}, so the worst outcome need not be a vertex"
    return None


def ccg_obstacle(program: Program, region: Region) -> str | None:
    """Say why the worst vertex cannot be searched for, or return None if it can."""
    if any(isinstance(part, EllipsoidShape) for shape in region.shapes for part in getattr(shape, "shapes", [shape])):
        return "an ellipsoid has no vertices to search"
    reason = nonconvex_recourse(program, region) or _multistage(program, region)
    if reason is None and (name := program.extras.get("curvature")):
        return f"{name} has a quadratic term or a norm, which takes a set of at most {_MOST_FOR_CONVEX_TERMS} vertices"
    return reason


def quick_to_search(region: Region) -> bool:
    """Whether the set is small enough for the search for its worst vertex to be the default."""
    in_polytopes = sum(len(s.entries) for s in region.shapes if isinstance(s, IntersectionShape | HullShape))
    varying = int(region.coordinates.varies.sum())
    return varying <= tuning.CCG_MOST_ENTRIES and in_polytopes <= tuning.CCG_MOST_IN_POLYTOPES


def misses_mixtures(program: Program, region: Region) -> bool:
    """Whether a recourse variable observes only part of a hull, and so has no decision for a mixture of scenarios."""
    information = program.information[np.unique(program.observes)]
    every = np.arange(information.width)
    parts = (information.sums(np.isin(every, entries)) % len(entries) for entries, _ in region.coordinates.hulls)
    return any(part.any() for part in parts) and _multistage(program, region) is not None


def _multistage(program: Program, region: Region) -> str | None:
    """Say why the program has more than two stages in the entries that vary over the set, or return None."""
    blocks = Blocks.of(program)
    varying = without_entries(blocks.parameters, ~region.coordinates.varies)
    return beyond_two_stages(program, replace(blocks, parameters=varying))

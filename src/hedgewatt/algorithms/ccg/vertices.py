"""Where exact recourse applies, and what its worst case is then known to be."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import scipy.sparse as sp

from hedgewatt.algorithms.counterpart.region import Region
from hedgewatt.algorithms.counterpart.sets import Hull, Sets
from hedgewatt.algorithms.counterpart.shapes import Cut, Points
from hedgewatt.algorithms.extensive.solve import fits
from hedgewatt.labels import SCENARIO
from hedgewatt.program.blocks import Blocks, beyond_two_stages
from hedgewatt.program.program import Program
from hedgewatt.uncertainty.joint import Outcomes

_FEW_ENTRIES, _FEW_IN_POLYTOPES = 30, 8
"""With more uncertain numbers than this the search for the worst vertex can be long, and is made only if asked for."""

_MOST_LISTED, _MOST_CURVED = 20_000, 256


def listed_vertices(program: Program, sets: Sets, region: Region) -> Outcomes | None:
    """The outcomes whose mixtures make up the set, if they are to be listed: a hull's, or a few for convex terms."""
    knowledge, coordinates, varying = program.knowledge, region.coordinates, np.flatnonzero(region.coordinates.varies)
    hulls = all(isinstance(member, Hull) for member in (sets.values() if isinstance(sets, Mapping) else [sets]))
    if any(isinstance(shape, Cut) for shape in region.shapes):
        return None
    if isinstance(sets, Hull) and (knowledge.count or np.inf) <= _MOST_LISTED:
        listed = knowledge.scenarios()
        drawn = coordinates.centre + sets.scale * (listed.values - coordinates.centre)
        inside = (
            np.abs(np.clip(coordinates.deviations(drawn), region.low, region.high) - coordinates.deviations(drawn))
            < 1e-9
        )
        if inside.all():
            return listed if sets.scale == 1 else replace(listed, values=drawn)
    if not hulls and (program.curvature is None or _staged(program, region) or beyond_vertices(program, region)):
        return None
    points = region.vertices(_MOST_LISTED if hulls else _MOST_CURVED, varying)
    if points is None or not fits(program, len(points)):
        return None
    labels = pd.RangeIndex(1, len(points) + 1, name=SCENARIO)
    return Outcomes(
        coordinates.outcomes(points), np.full(len(points), 1 / len(points)), labels, "the vertices of the set"
    )


def beyond_vertices(program: Program, region: Region) -> str | None:
    """Why the worst outcome need not be a vertex."""
    varies, products = region.coordinates.varies.astype(float), program.products
    causes = {
        "is an integer that is decided later": np.flatnonzero(program.integer),
        "is decided later and has an uncertain cost": np.flatnonzero(abs(program.cost_slopes) @ varies),
        "is decided later and has an uncertain coefficient": products.columns[abs(products.slopes) @ varies > 0],
    }
    for cause, columns in causes.items():
        if (found := columns[program.recourse[columns]]).size:
            return f"{program.columns.name_of(found[0])} {cause}, so the worst outcome need not be a vertex"
    return None


def ccg_obstacle(program: Program, region: Region) -> str | None:
    """What stands in the way of a search for the worst vertex."""
    if region.rounded:
        return "an ellipsoid has no vertices to search"
    reason = beyond_vertices(program, region) or _staged(program, region)
    if reason is None and (name := program.extras.get("curvature")):
        return f"{name} has a quadratic term or a norm, which takes a set of at most {_MOST_CURVED} vertices"
    return reason


def quick_to_search(region: Region) -> bool:
    hard = sum(len(shape.entries) for shape in region.shapes if isinstance(shape, Cut | Points))
    return bool(region.coordinates.varies.sum() <= _FEW_ENTRIES and hard <= _FEW_IN_POLYTOPES)


def misses_mixtures(program: Program, region: Region) -> bool:
    """Whether some later decision sees a part of one hull. It then has no answer to a mixture of the scenarios."""
    seen = program.information[np.unique(program.observes)]
    every = np.arange(seen.width)
    parts = (seen.sums(np.isin(every, entries)) % len(entries) for entries, _ in region.coordinates.hulls)
    return any(part.any() for part in parts) and _staged(program, region) is not None


def _staged(program: Program, region: Region) -> str | None:
    blocks = Blocks.of(program)
    held = sp.csr_array(blocks.parameters * region.coordinates.varies)
    held.eliminate_zeros()
    return beyond_two_stages(program, replace(blocks, parameters=held))

"""Keeping few scenarios that stand for many: fast forward selection (Heitsch and Römisch 2003).

Each step keeps the scenario that most lowers the mean distance from a scenario to the nearest kept one.
That mean is the Wasserstein distance between the two laws. A scenario's gain can only fall as others are
kept, so few gains are computed again (Minoux 1978), and no table of all distances is stored.
"""

import heapq
from dataclasses import replace

import numpy as np

from hedgewatt.arrays import Floats
from hedgewatt.errors import InputError, counted
from hedgewatt.uncertainty.joint import Outcomes

MOST_REDUCED = 20_000
_AT_ONCE = 4_000_000
_DECIMALS = 12


def check_reducible(count: int) -> None:
    if count > MOST_REDUCED:
        raise InputError(
            f"{counted(count, 'scenario')} are too many to reduce. Set samples to at most {MOST_REDUCED:,}."
        )


def reduced(outcomes: Outcomes, most: int) -> tuple[Outcomes, float, float]:
    """The kept scenarios, each with the probability of those nearest to it; the distance; that of keeping one."""
    from scipy.spatial.distance import cdist

    values, chances = outcomes.values, outcomes.probabilities
    batches = np.array_split(values, len(values) ** 2 // _AT_ONCE + 1)

    def distances(scenario: int) -> Floats:
        return np.asarray(cdist(values[[scenario]], values)[0])

    means = np.concatenate([cdist(batch, values) @ chances for batch in batches])

    def rounded(lengths: Floats) -> Floats:
        """Ties are common, as between two neighbours. The first must win them, and not the last digit."""
        return np.asarray(np.round(lengths / (means.min() or 1), _DECIMALS), dtype=float)

    kept = [int(rounded(means).argmin())]
    nearest, owners = distances(kept[0]), np.full(len(values), kept[0])
    alone = float(nearest @ chances)
    gains = np.concatenate([np.maximum(nearest - cdist(batch, values), 0) @ chances for batch in batches])
    queue = sorted(zip((-rounded(gains)).tolist(), range(len(values)), strict=True))
    while len(kept) < most and queue and queue[0][0] < 0:
        scenario = heapq.heappop(queue)[1]
        own = distances(scenario)
        gain = float(rounded(np.maximum(nearest - own, 0) @ chances))
        if queue and (-gain, scenario) > queue[0]:
            heapq.heappush(queue, (-gain, scenario))
        elif gain > 0:
            kept.append(scenario)
            owners[own < nearest], nearest = scenario, np.minimum(own, nearest)
    kept.sort()
    fewer = replace(
        outcomes,
        values=values[kept],
        probabilities=np.bincount(owners, chances).astype(float)[kept],
        labels=outcomes.labels[kept],
        description=f"{len(kept):,} kept of {outcomes.description}",
    )
    return fewer, float(nearest @ chances), alone

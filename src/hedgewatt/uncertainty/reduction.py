"""Scenario reduction by fast forward selection (Heitsch and Römisch 2003).

The Wasserstein distance between the scenarios and a kept subset K, with the best probabilities for K, is

    D(K) = sum over i of p[i] min over k in K of ||scenario[i] - scenario[k]||.

Each step adds to K the scenario with the largest gain D(K) - D(K + it). A scenario's gain can only fall as K grows,
so few gains are computed again (the lazy greedy algorithm, Minoux 1978), and no table of all distances is stored.
"""

import heapq

import numpy as np

from hedgewatt.arrays import Floats
from hedgewatt.errors import InputError, counted
from hedgewatt.uncertainty.joint import Outcomes

MAX_SCENARIOS = 20_000
_BATCH_NUMBERS = 4_000_000
_DECIMALS = 12


def check_reducible(count: int) -> None:
    if count > MAX_SCENARIOS:
        advice = f"Set samples to at most {MAX_SCENARIOS:,}."
        raise InputError(f"{counted(count, 'scenario')} are too many to reduce. {advice}")


def reduce_scenarios(outcomes: Outcomes, most: int) -> tuple[Outcomes, float, float]:
    """Keep at most `most` scenarios, each with the probability of all those that are nearest to it.

    Returns them, their Wasserstein distance from the original ones, and that distance if only one were kept.
    """
    from scipy.spatial.distance import cdist

    values, weights = outcomes.values, outcomes.probabilities
    batches = np.array_split(values, len(values) ** 2 // _BATCH_NUMBERS + 1)

    def distances(scenario: int) -> Floats:
        return np.asarray(cdist(values[[scenario]], values)[0])

    mean_distances = np.concatenate([cdist(batch, values) @ weights for batch in batches])

    def rounded(lengths: Floats) -> Floats:
        """Round distances so that ties, common between two neighbours, go to the first and not by the last digit."""
        return np.asarray(np.round(lengths / (mean_distances.min() or 1), _DECIMALS), dtype=float)

    kept = [int(rounded(mean_distances).argmin())]
    nearest = distances(kept[0])
    representative = np.full(len(values), kept[0])
    single_distance = float(nearest @ weights)
    gains = np.concatenate([np.maximum(nearest - cdist(batch, values), 0) @ weights for batch in batches])
    queue = sorted(zip((-rounded(gains)).tolist(), range(len(values)), strict=True))
    while len(kept) < most and queue and queue[0][0] < 0:
        scenario = heapq.heappop(queue)[1]
        candidate = distances(scenario)
        gain = float(rounded(np.maximum(nearest - candidate, 0) @ weights))
        if queue and (-gain, scenario) > queue[0]:  # its stored gain was stale, and another may be larger
            heapq.heappush(queue, (-gain, scenario))
        elif gain > 0:
            kept.append(scenario)
            representative[candidate < nearest] = scenario
            nearest = np.minimum(candidate, nearest)
    kept.sort()
    probabilities = np.bincount(representative, weights).astype(float)[kept]
    description = f"{len(kept):,} kept of {outcomes.description}"
    fewer = Outcomes(values[kept], probabilities, outcomes.labels[kept], description, outcomes.drawn)
    return fewer, float(nearest @ weights), single_distance

"""Seeded uniform numbers: plain, Latin hypercube (McKay, Beckman and Conover 1979) or scrambled Sobol."""

import math
from enum import IntEnum
from typing import Literal, TypeAlias

import numpy as np

from hedgewatt.arrays import Floats
from hedgewatt.errors import InputError

Sampling: TypeAlias = Literal["plain", "latin-hypercube", "sobol"]

_EDGE = 1e-15


class Stream(IntEnum):
    """The independent random streams of one seed, so that no plan is evaluated on the draws that it was made from."""

    PLANNING = 0
    EVALUATION = 1
    REPLICATION = 2


def generator(seed: int, stream: Stream) -> np.random.Generator:
    return np.random.default_rng([int(stream), seed])


def uniforms(count: int, dimensions: int, sampling: Sampling, rng: np.random.Generator) -> Floats:
    """Draw `count` points strictly inside the unit cube."""
    if sampling == "plain" or not dimensions:
        points = rng.random((count, dimensions))
    else:
        from scipy.stats import qmc

        if sampling == "latin-hypercube":
            points = qmc.LatinHypercube(dimensions, rng=rng).random(count)
        elif dimensions > qmc.Sobol.MAXDIM:
            raise InputError(
                f"Sobol points have at most {qmc.Sobol.MAXDIM:,} dimensions, and {dimensions:,} are needed. "
                'Use sampling = "latin-hypercube".'
            )
        else:
            points = qmc.Sobol(dimensions, rng=rng).random_base2(math.ceil(math.log2(count)))[:count]
    return np.clip(points, _EDGE, 1 - _EDGE)

"""Sobol points, in a form from which the kernel makes any block of them with a few integer operations.

Point i is the exclusive or of one direction number for each bit of i. Each replicate then scrambles the digits by
a hash, which mimics the nested scrambling of Owen (1995): see Laine and Karras (2011) and Burley (2020).
"""

import functools

import numpy as np

from hedgewatt.gaussian.kernel import BLOCK_BITS, Words

REPLICATES = 16
"""Independent scramblings. Their spread gives the error."""


def net(dimensions: int, blocks: int) -> tuple[Words, Words]:
    """The Sobol net for this many blocks: the first block, and the direction numbers that lead to the others.

    Both are by dimension, with bits reversed. Sizes are rounded up, so that few different nets are ever made.
    """
    return _net(1 << max(dimensions - 1, 31).bit_length(), max((blocks - 1).bit_length(), 4))


def scrambling_keys(dimensions: int, seed: int) -> Words:
    """Two words for each replicate and dimension."""
    return np.random.default_rng(seed).integers(2**32, size=(REPLICATES, dimensions, 2), dtype=np.uint32)


@functools.lru_cache(maxsize=64)
def _net(dimensions: int, block_bits: int) -> tuple[Words, Words]:
    from scipy.stats import qmc

    engine = qmc.Sobol(dimensions, scramble=False, bits=32)
    numbers = []
    engine.random(1)
    for bit in range(BLOCK_BITS + block_bits):  # in SciPy's Gray code order, a direction number ends each doubling
        if skipped := 2**bit - 1:
            engine.fast_forward(skipped)
        numbers.append(engine.random(1)[0])
    words = (np.array(numbers).T * 2**32).astype(np.uint32)
    digits = np.arange(32, dtype=np.uint32)
    words = (((words[..., None] >> digits) & 1) << digits[::-1]).sum(axis=-1, dtype=np.uint32)
    first = np.zeros((dimensions, 1), dtype=np.uint32)
    for bit in range(BLOCK_BITS):
        first = np.hstack([first, first ^ words[:, [bit]]])
    return np.ascontiguousarray(first), np.ascontiguousarray(words[:, BLOCK_BITS:])

"""Standard normal numbers from a table of quantiles: quasi-random, or random and quick."""

import functools

import numpy as np
from scipy.special import ndtri

from ggpfr_pm.compiled import low_rank
from ggpfr_pm.support.arrays import Floats, Ints

_BITS = 16
_SOBOL_DIMENSIONS = 256


@functools.cache
def _quantiles() -> Floats:
    return ndtri((np.arange(2**_BITS) + 0.5) / 2**_BITS)


@functools.lru_cache(maxsize=8)
def _sobol(draws: int) -> Ints:
    from scipy.stats import qmc

    points = qmc.Sobol(_SOBOL_DIMENSIONS, seed=0).random_base2(int(np.ceil(np.log2(draws))))
    return np.ascontiguousarray((points[:draws].T * 2**_BITS).astype(np.uint16))


def _scramble(key: Ints) -> Ints:
    """The output function of SplitMix64."""
    key = (key ^ (key >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    key = (key ^ (key >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return key ^ (key >> np.uint64(31))


def shifted_sobol(block_id: Ints, dimension: Ints, draws: int, seed: int) -> Floats:
    """Sobol points with a digital shift for each block, so that blocks err independently.

    The shift follows from the seed and the block's number, whatever chunk it is in.
    """
    block = _scramble(block_id.astype(np.uint64) + _scramble(np.array([seed], np.uint64)))
    shift = _scramble(block + dimension.astype(np.uint64)).astype(np.uint16)
    x = np.empty((len(dimension), draws))
    low_rank.look_up(_quantiles(), _sobol(draws), dimension % _SOBOL_DIMENSIONS, shift, x)
    return x


def keyed_normals(seed: int, rows: Ints, columns: Ints) -> Floats:
    """A random matrix whose entries follow from their row's and column's numbers alone."""
    key = _scramble(rows.astype(np.uint64) + _scramble(np.array([seed], np.uint64)))
    return _quantiles()[_scramble(key[:, None] + columns.astype(np.uint64)).astype(np.uint16)]


def from_table(rng: np.random.Generator, rows: int, columns: int) -> Floats:
    bits = rng.bit_generator.random_raw(-(-rows * columns // 4)).view(np.uint16)
    return _quantiles().take(bits[: rows * columns]).reshape(rows, columns)

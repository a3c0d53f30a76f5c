"""Runs of consecutive rows."""

import numpy as np

from ggpfr_pm.support.arrays import Ints


def starts(sizes: Ints) -> Ints:
    """Where each of several runs begins, and then where the last one ends."""
    result = np.zeros(len(sizes) + 1, dtype=np.int64)
    np.cumsum(sizes, out=result[1:])
    return result


def run_starts(labels: Ints) -> Ints:
    """Where each run of equal labels begins, and then where the last one ends."""
    return np.concatenate([[0], np.flatnonzero(labels[1:] != labels[:-1]) + 1, [len(labels)]])


def ranges(first: Ints, sizes: Ints) -> Ints:
    """The concatenation of arange(f, f + n)."""
    begin = starts(sizes)
    return np.arange(begin[-1]) + np.repeat(first - begin[:-1], sizes)

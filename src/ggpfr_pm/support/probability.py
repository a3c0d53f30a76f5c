"""Seeds, and the ends of a central interval."""

from typing import TypeAlias

import numpy as np

from ggpfr_pm.support.arrays import Floats, Ints
from ggpfr_pm.support.errors import check_probability

Seed: TypeAlias = int | np.random.Generator | None


def tail_shares(ci_prob: float) -> Floats:
    return np.array([1 - check_probability("ci_prob", ci_prob), 1 + ci_prob]) / 2


def systematic(weights: Floats, count: int, rng: np.random.Generator) -> Ints:
    """So many indices by weight, in order. Of the ways to resample, this adds the least noise."""
    ladder = np.cumsum(weights)
    steps = (np.arange(count) + rng.random()) * (ladder[-1] / count)
    return np.minimum(np.searchsorted(ladder, steps), len(weights) - 1)

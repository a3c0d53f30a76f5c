"""Seeds, and the ends of a central interval."""

from typing import TypeAlias

import numpy as np

from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.errors import check_probability

Seed: TypeAlias = int | np.random.Generator | None


def tail_shares(ci_prob: float) -> Floats:
    return np.array([1 - check_probability("ci_prob", ci_prob), 1 + ci_prob]) / 2

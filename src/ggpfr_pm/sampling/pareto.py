"""Pareto smoothing of importance weights, by ArviZ."""

import numpy as np
from scipy.special import logsumexp

from ggpfr_pm.support import compat
from ggpfr_pm.support.arrays import Floats

# The tail is the largest fifth of the draws, and with fewer it is too short to fit.
_FEWEST_DRAWS = 30


def smooth(log_ratios: Floats) -> tuple[Floats, Floats]:
    """For each row: normalised log weights, and Pareto k, which is 0 for level weights."""
    weights, k = np.array(log_ratios), np.zeros(len(log_ratios))
    psis = compat.smoother()
    for i, row in enumerate(log_ratios if log_ratios.shape[1] >= _FEWEST_DRAWS else ()):
        row = np.maximum(row - row.max(), -700.0)
        # If the largest fifth are all equal, there is no tail.
        if np.partition(row, -len(row) // 5)[-len(row) // 5] > -1e-6:
            continue
        # Repeated draws tie in the tail, which ArviZ cannot fit.
        with np.errstate(all="ignore"):
            weights[i], k[i] = psis(row + 1e-9 * np.linspace(0, 1, len(row)))
    return weights - logsumexp(weights, axis=1, keepdims=True), np.nan_to_num(k, nan=np.inf)

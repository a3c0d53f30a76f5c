"""The times at which long curves all leave their course together, as on a holiday.

A spline cannot follow that, and nor can a mean over a longer period. So averages give each such
time a period of its own.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.ndimage import uniform_filter1d
from scipy.special import ndtri

from ggpfr_pm.blocks.runs import run_starts
from ggpfr_pm.blocks.structure import Structure
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.rows import Rows

MOST_PERIODS = 48
"""Of equal size, in which averages complete the curves."""
# The chance of finding any where there are none, which costs only some smoothness.
_LEVEL = 0.05
# A smaller departure, in sds of one response's, is left to the smooth mean.
_LEAST_SIZE = 0.1


def departure_sums(rows: Rows, structure: Structure, reach: int) -> Floats:
    """Each time that rows share; and the count, sum and sum of squares of their departures from
    the mean of their own curve's rows within this reach."""
    order, place = np.lexsort((rows.time, rows.curve)), np.arange(len(rows))
    y, edges = (rows.y / structure.family._unit_of(rows))[order], run_starts(rows.curve[order])
    first = np.maximum(place - reach, np.repeat(edges[:-1], np.diff(edges)))
    last = np.minimum(place + reach + 1, np.repeat(edges[1:], np.diff(edges)))
    totals = np.append(0.0, np.cumsum(y))
    departure = y - (totals[last] - totals[first]) / (last - first)
    times = np.unique(phases := structure.spline.fold(rows.time[order]))
    index = np.searchsorted(times, phases)
    sums = np.array([times, *(np.bincount(index, departure**power) for power in range(3))])
    return sums[:, sums[1] > 1]


def sudden_times(parts: Sequence[Floats], reach: int, most: int) -> Floats:
    """From the `departure_sums`: the clearest such times, and the times on both sides of them."""
    by_part = np.hstack(parts)
    times, index = np.unique(by_part[0], return_inverse=True)
    if not len(times):
        return times
    count, total, squares = (np.bincount(index, sums) for sums in by_part[1:])
    mean = total / count
    own = np.maximum(squares - count * mean**2, 0.0) / (count - 1)
    # A time without events has no spread of its own, so its neighbours' is the least.
    sd = np.sqrt(np.maximum(own, uniform_filter1d(own, 2 * reach + 1)) + 1e-12 * np.mean(squares))
    size = np.abs(mean) / (sd + 1e-300)
    z = size * np.sqrt(count) * (size > _LEAST_SIZE)
    clearest = np.argsort(-z, kind="stable")[: np.sum(z > -ndtri(_LEVEL / 2 / len(times)))]
    with_sides = times.take(clearest[:, None] + np.array([0, -1, 1]), mode="clip")
    return np.sort(pd.unique(with_sides.ravel())[:most])

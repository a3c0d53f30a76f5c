"""Find where in time each coefficient curve has data, so that predictions can warn of gaps."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ggpfr_pm.data.encoder import Encoder
from ggpfr_pm.support.arrays import Flags, Floats
from ggpfr_pm.support.rows import Rows
from ggpfr_pm.terms.splines import Spline

_BINS = 1000
_MOST_LEVELS = 12
# A time is far from the data if it lies `_FAR_IN_KNOTS` of a knot interval away, and also
# `_FAR_BETWEEN` usual spacings away between two visits, or `_FAR_BEYOND` past the last.
_FAR_IN_KNOTS, _FAR_BETWEEN, _FAR_BEYOND = 0.15, 1.5, 0.5

Level = tuple[int, float]
"""A varying column's place and its value. The place -1 stands for all rows."""


def _values(encoder: Encoder, rows: Rows) -> Iterator[tuple[int, Floats]]:
    """All rows as one level, and then each varying column: its number, or its level's code."""
    yield -1, np.zeros(len(rows))
    for place, (_, dummies) in enumerate(encoder.places(encoder.spec.terms["varying"])):
        yield place, np.arange(1, len(dummies) + 1) @ rows.data["varying"][dummies]


def _bins(time: Floats, spline: Spline) -> Floats:
    return _BINS * (time - spline.span[0]) / np.ptp(spline.span)


def occupied_bins(frame: pd.DataFrame, encoder: Encoder, spline: Spline) -> dict[Level, Flags]:
    """For each level, the time bins that hold data in one piece of a table.

    A column with many values has the single level NaN.
    """
    rows = encoder.encode(frame, with_response=True).fitted
    bins, found = np.round(_bins(rows.time, spline)).astype(int), {}
    for place, values in _values(encoder, rows):
        levels = pd.unique(values)
        is_numeric = place >= 0 and len(encoder.names([encoder.spec.terms["varying"][place]])) == 1
        for level in [np.nan] if is_numeric and len(levels) > _MOST_LEVELS else levels.tolist():
            found[place, level] = np.bincount(bins[values == level], minlength=_BINS + 1) > 0
    return found


@dataclass(frozen=True)
class Support:
    """The time bins that hold data, overall and for each level of each varying column."""

    spline: Spline
    bins: dict[Level, Floats]

    @classmethod
    def merge(cls, spline: Spline, parts: Sequence[dict[Level, Flags]]) -> "Support":
        merged: dict[Level, Flags] = {}
        for level, occupied in (item for part in parts for item in part.items()):
            merged[level] = merged.get(level, False) | occupied
        many = {place for place, level in merged if np.isnan(level)}
        return cls(spline, {k: np.flatnonzero(v) for k, v in merged.items() if k[0] not in many})

    def gaps(self, encoder: Encoder, rows: Rows) -> Iterator[tuple[int, Flags]]:
        """For each place, the rows within the fitted range that lie far from their level's data."""
        if not self.bins:
            return
        at = _bins(rows.time, self.spline)
        spacing = np.median(np.diff(self.bins[-1, 0.0]))
        least = _FAR_IN_KNOTS * _BINS / (self.spline.size - self.spline.degree)
        for place, values in _values(encoder, rows):
            far = np.zeros(len(rows), dtype=bool)
            for (_, level), seen in (item for item in self.bins.items() if item[0][0] == place):
                of_level = (values == level) & (at >= 0) & (at <= _BINS)
                edges = np.concatenate([[-np.inf], seen, [np.inf]])
                after = np.searchsorted(edges, at[of_level])
                before, ahead = at[of_level] - edges[after - 1], edges[after] - at[of_level]
                usual = spacing * np.where(np.isinf(before + ahead), _FAR_BEYOND, _FAR_BETWEEN)
                far[of_level] = np.minimum(before, ahead) > np.maximum(usual, least)
            yield place, far

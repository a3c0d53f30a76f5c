"""Each curve's mean of a covariate, which parts its effect within curves from that between them.

The mean is over the curve's rows that have the covariate. Of a label it is the share of each level
but the reference.
"""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ggpfr_pm.data.columns import Label, Levels, Numbers, factorize
from ggpfr_pm.data.grouping import Key, row_keys
from ggpfr_pm.support.arrays import Floats, Ints
from ggpfr_pm.support.records import Record


class Shares(Levels):
    """Codes the curve_mean() of a label, whose shares stand where dummy variables would."""

    def design(self, column: pd.Series) -> Floats:
        codes, shares = factorize(column)
        width = len(self.levels) - 1
        return np.vstack([np.reshape(shares, (-1, width)), np.full(width, np.nan)])[codes].T

    def read(self, column: pd.Series) -> Floats:
        return self.design(column)


def _means(totals: Floats) -> Floats:
    with np.errstate(invalid="ignore"):
        return totals[:, 1:] / totals[:, :1]


@dataclass(frozen=True)
class CurveMeans(Record):
    """The values of one ``curve_mean(x)``."""

    curve_columns: tuple[Hashable, ...]
    levels: tuple[Label, ...]
    """The levels of x, the reference first. Empty if x holds numbers."""
    by_curve: Mapping[Key, tuple[float, ...]] = field(default_factory=dict)
    of_new_curves: Mapping[Key, tuple[float, ...]] = field(default_factory=dict)
    """The curves that a prediction's tables add. A curve of the model's table keeps its mean."""

    @property
    def width(self) -> int:
        return max(len(self.levels) - 1, 1)

    def design(self, x: pd.Series) -> Floats:
        return (Levels(x.name, self.levels) if self.levels else Numbers(x.name)).design(x)

    def _totals(self, x: pd.Series, curve: Ints, n_curves: int) -> Floats:
        """A row for each curve: the number of its rows that have x, and then their sums."""
        design = self.design(x)
        kept = np.flatnonzero((curve >= 0) & ~np.isnan(design[0]))
        # Sorted values are summed with the same rounding in any order of the rows.
        kept = kept[np.argsort(design[0, kept])]
        summed = [np.ones(len(kept)), *design[:, kept]]
        return np.column_stack([np.bincount(curve[kept], part, n_curves) for part in summed])

    def totals(self, frame: pd.DataFrame, x: pd.Series) -> dict[Key, Floats]:
        """What one piece of a table contributes to `pooled`."""
        curve, keys = row_keys(frame, self.curve_columns)
        pairs = zip(keys, self._totals(x, curve, len(keys)), strict=True)
        return {key: totals for key, totals in pairs if totals[0]}

    def pooled(self, pieces: Iterable[Mapping[Key, Floats]]) -> dict[Key, tuple[float, ...]]:
        """The means of curves that may straddle the pieces."""
        totals: dict[Key, Floats] = {}
        for key, part in (item for piece in pieces for item in piece.items()):
            totals[key] = totals.get(key, 0.0) + part
        means = _means(np.reshape([*totals.values()], (-1, 1 + self.width)))
        return dict(zip(totals, map(tuple, means.tolist()), strict=True))

    def _as_column(self, means: Floats, curve: Ints) -> np.ndarray:
        """Each row's entry of `means`, or a gap. The shares of several levels are one tuple."""
        if self.width == 1:
            return np.append(means, np.nan)[curve]
        shares = [None if np.isnan(row[0]) else tuple(row) for row in means.tolist()]
        return pd.Series([*shares, None], dtype=object).to_numpy()[curve]

    def of_rows(self, frame: pd.DataFrame) -> np.ndarray:
        """The mean of the curve that each row's labels name."""
        curve, keys = row_keys(frame, self.curve_columns)
        unknown = (np.nan,) * self.width
        means = [self.by_curve.get(key) or self.of_new_curves.get(key, unknown) for key in keys]
        return self._as_column(np.reshape(means, (-1, self.width)), curve)

    def within(self, x: pd.Series, curve: Ints) -> np.ndarray:
        """The mean of x over the rows that have the same entry of `curve`."""
        return self._as_column(_means(self._totals(x, curve, curve.max() + 1)), curve)

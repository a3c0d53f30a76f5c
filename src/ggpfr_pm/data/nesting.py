"""How the curves lie within the levels of a formula's grouping."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ggpfr_pm.data.columns import plain
from ggpfr_pm.data.grouping import label_of, row_keys
from ggpfr_pm.data.tables import is_dask, read_table
from ggpfr_pm.support.errors import DataWarning, warn

# If at most this share of the curves, or just one, stray into a second level, a slip is likelier
# than a crossed design.
_MOST_STRAYS = 0.1


@dataclass(frozen=True)
class Nesting:
    n_levels: int
    holds_curves: bool
    """Whether each curve lies within one level, so that the grouping can be the cluster."""
    is_curve: bool
    """Whether each level is also just one curve."""
    doubt: str | None = None
    """Why it may have been meant to hold whole curves, though it does not."""

    @classmethod
    def of(
        cls, data: Any, curve: Sequence[Hashable], time: Hashable, group: Sequence[str]
    ) -> "Nesting":
        columns = list(dict.fromkeys([*curve, *group]))
        if is_dask(data):
            table = data if set(columns) <= set(data.columns) else data.reset_index()
            frame = table[columns].drop_duplicates().compute().dropna()
        else:
            frame = read_table(data, columns).dropna()
        if not (len(frame) and curve):
            return cls(0, True, False)
        (of_curve, curves), (of_level, levels) = row_keys(frame, curve), row_keys(frame, group)
        pairs, first, counts = np.unique(
            of_curve * len(levels) + of_level, return_index=True, return_counts=True
        )
        is_split = np.bincount(pairs // len(levels)) > 1
        if not is_split.any():
            return cls(len(levels), True, len(levels) == len(curves))
        if not is_dask(data) and _shares_labels(data, curve, time, group):
            warn(
                f"Most times of a curve occur in several levels of {':'.join(group)!r}, so that is "
                f"taken as crossed. If the curves' labels only repeat between its levels, pass "
                f"curve={list(dict.fromkeys([*group, *curve]))!r}.",
                DataWarning,
            )
        elif is_split.sum() <= max(_MOST_STRAYS * len(curves), 1 * (len(curves) > 1)):
            stray = is_split.argmax()
            of_stray = np.flatnonzero(pairs // len(levels) == stray)
            rare, *_, usual = first[of_stray[np.argsort(counts[of_stray], kind="stable")]]
            home, away = (label_of(levels[of_level[row]]) for row in (usual, rare))
            doubt = (
                f"{':'.join(group)!r} holds all but {is_split.sum():,} of the curves whole. Curve "
                f"{label_of(curves[stray])!r} is in {home!r}, but in row "
                f"{plain(frame.index[rare])!r} it is in {away!r}. Correct that for it to be the "
                "cluster."
            )
            return cls(len(levels), False, False, doubt)
        return cls(len(levels), False, False)


def _shares_labels(
    data: Any, curve: Sequence[Hashable], time: Hashable, group: Sequence[str]
) -> bool:
    """Days that are numbered within each person would pass for curves that all people share."""
    columns = list(dict.fromkeys([*curve, time, *group]))
    points = read_table(data, columns).dropna().drop_duplicates()
    return bool(points.duplicated([*curve, time]).mean() >= 0.5)

"""Which of a formula's grouping columns hold whole curves, and so can be the cluster."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from ggpfr_pm.data.tables import is_dask, read_table
from ggpfr_pm.support.errors import DataWarning, warn


def finest_nesting(data: Any, curve: Any, time: Hashable, groups: Sequence[list[str]]) -> list[str]:
    """Of the groups that the curves nest in, the one with the most levels; or none."""
    curve, sizes = np.ravel(np.array(curve, object)).tolist(), {}
    for group in groups:
        columns = list(dict.fromkeys([*curve, *group]))
        if is_dask(data):
            table = data if set(columns) <= set(data.columns) else data.reset_index()
            frame = table[columns].drop_duplicates().compute()
        else:
            frame = read_table(data, columns)[columns]
        pairs = frame.dropna().drop_duplicates()
        if not pairs.duplicated(curve).any():
            sizes[tuple(group)] = len(pairs.drop_duplicates(group))
        elif not is_dask(data):
            _warn_of_shared_labels(data, curve, time, group)
    return list(max(sizes, key=sizes.__getitem__, default=()))


def _warn_of_shared_labels(
    data: Any, curve: list[Hashable], time: Hashable, group: list[str]
) -> None:
    """Days that are numbered within each person would pass for curves that all people share."""
    columns = list(dict.fromkeys([*curve, time, *group]))
    points = read_table(data, columns)[columns].dropna().drop_duplicates()
    if points.duplicated([*curve, time]).mean() >= 0.5:
        warn(
            f"Most times of a curve occur in several levels of {':'.join(group)!r}, so that is "
            f"taken as crossed. If the curves' labels only repeat between its levels, pass "
            f"curve={[*group, *curve]!r}.",
            DataWarning,
        )

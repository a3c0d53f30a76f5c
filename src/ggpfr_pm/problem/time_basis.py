"""Whether the constant terms already give each time its own mean, as C(visit) does."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ggpfr_pm.data.encoder import Encoder
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.rows import Rows


def _distinct_rows(rows: Rows, places: slice) -> Floats:
    return np.unique(np.vstack([rows.time, rows.data["linear"][places]]), axis=1)


def has_visit_means(encoder: Encoder, n_times: int, gather: Callable[..., list[Any]]) -> bool:
    """A curve over time would then repeat them, and neither could be read."""
    first = 0
    for entry in encoder.spec.terms["linear"]:
        places = slice(first, first := first + len(encoder.names([entry])))
        if places.stop - places.start == n_times - 1 > 0:
            found = np.unique(np.hstack(gather(_distinct_rows, places)), axis=1)
            if found.shape[1] == n_times == 1 + np.linalg.matrix_rank(np.diff(found[1:])):
                return True
    return False

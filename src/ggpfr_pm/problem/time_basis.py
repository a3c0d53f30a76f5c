"""The basis over time, held against the table: its size, its period, and whether it is needed."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ggpfr_pm.data.basis import BSpline, PSpline
from ggpfr_pm.data.encoder import Encoder
from ggpfr_pm.data.summary import TableSummary
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.errors import DataError, DataWarning, warn
from ggpfr_pm.support.limits import require_memory
from ggpfr_pm.support.rows import Rows
from ggpfr_pm.terms.smooth import BASIS_SIZE

# Stands for that of a `PSpline` until it is settled.
_USUAL_SIZE = 20


def _distinct_rows(rows: Rows, places: slice) -> Floats:
    return np.unique(np.vstack([rows.time, rows.data["linear"][places]]), axis=1)


def has_visit_means(encoder: Encoder, n_times: int, gather: Callable[..., list[Any]]) -> bool:
    """Whether a constant term gives each time its own mean, as C(visit) does, and no term varies.

    A curve over time would then repeat those means, and neither could be read.
    """
    spec, first = encoder.spec, 0
    if spec.defaults <= 2 or spec.terms["varying"] or getattr(spec.basis, "period", None):
        return False
    for entry in encoder.spec.terms["linear"]:
        places = slice(first, first := first + len(encoder.names([entry])))
        if places.stop - places.start == n_times - 1 > 0:
            found = np.unique(np.hstack(gather(_distinct_rows, places)), axis=1)
            if found.shape[1] == n_times == 1 + np.linalg.matrix_rank(np.diff(found[1:])):
                return True
    return False


def check_basis(basis: BSpline | PSpline, encoder: Encoder, summary: TableSummary) -> None:
    names, size, time = encoder.data_names(), basis.size or _USUAL_SIZE, summary.moments["time"]
    width = size * (1 + len(names["varying"])) + len(names["linear"])
    encoder.spec.check_width(width + BASIS_SIZE * len(names["smooth"]))
    require_memory(
        20 * width**2 + 3 * width * min(summary.n_fitted, 60_000),
        f"A mean with {width:,} coefficients",
        "Use a smaller basis, or fewer varying columns and levels.",
    )
    is_in_days, span = encoder.time.kind not in ("numbers", "visits"), time.high[0] - time.low[0]
    if getattr(basis, "_is_duration", False) and not is_in_days:
        raise DataError(
            f"The period is a duration, but the time {encoder.spec.time!r} holds no dates or "
            "durations, so its unit is not known. Give the period as a number in that unit, such "
            "as PSpline(period=24) for hours."
        )
    if is_in_days and (period := getattr(basis, "period", None) or 0) > 2 * span:
        warn(
            f"The period is {period:g} days, but the times span only {span:.3g}. For a daily "
            "cycle write PSpline(period=1), or give the period as a duration.",
            DataWarning,
        )

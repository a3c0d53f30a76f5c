"""The basis over time, held against the table: its size, its period, and whether it is needed."""

import functools
from collections.abc import Callable

import numpy as np

from ggpfr_pm.data.admission import check_width
from ggpfr_pm.data.basis import (
    BSpline,
    PSpline,
    default_basis,
    penalised_size,
    penalised_spline,
    place_knots,
)
from ggpfr_pm.data.coded_table import CodedTable
from ggpfr_pm.problem.resolved import Choice
from ggpfr_pm.support.arrays import Floats, Ints
from ggpfr_pm.support.errors import DataError, DataWarning, warn
from ggpfr_pm.support.limits import require_memory
from ggpfr_pm.support.rows import Rows
from ggpfr_pm.terms.smooth import BASIS_SIZE
from ggpfr_pm.terms.splines import Spline

# The checks assume this size for a `PSpline` whose size is not yet settled.
_USUAL_SIZE = 20


def _distinct_rows(rows: Rows, places: Ints) -> Floats:
    return np.unique(np.vstack([rows.time, rows.data["linear"][places]]), axis=1)


def has_visit_means(table: CodedTable) -> bool:
    """Whether a constant term gives each time a mean, as C(visit) does, and no term varies.

    A curve over time would then repeat those means, and neither could be read.
    """
    spec, n_times = table.spec, len(table.summary.times)
    if spec.terms["varying"] or getattr(spec.basis, "period", None):
        return False
    for _, places in table.encoder.places(spec.terms["linear"]):
        if len(places) == n_times - 1 > 0:
            found = np.unique(np.hstack(table.gather(_distinct_rows, places)), axis=1)
            if found.shape[1] == n_times == 1 + np.linalg.matrix_rank(np.diff(found[1:])):
                return True
    return False


def _basis_of(table: CodedTable) -> BSpline | PSpline:
    n_rows, n_times = table.summary.moments["time"].count, len(table.summary.times)
    return table.spec.basis or default_basis(n_rows, n_times)


def choose_basis(
    table: CodedTable, is_needless: Callable[[CodedTable], bool]
) -> tuple[BSpline | PSpline, Spline, Choice]:
    """The basis with its size settled, and its knots."""
    basis, reason = _basis_of(table), "given"
    n_rows, n_times = table.summary.moments["time"].count, len(table.summary.times)
    if isinstance(basis, BSpline):
        if table.spec.basis is None:
            reason = (
                f"the fourth root of {n_rows:,} rows, from 4 to 20, and at most one for each time"
            )
        quantiles = functools.partial(table.source.time_quantiles, table.encoder)
        spline = place_knots(basis, table.time_range, table.encoder.time, quantiles)
        return basis, spline, Choice("basis", repr(basis), reason)
    if (size := basis.size) is None:
        size, reason = penalised_size(n_rows, n_times, table.schedule, basis.period is not None)
    spline = penalised_spline(size, basis.period, table.schedule)
    if is_needless(table):
        spline, reason = Spline(np.array(spline.span), 0), "a term gives each time a mean already"
    basis = PSpline(max(spline.size, 4), basis.period)
    return basis, spline, Choice("basis", repr(basis) if spline.size > 1 else "a constant", reason)


def check_basis(table: CodedTable) -> None:
    basis, encoder, summary = _basis_of(table), table.encoder, table.summary
    names, size, time = encoder.data_names(), basis.size or _USUAL_SIZE, summary.moments["time"]
    width = size * (1 + len(names["varying"])) + len(names["linear"])
    check_width(width + BASIS_SIZE * len(names["smooth"]))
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

"""The B-spline basis of the coefficient curves: its default size, and where its knots go."""

import datetime
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from ggpfr_pm.data.columns import Numbers, is_number
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.errors import DataError, TooLargeError, check_choice, check_count
from ggpfr_pm.support.schedule import Schedule
from ggpfr_pm.terms.splines import Spline, spline_over, steady_size

_MOST_SPLINES = 1000
_MOST_BY_DEFAULT = 40
# A basis that could swing between the visits may grow to this size.
_MOST_STEADIED = 48
# A time counts as a visit with 5 rows on average, and as a crowded visit with 50.
_SHARED_VISIT, _CROWDED_VISIT = 5, 50


def _checked_size(size: int | None, least: int) -> int:
    if (size := check_count("size", size, least)) > _MOST_SPLINES:
        raise TooLargeError(
            f"A basis has at most {_MOST_SPLINES:,} functions, not {size:,}. For what repeats, use "
            "PSpline(period=...), and for a level at each occasion, (1 | occasion)."
        )
    return size


@dataclass(frozen=True, init=False, repr=False)
class BSpline:
    """A B-spline basis for each coefficient curve, over the range of the observed times.

    Parameters
    ----------
    size : int
        The number of basis functions, at least ``degree + 1``. Given knots imply it.
    degree : int, default 3
    knots : {"uniform", "quantile"} or sequence, default "uniform"
        How to place the ``size - degree - 1`` inner knots, or those knots themselves in the
        units of the time column.

    Examples
    --------
    >>> BSpline(knots=[365, 1825]).size
    6
    """

    size: int
    degree: int
    knots: Any

    def __init__(self, size: int | None = None, degree: int = 3, knots: Any = "uniform") -> None:
        degree = check_count("degree", degree, least=0)
        if isinstance(knots, str):
            check_choice("placement of knots", knots, ("uniform", "quantile"))
        elif not np.iterable(knots):
            raise ValueError(f"knots must be 'uniform', 'quantile' or a list, not {knots!r}.")
        else:
            knots = tuple(knots)
            implied = len(knots) + degree + 1
            if size not in (None, implied):
                raise ValueError(
                    f"{len(knots)} inner knots of degree {degree} give {implied} functions, "
                    f"not {size}. Leave size out, or change the knots."
                )
            size = implied
        size = _checked_size(size, least=1)
        if size <= degree:
            raise ValueError(
                f"A basis of degree {degree} has at least {degree + 1} functions, not {size}. "
                f"Raise size, or pass degree={size - 1}."
            )
        for name, value in (("size", size), ("degree", degree), ("knots", knots)):
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        degree = "" if self.degree == 3 else f", degree={self.degree}"
        knots = "" if self.knots == "uniform" else f", knots={self.knots!r}"
        return f"BSpline({self.size}{degree}{knots})"


@dataclass(frozen=True, init=False, repr=False)
class PSpline:
    """A cubic basis whose smoothness is estimated, for each coefficient curve by itself.

    The parameter `beta_variance` is the mean square of a curve's departure from a straight line.
    The knots lie closer where there are more rows.

    Parameters
    ----------
    size : int, optional
        The number of basis functions, which only limits the detail. By default 20 to 40, and
        fewer with few distinct times.
    period : float or timedelta, optional
        Makes the curves cyclic, with this period in the time's units (days for dates). Dates with
        a time zone then follow the local clock.
    """

    size: int | None
    period: float | None

    def __init__(self, size: int | None = None, period: Any = None) -> None:
        is_duration = isinstance(period, datetime.timedelta | np.timedelta64)
        object.__setattr__(self, "_is_duration", is_duration)
        if is_duration:
            period = pd.Timedelta(period) / pd.Timedelta(days=1)
        if period is not None and not (is_number(period) and 0 < period < np.inf):
            raise ValueError(f"period must be a positive number (days for dates), not {period!r}.")
        object.__setattr__(self, "size", None if size is None else _checked_size(size, least=4))
        object.__setattr__(self, "period", None if period is None else float(period))

    def __repr__(self) -> str:
        parts = [f"{key}={value!r}" for key, value in asdict(self).items() if value is not None]
        return f"PSpline({', '.join(parts)})"


def penalised_size(
    n_rows: int, n_times: int, schedule: Schedule, is_cyclic: bool
) -> tuple[int, str]:
    """The default size of a `PSpline`, and the reason for it."""
    size = min(2 * n_times + 4, int(np.clip(round(2 * n_rows**0.25), 20, _MOST_BY_DEFAULT)))
    reason = f"ample for {n_rows:,} rows at these times, as the penalty sets the smoothness"
    # A crowded visit's mean is known so well that a stiffer curve would contradict it.
    is_crowded = n_times + 2 <= _MOST_BY_DEFAULT and n_rows >= _CROWDED_VISIT * n_times
    if is_crowded and (by_visit := n_times + (0 if is_cyclic else 2)) > size:
        size, reason = by_visit, f"each of the {n_times} visits has enough rows for a knot"
    has_visits = n_rows >= _SHARED_VISIT * n_times and 1 < n_times <= _MOST_STEADIED
    sizes = range(size, _MOST_STEADIED + 1) if has_visits and not is_cyclic else ()
    if (steady := steady_size(schedule, sizes) or size) > size:
        return steady, "with fewer splines a curve could swing far between the visits"
    return size, reason


def penalised_spline(size: int, period: float | None, schedule: Schedule) -> Spline:
    low, high = schedule.times[[0, -1]]
    if period is not None:
        return Spline(low + np.linspace(0, period, size + 1), 3, period)
    if low == high:
        return Spline(np.array([low, high]), 0)
    return spline_over(schedule, size)


def default_basis(n_rows: int, n_times: int) -> BSpline:
    """About n_rows^(1/4) functions, from 4 to 20, and no more than the distinct times."""
    size = min(n_times, int(np.clip(round(n_rows**0.25), 4, 20)))
    return BSpline(size, degree=min(3, size - 1))


def place_knots(
    basis: BSpline, span: tuple[float, float], time: Numbers, quantiles: Callable[[Floats], Floats]
) -> Spline:
    """The spline over `span`, with each end knot repeated degree + 1 times."""
    low, high = span
    if low == high and basis.size > 1:
        raise DataError("Every row has the same time. Use basis=gg.BSpline(1, degree=0).")
    shares = np.linspace(0, 1, basis.size - basis.degree + 1)[1:-1]
    if basis.knots == "uniform" or len(shares) == 0:
        inner = low + shares * (high - low)
    else:
        given = pd.Series(basis.knots, name="knots")
        inner = quantiles(shares) if basis.knots == "quantile" else time.read(given)
        if not np.all(np.diff([low, *inner, high]) > 0):
            raise DataError(
                f"The inner knots {np.round(inner, 6).tolist()} must increase and lie strictly "
                f"between the first and last time, {low:g} and {high:g}. Give other knots, "
                "or use fewer functions or knots='uniform' where many times are tied."
            )
    ends = np.ones(basis.degree + 1)
    return Spline(np.concatenate([low * ends, inner, high * ends]), basis.degree)

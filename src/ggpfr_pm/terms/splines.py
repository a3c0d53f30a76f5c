"""B-spline bases, and the smoothness prior of P-splines (Eilers and Marx, 1996).

A penalised curve is a level, a slope and a bend. The bend's changes of slope from one coefficient
to the next are independent normals, with an sd inverse to the knots' spacing. They are scaled so
that the smoothing variance is the bend's mean square over the knots.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.records import Record
from ggpfr_pm.support.schedule import Schedule

# A spline with a knot at each visit has a `_leverage_between` of about 2.
_MOST_LEVERAGE = 5.0
# A surface's margin is too small to grow out of a swing, so it is held to less.
_MOST_IN_MARGIN = 3.0
# Among more values than this, those in either tail of this share are too sparse to be followed.
_FEW_VALUES, _TAIL = 24, 0.02
_PHASE_DIGITS = 9


@dataclass(frozen=True)
class Spline(Record):
    """A B-spline basis with all its knots, the repeated outer ones included."""

    knots: Floats
    degree: int
    period: float | None = None
    """If there is one, the basis is cyclic, and the knots run evenly over it."""

    @property
    def span(self) -> tuple[float, float]:
        return self.knots[0], self.knots[-1]

    @property
    def size(self) -> int:
        return len(self.knots) - 1 - (self.degree if self.period is None else 0)

    def fold(self, time: Floats) -> Floats:
        """Into the span, if the basis is cyclic."""
        if self.period is None:
            return time
        # The rounding makes one phase the same number in every cycle, at the cycle's start too.
        digits = _PHASE_DIGITS - int(np.floor(np.log10(self.period)))
        phase = np.round((time - self.knots[0]) % self.period, digits)
        return np.where(phase > self.period - 10.0**-digits, 0.0, phase) + self.knots[0]

    def __call__(self, time: Floats) -> Floats:
        """A row for each time. Outside the knots the basis keeps its end values."""
        if self.size == 1 or len(time) == 0:
            return np.ones((len(time), self.size))
        if self.period is not None:
            steps = np.arange(-self.degree, self.size + self.degree + 1.0)
            wrapped = np.eye(self.size)[np.arange(self.size + self.degree) % self.size]
            phase = (time - self.knots[0]) / self.period % 1
            return BSpline(steps, wrapped, self.degree)(phase * self.size)
        inside = np.clip(time, self.knots[0], self.knots[-1])
        return BSpline(self.knots, np.eye(self.size), self.degree)(inside)


def spline_over(schedule: Schedule, size: int) -> Spline:
    """A cubic spline of this size, with knots that are closer where the data are dense."""
    return Spline(np.pad(schedule.knots(size - 2), 3, mode="edge"), 3)


def _leverage_between(spline: Spline, schedule: Schedule, tail: float = 0.0) -> float:
    """The most that a weakly penalised curve moves between visits, if each mean moves by 1.

    A gap counts if more than the share `tail` of the rows lies on each side of it.
    """
    components, n_free = spline_components(spline)
    # The least-norm solution then leaves the level and the slope as good as unpenalised.
    components[:, :n_free] *= 100
    times, weights = schedule.times, np.sqrt(schedule.shares)
    fitted = np.linalg.pinv(weights[:, None] * spline(times) @ components, 1e-12) * weights
    between = spline((times[1:] + times[:-1]) / 2) @ components
    is_inner = np.abs(np.cumsum(schedule.shares)[:-1] - 0.5) < 0.5 - tail
    return float(np.abs(between[is_inner] @ fitted).sum(axis=1).max(initial=0.0))


def steady_size(schedule: Schedule, sizes: Iterable[int]) -> int | None:
    """The first of these sizes at which a spline cannot swing far between the visits.

    With slightly too few knots in one stretch, and some to spare in another, it can reach every
    visit's mean only by vast swings. Precise means pay for those.
    """
    is_steady = (
        size
        for size in sizes
        if _leverage_between(spline_over(schedule, size), schedule) < _MOST_LEVERAGE
    )
    return next(is_steady, None)


def steadied(spline: Spline, schedule: Schedule) -> Spline:
    """This spline, or if it could swing between the observed values, one that is straight there.

    A broken line with its knots at observed values cannot leave their range. A further knot amid
    each wide gap keeps the uncertainty of what happens there.
    """
    values, count = schedule.times, 3 * spline.size // 2
    if spline.period is not None or len(values) < 2:
        return spline
    if _leverage_between(spline, schedule, _TAIL * (len(values) > _FEW_VALUES)) < _MOST_IN_MARGIN:
        return spline
    # The slack settles ties in one way, whatever the unit.
    slack = 1e-6 * np.ptp(values)
    if len(values) > count:
        middles = (values[1:] + values[:-1]) / 2
        values = np.unique(values[np.searchsorted(middles, schedule.knots(count) + slack)])
    is_wide = np.diff(values) > np.ptp(values) / spline.size + slack
    knots = np.union1d(values, (values[1:] + values[:-1])[is_wide] / 2)
    return Spline(np.pad(knots, 1, mode="edge"), 1)


def time_spline(of_mean: Spline, schedule: Schedule, size: int) -> Spline:
    """A further basis over the time, which is cyclic if that of β(t) is."""
    if (period := of_mean.period) is not None:
        return Spline(of_mean.span[0] + np.linspace(0, period, size + 1), 3, period)
    return spline_over(schedule, size) if len(schedule.times) > 1 else of_mean


def with_free_shapes(components: Floats, n_free: int, shapes: Floats) -> tuple[Floats, int]:
    """Turn the bend's components so that the first span these shapes, and count those as free.

    `shapes` has columns of weights on the components.
    """
    if not shapes.size:
        return components, n_free
    rotation, triangle = np.linalg.qr(shapes[n_free:], mode="complete")
    rotation[:, : shapes.shape[1]] *= np.maximum(np.abs(np.diag(triangle)), 1.0)
    bends = components[:, n_free:] @ rotation
    return np.hstack([components[:, :n_free], bends]), n_free + shapes.shape[1]


def spline_components(spline: Spline) -> tuple[Floats, int]:
    """Columns of coefficients: the level, any slope, and the bend's; and how many precede it."""
    size = spline.size
    if spline.period is not None:
        shifted = np.roll(np.eye(size), 1, axis=1)
        differences, plain = shifted - 2 * np.eye(size) + shifted.T, np.ones((size, 1))
    elif size < 3:
        return np.array([[1.0, -1], [1, 1]])[:size, :size], size
    else:
        # At these abscissae the coefficients of a straight line lie on that line.
        inner = (spline.knots[1:-1] - spline.knots[0]) / np.ptp(spline.knots)
        at = 2 * np.convolve(inner, np.ones(spline.degree) / spline.degree, "valid") - 1
        differences = np.diff(np.diff(np.eye(size), axis=0) / np.diff(at)[:, None], axis=0)
        widths = np.pad(np.diff(np.unique(inner)), spline.degree // 2, mode="edge")
        # Where the knots lie close the slope may change fast, and it need not carry on into a gap.
        differences *= np.minimum(widths[1:], widths[:-1])[:, None]
        plain = np.column_stack([np.ones(size), at])
    _, values, vectors = np.linalg.svd(differences)
    rank = size - plain.shape[1]
    bends = vectors[:rank].T / values[:rank]
    # The sign of a singular vector differs between machines, and PyMC's variables depend on it.
    bends *= np.where(np.cos(np.arange(size) ** 1.5) @ bends < 0, -1, 1)
    return np.hstack([plain, bends * np.sqrt(size / np.sum(bends**2))]), plain.shape[1]

"""`variance_by`: two separate factors by which the GP's sd and the noise's sd differ by row.

The log of each is linear in a few smooth shapes over the time, and in other columns. All are
centred over the rows, so the kernel's variances and the family's parameter keep their meaning, as
those of a typical row. The coefficients have normal priors about zero, which shrink the factors
toward one.
"""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.polynomial import legendre
from scipy.interpolate import PchipInterpolator
from scipy.linalg import block_diag

from ggpfr_pm.data.coded_table import CodedTable
from ggpfr_pm.data.columns import Levels
from ggpfr_pm.kernels.bound import BoundKernel
from ggpfr_pm.parameters.parameter import Parameter
from ggpfr_pm.parameters.priors import is_distribution
from ggpfr_pm.parameters.recoding import Recoded
from ggpfr_pm.parameters.row_factor import RowFactor
from ggpfr_pm.problem.labels import Label, estimated_labels
from ggpfr_pm.problem.raw_spread import RawSpread
from ggpfr_pm.support.arrays import Floats, Ints
from ggpfr_pm.support.errors import DataWarning, warn
from ggpfr_pm.support.records import Record
from ggpfr_pm.support.rows import Rows
from ggpfr_pm.support.schedule import Schedule
from ggpfr_pm.terms.splines import Spline

GP_SCALING, NOISE_SCALING = "gp_scaling", "noise_scaling"
# Four shapes leave five visits free. Curves of more than a dozen points can show a burst of
# variation, which takes more.
_SHAPES, _SHAPES_IF_DENSE, _DENSE_POINTS = 4, 6, 12
# The shapes are tabulated at each distinct time if there are few, and otherwise at quantiles.
_MOST_VISITS, _QUANTILES = 24, 41
# The prior sd of the k-th shape's root mean square is this over k. An sd that grows sixfold over
# the time is 1.3 prior sds of the first.
_SHAPE_SD = 0.4
# The prior sd of the log ratio of two groups' sds, and of the change over one sd of a number.
_STEP_SD, _SLOPE_SD = 0.5, 0.25
# Categories get only a share of those prior sds. They say little of their latent scale, and confuse
# it with the mean.
_SHARE_OF_SD = {"number": 1.0, "ordered": 0.5, "binary": 0.25}
# "auto" takes labels up to this many dummy variables, as each costs a fit two more parameters.
_MOST_DUMMIES = 8
# A column that the user did not choose may have outliers, so it counts only up to this many sds.
_FURTHEST_SD = 4.0
# With fewer curves and fewer rows, changing variances fit chance, and intervals are too narrow.
_FEWEST_CURVES, _FEWEST_ROWS = 10, 50


@dataclass(frozen=True)
class TimeShapes(Record):
    """Orthogonal polynomials in the rank of the time, or waves if the time is cyclic.

    Polynomials bend most at the ends, where a baseline often differs from the later visits. Beyond
    the fitted times they hold their end values.
    """

    times: Floats
    values: Floats
    """The shapes' values, with a row for each time. Monotone cubics join them."""
    period: float | None
    orders: Floats

    @classmethod
    def learn(cls, visits: Floats, schedule: Schedule, spline: Spline) -> "TimeShapes":
        """`visits` are two or more of the distinct times, and all of them if they are few."""
        is_dense = schedule.span > _DENSE_POINTS * schedule.spacing
        count = min(_SHAPES_IF_DENSE if is_dense else _SHAPES, len(visits) - 1)
        if spline.period is None:
            times = visits if len(visits) <= _MOST_VISITS else schedule.knots(_QUANTILES)
            powers = legendre.legvander(np.linspace(-1, 1, len(times)), count)
            axes, triangle = np.linalg.qr(powers)
            shapes = (axes * np.sign(np.diag(triangle)))[:, 1:] * np.sqrt(len(times))
            orders = 1.0 + np.arange(count)
        else:
            times = spline.span[0] + np.linspace(0, spline.period, _QUANTILES)
            orders = 1.0 + np.arange(count) // 2
            phases = np.outer(np.linspace(0, 2 * np.pi, _QUANTILES), orders)
            shapes = np.sqrt(2) * np.cos(phases - np.pi / 2 * (np.arange(count) % 2))
        uncentred = cls(times, shapes, spline.period, orders)
        centre = uncentred(schedule.times) @ schedule.shares
        return replace(uncentred, values=shapes - centre)

    @functools.cached_property
    def _cubics(self) -> PchipInterpolator:
        return PchipInterpolator(self.times, self.values)

    def __call__(self, time: Floats) -> Floats:
        first, last = self.times[[0, -1]]
        time = time if self.period is None else first + (time - first) % self.period
        return self._cubics(np.clip(time, first, last)).T


@dataclass(frozen=True)
class _ScalingDesign(Record):
    """The design of a factor's log, transposed. `power` turns a log sd into its parameter's log."""

    shapes: TimeShapes | None
    columns: Sequence[tuple[str, Ints]]
    origin: Floats
    unit: Floats
    power: float
    limit: float = np.inf
    """Beyond this many of its units, a column changes the factor no further."""

    def __call__(self, rows: Rows) -> Floats:
        columns = np.vstack([rows.offset[:0], *(rows.data[part][i] for part, i in self.columns)])
        columns = (columns - self.origin[:, None]) / self.unit[:, None]
        columns = np.clip(columns, -self.limit, self.limit)
        in_time = [] if self.shapes is None else [self.shapes(rows.time)]
        return self.power * np.vstack([*in_time, columns])


def _labels(table: CodedTable) -> list[Label]:
    """The columns besides the time that the variances change with."""
    spec = table.spec
    if spec.variance_by == "auto":
        # A binary response cannot tell a label's latent scale from its effect.
        most = 0 if spec.family.response == "binary" else _MOST_DUMMIES
        return estimated_labels(table.encoder, table.summary, most)
    moments, pairs = table.summary.moments, table.encoder.places(spec.variance_columns)
    return [Label(column, "variance_by", index, moments["variance_by"]) for column, index in pairs]


def _varied_visits(table: CodedTable, raw: RawSpread | None) -> Floats:
    """The distinct times, less those at which a continuous response is always the same.

    A density's variance would shrink to zero there, and its likelihood grow without bound.
    """
    spec, visits = table.spec, table.summary.times
    if not raw or spec.family.is_discrete:
        return visits
    return visits[~raw.is_flat(visits)]


def _factor(
    table: CodedTable,
    shapes: TimeShapes | None,
    labels: list[Label],
    name: str,
    power: float,
    is_alike: bool,
    limit: float,
) -> RowFactor:
    """With `is_alike` every pair of a label's levels has the same prior for its difference."""
    names, prior_sd, origin, unit = [], [], [], []
    roots: list[Floats] = []
    if shapes:
        names += [f"{table.spec.time}, shape {k + 1}" for k in range(len(shapes.orders))]
        prior_sd += list(_SHAPE_SD / shapes.orders)
        roots.append(np.eye(len(names)))
    for label in labels:
        moments = label.moments
        names += table.encoder.names([label.column])
        is_step, steps = moments.is_indicator, moments.high - moments.low
        prior_sd += list(np.where(is_step, _STEP_SD, _SLOPE_SD)[label.places])
        origin += list(moments.mean[label.places])
        unit += list(np.where(is_step, steps, moments.sd)[label.places])
        is_label = is_alike and isinstance(table.encoder.codings.get(label.column), Levels)
        roots.append(np.linalg.cholesky((np.eye(len(label.places)) + is_label) / (1 + is_label)))
    parts, dims = [(label.part, label.places) for label in labels], {"scaling_term": names}
    spread = _SHARE_OF_SD[table.spec.family.response] * np.array(prior_sd)
    plain = Parameter(name, 0.0, spread, -np.inf, dims=dims, role="scaling")
    return RowFactor(
        Recoded.of(plain, np.linalg.inv(block_diag(*roots)), {}, spread),
        _ScalingDesign(shapes, parts, np.array(origin), np.array(unit), power, limit),
    )


@dataclass(frozen=True)
class Scalings:
    """The columns that the variances change with, the reason for those, and the two factors."""

    reason: str
    columns: list[Hashable] = field(default_factory=list)
    of_gp: RowFactor | None = None
    of_noise: dict[str, RowFactor] = field(default_factory=dict)
    """The noise's factor, under the name of the family's parameter that it multiplies."""


def choose_scalings(
    table: CodedTable,
    kernel: BoundKernel,
    spline: Spline,
    raw: RawSpread | None,
    is_steady: bool,
    is_alike: bool,
    more: Sequence[Label],
) -> Scalings:
    """`is_steady` leaves the time out, and `more` adds columns. A variance that the user fixed is
    the same in every row."""
    spec, is_automatic = table.spec, table.spec.variance_by == "auto"
    if not spec.variance_by:
        return Scalings("not asked for")
    n_rows = table.summary.moments["y"].count
    if is_automatic and table.n_curves < _FEWEST_CURVES and n_rows < _FEWEST_ROWS:
        return Scalings(f"{n_rows} rows are too few to show a change of variance")
    visits, labels, shapes = _varied_visits(table, raw), _labels(table), None
    labels = list({label.column: label for label in [*labels, *more]}.values())
    limit = _FURTHEST_SD if more else np.inf
    if len(visits) > 1 and not is_steady and (is_automatic or spec.time in spec.variance_by):
        shapes = TimeShapes.learn(visits, table.schedule, spline)
    columns = [spec.time] * bool(shapes) + [label.column for label in labels]
    held = {name for name, x in spec.priors.items() if not is_distribution(x) and np.any(x)}
    is_gp_held = any(leaf.variance in held for leaf in kernel.leaves)
    of_gp, of_noise, noise = None, {}, spec.family._noise
    if columns and kernel.leaves and (GP_SCALING in spec.priors or not is_gp_held):
        of_gp = _factor(table, shapes, labels, GP_SCALING, 1.0, is_alike, limit)
    if columns and noise and (NOISE_SCALING in spec.priors or noise[0] not in held):
        of_noise = {
            noise[0]: _factor(table, shapes, labels, NOISE_SCALING, noise[1], is_alike, limit)
        }
    reason = "the time, and the labels whose effect and spread the data can tell apart"
    if is_steady:
        reason = "not the time, as the curves differ widely only through an event in one of them"
    if of_gp or of_noise:
        return Scalings(reason if is_automatic else "given", columns, of_gp, of_noise)
    if not is_automatic:
        warn(
            "variance_by has no effect here: the model has no GP and no noise whose size is "
            "free to change with those columns. Leave it out, or give the model a kernel.",
            DataWarning,
        )
    return Scalings(reason if is_steady else "no variance is free to change with any column")

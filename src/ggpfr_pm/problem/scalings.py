"""`variance_by`: two separate factors by which the GP's sd and the noise's sd differ by row.

The log of each is linear in a few smooth shapes over the time, and in other columns. All are
centred over the rows, so the kernel's variances and the family's parameter keep their meaning, as
those of a typical row. The coefficients have normal priors about zero, which shrink the factors
toward one. All of this is part of the file format.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import legendre
from scipy.interpolate import PchipInterpolator

from ggpfr_pm.data.encoder import Encoder
from ggpfr_pm.data.summary import TableSummary
from ggpfr_pm.families.base import Family
from ggpfr_pm.parameters.parameter import Parameter
from ggpfr_pm.parameters.row_factor import RowFactor
from ggpfr_pm.problem.labels import Label, estimated_labels
from ggpfr_pm.support.arrays import Floats, Ints
from ggpfr_pm.support.rows import Rows
from ggpfr_pm.support.schedule import Schedule
from ggpfr_pm.terms.splines import Spline

GP_SCALING, NOISE_SCALING = "gp_scaling", "noise_scaling"
# Four shapes leave five visits free. Curves of more than a dozen points can show a burst of
# variation, which takes more.
_SHAPES, _SHAPES_IF_DENSE, _DENSE_POINTS = 4, 6, 12
# With no more distinct times than the first, each is a visit. Otherwise the shapes are tabulated
# at so many quantiles.
_MOST_VISITS, _QUANTILES = 24, 41
# The prior sd of the k-th shape's root mean square is this over k. An sd that grows sixfold over
# the time is 1.3 prior sds of the first.
_SHAPE_SD = 0.4
# The prior sd of the log ratio of two groups' sds, and of the change over one sd of a number.
_STEP_SD, _SLOPE_SD = 0.5, 0.25
# Of those sds, by the kind of response. Categories say little of their latent scale, and confuse it
# with the mean.
_SHARE_OF_SD = {"number": 1.0, "ordered": 0.5, "binary": 0.25}
# Of the labels that "auto" takes. Each dummy variable costs a fit two more parameters.
_MOST_DUMMIES = 8


@dataclass(frozen=True)
class TimeShapes:
    """Orthogonal polynomials in the rank of the time, or waves if the time is cyclic.

    Polynomials bend most at the ends, where a baseline often differs from the later visits. Beyond
    the fitted times they hold their end values.
    """

    table: PchipInterpolator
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
        uncentred = cls(PchipInterpolator(times, shapes), spline.period, orders)
        centre = uncentred(schedule.times) @ schedule.shares
        return replace(uncentred, table=PchipInterpolator(times, shapes - centre))

    def __call__(self, time: Floats) -> Floats:
        first, last = self.table.x[[0, -1]]
        time = time if self.period is None else first + (time - first) % self.period
        return self.table(np.clip(time, first, last)).T


@dataclass(frozen=True)
class _Design:
    """The design of a factor's log, transposed. `power` turns a log sd into its parameter's log."""

    shapes: TimeShapes | None
    columns: Sequence[tuple[str, Ints]]
    origin: Floats
    unit: Floats
    power: float = 1.0

    def __call__(self, rows: Rows) -> Floats:
        columns = np.vstack([rows.offset[:0], *(rows.data[part][i] for part, i in self.columns)])
        columns = (columns - self.origin[:, None]) / self.unit[:, None]
        in_time = [] if self.shapes is None else [self.shapes(rows.time)]
        return self.power * np.vstack([*in_time, columns])


@dataclass(frozen=True)
class Scalings:
    """What the variances change with, from which the two factors are made."""

    columns: list[Hashable]
    _design: _Design
    _names: list[str]
    _prior_sd: Floats

    @classmethod
    def learn(
        cls,
        encoder: Encoder,
        summary: TableSummary,
        schedule: Schedule,
        spline: Spline,
        visits: Floats,
    ) -> "Scalings":
        """`visits` are the distinct times at which the variances may take their own size."""
        spec, shapes = encoder.spec, None
        if spec.variance_by == "auto":
            # A binary response cannot tell a label's latent scale from its effect.
            most = 0 if spec.family.response == "binary" else _MOST_DUMMIES
            labels = estimated_labels(encoder, summary, most)
        else:
            sizes = [len(encoder.names([column])) for column in spec.variance_columns]
            places = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
            pairs = zip(spec.variance_columns, places, strict=False)
            moments = summary.moments["variance_by"]
            labels = [Label(column, "variance_by", index, moments) for column, index in pairs]
        columns, names, prior_sd, origin, unit = [], [], [], [], []
        if len(visits) > 1 and (spec.variance_by == "auto" or spec.time in spec.variance_by):
            shapes = TimeShapes.learn(visits, schedule, spline)
            columns.append(spec.time)
            names += [f"{spec.time}, shape {k + 1}" for k in range(len(shapes.orders))]
            prior_sd += list(_SHAPE_SD / shapes.orders)
        for label in labels:
            moments = label.moments
            columns.append(label.column)
            names += encoder.names([label.column])
            is_step, steps = moments.is_indicator, moments.high - moments.low
            prior_sd += list(np.where(is_step, _STEP_SD, _SLOPE_SD)[label.places])
            origin += list(moments.mean[label.places])
            unit += list(np.where(is_step, steps, moments.sd)[label.places])
        parts = [(label.part, label.places) for label in labels]
        design = _Design(shapes, parts, np.array(origin), np.array(unit))
        share = _SHARE_OF_SD[spec.family.response]
        return cls(columns, design, names, share * np.array(prior_sd))

    def _factor(self, name: str, power: float) -> RowFactor:
        dims = {"scaling_term": self._names}
        coefficients = Parameter(name, 0.0, self._prior_sd, -np.inf, dims=dims, role="scaling")
        return RowFactor(coefficients, replace(self._design, power=power))

    def of_gp(self) -> RowFactor | None:
        return self._factor(GP_SCALING, 1.0) if self.columns else None

    def of_noise(self, family: Family) -> dict[str, RowFactor]:
        """By the name of the family's parameter, if it has one for its noise."""
        if not (self.columns and family._noise):
            return {}
        name, power = family._noise
        return {name: self._factor(NOISE_SCALING, power)}

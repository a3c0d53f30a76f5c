"""Distributed lags: the effect Σ w(l) x(t - l) of a curve's earlier x, with a smooth w.

On a grid of times the sum runs over its lags, from 0 to the window, even if rows are missing or
jittered. At irregular times it is an integral.
The coefficients are those of w times the window, whose mean is the total effect.
"""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.errors import DataError
from ggpfr_pm.support.rows import Rows
from ggpfr_pm.terms.base import Effect, EffectCurve, TableFacts
from ggpfr_pm.terms.input_curves import MOST_NODES, ROUNDING, Sampling, Window, trapezoid_shares
from ggpfr_pm.terms.pieces import Margin, PiecewiseTerm, WindowPiece
from ggpfr_pm.terms.splines import Spline

_SIZE = 12
# Effects change fastest at short lags, so the knots' spacing grows by about this factor.
_KNOT_GROWTH = 4.0
# A gap of this share of the window is bridged even where the times are dense.
_BRIDGED_SHARE = 0.25


@dataclass(frozen=True)
class _Lag(WindowPiece):
    margin: Margin

    @property
    def groups(self) -> list[str | None]:
        """A single lag cannot show a slope, so that is then shrunk too."""
        free = ["level", "slope"][: np.count_nonzero(self.window.shares)]
        return [None if kind in free else "bend" for kind in self.margin.kinds]

    def design(self, rows: Rows) -> Floats:
        return (rows.data[LaggedTerm.argument][self.rows].T - self.centre) @ self.margin.components

    def weights(self, lags: Floats) -> Floats:
        """The weights on the coefficients that give w, for each unit of time."""
        return self.margin(lags) * self.window.shares.max() / self.window.nodes[1]

    @functools.cached_property
    def effect(self) -> Effect:
        whole = np.eye(self.window.spline.size)
        change = whole[1:] if np.count_nonzero(self.window.shares) > 1 else whole[:0]
        return Effect(self.window.shares @ self.margin(self.window.nodes), whole, change)


class LaggedTerm(PiecewiseTerm):
    argument, coding, example = "lagged", "curves", "y ~ lagged(temperature, 10)"
    function, n_arguments = "lagged", 2
    # An effect is seldom spread evenly over the window, so its bend is about as large as itself.
    bend_sd = 0.5
    pieces: Sequence[_Lag]

    @classmethod
    def entry_of_call(cls, arguments: Sequence[str | float]) -> Hashable:
        column, window = arguments if len(arguments) == 2 else (None, None)
        if not (isinstance(column, str) and isinstance(window, float) and 0 < window < np.inf):
            raise ValueError(
                "lagged() takes a column and a window, as in lagged(temperature, 10). The window "
                "is a positive number in the time's units, which for dates are days."
            )
        return column, window

    @classmethod
    def name_of(cls, entry: Any) -> str:
        return f"lagged({entry[0]}, {entry[1]:.15g})"

    @classmethod
    def read_entries(cls, given: Any) -> tuple[Hashable, ...]:
        return tuple(map(tuple, given or ()))

    @classmethod
    def columns_of(cls, entries: Sequence[Any]) -> tuple[Hashable, ...]:
        return tuple(column for column, _ in entries)

    @classmethod
    def conflict(
        cls, entries: Sequence[Any], time: Hashable, cluster: Sequence[Hashable]
    ) -> str | None:
        if len(set(cls.columns_of(entries))) < len(entries):
            return "A column can have one lagged() term. Keep the one with the longer window."
        return super().conflict(entries, time, cluster)

    @classmethod
    def window(cls, entry: Any, sampling: Sampling) -> Window:
        (column, length), name, step = entry, cls.name_of(entry), sampling.step
        count, slack = int(length / step + ROUNDING), 0.0
        if sampling.is_regular and count == 0:
            raise DataError(
                f"The window of {name} is shorter than the step of {step:.4g} between a curve's "
                f"times, so it holds no earlier value. Lengthen it, or write {column} alone."
            )
        if (sampling.is_regular or sampling.grid) and 0 < count < MOST_NODES:
            slack = sampling.slack
            last = (
                length
                if abs(length - count * step) <= min(slack, ROUNDING * step)
                else count * step
            )
            lags, shares = np.linspace(0, last, count + 1), np.full(count + 1, 1 / (count + 1))
        else:
            count = int(np.clip(2 * count, 2 * _SIZE, MOST_NODES))
            lags, shares = np.linspace(0, length, count), trapezoid_shares(count)
        # The last knot must be the last lag exactly, or splines that end there leave a tiny weight.
        knots = lags[-1] * ((np.geomspace(1, _KNOT_GROWTH, _SIZE - 2) - 1) / (_KNOT_GROWTH - 1))
        spline = Spline(np.pad(knots, 3, mode="edge"), 3)
        gap = max(sampling.usual_gap, _BRIDGED_SHARE * length + slack)
        reach = max(ROUNDING * step, slack)
        return Window(name, column, sampling, lags, True, shares, spline, gap, reach, slack)

    @classmethod
    def learn(cls, entries: Sequence[Any], table: TableFacts) -> Self:
        windows = table.windows_of(cls.argument)
        return cls.of([_Lag(*fields, Margin.of(fields[0].spline)) for fields in windows])

    def curves(self) -> list[EffectCurve]:
        return [
            EffectCurve(
                lag.name,
                lag.window.column,
                lag.window.spline,
                self._function_on_all(place, lag.weights),
                lags=lag.window.nodes[lag.window.shares > 0],
            )
            for place, lag in enumerate(self.pieces)
        ]

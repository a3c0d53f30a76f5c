"""The effect ∫ β(s, t) x(s) ds of a whole input curve on the response at the time t.

The coefficients are those of β times the range of s. So their mean over s is the effect of a unit
rise of the whole curve.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.rows import Rows
from ggpfr_pm.support.schedule import Schedule
from ggpfr_pm.terms.base import Axis, Effect, EffectSurface, TableFacts
from ggpfr_pm.terms.input_curves import MOST_NODES, Sampling, Window, trapezoid_shares
from ggpfr_pm.terms.pieces import Margin, PiecewiseTerm, Products, Side, WindowPiece
from ggpfr_pm.terms.priors import EFFECT_SD
from ggpfr_pm.terms.splines import Spline, time_spline

# There are this many splines along each of s and t.
_SIZE = 10
# A gap of this share of the range is bridged even where the times are dense.
_BRIDGED_SHARE = 0.25
# An end value is held over the usual gap, kept between these shares of the range.
_LEAST_REACH, _MOST_REACH = 0.1, 0.4


@dataclass(frozen=True)
class _WholeCurve(WindowPiece):
    products: Products
    schedule: Schedule
    """The times of the responses."""

    @property
    def groups(self) -> list[str | None]:
        """Input curves differ in few ways, so they leave most of β unseen. All but its level is
        therefore shrunk."""
        return [None if set(x) == {"level"} else " by ".join(x) for x in self.products.kinds]

    def design(self, rows: Rows) -> Floats:
        over_input, over_time = self.products.margins
        sums = rows.data[FunctionalTerm.argument][self.rows].T - self.centre
        return self.products.multiply(sums @ over_input.components, over_time(rows.time))

    def weights(self, input_time: Floats, time: Floats) -> Floats:
        """The weights on the coefficients that give β, for each unit of s."""
        return self.products(input_time, time) / np.ptp(self.window.nodes)

    @functools.cached_property
    def effect(self) -> Effect:
        (over_input, over_time), window = self.products.margins, self.window
        average = self.products.multiply(
            window.shares[None] @ over_input(window.nodes),
            self.schedule.shares[None] @ over_time(self.schedule.times),
        )
        whole = np.eye(average.size)
        return Effect(average[0], whole, whole[self.products.places[1] > 0])


class FunctionalTerm(PiecewiseTerm):
    argument, coding, example = "ff", "curves", "y ~ ff(temperature)"
    function, changes_with_time = "ff", True
    # Input curves are smooth, so the integral cancels most of a bend in β: only a large one counts.
    bend_sd = EFFECT_SD
    pieces: Sequence[_WholeCurve]

    @classmethod
    def window(cls, entry: Any, sampling: Sampling) -> Window:
        first, last = sampling.first, sampling.last
        span, gap = last - first, sampling.usual_gap
        steps = round(span / sampling.step)
        # The input runs straight between its times, so finer nodes take its integral more exactly.
        count = 1 + min(steps * -(-4 * _SIZE // steps), MOST_NODES)
        return Window(
            cls.name_of(entry),
            entry,
            sampling,
            np.linspace(first, last, count),
            False,
            trapezoid_shares(count),
            Spline(np.pad(np.linspace(first, last, _SIZE - 2), 3, mode="edge"), 3),
            max(gap, _BRIDGED_SHARE * span),
            float(np.clip(gap, _LEAST_REACH * span, _MOST_REACH * span)),
        )

    @classmethod
    def learn(cls, entries: Sequence[Any], table: TableFacts) -> Self:
        schedule = Side(table.time, cls.argument, None).values(table)
        over_time = Margin.of(table.steadied(time_spline(table.spline, schedule, _SIZE), schedule))
        pieces = []
        for window, rows, centre, unit in table.windows_of(cls.argument):
            products = Products.of(Margin.of(window.spline), over_time, lambda *_: True)
            pieces.append(_WholeCurve(window, rows, centre, unit, products, schedule))
        return cls.of(pieces)

    def surfaces(self) -> list[EffectSurface]:
        shown = []
        for place, piece in enumerate(self.pieces):
            over_input, over_time = (margin.spline for margin in piece.products.margins)
            axes = Axis(None, over_input, f"of {piece.window.column}"), Axis(None, over_time)
            weights = self._function_on_all(place, piece.weights)
            shown.append(EffectSurface(piece.name, piece.window.column, axes, weights))
        return shown

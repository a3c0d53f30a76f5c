"""What the surfaces and the effects of input curves have in common.

Each entry of such a term is a *piece*, whose coefficients are independent normals
in groups that share a smoothing variance. A surface's are the products of two margins' level, slope
and bends, with a variance for each kind of product (Wood, Scheipl and Faraway, 2013).
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Protocol, Self

import numpy as np

from ggpfr_pm.parameters.parameter import Parameter
from ggpfr_pm.parameters.penalty import Penalty
from ggpfr_pm.parameters.space import COEFFICIENT_SPREAD
from ggpfr_pm.support.arrays import Floats, Ints
from ggpfr_pm.support.records import Record
from ggpfr_pm.support.rows import Rows
from ggpfr_pm.support.schedule import Schedule, count_times
from ggpfr_pm.terms.base import Columns, DenseColumns, Effect, TableFacts, Term
from ggpfr_pm.terms.input_curves import Window
from ggpfr_pm.terms.priors import BEND_SD, EFFECT_SD, SMOOTHING_SPREAD
from ggpfr_pm.terms.splines import Spline, spline_components

# Two values leave nothing to bend.
FEWEST_VALUES = 3


@dataclass(frozen=True)
class Margin(Record):
    """A spline's level, slope and bends, as functions of one variable."""

    spline: Spline
    components: Floats
    kinds: list[str]

    @classmethod
    def of(cls, spline: Spline) -> "Margin":
        components, n_straight = spline_components(spline)
        kinds = ["level", "slope"][:n_straight] + ["bend"] * (spline.size - n_straight)
        return cls(spline, components, kinds)

    def centred(self, gram: Floats) -> "Margin":
        """Over the rows that have this Gram matrix of the splines, all but the level have no mean,
        and the bends no slope."""
        components = self.components.copy()
        for i in range(self.kinds.index("bend")):
            products = gram @ components[:, i]
            shares = products @ components[:, i + 1 :] / (products @ components[:, i])
            components[:, i + 1 :] -= np.outer(components[:, i], shares)
        return replace(self, components=components)

    def __call__(self, x: Floats) -> Floats:
        return self.spline(x) @ self.components


@dataclass(frozen=True)
class Side(Record):
    """A column along which a smooth effect or a surface runs."""

    column: Hashable
    part: str
    place: int | None
    """The column is ``rows.data[part][place]``, or the time if this is None."""

    def __call__(self, rows: Rows) -> Floats:
        return rows.time if self.place is None else rows.data[self.part][self.place]

    def _count(self, rows: Rows, low: float, high: float) -> tuple[Floats, Floats]:
        return count_times(replace(rows, time=self(rows)), low, high)

    def _gram(self, rows: Rows, spline: Spline) -> Floats:
        basis = spline(self(rows))
        return basis.T * rows.weights @ basis

    def values(self, table: TableFacts) -> Schedule:
        moments = table.moments["time" if self.place is None else self.part]
        ends = moments.low[self.place or 0], moments.high[self.place or 0]
        return Schedule.merge(table.gather(self._count, *ends), *ends)

    def margin(self, table: TableFacts, spline: Spline) -> Margin:
        """The spline's functions, centred over the table's rows."""
        return Margin.of(spline).centred(sum(table.gather(self._gram, spline), np.zeros(())))


@dataclass(frozen=True)
class Products(Record):
    """The products of two margins' functions, for the pairs of kinds that are kept."""

    margins: tuple[Margin, Margin]
    places: Ints
    """For each margin and product, the place of the margin's function."""

    @classmethod
    def of(cls, first: Margin, second: Margin, keeps: Callable[[str, str], bool]) -> "Products":
        is_kept = [[keeps(one, other) for other in second.kinds] for one in first.kinds]
        return cls((first, second), np.array(np.nonzero(np.array(is_kept))))

    @property
    def kinds(self) -> list[tuple[str, str]]:
        first, second = self.margins
        return [(first.kinds[i], second.kinds[j]) for i, j in self.places.T]

    def multiply(self, first: Floats, second: Floats) -> Floats:
        """From each margin's functions, a column each."""
        return first[:, self.places[0]] * second[:, self.places[1]]

    def __call__(self, first: Floats, second: Floats) -> Floats:
        return self.multiply(self.margins[0](first), self.margins[1](second))


@dataclass(frozen=True)
class WindowPiece(Record):
    """A piece that reads an input curve through a window."""

    window: Window
    rows: slice
    """The place of the window's sums in `Rows.data`."""
    centre: Floats
    unit: float

    @property
    def name(self) -> str:
        return self.window.name


class Piece(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def groups(self) -> list[str | None]:
        """For each coefficient, the name of its smoothing variance; None if it is not penalised."""

    @property
    def unit(self) -> float:
        """The coefficient that moves eta by its typical change."""

    def design(self, rows: Rows) -> Floats:
        """A column for each coefficient."""


@dataclass(frozen=True, eq=False)
class PiecewiseTerm(Term):
    """Its parameters are ``<argument>_coef`` and ``<argument>_variance``."""

    bend_sd = BEND_SD

    pieces: Sequence[Piece]

    @classmethod
    def of(cls, pieces: Sequence[Piece]) -> Self:
        name = cls.argument
        owners = [(piece, group) for piece in pieces for group in piece.groups]
        labels = [f"{piece.name} {i}" for piece in pieces for i in range(len(piece.groups))]
        units = np.array([piece.unit for piece, _ in owners])
        groups = {f"{piece.name} {group}": piece.unit for piece, group in owners if group}
        places = np.array([[*groups].index(f"{p.name} {g}") if g else -1 for p, g in owners])
        variance = Parameter(
            f"{name}_variance",
            (cls.bend_sd * np.array([*groups.values()])) ** 2,
            SMOOTHING_SPREAD,
            dims={f"{name}_part": [*groups]},
            role="smoothing",
        )
        # The spread caps a coefficient's sd, so it must be well above what the penalty allows.
        spread = COEFFICIENT_SPREAD * units * cls.bend_sd / BEND_SD
        dims = {f"{name}_basis": labels}
        coefficients = Parameter(
            f"{name}_coef", 0.0, spread, -np.inf, dims=dims, role="coefficient"
        )
        fixed = (places < 0) * (EFFECT_SD * units) ** 2
        penalty = Penalty.of_independent(coefficients.name, variance, places, fixed)
        return cls(coefficients, penalty, pieces)

    def columns(self, rows: Rows) -> Columns:
        return DenseColumns(np.vstack([piece.design(rows).T for piece in self.pieces]))

    def printed(self) -> list[str]:
        return [piece.name for piece in self.pieces]

    def _on_all(self, place: int, weights: Floats) -> Floats:
        """Weights on one piece's coefficients, with zeros for those of the others."""
        sizes = [len(piece.groups) for piece in self.pieces]
        widths = [(0, 0)] * (weights.ndim - 1) + [(sum(sizes[:place]), sum(sizes[place + 1 :]))]
        return np.pad(weights, widths)

    def _function_on_all(self, place: int, weights: Callable[..., Floats]) -> Callable[..., Floats]:
        return lambda *points: self._on_all(place, weights(*points))

    def effects(self, times: Floats, shares: Floats) -> dict[str, Effect]:
        """For pieces that each have one `effect`."""
        effects = {}
        for place, piece in enumerate(self.pieces):
            parts = attrgetter("effect.average", "effect.whole", "effect.change")(piece)
            effects[piece.name] = Effect(*map(functools.partial(self._on_all, place), parts))
        return effects

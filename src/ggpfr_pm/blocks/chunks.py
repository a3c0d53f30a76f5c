"""A chunk: whole blocks of rows, sorted into curves, which are solved together."""

import functools
from dataclasses import replace
from typing import Self

import numpy as np
from scipy import sparse

from ggpfr_pm.blocks.factored_design import FactoredDesign
from ggpfr_pm.blocks.grids import ClusterGrids, Gaps, Grids
from ggpfr_pm.blocks.lanes import Lanes
from ggpfr_pm.blocks.runs import run_starts
from ggpfr_pm.blocks.structure import Structure
from ggpfr_pm.parameters.row_factor import RowFactor
from ggpfr_pm.support.arrays import Flags, Floats, Ints, Values
from ggpfr_pm.support.rows import Rows
from ggpfr_pm.terms.crossed import LevelColumns

# Past this many points a Kalman filter is cheaper than a factor of full rank.
LONGEST_FACTOR = 24
LONGEST_MATRIX, _LONGEST_SMOOTH_MATRIX, _LONGEST_STRAIGHT_MATRIX = 80, 48, 16
# Matrices are solved eight at a time, at the cost of the largest. So longer rough curves still suit
# them if their cubed lengths add up to 2.5 times that of the longest.
LONGEST_SHARED_MATRIX, _LEAST_SHARED_WORK = 400, 2.5


class Chunk:
    """Whole blocks, their rows in order of curve and time. Unobserved rows end their curve."""

    count = 0
    """The number of copies that it consists of, if it does."""
    n_classes = 1
    """The number of times that it holds each curve, if their classes are unseen."""
    units: Floats | float = 1.0
    """If its rows are of several responses, what multiplies the structure's scale in each."""

    def __init__(
        self, structure: Structure, table: Rows, position: Ints, joint: bool = False
    ) -> None:
        rows = table.take(position)
        self.structure, self.position, self._joint = structure, position, joint
        observed = rows.observed
        self.observed: Flags | None = None if observed.all() else observed
        self.curve_start = run_starts(rows.curve)
        self.curve_size = np.diff(self.curve_start)
        self.curve_id = rows.curve[self.curve_start[:-1]]
        block_of_curve = rows.block[self.curve_start[:-1]]
        self.block_start = run_starts(block_of_curve)
        """In curves; `block_rows` is in rows."""
        self.block_id = block_of_curve[self.block_start[:-1]]
        self.block_rows = self.curve_start[self.block_start]
        self.n_blocks = len(self.block_id)
        self.data_terms: tuple[Floats, Floats] | None = None
        """Kept for `LatentModel`, where no parameter can change them."""
        self.all_blocks = np.ones(self.n_blocks, dtype=bool)
        self._read(rows)

    def _read(self, rows: Rows) -> None:
        """Keep the rows, and make the columns of the mean."""
        structure = self.structure
        if self.observed is not None:
            # Any valid response will do, as its terms are masked.
            neutral = {c.keyword: np.full(1, c.neutral) for c in structure.family._columns}
            some = 1.0 if np.all(structure.family.is_valid(np.ones(1), **neutral)) else 0.5
            rows = replace(rows, y=np.where(self.observed, rows.y, some))
        self.rows = rows
        self._columns = {t.coefficients.name: t.columns(self.rows) for t in structure.terms}
        self._dense = {k: x for k, x in self._columns.items() if not isinstance(x, LevelColumns)}
        self._designs: dict[RowFactor, Floats] = {}

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def eligible(self) -> Flags:
        """The rows that may be pivots. Joint draws need all; marginals only the observed."""
        everything = self._joint or self.observed is None
        return np.ones(len(self), dtype=bool) if everything else np.asarray(self.observed)

    @functools.cached_property
    def grids(self) -> Grids:
        return Grids(self, share=True)

    @functools.cached_property
    def cluster_grids(self) -> ClusterGrids:
        return ClusterGrids(self, self.per_row(np.arange(self.n_blocks)))

    @property
    def most_curve_points(self) -> int:
        """The largest rank that a cluster's curve can have."""
        return int(self.cluster_grids.size.max()) if self.structure.cluster_kernel.leaves else 0

    @property
    def focus(self) -> "tuple[Ints | slice, Chunk | None]":
        """The rows of the response that a question is about; and those as a chunk, if any."""
        return slice(None), self

    @functools.cached_property
    def levels(self) -> LevelColumns | None:
        """The indicators of the crossed columns, if there are any."""
        term = self.structure.crossed
        return None if term is None else term.columns(self.rows)

    @functools.cached_property
    def gaps(self) -> Gaps:
        return Gaps(self)

    @functools.cached_property
    def suits_state_space(self) -> bool:
        if self.structure.kernel.markov is None:
            return False
        pivots = np.add.reduceat(self.eligible, self.curve_start[:-1], dtype=np.int64)
        return bool(pivots.max() > LONGEST_FACTOR)

    @functools.cached_property
    def lanes(self) -> Lanes:
        return Lanes(self.structure.kernel, self.curve_start, self.rows.inputs)

    @functools.cached_property
    def suits_lanes(self) -> bool:
        """Whether dense matrices are the cheapest. Unobserved rows are cheaper at low rank."""
        kernel = self.structure.kernel
        if not (kernel.is_compiled and kernel.leaves and self.observed is None):
            return False
        work = np.sum((self.curve_size / self.curve_size.max()) ** 3)
        longest = LONGEST_SHARED_MATRIX if work >= _LEAST_SHARED_WORK else LONGEST_MATRIX
        longest = _LONGEST_SMOOTH_MATRIX if kernel.smooth else longest
        bends = any(leaf.parameters for leaf in kernel.leaves)
        return bool(self.curve_size.max() <= (longest if bends else _LONGEST_STRAIGHT_MATRIX))

    @property
    def weights(self) -> Floats | None:
        """Each block's sampling weight, if there are any."""
        return self.rows.weights[self.block_rows[:-1]] if "weights" in self.rows.data else None

    @property
    def own_rows(self) -> Rows:
        """Each of its rows once."""
        return self.rows

    def of_first_class(self, by_copy: Floats) -> Floats:
        """Along the last axis, which runs over its rows, its curves or its blocks."""
        return by_copy[..., : by_copy.shape[-1] // self.n_classes]

    def total(self, by_block: Floats) -> Floats:
        """The weighted sum along the last axis."""
        return by_block.sum(axis=-1) if (w := self.weights) is None else by_block @ w

    def weighted(self, by_row: Floats) -> Floats:
        return by_row if self.weights is None else by_row * self.rows.weights

    def block_sums(self, by_row: Floats, axis: int = 0) -> Floats:
        return np.add.reduceat(by_row, self.block_rows[:-1], axis=axis)

    @functools.cached_property
    def block_size(self) -> Ints:
        """In rows."""
        return np.diff(self.block_rows)

    def per_row(self, by_block: Floats) -> Floats:
        return np.repeat(by_block, self.block_size, axis=0)

    def mean(self, values: Values) -> Floats:
        """Everything in eta but the GP and the cluster effects."""
        parts = [columns.times(values[name]) for name, columns in self._columns.items()]
        return functools.reduce(np.add, [*parts, *self.rows.offset])

    def at(self, values: Values) -> Self:
        """Itself, unless its design depends on the parameters."""
        return self

    def association_adjoint(self, by_mean: Floats) -> dict[str, Floats]:
        """From derivatives by the mean to those by an event's associations, for each block."""
        return {}

    def share_adjoint(self, values: Values) -> dict[str, Floats]:
        """The derivatives of the log of each block's class's share, if classes are unseen."""
        return {}

    def spread(self, value: Floats, size: int) -> Floats:
        """A parameter with a further last axis, to broadcast over `size` rows, curves or blocks."""
        return np.asarray(value)[..., None]

    def design_of(self, factor: RowFactor) -> Floats:
        if factor not in self._designs:
            self._designs[factor] = factor.design(self.rows)
        return self._designs[factor]

    def factor(self, factor: RowFactor, values: Values) -> Floats:
        """Its value in each row."""
        return np.exp(np.ravel(values[factor.coefficients.name] @ self.design_of(factor)))

    def mean_adjoint(self, by_mean: Floats, per_block: bool) -> dict[str, Floats]:
        """From derivatives by the mean to those by its coefficients: one column, or one a block."""
        if not per_block:
            return {
                k: columns.transpose_times(by_mean)[:, None] for k, columns in self._columns.items()
            }
        found = {k: self.block_sums(x.matrix() * by_mean, axis=1) for k, x in self._dense.items()}
        if self.levels is not None:
            blocks = sparse.csc_array((by_mean, np.arange(len(self)), self.block_rows))
            found[self.structure.coefficient_names[-1]] = (
                self.levels.indicators @ blocks
            ).toarray()
        return found

    def design(self) -> Floats:
        """The mean's design matrix, transposed, without the crossed effects."""
        parts = [columns.matrix() for columns in self._dense.values()]
        # The first term forms its matrix anew, so callers may write to the result.
        return parts[0] if len(parts) == 1 else np.vstack(parts)

    @functools.cached_property
    def factored_design(self) -> FactoredDesign | None:
        """`design` in a form that is cheaper to solve, if it has one."""
        if type(self) is not Chunk or self.levels is not None:
            return None
        return FactoredDesign.of(list(self._dense.values()), self.block_rows)

    def symmetric_product(self, design: Floats, by_row: Floats) -> Floats:
        """Of its own `design`. A joint chunk skips the zeros, and the blocks above the diagonal."""
        return design @ by_row

    def whole_design(self, *further: Floats) -> Floats | sparse.csr_array:
        """With those, which make it sparse, and then any further rows."""
        if self.levels is None:
            return np.vstack([self.design(), *further])
        parts = [self.design(), self.levels.indicators, *(part[None] for part in further)]
        return sparse.vstack([sparse.csr_array(part) for part in parts], format="csr")

    def gram(self, *further: Floats, rows: Flags | slice = slice(None)) -> Floats:
        """X'X of `whole_design`, over these rows."""
        design = self.whole_design(*further)[:, rows]
        weighted = design if self.weights is None else design * self.rows.weights[rows]
        return sparse.csr_array(weighted @ design.T).toarray()


def sort_order(rows: Rows) -> Ints:
    """The order by block, curve, whether unobserved, and time."""
    key = (rows.block.astype(np.int64) << 32) + (rows.curve.astype(np.int64) << 1) + ~rows.observed
    order = np.argsort(key, kind="stable")
    if np.all((np.diff(key[order]) > 0) | (np.diff(rows.time[order]) > 0)):
        return order
    order = np.lexsort((rows.time, key))
    if np.any((np.diff(key[order]) == 0) & (np.diff(rows.time[order]) == 0)):
        # Ties are broken by the data, so that the order of the table cannot matter.
        return np.lexsort((*rows.content()[::-1], key))
    return order

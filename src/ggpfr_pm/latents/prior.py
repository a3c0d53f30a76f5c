"""The distribution of eta in rows of which nothing has been seen, part by part."""

from collections.abc import Iterator

import numpy as np

from ggpfr_pm.blocks.cluster_points import ClusterPoints
from ggpfr_pm.blocks.structure import Structure
from ggpfr_pm.support.arrays import Floats, Values
from ggpfr_pm.support.rows import Rows
from ggpfr_pm.terms.crossed import LevelColumns


class RowPrior:
    """For some rows, each of a new curve in a new cluster, at any values of the parameters."""

    def __init__(self, structure: Structure, rows: Rows) -> None:
        self._structure, self._rows = structure, rows
        self._columns = [(term.coefficients.name, term.columns(rows)) for term in structure.terms]
        # Along an axis, unique() sorts twenty times as slowly.
        axis = 1 if len(rows.inputs) != 1 else None
        inputs, which = np.unique(rows.inputs, axis=axis, return_inverse=True)
        inputs = np.atleast_2d(inputs)
        self._which, kernel, shared = which.ravel(), structure.kernel, structure.cluster_kernel
        self._pairs = kernel.pairs(
            kernel.prepare(inputs), np.arange(inputs.shape[1])[None], slice(None)
        )
        if structure.gp_factor:
            self._gp_design = structure.gp_factor.design(rows)
        if shared.leaves:
            layout = ClusterPoints.of(
                np.zeros(inputs.shape[1], int), inputs, structure.cluster_knots
            )
            points = shared.prepare(layout.inputs)
            self._cluster_pairs = [
                (layout.weight * weight, shared.pairs(points, layout.place, place))
                for place, weight in zip(layout.place, layout.weight, strict=True)
            ]

    def mean(self, values: Values) -> Floats:
        parts = (columns.times(values[name]) for name, columns in self._columns)
        return sum(parts, self._rows.offset.sum(axis=0))

    def designs(self) -> Iterator[tuple[str, Floats, slice | int]]:
        """Each term's coefficients by name, its transposed design, and the rows of an expectation's
        slopes that it acts through. Crossed levels are new."""
        for name, columns in self._columns:
            if not isinstance(columns, LevelColumns):
                yield name, columns.matrix(), slice(None)

    def gp_variances(self, values: Values) -> dict[str, Floats]:
        """Of each term of the kernel's sum."""
        factor, squares = self._structure.gp_factor, 1.0
        if factor:
            squares = np.exp(2 * values[factor.coefficients.name] @ self._gp_design)
        parts = self._structure.kernel.by_term(self._pairs, values)
        return {name: squares * part[0, self._which] for name, part in parts.items()}

    def cluster_variance(self, values: Values) -> Floats:
        """Of a cluster's effects and its curve together."""
        variance = np.dot(values.get("cluster_variance", ()), self._rows.random**2)
        kernel = self._structure.cluster_kernel
        for weights, pairs in self._cluster_pairs if kernel.leaves else ():
            variance += np.sum(weights * kernel.evaluate(pairs, values), axis=0)[self._which]
        return variance

    def variance(self, values: Values) -> Floats:
        """Given any crossed effects."""
        return sum(self.gp_variances(values).values(), self.cluster_variance(values))

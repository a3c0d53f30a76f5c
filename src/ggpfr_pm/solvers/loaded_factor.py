"""The low-rank factor of the covariance of several responses."""

import numpy as np

from ggpfr_pm.kernels.base import Pairs
from ggpfr_pm.solvers.factor import Factor
from ggpfr_pm.solvers.loadings import Loadings
from ggpfr_pm.support.arrays import Floats, Ints


class LoadedFactor(Factor):
    """The pivots are chosen with each response in its own units, which `tolerance` has too."""

    def __init__(self, loadings: Loadings, tolerance: Floats) -> None:
        chunk = loadings.chunk
        self._loadings, self._units = loadings, chunk.units
        self._standard = loadings.value / chunk.units
        super().__init__(chunk.structure.kernel, chunk.grids, loadings.kernel_values, tolerance)
        self._standard_rows = self.filled_rows()
        self.rows, self.residual = self._standard_rows * chunk.units, self.residual * chunk.units**2

    def _terms(self, left: Ints, end: int) -> tuple[list[Pairs], Floats, Floats]:
        """Between the points `left` and the first points up to `end`: their pairs, each term's
        covariance at unit variance, and the loadings of the left ones."""
        pairs = self.kernel.pairs(self.grids.points, left, slice(end))
        terms = np.array(self.kernel.term_values(pairs, self.values))
        return pairs, terms, self._standard[:, :, left]

    def _covariance(self, left: Ints, end: int) -> Floats:
        _, terms, of_left = self._terms(left[None], end)
        return np.einsum("pn,pmn,pmn->n", terms[:, 0], of_left[:, :, 0], self._standard[..., :end])

    def _diagonal(self) -> Floats:
        return self._covariance(np.arange(len(self._units)), len(self._units))

    def _adjoint(self, left: Ints, end: int, weights: Floats) -> dict[str, Floats]:
        pairs, terms, of_left = self._terms(left, end)
        of_right, terms = self._standard[..., :end], weights * terms
        self._by_standard[..., :end] += np.einsum("pkn,pmkn->pmn", terms, of_left)
        # All the points of a grid have the same left ones.
        firsts = self.grids.start[self.grids.start < end]
        sums = np.add.reduceat(terms[:, None] * of_right[:, :, None], firsts, axis=3)
        np.add.at(self._by_standard.T, left[:, firsts].T, sums.T)
        products = np.einsum("pmkn,pmn->pkn", of_left, of_right)
        return self.kernel.adjoint(pairs, self.values, weights, products)

    def pull_back(self, adjoint: Floats) -> dict[str, Floats]:
        self._by_standard, rows = np.zeros(self._standard.shape), self.rows
        self.rows = self._standard_rows
        by_kernel = super().pull_back(adjoint * self._units)
        self.rows = rows
        return self._loadings.pull_back(self._by_standard / self._units, by_kernel)

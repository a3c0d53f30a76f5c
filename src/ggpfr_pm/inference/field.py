"""A chunk's latent values at given parameters: their prior, and any Gaussian posterior of them."""

import functools
from dataclasses import dataclass

import numpy as np

from ggpfr_pm.arrays import Flags, Floats, Ints, Values
from ggpfr_pm.compiled import blocks
from ggpfr_pm.inference.chunks import Chunk, Grids, ranges, starts
from ggpfr_pm.inference.factor import factor
from ggpfr_pm.inference.likelihood import Likelihood


@dataclass(frozen=True)
class Accuracy:
    """How closely a chunk is solved."""

    rank: float
    """The variance that a factor may leave out, times the curve's total curvature."""
    mode: float
    """The last change of eta, in units of the model's scale."""
    sites: float
    """The last change of EP's marginals, in their own sd."""
    iterations: int = 200


SEARCH = Accuracy(rank=1e-4, mode=2e-4, sites=1e-4)
HESSIAN = Accuracy(rank=1e-7, mode=1e-6, sites=1e-5)
FINAL = Accuracy(rank=1e-9, mode=1e-8, sites=1e-7)
# For work that is repeated at every draw of the parameters.
DRAW = Accuracy(rank=1e-6, mode=1e-3, sites=3e-3)
# For a proposal, which importance weights then correct.
PROPOSAL = Accuracy(rank=1e-4, mode=1e-2, sites=0.15)


@dataclass(frozen=True)
class Sites:
    """Each row's likelihood as the Gaussian exp(location * eta - precision * eta^2 / 2)."""

    precision: Floats
    location: Floats


@dataclass(frozen=True)
class Adjoint:
    """Derivatives of the log marginal likelihood, on their way to the parameters."""

    factor: Floats
    effects: Floats


class Field:
    """eta = mean + A'x with x ~ N(0, I); see `compiled.blocks` for A.

    `factorize` sets the posterior precision of x, which the later calls then use.
    """

    def __init__(
        self,
        chunk: Chunk,
        values: Values,
        accuracy: Accuracy,
        likelihood: Likelihood | None = None,
        share_grids: bool = True,
    ) -> None:
        self.chunk, self.values, self.accuracy = chunk, values, accuracy
        self.likelihood = likelihood or Likelihood(chunk, values)
        self.mean = chunk.mean(values)
        grids = chunk.grids if share_grids else Grids(chunk, share=False)
        self.constant, curvature = self._data_terms()
        self.typical_curvature = float(curvature.sum()) / len(chunk)
        stiffest = np.full(len(grids.size), chunk.structure.scale**-2.0)
        np.maximum.at(stiffest, grids.of_curve, curvature)
        self.factor = factor(chunk.structure.kernel, grids, values, accuracy.rank / stiffest)
        self.effects = chunk.rows.random * np.sqrt(values.get("cluster_variance", ()))[:, None]

        self.rank = self.factor.rank[grids.of_curve]
        self.n_shared = len(self.effects)
        size = self.rank + self.n_shared
        self.entry_start, places = starts(size), starts(size * size)
        columns = [chunk.curve_start[:-1], chunk.curve_size, grids.start[grids.of_curve]]
        self._curves = np.stack([*columns, self.rank, self.entry_start[:-1], places[:-1]], axis=1)
        self._scratch = np.empty(2 * int((size * chunk.curve_size).max()) + self.n_shared**2 + 1)
        self._cholesky = np.zeros(places[-1] + 1)
        self.n_entries = int(self.entry_start[-1])
        self.half_logdet = np.zeros(chunk.n_blocks)
        self.everywhere = np.ones(chunk.n_blocks, dtype=bool)
        self.block_of_entry = np.repeat(
            np.arange(chunk.n_blocks), np.diff(self.entry_start[chunk.block_start])
        )

    def _data_terms(self) -> tuple[Floats, Floats]:
        """Each block's log constant, and each curve's curvature as the data alone suggest it."""
        chunk, likelihood = self.chunk, self.likelihood
        if chunk.data_terms is not None:
            return chunk.data_terms
        curvature = likelihood.derivatives(likelihood.initial_eta())[1]
        by_curve = np.add.reduceat(curvature, chunk.curve_start[:-1])
        terms = chunk.block_sums(likelihood.constant()), by_curve
        if not likelihood.params:
            chunk.data_terms = terms
        return terms

    def shared_entries(self, curves: Ints) -> Ints:
        """Where these curves keep their copy of the cluster's entries of x: a curve by q."""
        return self.entry_start[curves + 1, None] + np.arange(-self.n_shared, 0)

    @functools.cached_property
    def source(self) -> Ints:
        """For each entry of x, the first entry that holds the same variable."""
        chunk, source = self.chunk, np.arange(self.n_entries)
        leader = np.repeat(chunk.block_start[:-1], np.diff(chunk.block_start))
        source[self.shared_entries(np.arange(len(leader)))] = self.shared_entries(leader)
        return source

    def inner(self, left: Floats, right: Floats) -> Floats:
        """Each block's left . right, with the shared entries counted once."""
        product = left * right
        if self.n_shared:
            product[self.source != np.arange(self.n_entries)] = 0.0
        if product.ndim == 1:
            return np.bincount(self.block_of_entry, product, self.chunk.n_blocks)
        edges = self.entry_start[self.chunk.block_start]
        filled, sums = np.diff(edges) > 0, np.zeros((self.chunk.n_blocks, product.shape[1]))
        sums[filled] = np.add.reduceat(product, edges[:-1][filled], axis=0)
        return sums

    @property
    def _prior(self) -> tuple[Floats, Floats]:
        return self.factor.rows, self.effects

    def factorize(self, precision: Floats, active: Flags) -> None:
        layout = (self._curves, self.chunk.block_start, *self._prior, self._scratch)
        blocks.factorize(*layout, active, precision, self._cholesky, self.half_logdet)

    def solve(
        self, score: Floats, x: Floats, active: Flags, out: tuple[Floats, Floats] | None = None
    ) -> tuple[Floats, Floats, Floats]:
        """Newton's step from x, the shift of eta that it makes, and each block's largest shift."""
        step, shift = out or (np.empty(self.n_entries), np.empty(len(score)))
        largest = np.zeros(len(active))
        layout = (self._curves, self.chunk.block_start, *self._prior, self._scratch)
        blocks.solve(*layout, active, self._cholesky, score, x, step, shift, largest)
        return step, shift, largest

    def condition(self, sites: Sites) -> tuple[Floats, Floats]:
        """The posterior means of x and of eta under Gaussian sites."""
        self.factorize(sites.precision, self.everywhere)
        score = sites.location - sites.precision * self.mean
        x, shift, _ = self.solve(score, np.zeros(self.n_entries), self.everywhere)
        return x, self.mean + shift

    def marginals(self, precision: Floats, with_adjoint: bool = False) -> tuple[Floats, Adjoint]:
        """The posterior variance of A'x, and the derivative of minus half the log-determinant."""
        variance = np.zeros(len(precision))
        shapes = [part.shape if with_adjoint else (0, 0) for part in self._prior]
        out = [np.zeros(shape) for shape in shapes]
        layout = (self._curves, *self._prior, self._scratch, self._cholesky)
        blocks.marginals(*layout, precision, variance, with_adjoint, *out)
        return variance, Adjoint(*out)

    def residual(self) -> Floats:
        """The prior variance of each row that its curve's pivots do not explain."""
        return np.maximum(self.factor.residual[ranges(self._curves[:, 2], self._curves[:, 1])], 0)

    def spread(self, x: Floats, n_posterior: int) -> Floats:
        """Give the first columns of standard normal x the posterior covariance; return A'x."""
        shift = np.zeros((len(self.chunk), x.shape[1]))
        blocks.spread(self._curves, *self._prior, self._cholesky, x, n_posterior, shift)
        return shift

    def add_pairs(self, adjoint: Adjoint, x: list[Floats], by_row: list[Floats]) -> None:
        pairs = np.array(x), np.array(by_row)
        blocks.add_pairs(self._curves, adjoint.factor, adjoint.effects, *pairs)

    def add_draws(self, adjoint: Adjoint, x: Floats, by_row: Floats) -> None:
        blocks.add_draws(self._curves, adjoint.factor, adjoint.effects, x, by_row)

    def pull_back(
        self, by_mean: Floats, adjoint: Adjoint, by_family: dict[str, Floats], per_block: bool
    ) -> dict[str, Floats]:
        """Each parameter's derivative: flat, or with a column a block (on unshared grids)."""
        chunk, by_row = self.chunk, dict(by_family)
        by_grid = self.factor.pull_back(adjoint.factor)
        if self.n_shared:
            twice_sd = 2 * np.sqrt(np.maximum(self.values["cluster_variance"], 1e-300))
            by_row["cluster_variance"] = adjoint.effects * chunk.rows.random / twice_sd[:, None]
        if not per_block:
            totals = {name: part.sum(axis=1) for name, part in (by_row | by_grid).items()}
            return totals | chunk.mean_adjoint(by_mean)
        design, n_beta = chunk.design() * by_mean, np.size(self.values["beta"])
        by_row |= {"beta": design[:n_beta], "coef": design[n_beta:]}
        first_curves = chunk.block_start[:-1]
        sums = {name: np.add.reduceat(part, first_curves, axis=1) for name, part in by_grid.items()}
        return sums | {name: chunk.block_sums(part, axis=1) for name, part in by_row.items()}

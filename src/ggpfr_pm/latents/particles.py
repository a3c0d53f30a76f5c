"""A particle filter for blocks with too many latent values to weigh at once.

It proposes from the Gaussian posterior a stage at a time, weighs by likelihood / sites, and
resamples when the weights grow uneven: the twisted filter of Vihola, Helske and Franks (2020).
A stage is a few rows of a long curve, or a whole curve of a cluster.

With r the gradient of log(likelihood / sites), Stein's identity gives the exact posterior mean as
the Gaussian's plus S E[r], for its covariance S, and the second moment as S plus
S E[r r' + slope of r] S. Those are far less noisy than the particles' moments.
"""

import functools
import itertools
from dataclasses import dataclass

import numpy as np

from ggpfr_pm.compiled import runs
from ggpfr_pm.latents.approximation import Approximation, Gradients
from ggpfr_pm.latents.normals import from_table
from ggpfr_pm.solvers.protocol import Adjoint, Stages
from ggpfr_pm.support.arrays import Floats, Ints
from ggpfr_pm.support.probability import matched, systematic

# The filter resamples below this effective share. An epoch runs from one resampling to the next.
_LEAST_SHARE = 0.5
# This many later epochs inform a row's marginal. More would add noise, and next to nothing else.
_LAG = 4
# A chunk of long curves has room for so many draws of each row, whatever it was planned for.
_MOST_KEPT = 512
_SLAB_ENTRIES = 40_000
# The share of the diagonal by which the precisions are moved, to differentiate by them.
_STEP = 1e-4


@dataclass(frozen=True)
class _Epoch:
    rows: Ints
    shift: Floats
    weights: Floats
    parents: Ints
    """Of the next epoch's particles."""


@dataclass(frozen=True)
class _WithMore:
    """An `Adjoint`, and derivatives that are to be added to its own."""

    adjoint: Adjoint
    more: dict[str, Floats]

    def add_pairs(self, x: list[Floats], by_row: list[Floats]) -> None:
        self.adjoint.add_pairs(x, by_row)

    def by_parameter(self) -> dict[str, Floats]:
        return {name: x + self.more[name] for name, x in self.adjoint.by_parameter().items()}


def _effective_size(weights: Floats) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


def _filter(
    gaussian: Approximation, stages: Stages, of_block: range, count: int, rng: np.random.Generator
) -> tuple[list[_Epoch], Floats, float]:
    """One block's epochs, its particles' shared variables at the end, and log E[weight]."""
    likelihood, q = gaussian.latent.likelihood, len(stages.shared)
    memory, v = np.zeros((stages.memory, count)), from_table(rng, q, count)
    epochs, shifts, first = [], [], stages.edges[of_block.start]
    log_weights, log_mean = np.zeros(count), 0.0
    for stage in of_block:
        rows = stages.rows[stages.edges[stage] : stages.edges[stage + 1]]
        shift = stages.advance(stage, memory, lambda size: from_table(rng, size, count))
        if q:
            shift += stages.shared[:, rows].T @ v
        shifts.append(shift)
        log_p = likelihood.log_density(gaussian.eta[rows, None] + shift, rows)
        sites = gaussian.score[rows], gaussian.precision[rows]
        top = runs.reweigh(np.require(log_p, float, ["C", "W"]), shift, *sites, log_weights)
        weights, is_last = np.exp(log_weights - top), stage == of_block[-1]
        if is_last or _effective_size(weights) < _LEAST_SHARE * count:
            log_mean += top + np.log(weights.mean())
            parents, last = systematic(weights, count, rng), stages.edges[stage + 1]
            rows = stages.rows[first:last]
            epochs.append(_Epoch(rows, np.vstack(shifts), weights / weights.sum(), parents))
            shifts, first, log_weights = [], last, np.zeros(count)
            if not is_last:
                memory, v = memory.take(parents, axis=1), v.take(parents, axis=1)
    return epochs, v, log_mean


def _smoothed(epochs: list[_Epoch]) -> Floats:
    """The first epoch's weights, given the responses of all these epochs."""
    weights = epochs[-1].weights
    for epoch in epochs[-2::-1]:
        weights = np.bincount(epoch.parents, weights, len(weights))
    return weights


class Particles:
    """The exact posterior of a chunk, as a `Sample` from `draws` particles.

    Given a number of `paths`, it serves only to `resample` those.
    """

    def __init__(
        self, gaussian: Approximation, stages: Stages, draws: int, seed: int, paths: int = 0
    ) -> None:
        chunk, self.gaussian = gaussian.latent.chunk, gaussian
        has_marginals = not paths
        kept = min(max(draws // 4, min(draws, 128)), _MOST_KEPT)
        # Paths share their early ancestors, so more of them would add little.
        paths = paths or min(max(draws // 16, 16), 128)
        self.shift, self._paths = np.empty((len(chunk), kept)), np.empty((len(chunk), paths))
        self.weights = np.full((chunk.n_blocks, kept), 1 / kept)
        self.log_z = gaussian.gaussian_part()
        self.log_z_variance, self.effective_size = np.zeros((2, chunk.n_blocks))
        self.best_size = draws // _LAG
        self.least_even = np.empty((chunk.n_blocks, draws))
        shared = np.empty((chunk.n_blocks, len(stages.shared), paths))
        bounds = itertools.pairwise(np.searchsorted(stages.edges, chunk.block_rows).tolist())
        for block, ends in enumerate(bounds):
            rng = np.random.default_rng([seed, chunk.block_id[block]])
            epochs, v, log_mean = _filter(gaussian, stages, range(*ends), draws, rng)
            self.log_z[block] += log_mean
            if has_marginals:
                self._keep_marginals(block, epochs, rng)
            chosen = rng.permutation(systematic(epochs[-1].weights, paths, rng))
            shared[block] = v[:, chosen]
            for i, epoch in enumerate(reversed(epochs)):
                chosen = epoch.parents[chosen] if i else chosen
                self._paths[epoch.rows] = epoch.shift[:, chosen]
        self._effects = stages.effects(shared)

    def _keep_marginals(self, block: int, epochs: list[_Epoch], rng: np.random.Generator) -> None:
        """Each epoch's draws under its smoothed weights, and how reliable those are."""
        sizes, filtered = [], np.array([_effective_size(epoch.weights) for epoch in epochs])
        for i, epoch in enumerate(epochs):
            weights = _smoothed(epochs[i : i + _LAG + 1])
            self.shift[epoch.rows] = epoch.shift[:, systematic(weights, self.shift.shape[1], rng)]
            sizes.append(_effective_size(weights))
        self.effective_size[block] = np.average(sizes, weights=[len(e.rows) for e in epochs])
        self.least_even[block] = epochs[filtered.argmin()].weights
        # The errors of neighbouring epochs are correlated, which about doubles their sum.
        self.log_z_variance[block] = 2 * np.sum(1 / filtered - 1 / self.least_even.shape[1])

    def _residuals(self, shift: Floats, rows: slice) -> tuple[Floats, Floats]:
        """r at each of these draws, and its derivative."""
        gaussian, shift = self.gaussian, shift[rows]
        eta, precision = gaussian.eta[rows, None], gaussian.precision[rows, None]
        score, curvature, _ = gaussian.latent.likelihood.derivatives(eta + shift, rows)
        return score - gaussian.score[rows, None] + precision * shift, precision - curvature

    @functools.cached_property
    def _expected(self) -> tuple[Floats, Floats, Floats]:
        """E[r]; and E[r r' + slope of r], as the mean of v v' over the paths plus a diagonal.

        The paths share few ancestors, so the whole diagonal is taken from the rows' own draws.
        """
        (mean, square), paths = np.empty((2, len(self.shift))), np.empty(self._paths.shape[::-1])
        step = max(_SLAB_ENTRIES // self.shift.shape[1], 1)
        for rows in (slice(first, first + step) for first in range(0, len(mean), step)):
            r, slope = self._residuals(self.shift, rows)
            mean[rows], square[rows] = r.mean(axis=1), (r * r + slope).mean(axis=1)
            paths[:, rows] = self._residuals(self._paths, rows)[0].T
        return mean, paths, square - np.mean(paths**2, axis=0)

    @functools.cached_property
    def _through_diagonal(self) -> tuple[Floats, dict[str, Floats]]:
        """What that diagonal D adds to the variances, and to the derivatives by the covariance.

        It acts as a change of -D in the sites' precisions does, to first order.
        """
        precision, solver = self.gaussian.precision, self.gaussian.latent.solver
        found = []
        for moved in (precision - _STEP * self._expected[2], precision):
            solver.factorize(moved, self.gaussian.latent.chunk.all_blocks)
            variance, adjoint = solver.adjoint(moved)
            found.append((variance, adjoint.by_parameter()))
        (ahead, by_ahead), (here, by_here) = found
        return (ahead - here) / _STEP, {k: (x - by_here[k]) / _STEP for k, x in by_ahead.items()}

    @functools.cached_property
    def _solved_paths(self) -> list[tuple[Floats, Floats, Floats]]:
        """Each v, with the solver's x and S v under that further score."""
        return [(v, *self.gaussian.latent.solver.solve(v)[:2]) for v in self._expected[1]]

    def moments(self) -> tuple[Floats, Floats]:
        solver, of_diagonal = self.gaussian.latent.solver, self._through_diagonal[0]
        first, variance = solver.solve(self._expected[0])[1], solver.variance()
        second = np.mean([shift**2 for _, _, shift in self._solved_paths], axis=0) + of_diagonal
        return self.gaussian.eta + first, np.maximum(variance + second - first**2, 0.1 * variance)

    def differentiate(self) -> Gradients:
        """With b = (I - W S) r, the Gaussian's score g becomes g + E[b], and the derivative by the
        prior covariance gains g E[b]' and half of the like of E[r r' + slope of r]."""
        gaussian, latent, mean = self.gaussian, self.gaussian.latent, self._expected[0]
        of_diagonal = self._through_diagonal[1]
        _, adjoint = latent.solver.adjoint(gaussian.precision)
        x, shift, _ = latent.solver.solve(mean)
        by_mean = gaussian.score + mean - gaussian.precision * shift
        adjoint.add_pairs([gaussian.x, x], [by_mean, gaussian.score])
        for v, x, shift in self._solved_paths:
            adjoint.add_pairs([x], [(v - gaussian.precision * shift) / len(self._solved_paths)])
        by_family = {}
        if latent.likelihood.sizes:
            eta = matched(self.shift, self.weights[:1], *self.moments())
            by_family = latent.likelihood.parameter_adjoint(eta, [1 / eta.shape[1]])
        return Gradients(by_mean, _WithMore(adjoint, of_diagonal), by_family)

    def resample(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The first of its `paths`, which are in random order."""
        return self.gaussian.eta[:, None] + self._paths[:, :count], self._effects[..., :count]

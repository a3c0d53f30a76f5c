"""Importance sampling of short curves, for many draws of the parameters at once.

It is the estimator of `importance`, on `Copies` and without gradients. In a cluster of many curves
each is weighed separately, around the Gaussian of the cluster's effects, which that many curves
make accurate. The error of that falls as one over their number.
"""

import itertools

import numpy as np

from ggpfr_pm.blocks.chunks import Chunk
from ggpfr_pm.blocks.copies import Copies
from ggpfr_pm.compiled import short_draws
from ggpfr_pm.compiled.short_modes import LOGIT
from ggpfr_pm.compiled.simd import GROUP, RUN
from ggpfr_pm.compiled.weights import mixture_weights, pick_by_weight
from ggpfr_pm.latents.approximation import Approximation
from ggpfr_pm.latents.normals import from_table, shifted_sobol
from ggpfr_pm.solvers.curve_matrices import CurveMatrices
from ggpfr_pm.solvers.dual import DualSolver
from ggpfr_pm.support.arrays import Floats, Ints

_MANY_CURVES = 10
_SLAB_ENTRIES = 60_000
# The wide draws stretch the cluster's variables by this much.
_STRETCH = 2.0


def fixed_normals(chunk: Chunk, draws: int, seed: int) -> tuple[Floats, Floats]:
    """Quasi-random numbers for each row, and for each block's effects. All copies share them."""
    q, sizes = len(chunk.rows.random) + chunk.most_curve_points, chunk.block_size
    within = np.arange(len(chunk)) - chunk.per_row(chunk.block_rows[:-1])
    blocks = np.repeat(chunk.block_id, q), np.repeat(chunk.block_id, sizes)
    shared = shifted_sobol(blocks[0], np.tile(np.arange(q), chunk.n_blocks), draws, seed)
    return shifted_sobol(blocks[1], q + within, draws, seed), shared


class CopiedPosteriors:
    """The Gaussian posteriors of copies, to draw from. A *unit* is what is weighed whole."""

    def __init__(self, state: Approximation) -> None:
        chunk, solver = state.latent.chunk, state.latent.solver
        assert isinstance(chunk, Copies) and isinstance(solver, DualSolver)
        assert isinstance(solver.curves, CurveMatrices)
        self._state, self._chunk, self._solver = state, chunk, solver
        self._factors = solver.curves.roots(state.precision)
        sizes, self._q = np.diff(chunk.block_start), len(solver.design)
        self._is_whole = (sizes < _MANY_CURVES) | (not chunk.structure.kernel.leaves)
        self._block = np.repeat(np.arange(chunk.n_blocks), sizes)
        begins = ~self._is_whole[self._block]
        begins[chunk.block_start[:-1]] = True
        self._unit_start = np.append(np.flatnonzero(begins), len(begins))
        self._unit_block = self._block[self._unit_start[:-1]]
        self._offset = np.zeros(0)
        if not state.latent.likelihood.is_log_concave:
            effects = np.sum(solver.design * chunk.per_row(solver.effects(state.score).T).T, axis=0)
            self._offset = state.latent.mean + effects - state.eta
        self.n_units = len(self._unit_block)

    def _add_log_likelihood(self, eta: Floats, rows: slice, sizes: Ints, by_curve: Floats) -> None:
        likelihood = self._state.latent.likelihood
        form = likelihood.compiled_form
        if form is not None and form.trials is None:
            room = np.zeros(sizes.max() * eta.shape[1] + RUN)
            add = short_draws.add_binary if form.code == LOGIT else short_draws.add_poisson
            add(sizes, form.y[rows], eta, room, by_curve)
        else:
            log_p = np.require(likelihood.log_density(eta, rows), float, ["C", "W"])
            short_draws.add_rows(sizes, log_p, by_curve)

    def _sums(self, normals: Floats, v: Floats, n_narrow: int, eta: Floats | None) -> Floats:
        """For each unit: log(likelihood / sites), and the wide part's log odds less a constant."""
        chunk, state, width = self._chunk, self._state, normals.shape[1]
        first, sizes = chunk.curve_start[:-1], chunk.curve_size
        shared = self._block * self._q % max(len(v), 1)
        columns = [first, sizes, chunk.lanes.first_entries(), first % len(normals), shared]
        places, found = np.column_stack(columns), np.zeros((2, len(sizes), width))
        sites = (state.eta, state.score, state.precision, self._solver.shared, self._offset)
        slabs = np.flatnonzero(np.diff(first * width // _SLAB_ENTRIES)) + 1
        for a, b in itertools.pairwise([0, *slabs.tolist(), len(sizes)]):
            rows = slice(first[a], chunk.curve_start[b])
            slab = np.empty((rows.stop - rows.start, width)) if eta is None else eta[rows]
            sums = np.empty((2, b - a, width))
            short_draws.propose(places[a:b], self._factors, sites, normals, v, n_narrow, slab, sums)
            self._add_log_likelihood(slab, rows, sizes[a:b], sums[0])
            found[:, a:b] = sums
        is_plain = len(self._unit_block) == len(sizes)
        return found if is_plain else np.add.reduceat(found, self._unit_start[:-1], axis=1)

    def _weights(
        self, normals: Floats, v: Floats, eta: Floats | None = None
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """`mixture_weights` of the units. `v`, of one copy or of all, is stretched in place."""
        width = normals.shape[1]
        wide = GROUP * max(width // 64, width > GROUP)
        blocks = v.reshape(len(v) // self._q if self._q else 0, self._q, width)
        blocks[self._is_whole[: len(blocks)], :, width - wide :] *= _STRETCH
        log_ratio, odds = self._sums(normals, v, (width - wide) // GROUP, eta)
        half_logdet = np.add.reduceat(self._solver.curves.half_logdet, self._unit_start[:-1])
        odds += (np.log(wide / (width - wide)) - half_logdet)[:, None]
        if self._q:
            stretch = 0.5 * (1 - _STRETCH**-2) * np.sum(blocks**2, 1) - self._q * np.log(_STRETCH)
            odds += (stretch * self._is_whole[: len(blocks), None])[self._unit_block % len(blocks)]
        return mixture_weights(log_ratio, odds)

    def log_z(self, normals: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
        """Each block's log Z, and its variance as for independent draws."""
        # A cluster's curve may need fewer numbers than it has points.
        n_blocks, width = self._chunk.original.n_blocks, normals[0].shape[1]
        v = normals[1].reshape(n_blocks, len(normals[1]) // n_blocks, width)[:, : self._q]
        parts = self._weights(normals[0], v.reshape(n_blocks * self._q, width).copy())[2:]
        log_ratio, variance = (np.bincount(self._unit_block, part) for part in parts)
        return self._state.gaussian_part() + log_ratio, variance

    def draw(self, candidates: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """One eta and one set of cluster effects for each copy, picked by weight among the
        `candidates`. With none, they are the Gaussian's."""
        chunk, width = self._chunk, max(candidates, 2 * GROUP) if candidates else GROUP
        v = rng.standard_normal((chunk.n_blocks, self._q, width))
        v[~self._is_whole] = v[~self._is_whole, :, :1]
        normals, eta = from_table(rng, len(chunk), width), np.empty((len(chunk), width))
        flat = v.reshape(-1, width)
        picked: Ints = np.zeros(len(self._unit_block), dtype=np.int64)
        if candidates:
            picked = pick_by_weight(self._weights(normals, flat, eta)[0], rng)
        else:
            self._sums(normals, flat, 1, eta)
        by_row = np.repeat(picked, np.diff(chunk.curve_start[self._unit_start]))
        by_block = picked[np.searchsorted(self._unit_block, np.arange(chunk.n_blocks))]
        shared = np.take_along_axis(v, by_block[:, None, None], axis=2)
        return eta[np.arange(len(eta)), by_row], self._solver.cluster_effects(self._state.x, shared)

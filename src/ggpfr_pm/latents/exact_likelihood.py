"""The exact log-likelihood at many draws of the parameters, by whichever means suits a chunk."""

from dataclasses import replace

import numpy as np

from ggpfr_pm.blocks.chunks import Chunk, make_chunks
from ggpfr_pm.blocks.structure import Structure
from ggpfr_pm.blocks.twins import thin_twins
from ggpfr_pm.latents import conditional, ep, importance
from ggpfr_pm.latents.approximation import Approximation
from ggpfr_pm.latents.batch_weights import CopiedPosteriors, fixed_normals
from ggpfr_pm.latents.marginal import EP, Method
from ggpfr_pm.latents.model import DRAW
from ggpfr_pm.latents.over_draws import Batch, Batches, ChunksOverDraws, Draws, count_of, solve_from
from ggpfr_pm.parallel.threads import Threads
from ggpfr_pm.support.arrays import Floats, Values
from ggpfr_pm.support.rows import Rows

_PILOT_DRAWS = 128
_FEWEST_DRAWS, _MOST_DRAWS = 16, 512
# So many rows times draws cost no more than the rest of an evaluation.
_FREE_ENTRIES = 6000
# The variance of a unit's weights past which they cannot be trusted.
_MOST_VARIANCE = 6.0
_PARTICLES = 1024
# Of the whole log-likelihood, as for independent draws.
_MOST_NOISE = 1.0


class ExactLikelihood:
    """Each batch has its own random numbers, which makes the likelihood unbiased. Where that would
    be too noisy, all share theirs, and the error is a slight, smooth tilt.

    A particle filter's error is not smooth. So for a chunk that needs one, EP's value is tilted by
    the slope of its error at the centre.
    """

    def __init__(
        self, threads: Threads, structure: Structure, rows: Rows, centre: Values, seed: int
    ) -> None:
        self._seed, self._centre = seed, centre
        self._slopes: dict[Chunk, Floats] = {}
        rows, self._weights = thin_twins(rows)
        chunks = list(make_chunks(structure, rows, _PILOT_DRAWS))
        pilots = list(threads.map(self._pilot, chunks))
        variance, units, stage = (np.hstack(own) for own in zip(*pilots, strict=True))
        weights = self._weights[np.hstack([own.block_id for own in chunks])]
        variance, units = variance * weights, units * weights
        mean = variance.sum() / units.sum()
        self.is_reliable = bool(mean < _MOST_VARIANCE and stage.max() <= importance.MOST_DIMENSIONS)
        # The tilt grows as the root of mean / draws, and the sum of the blocks' biases as this.
        needed = max(
            250 * mean, 20 * mean * np.sqrt(units.sum()), _FREE_ENTRIES / sum(map(len, chunks))
        )
        # The weights grow more uneven in the tails than the pilot saw.
        needed = max(needed, min(4000 * mean, 64))
        draws = 2 ** int(
            np.ceil(np.log2(np.clip(np.nan_to_num(needed), _FEWEST_DRAWS, _MOST_DRAWS)))
        )
        self.method = Method("importance", draws, seed) if self.is_reliable else EP
        self._is_shared, self._done = not variance @ weights / draws < _MOST_NOISE, 0
        method = EP if self._slopes else self.method
        self._repeated = ChunksOverDraws(threads, chunks, method, centre)

    def _pilot(self, chunk: Chunk) -> tuple[Floats, Floats, int]:
        """Each block's variance of one draw's weights, and its units; and the most dimensions."""
        ones = np.ones(chunk.n_blocks)
        state, method = conditional.solve(chunk, self._centre, EP, DRAW), Method("importance")
        batch = next(Batches(chunk).of({k: np.asarray(x)[None] for k, x in self._centre.items()}))
        if batch.chunk.count:
            normals = fixed_normals(chunk, _PILOT_DRAWS, self._seed)
            proposal = CopiedPosteriors(solve_from(batch, method, state.sites))
            variance = proposal.log_z(normals)[1]
            return _PILOT_DRAWS * variance, ones * proposal.n_units / chunk.n_blocks, 1
        drawable = ep.with_sampler(state)[0]
        if importance.needs_filter(drawable.latent):
            exact = importance.sample(drawable, _PARTICLES, self._seed).differentiate()
            gradients = exact, ep.differentiate(drawable)[1]
            names, weights = list(self._centre), self._weights[chunk.block_id]
            found = [own.by_elements(drawable.latent, names)[:, 0] for own in gradients]
            self._slopes[chunk] = (found[0] - found[1]) * weights.mean()
            return 0 * ones, ones, 1
        sample = importance.weigh(drawable, _PILOT_DRAWS, self._seed)
        stage = importance.largest_stage(sample.gaussian.latent)
        return _PILOT_DRAWS * sample.log_z_variance, ones, stage

    @property
    def for_latents(self) -> Method:
        """Picking one draw of the latents needs fewer candidates than their integral does."""
        draws = 64 if self._slopes else int(np.clip(self.method.draws // 4, 16, 128))
        return replace(self.method, draws=draws * self.method.is_sampled)

    def _tilt(self, chunk: Chunk, values: Values) -> float:
        """Linear in the coefficients, and in the logs of positive parameters."""
        centre, now = (
            np.hstack([np.ravel(own[k]) for k in self._centre]) for own in (self._centre, values)
        )
        names = chunk.structure.coefficient_names
        is_log = np.hstack([np.full(np.size(x), k not in names) for k, x in self._centre.items()])
        is_log &= (centre > 0) & (now > 0)
        return float(
            self._slopes[chunk] @ np.where(is_log, centre * np.log(now / centre), now - centre)
        )

    def __call__(self, draws: Draws) -> Floats:
        totals = np.zeros(count_of(draws))

        def log_z(state: Approximation, batch: Batch) -> Floats:
            weights = self._weights[batch.original.block_id]
            rough = batch.rows(state.log_z) @ weights
            if batch.original in self._slopes:
                return rough + self._tilt(batch.original, batch.values)
            if not self.method.is_sampled:
                return rough
            seed = self._seed + (0 if self._is_shared else self._done + int(batch.index[0]))
            if not batch.chunk.count:
                return importance.weigh(state, self.method.draws, seed).log_z[None] @ weights
            exact = CopiedPosteriors(state).log_z(
                fixed_normals(batch.original, self.method.draws, seed)
            )[0]
            return batch.rows(exact) @ weights

        for batch, found in self._repeated.each(log_z, draws, "Weighing the parameters"):
            totals[batch.index] += found
        self._done += len(totals)
        return totals

"""The exact log-likelihood at many draws of the parameters, by whichever means suits a chunk."""

from dataclasses import dataclass, replace

import numpy as np

from ggpfr_pm.blocks.chunks import Chunk
from ggpfr_pm.blocks.class_chunks import Memberships
from ggpfr_pm.blocks.duplicates import thin_duplicates
from ggpfr_pm.blocks.planning import make_chunks
from ggpfr_pm.blocks.structure import Structure
from ggpfr_pm.estimation.correction import LinearCorrection
from ggpfr_pm.latents import conditional, ep, importance
from ggpfr_pm.latents.approximation import Approximation
from ggpfr_pm.latents.batch_weights import CopiedPosteriors, fixed_normals
from ggpfr_pm.latents.marginal import EP, Method
from ggpfr_pm.latents.model import DRAW
from ggpfr_pm.latents.over_draws import Batch, Batches, ChunksOverDraws, log_z_by, solve_from
from ggpfr_pm.parallel.threads import Threads
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.rows import Rows

# These draws tell the order of magnitude of the weights' variance, which is all that is used.
_PILOT_DRAWS = 128
# These draws are made anew for every draw of the parameters, so they set the cost.
_FEWEST_DRAWS, _MOST_DRAWS = 16, 512
# This many rows times draws cost no more than the rest of an evaluation.
_FREE_ENTRIES = 6000
# Past this variance of a unit's weights, under a seventh of the draws are effective.
_MOST_VARIANCE = 6.0
# The filter runs only once, so it can afford many.
_PARTICLES = 1024
# If independent draws give the whole log-likelihood this variance, their noise already divides
# the effective size of the parameters' weights by e.
_MOST_NOISE = 1.0
# Along the common scale of binary curves the likelihood is so flat that a shared error would tilt
# the posterior. So there are draws enough to bring that variance down to this.
_NOISE_ALONG_SCALE = 0.3


@dataclass(frozen=True)
class _Pilot:
    """A trial of importance sampling on one chunk. The arrays have an entry for each block."""

    variance: Floats
    """Of one draw's weight."""
    n_units: Floats
    """The parts that are weighed separately: the block, or each curve of a large cluster."""
    dimensions: int = 1
    """The most that are drawn at once."""
    error_slope: Floats | None = None
    """If the chunk needs the particle filter, the filter's gradient less EP's."""


def _draws_needed(variance: float, n_units: float, n_rows: int, least: float) -> int:
    """A power of two, given the mean variance of a unit's weights."""
    # The error's slope by the parameters grows as the root of variance / draws.
    for_slope = 250 * variance
    # Each unit's log Z is biased by variance / 2 draws, and the biases add up.
    for_bias = 20 * variance * np.sqrt(n_units)
    # In the posterior's tails the weights are more uneven than at the centre, where the pilot ran.
    for_tails = min(4000 * variance, 64)
    needed = np.nan_to_num(max(for_slope, for_bias, _FREE_ENTRIES / n_rows, for_tails, least))
    return 2 ** int(np.ceil(np.log2(np.clip(needed, _FEWEST_DRAWS, _MOST_DRAWS))))


class ExactLikelihood:
    """The log-likelihood of each row of points of `space`, tuned at the point `centre`.

    Each batch has fresh random numbers, which makes the likelihood unbiased. Where that would be
    too noisy, all batches share theirs, and the error is a slight, smooth function of the point.

    A particle filter's error is never smooth. So the chunks that need one take EP's value, with a
    linear correction toward the filter's.
    """

    def __init__(
        self,
        threads: Threads,
        structure: Structure,
        rows: Rows,
        space: Space,
        centre: Floats,
        seed: int,
    ) -> None:
        self._space, self._seed, self._at_centre = space, seed, space.values(centre)
        rows, self._weights = thin_duplicates(rows)
        chunks = list(make_chunks(structure, rows, _PILOT_DRAWS))
        pilots = list(threads.map(self._pilot, chunks))
        weights = self._weights[np.hstack([chunk.block_id for chunk in chunks])]
        variance = np.hstack([pilot.variance for pilot in pilots]) * weights
        n_units = np.hstack([pilot.n_units for pilot in pilots]) @ weights
        mean_variance = variance.sum() / n_units
        self.is_reliable = bool(
            mean_variance < _MOST_VARIANCE
            and max(pilot.dimensions for pilot in pilots) <= importance.MOST_DIMENSIONS
        )
        noise = variance @ weights
        least = structure.has_common_scale * noise / _NOISE_ALONG_SCALE
        draws = _draws_needed(mean_variance, n_units, len(rows), least)
        self.method = Method("importance", draws, seed) if self.is_reliable else EP
        self._shares_seed, self._n_done = not noise / draws < _MOST_NOISE, 0

        self._filtered: set[Chunk] = set()
        slope = np.zeros(len(space))
        for chunk, pilot in zip(chunks, pilots, strict=True):
            if pilot.error_slope is not None:
                self._filtered.add(chunk)
                slope += pilot.error_slope @ space.jacobian(centre)
        self._correction = LinearCorrection(centre, slope)
        method = EP if self._filtered else self.method
        self._repeated = ChunksOverDraws(threads, chunks, method, self._at_centre)

    def _pilot(self, chunk: Chunk) -> _Pilot:
        ones, values = np.ones(chunk.n_blocks), self._at_centre
        state = conditional.solve(chunk, values, EP, DRAW)
        batch = next(Batches(chunk).of({k: np.asarray(x)[None] for k, x in values.items()}))
        if batch.chunk.count:
            proposal = CopiedPosteriors(solve_from(batch, Method("importance"), state.sites))
            variance = proposal.log_z(fixed_normals(chunk, _PILOT_DRAWS, self._seed))[1]
            return _Pilot(_PILOT_DRAWS * variance, ones * proposal.n_units / chunk.n_blocks)
        drawable = ep.with_sampler(state)[0]
        if importance.needs_filter(drawable.latent):
            filtered = importance.sample(drawable, _PARTICLES, self._seed)
            if importance.is_filter_lost(filtered):
                return _Pilot(np.inf * ones, ones)
            exact, latent = filtered.differentiate(), drawable.latent
            by_filter, by_ep = (
                Memberships.of(chunk, values, log_z)
                .mean(x.by_elements(latent, self._space.names))
                .sum(axis=1)
                for log_z, x in (
                    (filtered.log_z, exact),
                    (state.log_z, ep.differentiate(drawable)[1]),
                )
            )
            slope = (by_filter - by_ep) * self._weights[chunk.block_id].mean()
            return _Pilot(0 * ones, ones, error_slope=slope)
        sample = importance.weigh(drawable, _PILOT_DRAWS, self._seed)
        dimensions = importance.largest_stage(sample.gaussian.latent)
        return _Pilot(_PILOT_DRAWS * sample.log_z_variance, ones, dimensions)

    @property
    def for_latents(self) -> Method:
        """Picking one draw of the latents needs fewer candidates than their integral does."""
        draws = 64 if self._filtered else int(np.clip(self.method.draws // 4, 16, 128))
        return replace(self.method, draws=draws * self.method.is_sampled)

    def _log_z(self, state: Approximation, batch: Batch) -> Floats:
        """One chunk's log-likelihood at each draw of a batch."""
        chunk, seed = batch.original, self._seed
        seed += 0 if self._shares_seed else self._n_done + int(batch.index[0])
        log_z = log_z_by(state, batch, EP if chunk in self._filtered else self.method, seed)
        return batch.memberships(log_z).log_z @ self._weights[chunk.of_first_class(chunk.block_id)]

    def __call__(self, points: Floats) -> Floats:
        totals, draws = self._correction.value(points), self._space.many_values(points)
        for batch, log_z in self._repeated.each(self._log_z, draws, "Weighing the parameters"):
            totals[batch.index] += log_z
        self._n_done += len(totals)
        return totals

"""A table's chunks, solved again at each of many draws of the parameters, a batch at a time."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ggpfr_pm.blocks.chunks import Chunk
from ggpfr_pm.blocks.class_chunks import Memberships
from ggpfr_pm.blocks.copies import batch_size
from ggpfr_pm.blocks.joint_chunks import copies_of
from ggpfr_pm.latents import conditional, ep, importance
from ggpfr_pm.latents.approximation import Approximation
from ggpfr_pm.latents.batch_weights import CopiedPosteriors, fixed_normals
from ggpfr_pm.latents.marginal import Method
from ggpfr_pm.latents.model import DRAW, PROPOSAL, LatentModel
from ggpfr_pm.parallel.threads import Result, Threads
from ggpfr_pm.solvers.protocol import Sites
from ggpfr_pm.support.arrays import Floats, Ints, Values
from ggpfr_pm.support.progress import progress

Draws: TypeAlias = Mapping[str, Floats]
"""Every parameter, with the draws along the first axis."""


def count_of(draws: Draws) -> int:
    return len(next(iter(draws.values())))


@dataclass(frozen=True)
class Batch:
    """One chunk at some of the draws."""

    original: Chunk
    chunk: Chunk
    """Its copies; or itself, for one draw."""
    index: Ints
    """The draw of each copy. The last batch repeats its last draw, to fill its copies."""
    values: Values

    def rows(self, by_copy: Floats) -> Floats:
        """An array over all the copies, with a new first axis for them."""
        return by_copy.reshape(len(self.index), len(by_copy) // len(self.index), *by_copy.shape[1:])

    def memberships(self, log_z: Floats) -> Memberships:
        """From the log Z of all its blocks, with a first axis for the draws."""
        return Memberships.of(self.original, self.values, self.rows(log_z))


class Batches:
    """Cuts draws into batches for one chunk. Without `copied`, each draw is a batch."""

    def __init__(self, chunk: Chunk, copied: bool = True) -> None:
        self.chunk, self._most = chunk, batch_size(chunk) if copied else 0
        self._copies = functools.cache(functools.partial(copies_of, chunk))

    def of(self, draws: Draws) -> Iterator[Batch]:
        count = count_of(draws)
        size = min(self._most, count)
        for first in range(0, count, size or 1):
            index = np.minimum(np.arange(first, first + (size or 1)), count - 1)
            values = {name: column[index if size else first] for name, column in draws.items()}
            yield Batch(self.chunk, self._copies(size) if size else self.chunk, index, values)


def solve_from(batch: Batch, method: Method, start: Sites) -> Approximation:
    """The method's Gaussian, or for importance sampling a proposal, from the original's sites."""
    sites = Sites(*(np.tile(part, len(batch.index)) for part in (start.precision, start.location)))
    if method.is_sampled:
        return ep.propose(LatentModel(batch.chunk, batch.values, PROPOSAL), sites)
    return conditional.solve(batch.chunk, batch.values, method, DRAW, sites)


def log_z_by(state: Approximation, batch: Batch, method: Method, seed: int) -> Floats:
    """Of each block, from what `solve_from` gave."""
    if not method.is_sampled:
        return state.log_z
    if not batch.chunk.count:
        return importance.sample(state, method.draws, seed).log_z
    return CopiedPosteriors(state).log_z(fixed_normals(batch.original, method.draws, seed))[0]


def run_batches(
    threads: Threads, batches: Iterable[Batch], function: Callable[[Batch], Result], label: str
) -> Iterator[tuple[Batch, Result]]:
    """Each batch with its result, in order, and with a progress bar if that takes long."""
    listed = list(batches)
    with progress(label, len(listed)) as bar:
        for found in zip(listed, threads.map(function, listed), strict=True):
            bar.update()
            yield found


class ChunksOverDraws:
    """One warm start, at `centre`, serves all the draws."""

    def __init__(
        self,
        threads: Threads,
        chunks: Iterable[Chunk],
        method: Method,
        centre: Values,
        copied: Callable[[Chunk], bool] = lambda _: True,
    ) -> None:
        self._threads, self.method, self.chunks = threads, method, list(chunks)
        states = threads.map(conditional.solve, self.chunks, centre, method, DRAW)
        self.starts = {state.latent.chunk: state.concave_sites for state in states}
        self._batches = [Batches(chunk, copied(chunk)) for chunk in self.chunks]

    def each(
        self, function: Callable[[Approximation, Batch], Result], draws: Draws, label: str
    ) -> Iterator[tuple[Batch, Result]]:
        """function(posterior, batch) for each chunk and batch of the draws."""

        def run(batch: Batch) -> Result:
            return function(solve_from(batch, self.method, self.starts[batch.original]), batch)

        batches = (batch for cutter in self._batches for batch in cutter.of(draws))
        return run_batches(self._threads, batches, run, label)

"""The chunks of a fit, held with their warm starts wherever they are run."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ggpfr_pm.blocks.chunks import Chunk
from ggpfr_pm.blocks.planning import chunk_of, plan
from ggpfr_pm.blocks.structure import Structure
from ggpfr_pm.parallel.threads import Result, Threads
from ggpfr_pm.solvers.protocol import Sites
from ggpfr_pm.support.arrays import Ints
from ggpfr_pm.support.limits import require_memory
from ggpfr_pm.support.rows import Rows, join

# A result keeps the chunks of up to this many rows, which take tens of megabytes.
_MOST_ROWS_KEPT = 100_000
_SAMPLE_STRIDE = 12
_SAMPLE_BLOCKS = 20
# The least size of a sample in which classes are sought.
_SAMPLE_CURVES, _SAMPLE_ROWS = 400, 6000


@dataclass
class WarmChunk:
    """A chunk, and the sites of its last solution, from which the next one starts."""

    chunk: Chunk
    sites: Sites | None = None
    is_pinned: bool = False
    """Whether the sites stay, as they should for short steps away from one point."""

    @classmethod
    def of(cls, position: Ints, structure: Structure, rows: Rows) -> "WarmChunk":
        return cls(chunk_of(structure, rows, position))


@dataclass(frozen=True)
class SolvedChunk:
    """What a result keeps of a chunk. Of a large table that is only the sites, as the chunk is
    large and quickly made again."""

    position: Ints
    sites: Sites | None
    chunk: Chunk | None

    @classmethod
    def of(cls, parts: Sequence[WarmChunk]) -> list["SolvedChunk"]:
        is_small = sum(len(x.chunk) // x.chunk.n_classes for x in parts) <= _MOST_ROWS_KEPT
        return [cls(x.chunk.position, x.sites, x.chunk if is_small else None) for x in parts]

    def warm(self, structure: Structure, rows: Rows) -> WarmChunk:
        if self.chunk is not None:
            return WarmChunk(self.chunk, self.sites)
        once = self.position[: len(self.position) // structure.n_classes]
        return WarmChunk(chunk_of(structure, rows, once), self.sites)


def sampled(n_blocks: Sequence[int]) -> range:
    """The chunks of a sample, given the blocks of each; none if they would be too few."""
    places = range(_SAMPLE_STRIDE // 2, len(n_blocks), _SAMPLE_STRIDE)
    is_enough = len(places) >= 2 and sum(n_blocks[i] for i in places) >= _SAMPLE_BLOCKS
    return places if is_enough else range(0)


class Workers(Protocol):
    """Whatever holds the chunks: threads here, or a Dask cluster."""

    def run(self, function: Callable[..., Result], *arguments: object) -> list[Result]:
        """function(warm chunk, *arguments) for every chunk, always in the same order."""

    def sample(self) -> "Workers | None":
        """A few of the chunks, if the table is large enough for a search to begin on those."""


class LocalWorkers:
    """`Workers` that keep the chunks in this process and run them on threads."""

    def __init__(self, threads: Threads, structure: Structure, rows: Rows, width: int = 0) -> None:
        self._threads = threads
        off_grid = len(rows) < 100_000 or len(np.unique(rows.time[:100_000])) > 50_000
        splines = off_grid * max(own.spline.size for own in structure.responses)
        n_linear = sum(len(x) for name, x in rows.data.items() if name.endswith("linear"))
        require_memory(
            len(rows) * (6 + 2 * len(rows.inputs) + n_linear + splines),
            f"The design of {len(rows):,} rows",
            "Use a smaller basis, round the times, or pass the table as a Dask DataFrame.",
        )
        self.parts = list(threads.map(WarmChunk.of, plan(structure, rows, width), structure, rows))

    @classmethod
    def resume(
        cls, threads: Threads, parts: Sequence[SolvedChunk], structure: Structure, rows: Rows
    ) -> "LocalWorkers":
        """From chunks that were solved before. Their warm starts are left as they are."""
        workers = cls.__new__(cls)
        workers._threads = threads
        workers.parts = [part.warm(structure, rows) for part in parts]
        return workers

    def run(self, function: Callable[..., Result], *arguments: object) -> list[Result]:
        return list(self._threads.map(function, self.parts, *arguments))

    def sample(self) -> "LocalWorkers | None":
        if self.parts[0].chunk.n_classes > 1:
            return self._sample_of_curves()
        few = copy.copy(self)
        few.parts = [self.parts[i] for i in sampled([part.chunk.n_blocks for part in self.parts])]
        return few if few.parts else None

    def _sample_of_curves(self) -> "LocalWorkers | None":
        """Classes need many searches, so they take a sample sooner, and one of curves of all
        lengths."""
        chunks = [part.chunk for part in self.parts]
        curves = np.concatenate([chunk.of_first_class(chunk.curve_id) for chunk in chunks])
        n_rows = sum(len(chunk.own_rows) for chunk in chunks)
        if (stride := min(len(curves) // _SAMPLE_CURVES, n_rows // _SAMPLE_ROWS)) < 2:
            return None
        parts = [x.own_rows.take(np.isin(x.own_rows.curve, curves[::stride])) for x in chunks]
        return LocalWorkers(self._threads, chunks[0].structure, join(parts))

"""Chunks that live on the workers of a Dask cluster."""

import copy
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from ggpfr_pm.blocks.planning import plan
from ggpfr_pm.blocks.structure import Structure
from ggpfr_pm.parallel.parcels import Call, Parcel, task_maker
from ggpfr_pm.parallel.threads import Result, quietly
from ggpfr_pm.parallel.workers import WarmChunk, sampled
from ggpfr_pm.support.rows import Rows

# Dask is optional, so its types have no other names here.
Client: TypeAlias = Any
Delayed: TypeAlias = Any

_PIECES_A_THREAD = 2


def running_client(client: Client) -> Client:
    """The client that was given, or else the current one."""
    try:
        import distributed
    except ImportError:
        raise ImportError(
            "Fitting on a cluster needs the extra: install 'ggpfr-pm[dask]'."
        ) from None
    if client is None:
        try:
            client = distributed.get_client()
        except ValueError:
            raise ValueError(
                "A model of a Dask DataFrame needs a running cluster. Start one with "
                "client = distributed.Client(), and pass fit(client=client)."
            ) from None
    if not isinstance(client, distributed.Client) or client.status != "running":
        raise ValueError(f"client must be a running distributed.Client, not {client!r}.")
    return client


def chunk_tasks(structure: Structure, rows: Rows, width: int, n_threads: int) -> list[Delayed]:
    """Pieces of a local table. They travel in the graph, so the scheduler can send them again.

    They keep the chunks of threads, in their order, so a search takes the same sample and path.
    """
    import dask

    chunks = plan(structure, rows, width)
    count = min(len(chunks), _PIECES_A_THREAD * max(n_threads, 1))
    places = np.array_split(np.arange(len(chunks)), count)
    pieces = ([rows.take(chunks[i]) for i in own] for own in places)
    return [dask.delayed(piece, traverse=False, pure=False) for piece in pieces]


class _Partition(Parcel):
    """The chunks of one piece of the table. Losing their warm starts costs only time."""

    def __init__(self, piece: Rows | list[Rows], structure: Structure, width: int) -> None:
        if isinstance(piece, Rows):
            self.chunks = [WarmChunk.of(p, structure, piece) for p in plan(structure, piece, width)]
        else:
            self.chunks = [WarmChunk.of(np.arange(len(rows)), structure, rows) for rows in piece]

    def __sizeof__(self) -> int:
        # Dask moves a task to its data only if it knows that the data are large.
        return sum(2**20 + 100 * len(warm.chunk) for warm in self.chunks)


def _first_block(warm: WarmChunk) -> tuple[int, int]:
    """It names the chunk. With it come the blocks that a sample can count on."""
    return int(warm.chunk.block_id[0]), warm.chunk.n_blocks * (warm.chunk.n_classes == 1)


def _on_chunks(
    partition: _Partition, chosen: set[int] | None, function: Callable[..., Any], *arguments: Any
) -> list[Any]:
    chunks = (x for x in partition.chunks if chosen is None or _first_block(x)[0] in chosen)
    return [quietly(function, warm, *arguments) for warm in chunks]


class DaskWorkers:
    """`Workers` whose partitions are results of tasks, so the scheduler can rebuild lost ones.

    Without a client, as for a fit whose cluster has closed, each pass makes them again.
    """

    def __init__(
        self, client: Client, structure: Structure, pieces: list[Delayed], width: int
    ) -> None:
        tasks = list(map(task_maker(_Partition, structure, width), pieces))
        self._client, self._partitions = client, tasks if client is None else client.compute(tasks)
        self._chosen: set[int] | None = None

    def run(self, function: Callable[..., Result], *arguments: object) -> list[Result]:
        import dask

        call, client = Call(_on_chunks, self._chosen, function, *arguments), self._client
        if client is None:
            found = dask.compute(*map(dask.delayed(call, pure=False), self._partitions))
        else:
            found = client.gather(client.map(call, self._partitions, pure=False))
        return [result for results in found for result in results]

    def sample(self) -> "DaskWorkers | None":
        firsts, n_blocks = zip(*self.run(_first_block), strict=True)
        few = copy.copy(self)
        few._chosen = {firsts[i] for i in sampled(n_blocks)}
        return few if few._chosen else None

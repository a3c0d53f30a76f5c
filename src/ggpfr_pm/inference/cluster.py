"""Parts of a fit that live on the workers of a Dask cluster."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ggpfr_pm.inference.chunks import plan
from ggpfr_pm.inference.marginal import Part
from ggpfr_pm.inference.rows import Rows
from ggpfr_pm.inference.structure import Structure
from ggpfr_pm.inference.threads import Result, make_part, quietly

_PIECES_A_THREAD = 2


def running_client(client: Any) -> Any:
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


def chunk_tasks(structure: Structure, rows: Rows, width: int, n_threads: int) -> list[Any]:
    """Pieces of a local table. They travel in the graph, so the scheduler can send them again."""
    import dask

    chunks = plan(structure, rows, width)
    count = min(len(chunks), _PIECES_A_THREAD * max(n_threads, 1))
    pieces = (rows.take(np.concatenate(chunks[i::count])) for i in range(count))
    return [dask.delayed(piece, traverse=False, pure=False) for piece in pieces]


class _Shelf:
    """A piece's parts. Their warm starts change in place, and are only lost time if lost."""

    def __init__(self, rows: Rows, structure: Structure, width: int) -> None:
        self.parts: list[Part] = [
            make_part(p, structure, rows) for p in plan(structure, rows, width)
        ]

    def __sizeof__(self) -> int:
        # Dask moves a task to its data only if it knows that the data are large.
        return sum(2**20 + 100 * len(part.chunk) for part in self.parts)


class _Call:
    """Keeps Dask from reading a tuple of arguments as a task."""

    def __init__(self, *call: Any) -> None:
        self._call = call

    def __call__(self, shelf: _Shelf) -> list[Any]:
        function, *arguments = self._call
        return [quietly(function, part, *arguments) for part in shelf.parts]


class DaskWorkers:
    """Every shelf is the result of tasks, so the scheduler rebuilds those of a worker that dies."""

    def __init__(self, client: Any, structure: Structure, pieces: list[Any], width: int) -> None:
        import dask

        self._client = client
        shared = dask.delayed(structure, traverse=False, pure=False)
        self._shelves = client.compute([dask.delayed(_Shelf)(p, shared, width) for p in pieces])

    def __enter__(self) -> "DaskWorkers":
        return self

    def __exit__(self, *_: object) -> None:
        self._shelves = []

    def run(self, function: Callable[..., Result], *arguments: Any) -> list[Result]:
        futures = self._client.map(_Call(function, *arguments), self._shelves, pure=False)
        return [result for results in self._client.gather(futures) for result in results]

    def sample(self) -> None:
        """A sample would leave most of the workers idle."""


class UnheldWorkers:
    """For a fit whose cluster has closed: each pass reads the table again, on any scheduler."""

    def __init__(self, structure: Structure, pieces: list[Any], width: int) -> None:
        import dask

        shared = dask.delayed(structure, traverse=False, pure=False)
        self._shelves = [dask.delayed(_Shelf)(piece, shared, width) for piece in pieces]

    def run(self, function: Callable[..., Result], *arguments: Any) -> list[Result]:
        import dask

        call = dask.delayed(_Call(function, *arguments), pure=False)
        return [own for results in dask.compute(*map(call, self._shelves)) for own in results]

    def sample(self) -> None:
        """Only a search samples."""

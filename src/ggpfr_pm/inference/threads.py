"""Run independent work on threads, with BLAS held to one thread meanwhile."""

import contextlib
import copy
import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Protocol, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from ggpfr_pm.errors import check_count
from ggpfr_pm.inference.chunks import Chunk, plan
from ggpfr_pm.inference.marginal import Part
from ggpfr_pm.inference.rows import Rows
from ggpfr_pm.inference.structure import Structure
from ggpfr_pm.limits import require_memory, usable_cores

Result = TypeVar("Result")
_VARIABLE = "GGPFR_THREADS"
_SAMPLE_STRIDE = 12
_SAMPLE_BLOCKS = 20


def thread_count(threads: int | None) -> int:
    if threads is not None:
        return check_count("threads", threads)
    if (setting := os.environ.get(_VARIABLE)) is not None:
        return check_count(_VARIABLE, int(setting) if setting.isdigit() else setting)
    return usable_cores()


class _SerialBlas(contextlib.ContextDecorator):
    """Counts its users, so that overlapping fits restore the setting that the first one found."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    @functools.cached_property
    def _controller(self) -> Any:
        return ThreadpoolController().select(user_api="blas")

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._limit = self._controller.limit(limits=1)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.restore_original_limits()


serial_blas = _SerialBlas()


def quietly(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call the solvers. They overflow on trial steps, and look for that in their results."""
    with serial_blas, np.errstate(all="ignore"):
        return function(*arguments)


class Threads:
    """An ordered map that runs only a little ahead, so Ctrl-C and memory both stay in hand."""

    def __init__(self, threads: int | None = None) -> None:
        self._count = thread_count(threads)
        self._pool = ThreadPoolExecutor(self._count, thread_name_prefix="ggpfr")

    def __enter__(self) -> "Threads":
        serial_blas.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self._pool.shutdown(cancel_futures=True)
        finally:
            serial_blas.__exit__()

    def map(
        self, function: Callable[..., Result], items: Iterable[Any], *arguments: Any
    ) -> Iterator[Result]:
        if self._count == 1 or (isinstance(items, list) and len(items) == 1):
            yield from (quietly(function, item, *arguments) for item in items)
            return
        waiting: deque[Future[Result]] = deque()
        for item in items:
            waiting.append(self._pool.submit(quietly, function, item, *arguments))
            if len(waiting) > 2 * self._count:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


class Workers(Protocol):
    """Whatever holds the parts of a fit: threads here, or a Dask cluster."""

    def run(self, function: Callable[..., Result], *arguments: Any) -> list[Result]:
        """function(part, *arguments) for every part, always in the same order."""

    def sample(self) -> "Workers | None":
        """A few of the parts, if there are so many that a search had better begin on those."""


def make_part(position: Any, structure: Structure, rows: Rows) -> Part:
    return Part(Chunk(structure, rows, position))


class LocalWorkers:
    def __init__(self, threads: Threads, structure: Structure, rows: Rows, width: int = 0) -> None:
        self._threads = threads
        off_grid = len(np.unique(rows.time[:100_000])) > min(len(rows), 100_000) / 2
        require_memory(
            len(rows)
            * (6 + 2 * len(rows.inputs) + len(rows.linear) + off_grid * structure.spline.size),
            f"The design of {len(rows):,} rows",
            "Use a smaller basis, round the times, or pass the table as a Dask DataFrame.",
        )
        self.parts = list(threads.map(make_part, plan(structure, rows, width), structure, rows))

    def run(self, function: Callable[..., Result], *arguments: Any) -> list[Result]:
        return list(self._threads.map(function, self.parts, *arguments))

    def sample(self) -> "LocalWorkers | None":
        few = copy.copy(self)
        few.parts = self.parts[_SAMPLE_STRIDE // 2 :: _SAMPLE_STRIDE]
        enough = len(few.parts) >= 2 and sum(p.chunk.n_blocks for p in few.parts) >= _SAMPLE_BLOCKS
        return few if enough else None

"""Run independent work on threads, with BLAS held to one thread meanwhile."""

import contextlib
import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from ggpfr_pm.support.errors import check_count
from ggpfr_pm.support.limits import usable_cores

Result = TypeVar("Result")
_VARIABLE = "GGPFR_THREADS"


def thread_count(threads: int | None) -> int:
    if threads is not None:
        return check_count("threads", threads)
    if (setting := os.environ.get(_VARIABLE)) is not None:
        return check_count(_VARIABLE, int(setting) if setting.isdigit() else setting)
    return usable_cores()


class _SerialBlas(contextlib.ContextDecorator):
    """Counts its users, so that overlapping fits restore the setting that the first one found.

    Once a thread has set OpenBLAS's limit, threadpoolctl ignores all other threads until that one
    leaves a limit's `with` block. So each change here is followed by the end of such a block.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    @functools.cached_property
    def _controller(self) -> Any:
        return ThreadpoolController().select(user_api="blas")

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._limit = self._controller.limit(limits=1)
                with self._controller.limit(limits=1):
                    pass
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                with self._limit:
                    pass


serial_blas = _SerialBlas()
# Once glibc has freed a block this large, it keeps smaller ones for reuse. Otherwise each pass
# would hand its arrays back to the system, and fault them in again. These pages are never touched.
np.empty(4_000_000)


def quietly(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call with one BLAS thread and no floating-point warnings.

    Trial steps overflow, and the solvers check their results for that.
    """
    with serial_blas, np.errstate(all="ignore"):
        return function(*arguments)


class Threads:
    """A thread pool with an ordered map. Few tasks are queued, so memory is bounded and Ctrl-C
    is prompt.
    """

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

"""Refuse work that cannot fit in memory before any of it is taken."""

import contextlib
import functools
import math
import os
from pathlib import Path

import psutil

from ggpfr_pm.errors import TooLargeError

_GIB = 2**30
_VARIABLE = "GGPFR_MEMORY_GIB"


@functools.cache
def _machine_memory() -> int:
    total = int(psutil.virtual_memory().total)
    # A container is killed at its own limit, which psutil does not see.
    with contextlib.suppress(OSError, ValueError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total


def memory_limit() -> float:
    """The bytes that one request may take: half the machine's, unless the user says otherwise."""
    setting = os.environ.get(_VARIABLE)
    if setting is None:
        return _machine_memory() / 2
    try:
        limit = float(setting)
    except ValueError:
        limit = math.nan
    if not limit > 0:
        raise ValueError(f"{_VARIABLE} must be a positive number of GiB, not {setting!r}.")
    return limit * _GIB


def require_memory(n_floats: float, what: str, remedy: str) -> None:
    needed, limit = 8 * float(n_floats), memory_limit()
    if needed > limit:
        raise TooLargeError(
            f"{what} would need about {needed / _GIB:,.3g} GiB of memory, and the limit is "
            f"{limit / _GIB:,.3g} GiB. {remedy} The variable {_VARIABLE} sets another limit."
        )

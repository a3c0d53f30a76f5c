"""The memory and the cores that this process may use, and the refusal of work that cannot fit."""

import contextlib
import functools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

from ggpfr_pm.support.errors import TooLargeError

_GIB = 2**30
_VARIABLE = "GGPFR_MEMORY_GIB"
_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _cgroup_settings(controller: str, *files: str) -> Iterator[list[int]]:
    """The numbers in these files, for each cgroup around this process that sets a limit.

    A cgroup's limit binds all those inside it. Version 2 has the controller "".
    """
    innermost = PurePosixPath()
    with contextlib.suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controller in controllers.split(","):
                innermost = PurePosixPath(path.lstrip("/"))
    for group in (innermost, *innermost.parents):
        # No limit is written as "max" or as -1, and a container sees only some of the folders.
        with contextlib.suppress(OSError, ValueError):
            texts = [(_CGROUPS / controller / group / file).read_text() for file in files]
            numbers = [int(word) for text in texts for word in text.split()]
            if min(numbers) > 0:
                yield numbers


@functools.cache
def _machine_memory() -> int:
    # A container is killed at its memory limit, which psutil does not see.
    found = list(_cgroup_settings("", "memory.max"))
    found += _cgroup_settings("memory", "memory.limit_in_bytes")
    return min([int(psutil.virtual_memory().total), *(numbers[0] for numbers in found)])


def _address_space() -> float:
    """The limit that `ulimit -v` or a batch system has set, if any."""
    if sys.platform == "win32":
        return math.inf
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return limit if limit > 0 else math.inf


@functools.cache
def _core_quotas() -> list[int]:
    found = list(_cgroup_settings("", "cpu.max"))
    found += _cgroup_settings("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    return [math.ceil(numbers[0] / numbers[-1]) for numbers in found]


def usable_cores() -> int:
    """The cores that this process may run on, or its quota of CPU time if that is less."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *_core_quotas()])


def memory_limit() -> float:
    """The bytes that one request may take: half the machine's, unless the user says otherwise."""
    setting = os.environ.get(_VARIABLE)
    if setting is None:
        return min(_machine_memory(), _address_space()) / 2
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

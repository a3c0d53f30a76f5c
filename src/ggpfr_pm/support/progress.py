"""Progress bars, which appear only once the work has taken a while."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

_SECONDS_BEFORE_PROGRESS = 2.0
_is_shown = ContextVar("is_shown", default=True)


@contextlib.contextmanager
def progress_bars(shown: bool) -> Iterator[None]:
    """A user's `progressbar`, for all the bars that this thread starts."""
    token = _is_shown.set(shown)
    try:
        yield
    finally:
        _is_shown.reset(token)


def progress(label: str, total: int | None = None, **options: Any) -> Any:
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    options = {"bar_format": layout, "disable": not _is_shown.get()} | options
    return tqdm(desc=label, total=total, mininterval=0.5, delay=_SECONDS_BEFORE_PROGRESS, **options)

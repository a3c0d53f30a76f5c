"""Progress bars, which appear only once the work has taken a while."""

import contextlib
import math
import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

_SECONDS_BEFORE_PROGRESS = 2.0
_is_shown = ContextVar("is_shown", default=True)


@contextlib.contextmanager
def progress_bars(shown: bool) -> Iterator[None]:
    """A user's `progressbar`, for all the bars that this thread starts."""
    token = _is_shown.set(shown and _is_shown.get())
    try:
        yield
    finally:
        _is_shown.reset(token)


def are_bars_shown() -> bool:
    """The `progressbar` that is in force."""
    return _is_shown.get()


def progress(label: str, total: int | None = None, **options: Any) -> Any:
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    # None hides a bar outside a terminal, as in a log. A notebook is none, but can redraw a line.
    is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    disable = (False if is_notebook else None) if are_bars_shown() else True
    options = {"bar_format": layout, "disable": disable} | options
    return tqdm(desc=label, total=total, mininterval=0.5, delay=_SECONDS_BEFORE_PROGRESS, **options)


@contextlib.contextmanager
def passes(label: str) -> Iterator[Callable[[float], None]]:
    """Count passes over the data, whose number is not known. Each reports its log-likelihood."""
    with progress(label, bar_format="{desc}: pass {n} over the data, {elapsed}{postfix}") as bar:

        def advance(log_likelihood: float) -> None:
            if math.isfinite(log_likelihood):
                bar.set_postfix_str(f"log-likelihood {log_likelihood:,.2f}", refresh=False)
            bar.update()

        yield advance

"""Numba's compiler, made to announce itself, to stop at Ctrl-C, and to do without its cache.

This reaches into Numba's dispatcher. Where an attribute is not there, that safeguard is left out.
"""

import contextlib
import functools
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

from numba.core import event


@functools.cache
def _say_once(message: str) -> None:
    print(message, file=sys.stderr)


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


class _Watcher(event.Listener):
    """Hears of each pass of the compiler, between which it is safe to stop."""

    is_interrupted = False

    def on_start(self, _: Any) -> None:
        _say_once("ggpfr_pm is compiling a part of its solver, and will keep it for later runs.")
        if self.is_interrupted and _is_main_thread():
            raise KeyboardInterrupt

    def on_end(self, _: Any) -> None:
        pass


@contextlib.contextmanager
def _watched() -> Iterator[None]:
    """Ctrl-C waits for a safe place. Within a callback from LLVM it would be lost, and leave the
    routine half made."""
    watcher = _Watcher()
    is_deferred = (
        _is_main_thread() and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    if is_deferred:
        signal.signal(signal.SIGINT, lambda *_: setattr(watcher, "is_interrupted", True))
    try:
        with event.install_listener("numba:run_pass", watcher):
            yield
    finally:
        if is_deferred:
            signal.signal(signal.SIGINT, signal.default_int_handler)
    if watcher.is_interrupted:
        raise KeyboardInterrupt


def _or_nothing(use_cache: Callable[..., Any], message: str) -> Callable[..., Any]:
    def attempt(*arguments: Any) -> Any:
        try:
            return use_cache(*arguments)
        except (OSError, EOFError, pickle.UnpicklingError):
            _say_once(f"{message} NUMBA_CACHE_DIR names another folder for it.")
            return None

    return attempt


def safeguard(dispatcher: Any) -> None:
    if hasattr(dispatcher, "compile"):
        dispatcher.compile = _watched()(dispatcher.compile)
    cache = getattr(dispatcher, "_cache", None)
    for method, message in {
        "save_overload": "ggpfr_pm cannot write its compile cache, so each process compiles anew.",
        "load_overload": "ggpfr_pm cannot read its compile cache, so it compiles anew.",
    }.items():
        if hasattr(cache, method):
            setattr(cache, method, _or_nothing(getattr(cache, method), message))

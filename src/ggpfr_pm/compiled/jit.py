"""How our routines are compiled: cached on disk, free of the GIL, and announced."""

import functools
import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.extending import register_jitable

# Reassociation only: NaN and infinity must keep their meaning.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract", "reassoc"}, "error_model": "numpy"}

SOURCE_DIGEST = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()[:12]

helper: Callable[[Callable[..., Any]], Callable[..., Any]] = register_jitable(**_OPTIONS)
inlined: Callable[[Callable[..., Any]], Callable[..., Any]] = register_jitable(
    forceinline=True, **_OPTIONS
)


class _Announcer(event.Listener):
    announced = False

    def on_start(self, _: Any) -> None:
        if not _Announcer.announced:
            _Announcer.announced = True
            print("ggpfr_pm is compiling its solver, once for this installation.", file=sys.stderr)

    def on_end(self, _: Any) -> None:
        pass


def routine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls. Other compiled code calls its `compiled`."""
    # Numba's cache watches only a routine's own file, but the name of its entry can hold the rest.
    function.__qualname__ += f"_{SOURCE_DIGEST}"
    try:
        compiled = numba.njit(nogil=True, cache=True, **_OPTIONS)(function)
    except RuntimeError:
        # Numba found no folder that it may write to.
        compiled = numba.njit(nogil=True, **_OPTIONS)(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if compiled.overloads:
            return compiled(*arguments)
        with event.install_listener("numba:compile", _Announcer()):
            return compiled(*arguments)

    call.compiled = compiled  # type: ignore[attr-defined]
    return call

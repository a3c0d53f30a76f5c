"""How our routines are compiled: cached on disk, free of the GIL, and announced."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.extending import register_jitable

from ggpfr_pm.support.compiling import safeguard

# Reassociation only: NaN and infinity must keep their meaning.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract", "reassoc"}, "error_model": "numpy"}
_OPTIONS["no_cfunc_wrapper"] = True

SOURCE_DIGEST = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()[:12]


def _options(function: Callable[..., Any]) -> dict[str, Any]:
    """A function that does not use NumPy makes no arrays, and compiles faster without counting
    references."""
    return _OPTIONS | {"_nrt": "np" in function.__code__.co_names}


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only compiled code calls."""
    return register_jitable(**_options(function))(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    return register_jitable(forceinline=True, **_options(function))(function)


def routine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls. Other compiled code calls its `compiled`."""
    # Numba's cache watches only the file of a routine, but the name of its entry can hold the rest.
    function.__qualname__ += f"_{SOURCE_DIGEST}"
    try:
        compiled = numba.njit(nogil=True, cache=True, **_options(function))(function)
    except RuntimeError:
        # Numba found no folder that it may write to.
        compiled = numba.njit(nogil=True, **_options(function))(function)
    safeguard(compiled)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return compiled(*arguments)

    call.compiled = compiled  # type: ignore[attr-defined]
    return call

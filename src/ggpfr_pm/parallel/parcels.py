"""Carry our objects to Dask's workers with their arrays intact.

Dask rebuilds an array as a view into the message that brought it, at any byte. SciPy refuses an
array that is not aligned, and compiled code takes alignment for granted.
"""

import pickle
from collections.abc import Callable
from typing import Any


class Parcel:
    """Travels as one string of bytes, from which its arrays are made anew, aligned and writable."""

    def __getstate__(self) -> bytes:
        import cloudpickle

        # Protocol 5 would keep an array read-only, for which Numba would compile again.
        return bytes(cloudpickle.dumps(vars(self), protocol=4))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))


class Call(Parcel):
    """function(*pieces, *arguments). Dask does not read these arguments as tasks of their own."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._function, self._arguments = function, arguments

    def __call__(self, *pieces: Any) -> Any:
        return self._function(*pieces, *self._arguments)


def task_maker(function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
    """From pieces to the delayed function(*pieces, *arguments). Its tasks share one `Call`."""
    import dask

    shared = dask.delayed(Call(function, *arguments), traverse=False, pure=False)
    return lambda *pieces: dask.delayed(Call.__call__)(shared, *pieces)

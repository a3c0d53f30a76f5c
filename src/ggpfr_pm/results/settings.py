"""The settings under which a result answers every question."""

import functools
import inspect
from collections.abc import Callable, Collection
from typing import Any, TypeVar

from ggpfr_pm.parallel.threads import serial_blas
from ggpfr_pm.support.progress import progress_bars

Class = TypeVar("Class", bound=type)


def _with_settings(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def call(self: Any, *arguments: Any, **keywords: Any) -> Any:
        with serial_blas, progress_bars(self._progressbar):
            return method(self, *arguments, **keywords)

    return call


def with_settings(cls: Class) -> Class:
    """Run a result's public methods under its `progressbar`, and on one BLAS thread.

    Their matrices are small, and the idle threads of NumPy's BLAS and SciPy's spin on the cores
    that the work needs. That can make it several times slower.
    """
    for name, member in list(vars(cls).items()):
        if inspect.isfunction(member) and not name.startswith("_"):
            setattr(cls, name, _with_settings(member))
    return cls


def refusing(
    reason: Callable[[Any, str], str],
    base: type,
    only: Collection[str] = (),
    but: Collection[str] = (),
) -> Callable[[Class], Class]:
    """Make `only` these public methods of `base`, or all `but` those, raise their `reason`."""

    def refusal(name: str, method: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(method)
        def call(self: Any, *_: Any, **__: Any) -> Any:
            raise ValueError(reason(self, name))

        return call

    def decorate(cls: Class) -> Class:
        for name, method in inspect.getmembers(base, inspect.isfunction):
            if name in only if only else not (name.startswith("_") or name in but):
                setattr(cls, name, refusal(name, method))
        return cls

    return decorate

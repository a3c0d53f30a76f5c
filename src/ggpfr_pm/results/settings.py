"""The settings under which a result answers every question."""

import functools
import inspect
from collections.abc import Callable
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

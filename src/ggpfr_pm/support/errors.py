"""Our errors and warnings, and the checks of arguments that every layer shares."""

import difflib
import functools
import numbers
import sys
import warnings
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

_PACKAGE = str(Path(__file__).parents[1])


class DataError(ValueError):
    """The table cannot be modelled as it stands."""


class FileFormatError(ValueError):
    """A file is damaged, is not ours, or comes from a later release."""


class TooLargeError(ValueError, MemoryError):
    """A request would not fit in memory, so it was not started."""


class ConvergenceWarning(UserWarning):
    """An optimiser or a sampler stopped before it had its answer."""


class DegenerateFitWarning(UserWarning):
    """The data do not pin a parameter down."""


class ApproximationWarning(UserWarning):
    """Importance weights are too uneven to be trusted."""


class SlowFitWarning(UserWarning):
    """The kernel makes this fit far slower than another would."""


class DataWarning(UserWarning):
    """The table was used, but perhaps not as its owner expects, or it does not suit the model."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the user's line however deep the call is."""
    # A cached property is called through functools.
    frame, level, inner = sys._getframe(), 1, (_PACKAGE, functools.__file__)
    while frame.f_back is not None and frame.f_code.co_filename.startswith(inner):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Quote the first few items."""
    items = list(items)
    shown = ", ".join(repr(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def unknown(what: str, given: object, known: Iterable[object]) -> str:
    """Word the error for a name that does not exist, with the nearest that does."""
    known = list(known)
    by_text = {str(name).casefold(): name for name in known}
    nearest = difflib.get_close_matches(str(given).casefold(), by_text, n=1)
    hint = f" Did you mean {by_text[nearest[0]]!r}?" if nearest else ""
    return f"There is no {what} {given!r}.{hint} Choose from: {listing(known, 20)}."


def check_choice(what: str, given: object, known: Iterable[object]) -> None:
    known = list(known)
    if not isinstance(given, str | None) or given not in known:
        raise ValueError(unknown(what, given, known))


def check_count(what: str, given: object, least: int = 1) -> int:
    if isinstance(given, bool) or not isinstance(given, numbers.Integral) or given < least:
        raise ValueError(f"{what} must be a whole number of at least {least}, not {given!r}.")
    return int(given)


def check_probability(what: str, given: object) -> float:
    if not isinstance(given, numbers.Real) or not 0 < float(given) < 1:
        raise ValueError(f"{what} must lie between 0 and 1, such as 0.95, not {given!r}.")
    return float(given)


def check_column(argument: str, given: Any) -> Hashable:
    if not isinstance(given, str | int | np.integer):
        raise ValueError(f"{argument} takes a column's name, not {type(given).__name__}.")
    return given if isinstance(given, str) else int(given)


def check_columns(argument: str, given: Any) -> tuple[Hashable, ...]:
    if given is None:
        return ()
    listed = [given] if isinstance(given, str) or not np.iterable(given) else given
    columns = tuple(check_column(argument, column) for column in listed)
    if repeated := [column for column in columns if columns.count(column) > 1]:
        raise ValueError(f"{argument} lists {repeated[0]!r} twice. Name each column once.")
    return columns

"""The windows through which `lagged` and `ff` read input curves, and the rows that lack one."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ggpfr_pm.data.columns import rows_do, where
from ggpfr_pm.data.specification import Specification
from ggpfr_pm.support.arrays import Flags, Floats, Ints
from ggpfr_pm.support.errors import DataError, DataWarning, warn
from ggpfr_pm.terms.input_curves import InputCurve, Sampling, Window
from ggpfr_pm.terms.registry import TERMS

# Every curve's start lacks its history. The printed model counts those rows, and beyond this share
# of them a warning does too.
_NOTABLE_SHARE = 0.25


@dataclass(frozen=True)
class Windows:
    by_term: Mapping[str, list[Window]] = field(default_factory=dict)
    known: Mapping[Hashable, InputCurve] = field(default_factory=dict)
    """The input curves from the model's table, and from any that came with a prediction."""

    @classmethod
    def learn(
        cls,
        spec: Specification,
        known: Mapping[Hashable, InputCurve],
        measure: Callable[[InputCurve], Sampling],
    ) -> "Windows":
        for column, series in known.items():
            if not np.diff(series.value)[np.diff(series.curve) == 0].any():
                raise DataError(
                    f"Column {column!r} never changes within a curve, so lagged() and ff() have "
                    f"no curve to read. Write {column} alone, or varying({column})."
                )
        by_term = {
            kind.argument: [
                kind.window(entry, measure(known[kind.columns_of([entry])[0]]))
                for entry in spec.terms[kind.argument]
            ]
            for kind in TERMS
            if kind.coding == "curves"
        }
        return cls(by_term, known)

    def __iter__(self) -> Iterator[Window]:
        return (window for windows in self.by_term.values() for window in windows)

    def __bool__(self) -> bool:
        return bool(self.known)

    def knowing(self, newer: Mapping[Hashable, InputCurve]) -> "Windows":
        return replace(
            self, known={c: series.updated(newer[c]) for c, series in self.known.items()}
        )

    def names(self, argument: str) -> list[str]:
        windows = self.by_term.get(argument, ())
        return [str(window.column) for window in windows for _ in range(window.spline.size)]

    def read(self, argument: str, curve: Ints, time: Floats) -> list[tuple[Window, Floats]]:
        windows = self.by_term.get(argument, ())
        return [(window, window.read(self.known[window.column], curve, time)) for window in windows]

    def filled(self, column: Hashable, curve: Ints, time: Floats) -> Floats:
        """The column at these times, across any gap, and with its end values held."""
        sampling = next(window.sampling for window in self if window.column == column)
        return self.known[column].at(curve, time, np.inf, np.inf, sampling)

    def times_needed(self, times: Floats) -> Floats:
        return np.unique(np.concatenate([window.times_needed(times) for window in self]))


def warn_of_ties(column: Hashable, curve: Ints, time: Floats, value: Floats) -> None:
    points = (
        pd.DataFrame({"curve": curve, "time": time, "value": value}).dropna().query("curve >= 0")
    )
    if count := points.drop_duplicates().duplicated(["curve", "time"]).sum():
        warn(
            f"In {count:,} of the rows {column!r} differs from another row of the same curve and "
            "time. lagged() and ff() read one value there, their mean. To compare several values, "
            "give each a separate curve label, with its earlier rows, or use contrast().",
            DataWarning,
        )


def check_known(
    window: Window, is_unknown: Flags, needed: Flags, time: pd.Series, is_fit: bool, missing: str
) -> None:
    """Refuse, or warn of, the `needed` rows that lack a part of their window."""
    if not (lacking := is_unknown & needed).any():
        return
    column, (first, last) = window.column, window.nodes[[0, -1]]
    gaps = f"with no gap longer than {window.longest_gap:.4g}"
    extent = f"back over {last - first:.4g}" if window.is_lagged else "over the whole fitted range"
    problem = (
        f"{column!r} is not known far enough for {window.name}, which needs it {extent} of "
        f"{time.name!r}, {gaps}: {rows_do(lacking, 'lacks', 'lack')} that ({where(time, lacking)})."
    )
    remedy = f"Add rows that hold {column!r} at the other times; they need no response."
    if window.is_lagged and is_fit:
        remedy += " Or shorten the window."
    if not (needed & ~is_unknown).any():
        raise DataError(f"{problem} {remedy}")
    if not window.is_lagged and missing == "raise":
        raise DataError(f"{problem} {remedy} Or leave those curves out, with missing='drop'.")
    if not is_fit:
        warn(f"{problem} Their predictions are NaN. {remedy}", DataWarning)
    elif lacking.sum() > _NOTABLE_SHARE * needed.sum():
        warn(f"{problem} Their responses are left out. {remedy}", DataWarning)

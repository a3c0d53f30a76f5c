"""Dates with a time zone, read by the local clock, which is what a daily cycle follows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ggpfr_pm.data.columns import Numbers, factorize
from ggpfr_pm.data.dates import has_several_offsets
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.errors import DataError


@dataclass(frozen=True)
class LocalTime(Numbers):
    """Days on the clock since `origin`, in its zone. An hour that comes twice is one time."""

    @classmethod
    def find(cls, column: pd.Series) -> "LocalTime | None":
        if isinstance(column.dtype, pd.DatetimeTZDtype):
            found = Numbers.learn(column)
            return cls(found.column, found.kind, found.origin) if column.notna().any() else None
        if column.dtype.kind == "O" and has_several_offsets(factorize(column)[1]):
            raise DataError(
                f"The time {column.name!r} spans a change of the clocks, which a cycle must "
                "follow, but does not name its zone. Convert it, as with "
                "pd.to_datetime(column, utc=True).dt.tz_convert('Europe/Berlin'). For a cycle "
                "that ignores the clocks, stay in UTC."
            )
        return None

    def read(self, column: pd.Series) -> Floats:
        assert self.origin is not None
        moments = pd.DatetimeIndex(super().restore(super().read(column))).tz_localize(None)
        return np.asarray((moments - self.origin.tz_localize(None)) / pd.Timedelta(days=1))

    def restore(self, values: Floats) -> pd.Index:
        assert self.origin is not None
        clock = self.origin.tz_localize(None) + pd.to_timedelta(values, unit="D").round("us")
        is_summer = np.ones(len(clock), dtype=bool)
        return clock.tz_localize(self.origin.tz, ambiguous=is_summer, nonexistent="shift_forward")

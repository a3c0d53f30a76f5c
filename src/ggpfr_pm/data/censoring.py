"""The column that says which responses are limits."""

import numpy as np
import pandas as pd

from ggpfr_pm.data.columns import factorize, rows_do, where
from ggpfr_pm.support.arrays import Flags, Floats
from ggpfr_pm.support.errors import DataError, DataWarning, warn

_SIDES = {"left": -1.0, "none": 0.0, "right": 1.0}
# With this many responses on both sides of a limit, some should lie near it.
_FEWEST_SEEN = 10
NO_INTERVALS = (
    "Interval censoring is not supported: the status is 'left', 'right' or 'none'. For a narrow "
    "interval give its middle, with 'none'. If all rows share a few intervals, use "
    "family='ordinal'."
)


def read_status(column: pd.Series, has_response: Flags) -> Floats:
    """As `Rows.censored` has it. A row without a response needs no status."""
    codes, labels = factorize(column)
    sides = np.array([*(_SIDES.get(label, np.nan) for label in labels), np.nan])[codes]
    if (bad := has_response & np.isnan(sides)).any():
        if "interval" in labels:
            raise DataError(f"Column {column.name!r} holds 'interval'. {NO_INTERVALS}")
        raise DataError(
            f"Column {column.name!r} must hold 'left', 'right' or 'none', but {rows_do(bad)} not "
            f"({where(column, bad)}). Write 'left' where the response lies below the value given, "
            "as in np.where(is_below_limit, 'left', 'none')."
        )
    if (bad := ~has_response & (np.abs(sides) == 1)).any():
        raise DataError(
            f"Column {column.name!r} says that a response is censored, but "
            f"{rows_do(bad, 'gives', 'give')} no limit ({where(column, bad)}). Put the limit in "
            "the response's column, as leaving such rows out would bias the fit."
        )
    return np.nan_to_num(sides)


def warn_of_far_limits(column: object, eta: Floats, side: Floats) -> None:
    """A response under the detection limit is often coded as 0, which is then taken for the limit.

    `eta` holds the responses on the link's scale.
    """
    seen = eta[side == 0]
    for name in ("left", "right") if len(seen) >= _FEWEST_SEEN else ():
        beyond = _SIDES[name] * eta[side == _SIDES[name]]
        if len(beyond) >= _FEWEST_SEEN and beyond.min() - np.max(_SIDES[name] * seen) > seen.std():
            warn(
                f"The {name}-censored values of {column!r} all lie far beyond the other responses. "
                "Each must be the limit itself, and not a code such as 0 or half the limit.",
                DataWarning,
            )

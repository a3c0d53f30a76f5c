"""A `loo` result that warns when ``az.compare`` would rank it against one of other data."""

from typing import Any

import numpy as np
import xarray as xr

from ggpfr_pm.support import compat
from ggpfr_pm.support.errors import DataWarning, listing, warn

_OTHER_SCORES = {
    "response": (
        "are of different responses, such as y and log(y), or of other rows. az.compare pairs them "
        "by position, and its ranking means nothing. Fit every model to the same column and rows; "
        "for a skewed response try family='gamma'."
    ),
    "censored": (
        "differ in which responses are censored. Those score a probability and the others a "
        "density, so the ranking of az.compare depends on the response's unit. Give every model "
        "the same censored(y, status)."
    ),
    "discrete": (
        "are of a discrete family and a continuous one. The first scores probabilities and the "
        "second densities, which az.compare can rank only for counts that spread over many values. "
        "Otherwise compare families of one kind."
    ),
}


def _differences(first: xr.DataArray, second: xr.DataArray) -> list[str]:
    """The coordinates that disagree, of those that both models read from the same columns."""
    return [
        str(name)
        for name, labels in first.coords.items()
        if "column" in labels.attrs
        and labels.attrs == second[name].attrs
        and not np.array_equal(labels, second[name])
    ]


def _mismatch(first: xr.DataArray, second: xr.DataArray) -> str | None:
    """Why two results cannot be ranked, if they cannot."""
    if first.sizes != second.sizes:
        return None  # ArviZ refuses these itself.
    if names := _differences(first, second):
        return (
            f"differ in their coordinates {listing(names)}, so they are not of the same rows in "
            "the same order. az.compare pairs them by position, which makes its dse and weights "
            "wrong. Fit every model to the same rows, sorted alike."
        )
    for name, reason in _OTHER_SCORES.items():
        # A curve's sum is rounded differently when its rows come in another order.
        if not np.allclose(first[name], second[name], 0, 1e-10 * np.abs(first[name]).max().item()):
            return reason
    return None


class ELPDData(compat.loo_class()):  # type: ignore[misc]
    """ArviZ's result of leave-one-out cross-validation."""

    # ArviZ ignores coordinates. But it first makes one deep copy of all the results, and that is
    # the only place where they meet.
    def __deepcopy__(self, memo: dict[Any, Any]) -> Any:
        rows, earlier = self["pareto_k"], memo.setdefault(ELPDData, [])
        if reason := next(filter(None, (_mismatch(other, rows) for other in earlier)), None):
            warn(f"These loo results {reason}", DataWarning)
        earlier.append(rows)
        return compat.copy_of_loo(self, memo)

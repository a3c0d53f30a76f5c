"""A `loo` result that warns when ``az.compare`` would pair its values with those of other rows."""

from typing import Any

import numpy as np
import xarray as xr

from ggpfr_pm.support import compat
from ggpfr_pm.support.errors import DataWarning, listing, warn


def _differences(first: xr.DataArray, second: xr.DataArray) -> list[str]:
    """The coordinates that disagree, of those that both models read from the same columns."""
    if first.sizes != second.sizes:
        return []  # ArviZ refuses these itself.
    return [
        str(name)
        for name, labels in first.coords.items()
        if "column" in labels.attrs
        and labels.attrs == second[name].attrs
        and not np.array_equal(labels, second[name])
    ]


class ELPDData(compat.loo_class()):  # type: ignore[misc]
    """ArviZ's result of leave-one-out cross-validation."""

    # ArviZ ignores coordinates. But it first makes one deep copy of all the results, and that is
    # the only place where they meet.
    def __deepcopy__(self, memo: dict[Any, Any]) -> Any:
        rows, earlier = self["pareto_k"], memo.setdefault(ELPDData, [])
        if names := sorted({name for other in earlier for name in _differences(other, rows)}):
            warn(
                f"These loo results differ in their coordinates {listing(names)}, so they are not "
                "of the same rows in the same order. az.compare pairs them by position, which "
                "makes its dse and weights wrong. Fit every model to the same rows, sorted alike.",
                DataWarning,
            )
        earlier.append(rows)
        return compat.copy_of_loo(self, memo)

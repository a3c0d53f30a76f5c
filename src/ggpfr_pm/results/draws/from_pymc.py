"""What `pm.sample` returns for a built model, as a `Posterior`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ggpfr_pm.results.draws.idata import data_groups
from ggpfr_pm.results.posterior import Posterior
from ggpfr_pm.results.result import Result
from ggpfr_pm.support import compat
from ggpfr_pm.support.errors import listing


def is_container(thing: Any) -> bool:
    return not isinstance(thing, Result) and hasattr(thing, "posterior")


def _shapes(result: Result) -> dict[str, tuple[int, ...]]:
    shapes = {p.name: p.shape for p in result._problem.parameters if not p.fixed}
    return shapes | {"eta": (len(result._problem.rows),)}


def as_posterior(name: str, container: Any, results: Sequence[Result]) -> Posterior:
    """Under the model of whichever result has the most parameters, all of which were drawn."""
    draws = compat.unpack(container, "posterior").transpose("chain", "draw", ...)

    def missing(result: Result) -> list[str]:
        shapes = _shapes(result).items()
        return [key for key, shape in shapes if key not in draws or draws[key].shape[2:] != shape]

    nearest = min(results, key=lambda result: (len(missing(result)), -len(_shapes(result))))
    if lacking := missing(nearest):
        raise ValueError(
            f"{name!r} has no draws of {listing(lacking)} in the shape of the other results. "
            "Sample model.build() of one of their models, and keep all its variables."
        )
    groups, response = data_groups(nearest._problem), nearest._problem.names.observed
    if hasattr(container, "observed_data"):
        observed = compat.unpack(container, "observed_data")
        if response in observed and not np.allclose(observed[response], nearest._problem.rows.y):
            raise ValueError(
                f"{name!r} comes from different data, or from rows in another order. Sample "
                "model.build() of one of the other results' models."
            )
    groups["posterior"] = draws[list(_shapes(nearest))].drop_attrs()
    if hasattr(container, "sample_stats"):
        groups["sample_stats"] = compat.unpack(container, "sample_stats")
    seconds = float(draws.attrs.get("sampling_time", np.nan))
    return Posterior(nearest.model, groups, "pm.sample", seconds)

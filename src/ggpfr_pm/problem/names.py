"""The names and coordinates under which a model appears in PyMC, ArviZ and netCDF."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ggpfr_pm.data.encoder import Encoder
from ggpfr_pm.data.grouping import Key
from ggpfr_pm.parameters.parameter import Parameter, element_names
from ggpfr_pm.support.arrays import Ints, Labels

_TAKEN = {"eta", "tau", "chain", "draw", "obs", "cluster", "cluster_effect", "curve", "time", "."}
_TAKEN |= {"cluster_curve"}
_TAKEN_BY_CLASSES = {"curve_class", "class_probability", "eta_by_class", "each_class"}


def as_text(keys: Iterable[Key]) -> list[str]:
    return [", ".join(map(str, key)) for key in keys]


def as_variable(column: object) -> str:
    """Without the signs that PyMC and netCDF read as a path."""
    return str(column).replace("/", "_").replace("::", "_").strip()


@dataclass(frozen=True)
class Names:
    """The labels of a model's parameters, curves, clusters and response."""

    encoder: Encoder
    parameters: list[Parameter]

    @property
    def elements(self) -> list[str]:
        return [name for p in self.parameters for name in element_names(p)]

    @functools.cached_property
    def curve_index(self) -> pd.Index:
        """Every curve's label."""
        columns, keys = list(self.encoder.spec.curve), list(self.encoder.groups.curves)
        if len(columns) > 1:
            return pd.MultiIndex.from_tuples(keys, names=columns)
        return pd.Index([key[0] for key in keys], name=columns[0], tupleize_cols=False)

    @functools.cached_property
    def curves(self) -> Labels:
        """Every curve's label as text, which netCDF can hold."""
        return np.array(as_text(self.encoder.groups.curves), object)

    def coords(self, obs: Ints) -> dict[str, list[str] | Ints]:
        found = {dim: list(labels) for p in self.parameters for dim, labels in p.dims.items()}
        if self.encoder.spec.cluster:
            found["cluster"] = as_text(self.encoder.groups.clusters)
        return {**found, "obs": obs}

    @property
    def observed(self) -> str:
        """The response's name, made safe for PyMC and netCDF."""
        name = as_variable(self.encoder.spec.response)
        taken = _TAKEN | {x for p in self.parameters for x in (p.name, *p.dims)}
        taken |= _TAKEN_BY_CLASSES if self.encoder.spec.has_classes else set()
        is_taken = name in taken or name.startswith("tau_")
        return f"{name}_observed" if is_taken else name or "response"

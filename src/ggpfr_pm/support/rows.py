"""The rows of a table, coded as numeric arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from ggpfr_pm.support.arrays import Flags, Floats, Ints


@dataclass(frozen=True)
class Rows:
    """Arrays whose last axis runs over the rows. A part that the model lacks has no first axis."""

    y: Floats
    """NaN where the response is not observed."""
    time: Floats
    inputs: Floats
    varying: Floats
    linear: Floats
    smooth: Floats
    random: Floats
    """The cluster's design, its column of ones included."""
    offset: Floats
    trials: Floats
    crossed: Ints
    """The level of each crossed column. Those that the model has not seen come after its own."""
    curve: Ints
    block: Ints
    """The cluster, or the curve where there are no clusters."""

    def __len__(self) -> int:
        return len(self.y)

    @property
    def observed(self) -> Flags:
        return ~np.isnan(self.y)

    @property
    def family_data(self) -> dict[str, Floats]:
        return {"trials": self.trials[0]} if len(self.trials) else {}

    @property
    def n_trials(self) -> Floats:
        """What a response is divided by to give that of one trial."""
        return np.maximum(self.trials[0], 1) if len(self.trials) else np.ones(len(self))

    def take(self, index: Ints | Flags) -> "Rows":
        index = np.flatnonzero(index) if index.dtype == bool else index
        return Rows(*(getattr(self, part.name).take(index, axis=-1) for part in fields(self)))


def join(tables: Sequence[Rows]) -> Rows:
    columns = ([getattr(rows, part.name) for rows in tables] for part in fields(Rows))
    return Rows(*(np.concatenate(column, axis=-1) for column in columns))

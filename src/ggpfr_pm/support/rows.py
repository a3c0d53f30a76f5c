"""The rows of a table, coded as numeric arrays."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from ggpfr_pm.support.arrays import Flags, Floats, Ints

Coding: TypeAlias = Literal["numbers", "effects", "columns", "groups", "curves"]
"""How a column is read.

- "numbers": it must hold numbers, dates or durations.
- "effects": labels are allowed too, and become dummy variables.
- "columns": the same, for a term that takes whole columns, and no products of them.
- "groups": each label gets a number. Labels that the model has not seen come last.
- "curves": numbers, of which each row gets weighted sums over its curve's other times.
"""


@dataclass(frozen=True)
class RowData:
    """A request, by a family or a term, to find these columns in ``Rows.data[name]``."""

    name: str
    columns: tuple[Hashable, ...]
    coding: Coding


@dataclass(frozen=True)
class Rows:
    """Arrays whose last axis runs over the rows."""

    y: Floats
    """NaN where the response is not observed."""
    time: Floats
    curve: Ints
    block: Ints
    """The cluster, or the curve where there are no clusters."""
    data: Mapping[str, Floats]
    """For each `RowData`, a matrix with the coded columns along its first axis."""

    def __len__(self) -> int:
        return len(self.y)

    @property
    def observed(self) -> Flags:
        return ~np.isnan(self.y)

    @property
    def inputs(self) -> Floats:
        return self.data["inputs"]

    @property
    def random(self) -> Floats:
        """The cluster's design, its column of ones included."""
        return self.data["random"]

    @property
    def offset(self) -> Floats:
        return self.data["offset"]

    @property
    def censored(self) -> Floats:
        """-1 where the response lies below y, 1 where it lies above, and otherwise 0."""
        return self.data["censored"][0] if "censored" in self.data else np.zeros(len(self))

    @property
    def is_censored(self) -> bool:
        return "censored" in self.data and bool(self.censored.any())

    @property
    def weights(self) -> Floats:
        """The sampling weight of each row's block."""
        return self.data["weights"][0] if "weights" in self.data else np.ones(len(self))

    def unweighted(self) -> "Rows":
        return replace(self, data={k: x for k, x in self.data.items() if k != "weights"})

    def repeated(self) -> "Rows":
        """Each block as often as its rounded weight says, and at least once, without weights."""
        if "weights" not in self.data or not len(self):
            return self
        counts = np.maximum(np.round(self.weights), 1).astype(int)
        rows = self.take(np.repeat(np.arange(len(self)), counts))
        copy = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)
        curve, block = (x + copy * (x.max() + 1) for x in (rows.curve, rows.block))
        return replace(rows, curve=curve, block=block).unweighted()

    def content(self) -> list[Floats]:
        """Everything that tells two rows apart, but for their curve and block: an array each."""
        return [self.time, *(column for part in self.data.values() for column in part), self.y]

    def without_responses(self) -> "Rows":
        return replace(self, y=np.full(len(self), np.nan))

    def take(self, index: Ints | Flags) -> "Rows":
        index = np.flatnonzero(index) if index.dtype == bool else index
        vectors = (part.take(index) for part in (self.y, self.time, self.curve, self.block))
        y, time, curve, block = vectors
        data = {name: part.take(index, axis=1) for name, part in self.data.items()}
        return Rows(y, time, curve, block, data)


def join(tables: Sequence[Rows]) -> Rows:
    y, time, curve, block = (
        np.concatenate([getattr(rows, name) for rows in tables])
        for name in ("y", "time", "curve", "block")
    )
    data = {name: np.hstack([rows.data[name] for rows in tables]) for name in tables[0].data}
    return Rows(y, time, curve, block, data)

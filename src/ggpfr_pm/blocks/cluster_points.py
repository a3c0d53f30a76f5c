"""The points at which each cluster's shared curve is a GP, and how its rows follow from them."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ggpfr_pm.support.arrays import Floats, Ints


@dataclass(frozen=True)
class ClusterKnots:
    """A curve that runs straight between these values of one input, and is level beyond them."""

    column: int
    values: Floats

    def neighbours(self, inputs: Floats) -> tuple[Floats, Floats]:
        """The inputs of the knot below each row and then of the knot above, and their weights."""
        place = np.interp(inputs[self.column], self.values, np.arange(len(self.values)))
        below = np.floor(place).astype(int)
        at_knots = np.zeros((len(inputs), 2 * len(place)))
        at_knots[self.column] = self.values[np.append(below, np.ceil(place).astype(int))]
        return at_knots, np.array([1 - (place - below), place - below])


@dataclass(frozen=True)
class ClusterPoints:
    """Each cluster's distinct points. A row's value is Σ weight × the value at `place`."""

    inputs: Floats
    row: Ints
    """For each point, one row that it serves."""
    place: Ints
    weight: Floats
    """Both have the rows along their second axis. The first has one entry, or two with knots."""

    @classmethod
    def of(cls, block: Ints, inputs: Floats, knots: ClusterKnots | None) -> "ClusterPoints":
        weight = np.ones((1, len(block)))
        if knots is not None:
            inputs, weight = knots.neighbours(inputs)
        keys = np.vstack([inputs, np.tile(block, len(weight))])
        order = np.lexsort(keys)
        begins = np.append(True, np.diff(keys[:, order], axis=1).any(axis=0))
        place = np.empty(len(order), dtype=np.int64)
        place[order] = np.cumsum(begins) - 1
        first = order[begins]
        return cls(inputs[:, first], first % len(block), place.reshape(weight.shape), weight)

    def reordered(self, order: Ints) -> "ClusterPoints":
        place = np.argsort(order)[self.place]
        return ClusterPoints(self.inputs[:, order], self.row[order], place, self.weight)

    def to_rows(self, by_point: Floats) -> Floats:
        """Along the last axis."""
        return np.sum(by_point[..., self.place] * self.weight, axis=-2)

    def sums(self, by_row: Floats) -> Floats:
        """The transpose of `to_rows`."""
        return np.bincount(self.place.ravel(), (self.weight * by_row).ravel(), len(self.row))

    def from_rows(self, by_row: Floats) -> Floats:
        """Values at the points that give these rows, along the second axis."""
        if len(self.weight) == 1:
            return by_row[:, self.row]
        rows = np.broadcast_to(np.arange(by_row.shape[1]), self.place.shape).ravel()
        matrix = sparse.csc_array((self.weight.ravel(), (self.place.ravel(), rows)))
        # A cluster of few rows may not determine all its knots. The ridge picks the smallest.
        gram = matrix @ matrix.T + 1e-10 * sparse.identity(len(self.row))
        return splu(sparse.csc_matrix(gram)).solve(matrix @ by_row.T).T

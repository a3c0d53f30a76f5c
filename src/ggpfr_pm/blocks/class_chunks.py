"""A chunk whose curves have unseen classes holds each curve once for each class.

The solvers see one larger chunk, and give each copy its log Z and its scores. `Memberships` then
mixes the copies of a curve. So the methods need not know of classes.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from ggpfr_pm.blocks.chunks import Chunk
from ggpfr_pm.blocks.structure import Structure
from ggpfr_pm.support.arrays import Floats, Ints, Values
from ggpfr_pm.support.rows import Rows
from ggpfr_pm.terms.base import Columns
from ggpfr_pm.terms.classes import CLASS, LOGITS


def in_class(rows: Rows, known: int | Ints) -> Rows:
    """The rows with their class known: one for all, or one for each."""
    return replace(rows, data={**rows.data, CLASS: np.full((1, len(rows)), known)})


def in_each_class(rows: Rows, count: int) -> Rows:
    """All the rows in the first class, then all in the second, and so on."""
    copies = rows.take(np.tile(np.arange(len(rows)), count))
    return in_class(copies, np.repeat(np.arange(count), len(rows)))


def has_unseen_classes(structure: Structure, rows: Rows) -> bool:
    return structure.classes is not None and CLASS not in rows.data


class ClassChunk(Chunk):
    """Its arrays run over the copies, class by class. Only `weights` is of the curves."""

    def __init__(
        self, structure: Structure, table: Rows, position: Ints, joint: bool = False
    ) -> None:
        assert structure.classes is not None
        self.classes, self.n_classes = structure.classes, structure.classes.count
        self._own_rows = rows = table.take(position)
        self.classes.check_constant(rows)
        copies = in_each_class(rows, self.n_classes)
        # The copies of a curve are told apart only while the chunk finds where each one starts.
        apart = rows.curve.max() + 1
        numbers = copies.curve + apart * copies.data[CLASS][0]
        copies = replace(copies, curve=numbers, block=numbers)
        super().__init__(structure, copies, np.arange(len(copies)), joint)
        self.position = np.tile(position, self.n_classes)
        self.curve_id = self.block_id = self.curve_id % apart
        self.rows = replace(self.rows, curve=numbers % apart, block=numbers % apart)
        first_rows = self.curve_start[: self.n_blocks // self.n_classes]
        self.class_design = self.classes.design(rows.take(first_rows))

    @property
    def own_rows(self) -> Rows:
        return self._own_rows

    @property
    def weights(self) -> Floats | None:
        return None if (found := super().weights) is None else self.of_first_class(found)

    @functools.cached_property
    def expansions(self) -> Floats:
        """For each class, the matrix E with `design` = E' `common_design` in that class's rows."""
        size, end = self.structure.spline.size, math.prod(self.structure.curves.coefficients.shape)
        first = end - size * (self.n_classes - 1)
        unit = np.eye(sum(math.prod(term.coefficients.shape) for term in self.structure.terms))
        found = np.tile(np.delete(unit, slice(first, end), axis=0), (self.n_classes, 1, 1))
        found[1:, :size] += unit[first:end].reshape(self.n_classes - 1, size, -1)
        return found

    @functools.cached_property
    def _common_columns(self) -> list[Columns]:
        terms = replace(self.structure.curves, n_classes=1), *self.structure.terms[1:]
        return [term.columns(self._own_rows) for term in terms]

    def common_design(self) -> Floats:
        """That of its own rows, without the classes' columns. Those only repeat the first ones."""
        return np.vstack([columns.matrix() for columns in self._common_columns])

    def common_scores(self, by_mean: Floats) -> Floats:
        """By column, class and curve: the sums of `design` times these derivatives."""
        products = self.common_design() * by_mean.reshape(self.n_classes, 1, -1)
        sums = np.add.reduceat(products, self.of_first_class(self.block_rows[:-1]), axis=-1)
        return np.swapaxes(self.expansions.mT @ sums, 0, 1)

    def mean_adjoint(self, by_mean: Floats, per_block: bool) -> dict[str, Floats]:
        if not per_block:
            return super().mean_adjoint(by_mean, per_block)
        ends = np.cumsum([math.prod(term.coefficients.shape) for term in self.structure.terms])
        parts = np.split(self.common_scores(by_mean).reshape(ends[-1], -1), ends[:-1])
        return dict(zip(self.structure.coefficient_names, parts, strict=True))

    def share_adjoint(self, values: Values) -> dict[str, Floats]:
        shares = np.exp(self.classes.log_shares(values, self.class_design))
        by_odds = np.eye(self.n_classes)[1:, :, None] - shares[1:, None]
        return {LOGITS: (by_odds[:, None] * self.class_design[:, None]).reshape(-1, self.n_blocks)}


@dataclass(frozen=True)
class Memberships:
    """Of a chunk's curves. Without classes there is one, and mixing changes nothing.

    The arrays may have a first axis of draws.
    """

    log_z: Floats
    """Of each block, with its class summed out."""
    probabilities: Floats | None = None
    """Given the block's responses, with the classes before the blocks."""

    @classmethod
    def of(cls, chunk: Chunk, values: Values, log_z: Floats) -> "Memberships":
        """From the log Z of each copy."""
        if not isinstance(chunk, ClassChunk):
            return cls(log_z)
        joint = log_z.reshape(*log_z.shape[:-1], chunk.n_classes, -1)
        joint = joint + chunk.classes.log_shares(values, chunk.class_design)
        total = np.logaddexp.reduce(joint, axis=-2)
        return cls(total, np.exp(joint - total[..., None, :]))

    def _by_class(self, by_copy: Floats) -> Floats:
        assert self.probabilities is not None
        return by_copy.reshape(*by_copy.shape[:-1], *self.probabilities.shape[-2:])

    def mean(self, by_copy: Floats) -> Floats:
        """Over each block's classes, along the last axis."""
        if self.probabilities is None:
            return by_copy
        return np.einsum("...kb,...kb->...b", self._by_class(by_copy), self.probabilities)

    def of_likeliest(self, by_copy: Floats) -> Floats:
        """Each block's entry in its likeliest class."""
        if self.probabilities is None:
            return by_copy
        likeliest = self.probabilities.argmax(axis=0)
        return self._by_class(by_copy)[likeliest, np.arange(len(likeliest))]

    def departures(self, by_copy: Floats) -> Floats:
        """From that mean, with an axis for the classes."""
        return self._by_class(by_copy) - self.mean(by_copy)[..., None, :]

    def weighted(self, chunk: Chunk, by_row: Floats) -> Floats:
        """Times each copy's probability, and its curve's sampling weight."""
        if self.probabilities is not None:
            by_row = by_row * chunk.per_row(self.probabilities.ravel())
        return chunk.weighted(by_row)

    def tilted(self, changes: Floats) -> "Memberships":
        """With these changes of the log probabilities, which have a first axis of draws."""
        with np.errstate(divide="ignore"):
            probabilities = softmax(np.log(np.asarray(self.probabilities)) + changes, axis=-2)
        return Memberships(np.tile(self.log_z, (len(changes), 1)), probabilities)

    def draw(self, rng: np.random.Generator, count: int = 1) -> Ints:
        """A class for each draw and block: of the draws that it has, or else of so many."""
        assert self.probabilities is not None
        below = np.cumsum(self.probabilities[..., :-1, :], axis=-2)
        count = max(count, self.log_z.size // self.log_z.shape[-1])
        return np.sum(below < rng.random((count, 1, below.shape[-1])), axis=1)

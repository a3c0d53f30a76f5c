"""A chunk of stacked rows. Each response's mean and likelihood come from a chunk of its own."""

import copy
import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ggpfr_pm.blocks.chunks import Chunk
from ggpfr_pm.blocks.copies import Copies
from ggpfr_pm.blocks.grids import Grids
from ggpfr_pm.blocks.joint_structure import JointStructure
from ggpfr_pm.blocks.stacking import response_of, unstack
from ggpfr_pm.support.arrays import Flags, Floats, Ints, Values
from ggpfr_pm.support.rows import Rows

# The filter's cost in each row grows as the cube of the number of responses, and a low-rank factor
# is not compiled. So dense matrices are the cheapest for longer curves than of one response.
_LONGEST_MATRIX, _ROWS_FOR_EACH_RESPONSE = 48, 24


@dataclass(frozen=True)
class Part:
    """Some of a chunk's rows, as a chunk of one response."""

    response: int
    index: Ints
    chunk: Chunk

    def copies(self, count: int, size: int) -> Self:
        """In this number of copies of a chunk of `size` rows."""
        index = (size * np.arange(count)[:, None] + self.index).ravel()
        return replace(self, index=index, chunk=Copies(self.chunk, count))


class JointChunk(Chunk):
    __slots__ = ("_values",)
    structure: JointStructure
    units: Floats

    def _read(self, rows: Rows) -> None:
        self.rows, response = rows, response_of(rows)
        self._values: Any = None
        self.units = self.structure.units[response]
        self.is_hazard = response == self.structure.n_gps
        self.parts: list[Part] = []
        """The rows that have each response's likelihood, if there are any."""
        self.included: list[Part] = []
        """Likewise those whose eta includes that response's."""
        for k, structure in enumerate(self.structure.parts):
            part = None
            for parts, chosen in (
                (self.parts, response == k),
                (self.included, rows.data["includes"][k]),
            ):
                if not len(index := np.flatnonzero(chosen)):
                    continue
                if part is None or len(index) > len(part.index):
                    own = Chunk(structure, unstack(rows, k, index), np.arange(len(index)))
                    part = Part(k, index, own)
                parts.append(part)

    def under(self, structure: JointStructure) -> Self:
        """The same chunk under other names of the parameters, or with another focus."""
        found = copy.copy(self)
        found.structure = structure
        return found

    def at(self, values: Values) -> Self:
        """With an event the design depends on the associations. The two chunks share all that they
        cache, as the values alone are kept apart, in a slot."""
        if not self.structure.association:
            return self
        found = object.__new__(type(self))
        found.__dict__, found._values = self.__dict__, values
        return found

    def __eq__(self, other: object) -> bool:
        """At any values it is the same chunk, and has the same warm start."""
        return isinstance(other, JointChunk) and vars(self) is vars(other)

    def __hash__(self) -> int:
        return id(vars(self))

    def inclusion(self, values: Values | None) -> Floats:
        """What multiplies each response's eta in each row. Without values, no marker counts."""
        structure, found = self.structure, self.rows.data["includes"].copy()
        if structure.association:
            given = 0.0 if values is None else self.spread(values[structure.association], len(self))
            found[:-1] *= np.where(self.is_hazard, given / structure.marker_scales[:, None], 1.0)
        return found

    def _centred_means(self, values: Values) -> Iterator[tuple[Part, Floats]]:
        centres = dict(enumerate(self.structure.marker_centres))
        for part, own in self.each_included(values):
            centre = centres.get(part.response, 0.0) * self.is_hazard[part.index]
            yield part, part.chunk.mean(own) - centre

    def association_adjoint(self, by_mean: Floats) -> dict[str, Floats]:
        if not (structure := self.structure).association:
            return {}
        by_row = np.zeros((len(structure.parts), len(self)))
        for part, mean in self._centred_means(self._values):
            by_row[part.response, part.index] = mean
        by_row = by_row[:-1] * (by_mean * self.is_hazard) / structure.marker_scales[:, None]
        return {structure.association: self.block_sums(by_row, axis=1)}

    def each_included(self, values: Values) -> Iterator[tuple[Part, Values]]:
        return ((part, self.structure.values_of(part.response, values)) for part in self.included)

    def blocks_of(self, part: Part) -> Ints:
        """The place of each of its blocks among this chunk's."""
        return np.searchsorted(self.block_rows, part.index[part.chunk.block_rows[:-1]], "right") - 1

    def in_all_blocks(self, part: Part, found: dict[str, Floats]) -> dict[str, Floats]:
        """From derivatives in its blocks to those in this chunk's, under this chunk's names."""
        spread, blocks = {}, self.blocks_of(part)
        for name, by_block in found.items():
            wide = np.zeros((len(by_block), self.n_blocks))
            wide[:, blocks] = by_block
            spread[self.structure.name_of(part.response, name)] = wide
        return spread

    @functools.cached_property
    def grids(self) -> Grids:
        # Each row has loadings of its own, so no two curves can share a factor.
        return Grids(self, share=False)

    @functools.cached_property
    def suits_lanes(self) -> bool:
        kernel, count = self.structure.kernel, len(self.structure.parts)
        bends = any(leaf.parameters for leaf in kernel.leaves)
        longest = _LONGEST_MATRIX * bends + _ROWS_FOR_EACH_RESPONSE * count // (1 + kernel.smooth)
        return bool(kernel.is_compiled and kernel.leaves and self.curve_size.max() <= longest)

    @functools.cached_property
    def suits_state_space(self) -> bool:
        return not self.suits_lanes and Chunk.suits_state_space.func(self)  # type: ignore[attr-defined]

    @property
    def most_curve_points(self) -> int:
        return sum(part.chunk.most_curve_points for part in self.included)

    def mean(self, values: Values) -> Floats:
        found, inclusion = np.zeros(len(self)), self.inclusion(values)
        for part, mean in self._centred_means(values):
            found[part.index] += inclusion[part.response, part.index] * mean
        return found

    def mean_adjoint(self, by_mean: Floats, per_block: bool) -> dict[str, Floats]:
        structure, width = self.structure, self.n_blocks if per_block else 1
        found = {
            structure.name_of(k, term.coefficients.name): np.zeros(
                (np.prod(term.coefficients.shape), width)
            )
            for k, own in enumerate(structure.parts)
            for term in own.terms
        }
        by_part = self.inclusion(self._values) * by_mean
        for part in self.included:
            own = part.chunk.mean_adjoint(by_part[part.response, part.index], per_block)
            renamed = {structure.name_of(part.response, name): x for name, x in own.items()}
            found |= self.in_all_blocks(part, own) if per_block else renamed
        return found

    def design(self) -> Floats:
        first = self.structure.first_columns
        found = np.zeros((first[-1], len(self)))
        for part in self.included:
            found[first[part.response] : first[part.response + 1], part.index] = part.chunk.design()
        if self.structure.association:
            for k, factors in enumerate(self.inclusion(self._values)[:-1]):
                found[first[k] : first[k + 1]] *= factors
        return found

    def symmetric_product(self, design: Floats, by_row: Floats) -> Floats:
        first, found = self.structure.first_columns, np.zeros((len(design), by_row.shape[1]))
        for part in self.included:
            start, end = first[part.response : part.response + 2]
            own = design[start:end].take(part.index, axis=1)
            found[start:end, :end] = own @ by_row.T[:end].take(part.index, axis=1).T
        return np.tril(found) + np.tril(found, -1).T

    def gram(self, *further: Floats, rows: Flags | slice = slice(None)) -> Floats:
        """With the design in each response's units."""
        design = np.vstack([self.design() / self.units, *further])[:, rows]
        return (design * self.rows.weights[rows]) @ design.T

    @property
    def focus(self) -> tuple[Ints, Chunk | None]:
        """The first response's, if none is the focus."""
        focus = (*self.structure.focus, 0)[0]
        wanted = (part for part in self.parts if part.response == focus)
        return next(((part.index, part.chunk) for part in wanted), (np.zeros(0, int), None))


class JointCopies(Copies, JointChunk):
    def __init__(self, original: JointChunk, count: int) -> None:
        super().__init__(original, count)
        self.units, self.is_hazard = (
            np.tile(x, count) for x in (original.units, original.is_hazard)
        )
        self._values = None
        self.parts = [part.copies(count, len(original)) for part in original.parts]
        self.included = [part.copies(count, len(original)) for part in original.included]

    mean = JointChunk.mean


def copies_of(chunk: Chunk, count: int) -> Copies:
    return JointCopies(chunk, count) if isinstance(chunk, JointChunk) else Copies(chunk, count)

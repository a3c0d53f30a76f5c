"""The mean's design, where covariates stay the same within blocks.

Such a covariate's columns are multiples of the same few shapes in every block, such as the splines
over time. So only those shapes need solving, however many covariates there are.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ggpfr_pm.compiled import runs
from ggpfr_pm.support.arrays import Flags, Floats, Ints
from ggpfr_pm.terms.base import Columns


@dataclass(frozen=True)
class FactoredDesign:
    """In block b, column j is ``multiples[b, j] * shapes()[source[j]]``."""

    terms: Sequence[Columns]
    moving: Sequence[Flags]
    """Of each term: the covariates that move within a block, and so have shapes of their own."""
    source: Ints
    multiples: Floats

    @classmethod
    def of(cls, terms: Sequence[Columns], block_rows: Ints) -> Self | None:
        """None if it would spare no work."""
        moving, sources, multiples, count = [], [], [], 0
        for term in terms:
            covariates, shapes = term.factors()
            first = covariates[:, block_rows[:-1]]
            moves = (covariates != np.repeat(first, np.diff(block_rows), axis=1)).any(axis=1)
            place = np.where(moves, np.cumsum(moves) - moves.all(), 0)
            sources.append(count + (place[:, None] * len(shapes) + np.arange(len(shapes))).ravel())
            multiples.append(np.repeat(np.where(moves[:, None], 1.0, first), len(shapes), axis=0))
            moving.append(moves)
            count += (place.max(initial=-1) + 1) * len(shapes)
        source = np.concatenate(sources)
        if count == len(source) or (len(block_rows) - 1) * count**2 > block_rows[-1] * len(source):
            return None
        return cls(terms, moving, source, np.ascontiguousarray(np.vstack(multiples).T))

    def shapes(self) -> Floats:
        """They are made anew, as a large table's would fill the memory."""
        found = []
        for term, moves in zip(self.terms, self.moving, strict=True):
            covariates, shapes = term.factors()
            found += [] if moves.all() else [shapes]
            found += [covariate * shapes for covariate in covariates[moves]]
        return found[0] if len(found) == 1 else np.vstack(found)

    def by_block(self, among_shapes: Floats) -> Floats:
        """From each block's matrix over the shapes to its matrix over the columns."""
        products = self.multiples[:, :, None] * self.multiples[:, None]
        return products * among_shapes[:, self.source[:, None], self.source]

    def total(self, among_shapes: Floats) -> Floats:
        """The sum of those, if they are symmetric."""
        found = np.zeros((len(self.source), len(self.source)))
        runs.expand(among_shapes, self.source, self.multiples, found)
        return found

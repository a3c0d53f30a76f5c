"""The scores of the independent blocks, on which every robust interval and score test rests."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ggpfr_pm.blocks.chunks import Chunk
from ggpfr_pm.blocks.joint_chunks import JointChunk
from ggpfr_pm.blocks.stacking import response_of, unstack
from ggpfr_pm.latents.approximation import Approximation
from ggpfr_pm.latents.information import fisher_information, information_by_block, information_of
from ggpfr_pm.latents.marginal import Method
from ggpfr_pm.latents.model import HESSIAN, LatentModel
from ggpfr_pm.parallel.workers import WarmChunk
from ggpfr_pm.support.algebra import turned_positive
from ggpfr_pm.support.arrays import Floats, Ints, Values
from ggpfr_pm.support.rows import Rows

AddedColumns: TypeAlias = Callable[[Rows], Floats]
"""Columns that the mean lacks, along the first axis, in any rows."""


@dataclass(frozen=True)
class Scores:
    """Fisher's information and the scores, with the blocks' sampling weights applied."""

    information: Floats
    """Of the mean's coefficients. Any added columns come last, in place of the crossed effects."""
    by_curve: Floats
    """A row for each column of the mean but the crossed effects, and then for each added one."""
    curves: Ints
    block_of_curve: Ints
    by_parameter: Floats
    """A row for each element of the parameters that were asked for, and a column for each block."""
    block_information: Floats
    """If it was asked for, each block's part of the information, along the first axis."""
    weights: Floats

    @property
    def _first_curves(self) -> Ints:
        return np.flatnonzero(np.diff(self.block_of_curve, prepend=-1))

    @property
    def blocks(self) -> Ints:
        """Which block each column of `by_parameter` and of `by_block` belongs to."""
        return self.block_of_curve[self._first_curves]

    @property
    def by_block(self) -> Floats:
        return np.add.reduceat(self.by_curve, self._first_curves, axis=1)

    @classmethod
    def join(cls, parts: Sequence["Scores"]) -> "Scores":
        return cls(
            turned_positive(np.sum([part.information for part in parts], axis=0)),
            np.hstack([part.by_curve for part in parts]),
            np.concatenate([part.curves for part in parts]),
            np.concatenate([part.block_of_curve for part in parts]),
            np.hstack([part.by_parameter for part in parts]),
            np.concatenate([part.block_information for part in parts]),
            np.concatenate([part.weights for part in parts]),
        )


def solved(
    warm: WarmChunk, values: Values, method: Method, per_block: bool = False
) -> Approximation:
    """The chunk's posterior at the estimates, from any sites that a result has kept."""
    latent = LatentModel(warm.chunk, values, HESSIAN, per_block=per_block)
    return method.gaussian(latent) if warm.sites is None else method.resume(latent, warm.sites)


def _in_all_rows(added: AddedColumns, chunk: Chunk) -> Floats:
    """The columns are zero in the rows of any other responses."""
    if not isinstance(chunk, JointChunk):
        return added(chunk.rows)
    index = np.flatnonzero(response_of(chunk.rows) == (focus := chunk.structure.focus[0]))
    own = added(unstack(chunk.rows, focus, index))
    found = np.zeros((len(own), len(chunk)))
    found[:, index] = own
    return found


def chunk_scores(
    warm: WarmChunk,
    values: Values,
    method: Method,
    names: Sequence[str] = (),
    with_parts: bool = False,
    added: AddedColumns | None = None,
) -> Scores:
    """`names` are for `by_parameter`, and `with_parts` is for `block_information`."""
    state = solved(warm, values, method, per_block=bool(names))
    chunk = state.latent.chunk
    design, first_rows = chunk.design(), chunk.curve_start[:-1]
    parts = information_by_block(state) if with_parts else np.zeros((0, 0, 0))
    if added is None:
        information = parts.sum(axis=0) if with_parts else fisher_information(state)
    else:
        design = np.vstack([design, _in_all_rows(added, chunk)])
        information = information_of(state, design)
    n_blocks, mixed = chunk.n_blocks // chunk.n_classes, state.memberships.mean
    by_parameter = np.zeros((0, n_blocks))
    if names:
        by_parameter = mixed(method.differentiate(state)[1].by_elements(state.latent, names))
    weights = np.ones(n_blocks) if chunk.weights is None else chunk.weights
    return Scores(
        information,
        mixed(np.add.reduceat(design * chunk.weighted(state.score), first_rows, axis=1)),
        chunk.of_first_class(chunk.curve_id),
        chunk.of_first_class(chunk.rows.block[first_rows]),
        by_parameter * weights,
        parts,
        weights,
    )

"""The fitted rows in the order of the PyMC model's latent values. This part needs no PyMC."""

import functools
from dataclasses import replace

import numpy as np

from ggpfr_pm.blocks.chunks import Chunk, sort_order
from ggpfr_pm.blocks.class_chunks import in_class
from ggpfr_pm.blocks.cluster_points import ClusterPoints
from ggpfr_pm.blocks.grids import Grids
from ggpfr_pm.blocks.joint_structure import JointStructure
from ggpfr_pm.blocks.planning import chunk_of
from ggpfr_pm.blocks.runs import ranges, starts
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.support.arrays import Floats, Ints
from ggpfr_pm.support.limits import require_memory

STACKED_NOISE, CLUSTER_NOISE = "tau_rotated_", "cluster_tau_rotated_"
# Up to this many GPs each have a variable in every posterior. Hundreds would stall ArviZ.
_MOST_SEPARATE_NOISES = 32


class LatentOrder:
    """The latent values run grid by grid, then curve by curve, then in time.

    Where the state-space form serves, they run along its input instead of the time. With
    `of_clusters` they are those of the clusters' curves, at each cluster's distinct points.
    """

    def __init__(self, problem: Problem, of_clusters: bool = False) -> None:
        self.problem, structure, rows = problem, problem.structure, problem.rows
        rows = in_class(rows, 0) if structure.classes else rows
        if of_clusters:
            self.points = ClusterPoints.of(rows.block, rows.inputs, structure.cluster_knots)
            rows = replace(rows, curve=rows.block).take(self.points.row)
            rows = replace(rows, data={**rows.data, "inputs": self.points.inputs})
            structure = replace(structure, kernel=structure.cluster_kernel)
        self.kernel, self._part = structure.kernel, functools.partial(chunk_of, structure, rows)
        chunk = self._part(sort_order(rows))
        # PyTensor's filter takes no derivative by its loadings.
        form = self.kernel.markov if chunk.suits_state_space else None
        self.joint = structure if isinstance(structure, JointStructure) else None
        self.markov = None if form is None or form.components or self.joint else form
        if self.markov is not None and chunk.gaps.order is not None:
            chunk = self._part(chunk.position[chunk.gaps.order])
        # With an event, the covariance holds each row's factors, so no two curves share one.
        self.grids = Grids(chunk, share=not problem.grid)
        curves = np.argsort(self.grids.of_curve, kind="stable")
        self.curve_id, self.grid_of_curve = chunk.curve_id[curves], self.grids.of_curve[curves]
        self.counts = np.bincount(self.grid_of_curve)
        self.order: Ints = chunk.position[
            ranges(chunk.curve_start[curves], chunk.curve_size[curves])
        ]
        """The point of each latent value; `places` is its inverse."""
        self.places: Ints = np.argsort(self.order)
        # The model holds several matrices for each grid, two for each curve, and the design.
        n_numbers = 3.0 * len(rows) * sum(own.spline.size for own in structure.responses)
        if self.kernel.leaves and self.markov is None:
            n_numbers += (4 * max(map(len, [rows.inputs, *self.grids.points])) + 8) * np.sum(
                self.grids.size.astype(float) ** 2
            )
            n_numbers += 2 * np.sum(chunk.curve_size.astype(float) ** 2)
        require_memory(
            n_numbers,
            "The PyMC model, with its dense covariance for each curve,",
            "Use model.fit()."
            if self.joint
            else "Use a Matérn kernel of one input, which needs none, or model.fit().",
        )

    @property
    def response_of_point(self) -> Ints:
        """Among the grids' points, if there are several responses."""
        return self.grids.inputs[-1].astype(np.intp)

    @property
    def jitter(self) -> Floats:
        """At each of those points."""
        units = (
            self.joint.units[self.response_of_point]
            if self.joint
            else np.ones(self.grids.start[-1])
        )
        return self.problem.jitter * units**2

    @functools.cached_property
    def along_obs(self) -> Chunk:
        return self._part(np.arange(len(self.order)))

    @functools.cached_property
    def design(self) -> Floats:
        return self.along_obs.whole_design()

    @functools.cached_property
    def layout(self) -> tuple[Floats | Ints, ...]:
        """The last arguments of the routines of `ragged_cholesky`, or of `kalman_factor`."""
        if self.markov is None:
            n = self.grids.size
            # Where each grid starts among the latent values, packed triangles and square matrices.
            firsts = [starts(sizes)[:-1] for sizes in (n * self.counts, n * (n + 1) // 2, n * n)]
            return (np.stack([n, self.counts, *firsts], axis=1).astype(np.int64),)
        chunk = self._part(self.order)
        gaps, sizes = chunk.gaps, [len(chunk.gaps.distinct), len(chunk.curve_size)]
        return (
            np.concatenate([self.markov.nilpotent.ravel(), gaps.distinct, gaps.loadings.ravel()]),
            np.concatenate([sizes, chunk.curve_start, gaps.step]).astype(np.int32),
        )

    def packed_pairs(self) -> tuple[Ints, Ints]:
        """The two points of each entry in the upper triangles of the grids' covariances."""
        point = np.arange(self.grids.start[-1])
        later = np.repeat(self.grids.start[1:], self.grids.size) - point
        return np.repeat(point, later), ranges(point, later)

    @property
    def has_separate_noises(self) -> bool:
        """Whether each ``pm.gp.Latent`` has a free variable, or takes a part of the stacked one."""
        return len(self.counts) <= _MOST_SEPARATE_NOISES

    def noises(self) -> dict[str, Ints]:
        """Each GP's standard normal variable, as places along `obs` in that variable's shape."""
        ends = np.cumsum(self.grids.size * self.counts)
        pieces = zip(np.split(self.order, ends[:-1]), self.counts, strict=True)
        return {
            f"tau_{i}_rotated_": places.reshape(count, -1) if count > 1 else places
            for i, (places, count) in enumerate(pieces)
        }

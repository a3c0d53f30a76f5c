"""A chunk at given parameters: its mean, its likelihood, and a solver for its latent values."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ggpfr_pm.blocks.chunks import Chunk
from ggpfr_pm.blocks.joint_chunks import JointChunk
from ggpfr_pm.latents.joint_likelihood import chunk_likelihood
from ggpfr_pm.latents.likelihood import Likelihood
from ggpfr_pm.solvers.curve_filter import CurveFilter, LoadedFilter
from ggpfr_pm.solvers.curve_matrices import CurveMatrices, LoadedMatrices
from ggpfr_pm.solvers.dual import DualSolver
from ggpfr_pm.solvers.joint_shared import JointShared
from ggpfr_pm.solvers.loadings import Loadings
from ggpfr_pm.solvers.low_rank import LowRankSolver
from ggpfr_pm.solvers.protocol import Sites, Solver
from ggpfr_pm.solvers.row_scale import RowScale
from ggpfr_pm.solvers.shared import Shared
from ggpfr_pm.solvers.state_space import StateSpaceSolver
from ggpfr_pm.support.arrays import Floats, Ints, Values


@dataclass(frozen=True)
class Accuracy:
    """How closely a chunk is solved."""

    rank: float
    """The variance that a factor may leave out, times the curve's total curvature."""
    mode: float
    """The last change of eta, in units of the model's scale."""
    sites: float
    """The last change of EP's marginals, in units of their sd."""
    iterations: int = 200


SEARCH = Accuracy(rank=1e-4, mode=2e-4, sites=1e-4)
HESSIAN = Accuracy(rank=1e-7, mode=1e-6, sites=1e-5)
FINAL = Accuracy(rank=1e-9, mode=1e-8, sites=1e-7)
# Work that is repeated at every draw of the parameters must be cheap.
DRAW = Accuracy(rank=1e-6, mode=1e-3, sites=3e-3)
# A proposal may be rough, since importance weights then correct it.
PROPOSAL = Accuracy(rank=1e-4, mode=1e-2, sites=0.15)


def _shared(chunk: Chunk, values: Values, tolerance: Floats) -> Shared:
    if isinstance(chunk, JointChunk) and chunk.structure.cluster_correlation:
        return JointShared(chunk, values, tolerance)
    return Shared(chunk, values, tolerance)


def _solver(
    chunk: Chunk, values: Values, shared: Shared, tolerance: Floats, per_block: bool, low_rank: bool
) -> Solver:
    factor, has_loadings = chunk.structure.gp_factor, bool(chunk.structure.kernel.leaves)
    scale = None if factor is None else RowScale(chunk, factor, values)
    loadings = Loadings(chunk, values) if isinstance(chunk, JointChunk) and has_loadings else None
    if chunk.suits_state_space and not low_rank:
        chain = LoadedFilter(chunk, loadings) if loadings else CurveFilter(chunk, values, scale)
        return StateSpaceSolver(chunk, shared, chain, scale)
    if chunk.suits_lanes and not low_rank:
        dense = LoadedMatrices(chunk, loadings) if loadings else CurveMatrices(chunk, values, scale)
        return DualSolver(chunk, shared, dense, scale)
    return LowRankSolver(chunk, values, shared, scale, tolerance, per_block, loadings)


class LatentModel:
    """One chunk's model at given parameters: eta = mean + A'x, x ~ N(0, I), y ~ p(y | eta).

    With `per_block`, derivatives are kept apart for each block, which costs more. Weights and
    classes need that too. It takes the cheapest solver, unless `low_rank` asks for that one.
    """

    def __init__(
        self,
        chunk: Chunk,
        values: Values,
        accuracy: Accuracy,
        likelihood: Likelihood | None = None,
        per_block: bool = False,
        low_rank: bool = False,
    ) -> None:
        chunk = chunk.at(values)
        self.chunk, self.values, self.accuracy = chunk, values, accuracy
        self.likelihood = likelihood or chunk_likelihood(chunk, values)
        self.mean = chunk.mean(values)
        self.per_block = per_block = per_block or chunk.weights is not None or chunk.n_classes > 1
        self.constant, curvature = self._data_terms()
        self.typical_curvature = float(curvature.sum()) / len(chunk)
        tolerance = accuracy.rank / np.maximum(curvature, chunk.structure.scale**-2.0)
        by_block = 1 / np.add.reduceat(1 / tolerance, chunk.block_start[:-1])
        self.shared = _shared(chunk, values, by_block)
        self.solver = _solver(chunk, values, self.shared, tolerance, per_block, low_rank)

    @property
    def scale(self) -> Floats | float:
        """The typical size of a change in eta: in all rows, or in each."""
        return self.chunk.structure.scale * self.chunk.units

    def parts(self) -> Iterator[tuple[Ints | slice, "LatentModel"]]:
        """The rows of each response, and a model of them that serves for all but solving."""
        if not isinstance(self.chunk, JointChunk):
            yield slice(None), self
            return
        for part, (index, likelihood) in zip(self.chunk.parts, self.likelihood.parts, strict=True):
            own, unit = copy.copy(self), self.chunk.structure.units[part.response]
            own.chunk, own.likelihood = part.chunk, likelihood
            own.typical_curvature = self.typical_curvature / unit**2
            yield index, own

    def _data_terms(self) -> tuple[Floats, Floats]:
        """Each block's log constant, and each curve's curvature as the data alone suggest it."""
        chunk, likelihood = self.chunk, self.likelihood
        if chunk.data_terms is not None:
            return chunk.data_terms
        curvature = (likelihood.sharpness * chunk.units) ** 2
        by_curve = np.add.reduceat(curvature, chunk.curve_start[:-1])
        terms = chunk.block_sums(likelihood.constant()), by_curve
        if not likelihood.sizes:
            chunk.data_terms = terms
        return terms

    def condition(self, sites: Sites) -> tuple[Floats, Floats]:
        """The posterior means of the solver's x and of eta under Gaussian sites."""
        self.solver.factorize(sites.precision, self.chunk.all_blocks)
        x, shift, _ = self.solver.solve(sites.location - sites.precision * self.mean)
        return x, self.mean + shift

"""A chunk at given parameters: its mean, its likelihood, and a solver for its latent values."""

from dataclasses import dataclass

import numpy as np

from ggpfr_pm.blocks.chunks import Chunk
from ggpfr_pm.latents.likelihood import Likelihood
from ggpfr_pm.solvers.curve_matrices import CurveMatrices
from ggpfr_pm.solvers.dual import DualSolver
from ggpfr_pm.solvers.low_rank import LowRankSolver
from ggpfr_pm.solvers.protocol import Sites, Solver
from ggpfr_pm.solvers.row_scale import RowScale
from ggpfr_pm.solvers.shared import Shared
from ggpfr_pm.solvers.state_space import StateSpaceSolver
from ggpfr_pm.support.arrays import Floats, Values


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


class LatentModel:
    """One chunk's model at given parameters: eta = mean + A'x, x ~ N(0, I), y ~ p(y | eta).

    With `per_block`, derivatives are kept apart for each block, which costs more. Weights need
    that too. It takes the cheapest solver, unless `low_rank` asks for that one.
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
        self.chunk, self.values, self.accuracy = chunk, values, accuracy
        self.likelihood = likelihood or Likelihood.of(chunk, values)
        self.mean = chunk.mean(values)
        self.per_block = per_block = per_block or chunk.weights is not None
        self.constant, curvature = self._data_terms()
        self.typical_curvature = float(curvature.sum()) / len(chunk)
        tolerance = accuracy.rank / np.maximum(curvature, chunk.structure.scale**-2.0)
        by_block = 1 / np.add.reduceat(1 / tolerance, chunk.block_start[:-1])
        shared = self.shared = Shared(chunk, values, by_block)
        factor = chunk.structure.gp_factor
        scale = None if factor is None else RowScale(chunk, factor, values)
        self.solver: Solver
        if chunk.suits_state_space and not low_rank:
            self.solver = StateSpaceSolver(chunk, values, shared, scale)
        elif chunk.suits_lanes and not low_rank:
            self.solver = DualSolver(chunk, shared, CurveMatrices(chunk, values, scale), scale)
        else:
            self.solver = LowRankSolver(chunk, values, shared, scale, tolerance, per_block)

    def _data_terms(self) -> tuple[Floats, Floats]:
        """Each block's log constant, and each curve's curvature as the data alone suggest it."""
        chunk, likelihood = self.chunk, self.likelihood
        if chunk.data_terms is not None:
            return chunk.data_terms
        curvature = likelihood.sharpness**2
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

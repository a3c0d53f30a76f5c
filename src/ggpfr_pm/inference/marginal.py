"""The seam: the log marginal likelihood of a chunk and its derivatives, by any method."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ggpfr_pm.arrays import Floats, Values
from ggpfr_pm.inference import ep, importance, laplace
from ggpfr_pm.inference.approximation import Approximation
from ggpfr_pm.inference.chunks import Chunk
from ggpfr_pm.inference.field import Accuracy, Field, Sites

METHODS = ("laplace", "ep", "importance")


@dataclass(frozen=True)
class Method:
    name: str = "laplace"
    draws: int = 0
    seed: int = 0

    @property
    def is_sampled(self) -> bool:
        return self.name == "importance"

    def gaussian(self, field: Field, start: Sites | None = None) -> Approximation:
        """The method's Gaussian posterior, or its proposal."""
        return (laplace if self.name == "laplace" else ep).approximate(field, start)


@dataclass
class Part:
    """A chunk and its warm start, which stay together on whatever runs them."""

    chunk: Chunk
    sites: Sites | None = None


@dataclass(frozen=True)
class Totals:
    """Sums over blocks: all that ever travels from a worker."""

    log_z: float
    gradient: Floats
    score_products: Floats | float
    """The sum of the outer products of the blocks' gradients, where it was asked for."""
    n_blocks: int
    converged: bool
    least_effective_size: float = np.inf
    log_z_variance: float = 0.0
    largest_dimension: int = 0


def add_up(parts: Sequence[Totals]) -> Totals:
    return Totals(
        sum(part.log_z for part in parts),
        np.sum([part.gradient for part in parts], axis=0),
        sum(part.score_products for part in parts),
        sum(part.n_blocks for part in parts),
        all(part.converged for part in parts),
        min(part.least_effective_size for part in parts),
        sum(part.log_z_variance for part in parts),
        max(part.largest_dimension for part in parts),
    )


def evaluate(
    part: Part,
    values: Values,
    names: Sequence[str],
    method: Method,
    accuracy: Accuracy,
    with_scores: bool = False,
) -> Totals:
    """The gradient runs over the elements of `names`, in order."""
    chunk, sizes = part.chunk, [np.size(values[name]) for name in names]
    quality = (np.inf, 0.0, 0)
    try:
        field = Field(chunk, values, accuracy, share_grids=not with_scores)
    except FloatingPointError:
        return Totals(-np.inf, np.zeros(sum(sizes)), 0.0, chunk.n_blocks, converged=False)
    state = method.gaussian(field, part.sites)
    if method.is_sampled:
        sample = importance.weigh(state, method.draws, method.seed)
        dimension = int(np.add.reduceat(field.rank, chunk.block_start[:-1]).max()) + field.n_shared
        quality = (sample.effective_size.min(), sample.log_z_variance.sum(), dimension)
        state, slopes = importance.differentiate(sample)
    else:
        state, slopes = (laplace if method.name == "laplace" else ep).differentiate(state)
    if state.converged:
        part.sites = state.sites
    found = field.pull_back(slopes.mean, slopes.prior, slopes.family, with_scores)
    tail = (chunk.n_blocks,) if with_scores else ()
    pieces = [found.get(name, np.zeros((n, *tail))) for name, n in zip(names, sizes, strict=True)]
    gradient = np.concatenate([np.zeros((0, *tail)), *pieces])
    products = gradient @ gradient.T if with_scores else 0.0
    total = gradient.sum(axis=1) if with_scores else gradient
    return Totals(
        float(state.log_z.sum()), total, products, chunk.n_blocks, state.converged, *quality
    )

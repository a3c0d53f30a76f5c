"""Warn, before the work is done, of a model that is needlessly slow."""

import numpy as np
from scipy.linalg.lapack import dpstrf

from ggpfr_pm.blocks.structure import Structure
from ggpfr_pm.families.registry import is_log_concave
from ggpfr_pm.kernels.base import Pairs
from ggpfr_pm.kernels.bound import BoundKernel
from ggpfr_pm.parallel.workers import WarmChunk, Workers
from ggpfr_pm.support.arrays import Floats, Ints, Values
from ggpfr_pm.support.errors import SlowFitWarning, warn

# This many points show a high rank, and are few enough to factor before every pass.
_PROBED_POINTS = 256
# Below this rank a fit is slow only because the table is large, which no other kernel would mend.
_HIGH_RANK = 100
# The work is Σ n r² over the curves. Over a fit's many passes, this much takes ten seconds.
_SLOW_WORK = 2e9
# Quadrature resolves a bend of the likelihood that is this many times narrower than eta's spread.
_SHARP_BEND = 100


def _longest_curve(warm: WarmChunk) -> tuple[int, Floats]:
    """Its number of distinct points, and an even sample of them."""
    chunk, curve = warm.chunk, warm.chunk.curve_size.argmax()
    points = np.unique(chunk.rows.inputs[:, slice(*chunk.curve_start[curve : curve + 2])], axis=1)
    count = points.shape[1]
    return count, points[:, np.unique(np.arange(_PROBED_POINTS) * count // _PROBED_POINTS)]


def _shared_work(warm: WarmChunk) -> tuple[int, float]:
    points = warm.chunk.cluster_grids.size
    return int(points.max()), np.diff(warm.chunk.block_rows) @ points.astype(float) ** 2


def warn_of_rough_clusters(workers: Workers, kernel: BoundKernel) -> None:
    """A cluster's curve has no state-space form here, so its rank is its number of points."""
    if kernel.smooth:
        return
    points, work = np.transpose(workers.run(_shared_work))
    if points.max() > _HIGH_RANK and work.sum() > _SLOW_WORK:
        warn(
            f"This fit will be slow: a cluster has up to {points.max():,.0f} distinct points, and "
            "under a rough cluster_kernel each row costs their square. Round or bin the times, or "
            "use a smooth one, such as SquaredExponential().",
            SlowFitWarning,
        )


def warn_of_levels_of_one_row(structure: Structure, n_rows: int) -> None:
    """A crossed intercept for each row is white noise, at the cost of a coefficient for each."""
    for column, size in structure.crossed.n_levels.items() if structure.crossed else ():
        if size >= n_rows > _HIGH_RANK:
            remedy = "Write gg.kernels.White() in the kernel instead, which is the same model."
            if structure.family._noise:
                remedy = "The family has a parameter for such noise already, so leave the term out."
            warn(
                f"This fit will be slow: {column!r} has a level for each row, so its intercepts "
                f"are noise in the rows. {remedy}",
                SlowFitWarning,
            )


def _narrowest_bend(warm: WarmChunk) -> float:
    structure = warm.chunk.structure
    return float(np.min(structure.family._bend_width(warm.chunk.rows.y, structure.scale)))


def warn_of_sharp_softplus(workers: Workers, structure: Structure) -> None:
    """Where a zero meets a latent value of a vast spread, its likelihood is all but a step."""
    if len(structure.responses) > 1 or structure.family.link != "softplus":
        return
    is_sharp = structure.scale > _SHARP_BEND * min(workers.run(_narrowest_bend))
    if is_sharp and not is_log_concave(structure.family):
        warn(
            "This fit will be slow, and may not converge: the counts have an sd of about "
            f"{structure.scale:,.0f} and yet reach down to zero, which the additive softplus link "
            "describes badly. Use the log link.",
            SlowFitWarning,
        )


class RankWatch:
    """Probes the kernel's rank before each pass over the data, and warns once if it is high."""

    def __init__(self, kernel: BoundKernel, rows_of_curve: Ints) -> None:
        self._kernel, self._sizes = kernel, rows_of_curve.astype(float)
        self._is_done = kernel.markov is not None or not kernel.leaves or not self._is_slow(np.inf)
        self._count, self._pairs = 0, list[Pairs]()

    def _probe(self, workers: Workers) -> None:
        self._count, points = max(workers.run(_longest_curve), key=lambda curve: curve[0])
        every = np.arange(points.shape[1])
        left = np.repeat(every[:, None], len(every), axis=1)
        self._pairs = self._kernel.pairs(self._kernel.prepare(points), left, every)

    def _is_slow(self, rank: float) -> bool:
        ranks = np.minimum(self._sizes, rank)
        return bool(ranks.max() > _HIGH_RANK and self._sizes @ ranks**2 > _SLOW_WORK)

    @np.errstate(all="ignore")
    def __call__(self, workers: Workers, values: Values) -> None:
        if self._is_done:
            return
        if not self._pairs:
            self._probe(workers)
        matrix = np.nan_to_num(self._kernel.evaluate(self._pairs, values))
        rank = dpstrf(matrix, tol=1e-8 * matrix.max())[2]
        if self._is_slow(self._count if rank > 0.9 * len(matrix) else rank):
            self._is_done = True
            warn(
                f"This fit will be slow: on curves of up to {self._count:,} points the kernel is "
                "rough, or its lengthscale is short, so the cost grows with the cube of their "
                "length. Matern12, Matern32 and Matern52 over one input cost linear time, alone or "
                "added to Constant, Linear and White.",
                SlowFitWarning,
            )

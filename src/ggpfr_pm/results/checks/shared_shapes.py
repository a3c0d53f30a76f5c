"""The test of whether the curves of one cluster share a shape that the model lacks."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from ggpfr_pm.results.checks.findings import TIME_BINS, Finding, equal_bins
from ggpfr_pm.results.inference import Inference
from ggpfr_pm.support.arrays import Floats, Ints

# A smooth shape lies in the first few cosines over the time.
_WAVES = 4
# A few large cells skew a sum of products to the right, so its z is divided by this.
_SKEW = 1.2
# With twenty curves in a cluster, this doubles the variance of their mean.
_LEAST_CORRELATION = 0.05


def _correlation(by_curve: pd.Series) -> tuple[float, float] | None:
    """Among standardised values that share the first two levels of their index, and its p-value."""
    count, first, second, fourth = ((by_curve**k).groupby(level=[0, 1]).sum() for k in (0, 1, 2, 4))
    if not (pairs := np.sum(count * (count - 1))):
        return None
    total = float(np.sum(first**2 - second))
    return total / pairs, ndtr(-total / np.sqrt(2 * np.sum(second**2 - fourth) + 1e-300) / _SKEW)


def _wave_scores(result: Inference) -> pd.DataFrame:
    """For each curve, the slope of the likelihood toward adding each wave to it."""
    start, end = result._problem.structure.spline.span
    frequencies = np.pi * (1 + np.arange(_WAVES)) / (end - start or 1.0)
    scores = result._gather_scores(
        added=lambda rows: np.cos(np.outer(frequencies, rows.time - start))
    )
    return pd.DataFrame(scores.by_curve[-_WAVES:].T, scores.block_of_curve)


def shared_shapes(result: Inference, index: Ints, residuals: Floats) -> Finding:
    """Left-out residuals at one time show a rough shape. A smooth one is taken up by each curve's
    GP, so it is sought in the curves' scores for slow waves."""
    problem, rows = result._problem, result._problem.rows.take(index)
    if problem.n_curves == problem.n_blocks:
        return Finding(np.nan, np.nan, False, "no curves share a cluster", "")
    is_scheduled = 4 * len(np.unique(rows.time)) <= len(rows)
    cells = [
        rows.block,
        rows.time if is_scheduled else equal_bins(rows.time, TIME_BINS),
        rows.curve,
    ]
    grouped = pd.Series(np.clip(residuals, -3, 3)).groupby(cells)
    waves = _wave_scores(result)
    waves = (waves / np.sqrt((waves**2).mean() + 1e-300)).clip(-3, 3)
    tests = {
        "at one time, the residuals": _correlation(grouped.sum() / np.sqrt(grouped.size())),
        "the slow waves": _correlation(waves.stack()),
    }
    p, size, what = min((test[1], test[0], what) for what, test in tests.items() if test)
    remedy = "Its curves share a shape: add cluster_kernel='auto'."
    if problem.spec.cluster_kernel:
        remedy = "Its curves share a finer shape: use cluster_kernel=gg.kernels.Matern12()."
    finding = f"{what} of a cluster's curves correlate by {size:.2f}"
    return Finding(size, min(1.0, 2 * p), size > _LEAST_CORRELATION, finding, remedy)

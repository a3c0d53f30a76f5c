"""The distances that occur within curves, and the correlation that a fit leaves at each.

The search starts from the inputs' pooled sd, which says little about long curves or curves that
begin at different times. These summaries tell it where else to look.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ggpfr_pm.latents.marginal import LAPLACE
from ggpfr_pm.latents.model import SEARCH, LatentModel
from ggpfr_pm.parallel.workers import WarmChunk
from ggpfr_pm.support.arrays import Floats, Values

# The lags double, so these span a curve of a million rows.
_MOST_LAGS = 20
# A correlation counts from this many standard errors, as a false alarm costs only a restart.
_SIGNIFICANT = 2.0


def _factors(warm: WarmChunk, values: Values | None, probes: int) -> Floats:
    """Rows g, a and b, such that g_i g_j + a_i b_j has mean zero under the model.

    The scores g have the covariance -W S W off the diagonal, for the posterior covariance S.
    With random signs e, a = W S W^½ e and b = W^½ e cancel that. The a and b
    have a row for each of several `probes`, whose average has less noise.
    """
    if values is None or warm.sites is None:
        return np.zeros((1 + 2 * probes, len(warm.chunk)))
    latent, precision = LatentModel(warm.chunk, values, SEARCH), warm.sites.precision
    state, rng = LAPLACE.resume(latent, warm.sites), np.random.default_rng(0)
    signs = rng.choice([-1.0, 1.0], (probes, len(precision)))
    b = np.sqrt(np.abs(precision)) * signs
    a = precision * latent.solver.times_covariance((np.sign(precision) * b).T).T / probes
    if (count := warm.chunk.n_classes) == 1:
        return np.vstack([state.score, a, b])
    # In a class that is drawn from its posterior, a curve follows the model of that class.
    is_drawn = state.memberships.draw(rng) == np.arange(count)[:, None]
    return np.vstack([state.score, a, b]) * warm.chunk.per_row(is_drawn.ravel())


def lag_sums(warm: WarmChunk, values: Values | None, probes: int = 1) -> Floats:
    """For each input and each lag 1, 2, 4, ... along it, sums over pairs of one curve's rows.

    They are the pairs' count, log distance, excess product of scores, and the square of that.
    """
    index, chunk = warm.chunk.focus
    factors, chunk = _factors(warm, values, probes)[:, index], chunk or warm.chunk
    curve = np.repeat(np.arange(len(chunk.curve_size)), chunk.curve_size)
    lags = 2 ** np.arange(min(_MOST_LAGS, int(chunk.curve_size.max() - 1).bit_length()))
    sums = np.zeros((4, len(warm.chunk.rows.inputs), _MOST_LAGS))
    for j, x in enumerate(chunk.rows.inputs if factors.size else ()):
        order = slice(None) if np.array_equal(x, chunk.rows.time) else np.lexsort((x, curve))
        x, ((g,), a, b) = x[order], np.split(factors[:, order], [1, 1 + probes])
        for k, lag in enumerate(lags):
            distance = x[lag:] - x[:-lag]
            paired = (curve[lag:] == curve[:-lag]) & (distance > 0)
            if not paired.any():
                continue
            # A pair across a long gap says nothing of this lag's usual distance.
            paired &= distance < 4 * np.median(distance[paired][:1000])
            products = (g[lag:] * g[:-lag] + np.sum(a[:, lag:] * b[:, :-lag], axis=0))[paired]
            logs = np.log(distance[paired]).sum()
            sums[:, j, k] = len(products), logs, products.sum(), products @ products
    return sums


@dataclass(frozen=True)
class Variogram:
    """The residual correlation along one input, at the lags that occur, shortest first."""

    log_distance: Floats
    z: Floats
    """The scores' correlation over its standard error. A kernel that fits leaves it near 0,
    and one that misses faster variation leaves it high."""

    @classmethod
    def of_inputs(cls, parts: Sequence[Floats]) -> list["Variogram"]:
        variograms = []
        for count, logs, products, squares in np.sum(parts, axis=0).swapaxes(0, 1):
            z, seen = products / np.sqrt(squares + 1e-300), count > 0
            variograms.append(cls(logs[seen] / count[seen], np.nan_to_num(z[seen])))
        return variograms

    def missed_scale(self) -> float | None:
        """The log of the distance over which correlation is left, if any is."""
        if not len(self.z) or self.z.max() < _SIGNIFICANT:
            return None
        strongest = int(self.z.argmax())
        fading = np.append(self.z[strongest:] < self.z.max() / 2, True)
        return float(self.log_distance[strongest + fading.argmax() - 1])

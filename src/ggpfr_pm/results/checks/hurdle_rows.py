"""Leave out one response of a hurdle, which is a row of each of its two parts."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ggpfr_pm.blocks.chunks import Chunk
from ggpfr_pm.blocks.planning import make_chunks
from ggpfr_pm.blocks.stacking import etas_of
from ggpfr_pm.families.hurdle import Hurdle
from ggpfr_pm.families.quantiles import bracketing_shares
from ggpfr_pm.latents import conditional
from ggpfr_pm.latents.approximation import Approximation
from ggpfr_pm.latents.hurdle import joint_of, left_out_etas, likelihood_given
from ggpfr_pm.latents.marginal import EP
from ggpfr_pm.latents.model import HESSIAN
from ggpfr_pm.parallel.threads import quietly
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.predictions.hurdle import HurdleEtas, HurdlePredictions
from ggpfr_pm.results.predictions.predictors import PointPredictor
from ggpfr_pm.support.arrays import Floats, Ints, Values
from ggpfr_pm.support.rows import join

# Residuals end about where the ranks of other families' do.
_LEAST_SHARE = 1e-6


class HurdleRows:
    """The stacked rows, with those that give each of the hurdle's responses its three etas."""

    def __init__(self, problem: Problem) -> None:
        whole, own, focus = problem.whole, problem.rows, joint_of(problem.structure).focus
        self._problem, self.is_positive, count = problem, own.y > 0, len(own)
        etas = etas_of(whole.rows, own, focus)
        added = np.append(count + np.flatnonzero(~self.is_positive), 2 * count + np.arange(count))
        self.rows, every = join([whole.rows, etas.take(added)]), np.arange(len(whole.rows))
        places = np.empty(3 * count, np.intp)
        places[added] = len(every) + np.arange(len(added))
        places[:count] = every[whole.parts[focus[0]].rows]
        places[count + np.flatnonzero(self.is_positive)] = every[whole.parts[focus[1]].rows]
        self.places = places.reshape(3, count)
        """Of each response's three etas among the `rows`."""

    def in_chunk(self, chunk: Chunk, copies: int = 1) -> tuple[Ints, Ints]:
        """The responses that it holds, and their places in its copies, one copy after another."""
        local = np.full(len(self.rows), -1)
        local[chunk.position] = np.arange(len(chunk))
        index = np.flatnonzero(local[self.places[0]] >= 0)
        places = local[self.places[:, None, index]] + len(chunk) * np.arange(copies)[:, None]
        return index, places.reshape(3, -1)

    def log_densities(self, state: Approximation, places: Ints, of_rows: Floats) -> Floats:
        """From those of each row given all the others. The density is that of being positive or
        not, given neither part, times that of the amount, given that it is positive."""
        mean, variance = left_out_etas(state, places)
        is_positive = state.latent.chunk.rows.y[places[0]] == 0
        chance = Hurdle.zero.moments(np.where(is_positive, -mean[0], mean[0]), variance[0])[0]
        return np.log(np.maximum(chance, 1e-300)) + np.where(is_positive, of_rows[places[1]], 0.0)

    def left_out(self, values: Values) -> HurdleEtas:
        found = np.empty((2, *self.places.shape))
        for chunk in make_chunks(self._problem.structure.whole, self.rows):
            index, places = self.in_chunk(chunk)
            state = quietly(conditional.solve, chunk, values, EP, HESSIAN)
            found[..., index] = left_out_etas(state, places)
        return HurdleEtas(*found[[0, 1, 1], ..., None])


def predict_left_out(problem: Problem, values: Values, ci_prob: float) -> pd.DataFrame:
    """Of the fitted rows, with the parameters taken as known."""
    out, etas = HurdlePredictions(problem.encoder, problem.table, ci_prob), HurdleRows(problem)
    predictor, index = (
        PointPredictor(problem.structure, values, EP),
        np.flatnonzero(problem.table.rows.observed),
    )
    quietly(out.add_etas, predictor, index, etas.left_out(values))
    return out.frame()


def quantile_residuals(problem: Problem, values: Values, rng: np.random.Generator) -> Floats:
    """Each response's randomised rank in its left-out prediction, as a normal score."""
    etas, y = HurdleRows(problem).left_out(values), problem.rows.y[:, None]
    keywords = likelihood_given(
        problem.structure, problem.rows, values, etas.mean, etas.variance
    ).keywords()
    given = etas.mean[1], np.sqrt(etas.variance[1]), keywords
    below, up_to = bracketing_shares(problem.spec.family, y, *given)
    below = np.where(y[:, 0] > 0, below, 0.0)
    return ndtri(
        np.clip(below + rng.random(len(y)) * (up_to - below), _LEAST_SHARE, 1 - _LEAST_SHARE)
    )

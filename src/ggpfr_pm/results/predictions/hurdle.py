"""From the distribution of a hurdle's etas to the predictions of the response itself."""

import functools
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import expit, logsumexp, ndtri
from scipy.stats import qmc

from ggpfr_pm.data.encoder import Encoded, Encoder
from ggpfr_pm.families import quantiles
from ggpfr_pm.families.hurdle import Hurdle
from ggpfr_pm.latents.conditional import Mixture
from ggpfr_pm.latents.hurdle import likelihood_given
from ggpfr_pm.latents.likelihood import Likelihood
from ggpfr_pm.latents.log_predictive import log_predictive
from ggpfr_pm.results.predictions.log_scores import LogScores
from ggpfr_pm.results.predictions.predictors import DrawsPredictor, PointPredictor, Predictor
from ggpfr_pm.results.predictions.table import Predictions
from ggpfr_pm.support.arrays import Floats, Ints
from ggpfr_pm.support.rows import Rows

# Each of a posterior's draws solves the table again, with three etas in each row.
_DRAWS = 200
# These evenly spread points put the ends of a band within about 0.02 sd.
_BAND_POINTS = 1024
_SLAB_ENTRIES = 100_000


def for_hurdle(predictor: Predictor) -> Predictor:
    """Two etas' covariance is read from normal marginals, so EP stands in for sampling."""
    if isinstance(predictor, PointPredictor):
        return replace(predictor, method=predictor.method.gaussian_method)
    return predictor.thinned(_DRAWS)


@functools.cache
def _even_pairs() -> Floats:
    return ndtri(qmc.Sobol(2, scramble=False).random(_BAND_POINTS).T + 0.5 / _BAND_POINTS)


@dataclass(frozen=True)
class HurdleEtas:
    """The axes are the three etas, the rows, and the equal components of a mixture."""

    mean: Floats
    variance: Floats
    widened: Floats
    """The variance with the error of a fit's estimates."""

    @classmethod
    def of(cls, places: Ints, mixture: Mixture) -> tuple[Ints, Self]:
        """The targets among these places, with their etas."""
        order = np.argsort(places).reshape(-1, 3).T
        parts = (
            mixture.mean,
            mixture.variance + mixture.residual,
            mixture.widened(mixture.latent_error),
        )
        return places[order[0]] // 3, cls(*(part[order] for part in parts))

    def take(self, rows: Ints | slice) -> "HurdleEtas":
        return HurdleEtas(self.mean[:, rows], self.variance[:, rows], self.widened[:, rows])

    def as_one_normal(self) -> tuple[Floats, Floats]:
        variance = self.widened.mean(axis=2) + self.mean.var(axis=2)
        return self.mean.mean(axis=2, keepdims=True), variance[..., None]

    def slabs(self, width: int) -> list[slice]:
        step = max(_SLAB_ENTRIES // max(width, self.mean.shape[2]), 1)
        return [slice(first, first + step) for first in range(0, self.mean.shape[1], step)]


def _at_components(predictor: Predictor, rows: Rows, mean: Floats, variance: Floats) -> Likelihood:
    values = (
        predictor.likelihood_values() if isinstance(predictor, DrawsPredictor) else predictor.centre
    )
    return likelihood_given(predictor.structure, rows, values, mean, variance)


class HurdlePredictions(Predictions):
    """The columns of eta are the positive part's."""

    _family: Hurdle

    def __init__(self, encoder: Encoder, targets: Encoded, ci_prob: float) -> None:
        super().__init__(encoder, targets, ci_prob)
        self._zero = np.full(len(targets.frame), np.nan)

    def add(self, predictor: Predictor, index: Ints, mixture: Mixture) -> None:
        self.add_etas(predictor, *HurdleEtas.of(index, mixture))

    def add_etas(self, predictor: Predictor, index: Ints, etas: HurdleEtas) -> None:
        for slab in etas.slabs(_BAND_POINTS // 4):
            rows, eta = self._targets.rows.take(index[slab]), etas.take(slab)
            keywords = _at_components(predictor, rows, eta.mean, eta.variance).keywords()
            given = eta.mean[1], eta.variance[1]
            means, variances = self._family.moments(*given, **keywords)
            mean, variance = eta.as_one_normal()
            whole = likelihood_given(predictor.structure, rows, predictor.centre, mean, variance)
            sd, places = np.sqrt(variance[1]), self._targets.positions(index[slab])
            self._zero[places] = 1 - self._family.chance(*given, **keywords).mean(axis=1)
            self._table[:, places] = [
                mean[1, :, 0],
                sd[:, 0],
                means.mean(axis=1),
                variances.mean(axis=1) + means.var(axis=1),
                *self._band_of_mean(whole, mean[1], sd),
                *self._interval(whole, mean[1], sd),
            ]

    def _band_of_mean(self, likelihood: Likelihood, mean: Floats, sd: Floats) -> Floats:
        keywords, (first, second) = likelihood.keywords(), _even_pairs()
        eta = mean + sd * first
        of_zero = keywords["zero_level"] + keywords["zero_slope"] * eta
        of_zero += np.sqrt(keywords["zero_variance"]) * second
        means = expit(-of_zero) * self._family.positive.mean(eta, **keywords)
        return np.quantile(means, self._shares, axis=1)

    def _interval(self, likelihood: Likelihood, mean: Floats, sd: Floats) -> Floats:
        keywords, found = likelihood.keywords(), np.zeros((len(self._shares), len(mean)))
        zero = 1 - self._family.chance(mean, sd**2, **keywords)[:, 0]
        for share, ends in zip(self._shares, found, strict=True):
            if len(i := np.flatnonzero(zero < share)):
                ends[i] = quantiles.by_search(self._family, mean[i], sd[i], share, keywords.take(i))
        return found

    def frame(self) -> pd.DataFrame:
        table = super().frame()
        table.insert(table.shape[1] - 2, "p_zero", self._zero)
        return table


class HurdleScores(LogScores):
    def add(self, predictor: Predictor, index: Ints, mixture: Mixture) -> None:
        index, etas = HurdleEtas.of(index, mixture)
        known = np.flatnonzero(self._targets.rows.observed[index])
        index, etas = index[known], etas.take(known)
        for slab in etas.slabs(10 * etas.mean.shape[2]):
            rows, eta = self._targets.rows.take(index[slab]), etas.take(slab)
            likelihood = _at_components(predictor, rows, eta.mean, eta.widened)
            logs = log_predictive(likelihood, eta.mean[1], eta.widened[1])
            self._scores[self._targets.positions(index[slab])] = logsumexp(
                logs, 1, 1 / logs.shape[1]
            )

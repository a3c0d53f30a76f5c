"""From the distribution of eta to the columns of a prediction."""

import copy
import functools
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ggpfr_pm.blocks.structure import Structure
from ggpfr_pm.data.encoder import Encoded, Encoder
from ggpfr_pm.families import Gaussian, Ordinal, quantiles
from ggpfr_pm.families.base import Keywords
from ggpfr_pm.latents.conditional import Mixture
from ggpfr_pm.latents.likelihood import Likelihood
from ggpfr_pm.results.predictions.predictors import DrawsPredictor, Predictor
from ggpfr_pm.support.arrays import Floats, Ints, Values
from ggpfr_pm.support.limits import require_memory
from ggpfr_pm.support.probability import tail_shares
from ggpfr_pm.support.rows import Rows

_COLUMNS = ("latent_mean", "latent_sd", "mean", "variance", "lower", "upper")
_RESPONSE_COLUMNS = ("response_lower", "response_upper")
# Rows are turned into columns a slab at a time, so that the work stays in the cache.
_SLAB_ENTRIES = 100_000
# This many evenly spread points put the quantile of a mixture within about 0.02 sd.
_BAND_POINTS = 2048
_GOLDEN = (np.sqrt(5) - 1) / 2


def likelihood_of(encoder: Encoder, structure: Structure, rows: Rows, values: Values) -> Likelihood:
    """With an ordinal response's mean on the scale of its labels."""
    scores = {"scores": encoder.scores} if isinstance(structure.family, Ordinal) else {}
    return Likelihood.at(structure, rows, values, **scores)


def _weighted_quantiles(values: Floats, weights: Floats, shares: Floats) -> list[Floats]:
    if weights.min() == weights.max():
        return list(np.sort(values, axis=1)[:, np.ceil(shares * values.shape[1]).astype(int) - 1].T)
    order = np.argsort(values, axis=1)
    values = np.take_along_axis(values, order, axis=1)
    ladder = np.take_along_axis(np.broadcast_to(weights, order.shape), order, axis=1).cumsum(axis=1)
    rows = np.arange(len(values))
    return [values[rows, np.argmax(ladder >= share * ladder[:, -1:], axis=1)] for share in shares]


@functools.lru_cache(maxsize=8)
def _even_normals(size: int) -> Floats:
    return ndtri((np.argsort(np.argsort(np.arange(size) * _GOLDEN % 1)) + 0.5) / size)


def _points(
    eta: Mixture, sd: Floats, keywords: Keywords, drawn: list[str]
) -> tuple[Floats, Floats, Keywords]:
    """Points that stand for the mixture, their weights, and the family's keywords at them."""
    # Each component stands at evenly spread quantiles, in an order unrelated to its place.
    count = eta.mean.shape[1]
    copies = -(-_BAND_POINTS // count)
    size = copies * count
    z = _even_normals(size)
    points = eta.mean[:, None] + sd[:, None] * z.reshape(count, copies).T
    tiled = {name: np.tile(keywords[name], copies) for name in drawn}
    return (
        points.reshape(len(sd), size),
        np.tile(eta.weights, copies),
        Keywords(keywords | tiled, keywords.by_row),
    )


class Predictions:
    """The table of predictions, filled piece by piece."""

    def __init__(self, encoder: Encoder, targets: Encoded, ci_prob: float) -> None:
        self._encoder, self._targets, self._family = encoder, targets, encoder.spec.family
        self._shares = tail_shares(ci_prob)
        self._labels = encoder.labels if isinstance(self._family, Ordinal) else ()
        shape = (len(_COLUMNS) + len(self._labels) + len(_RESPONSE_COLUMNS), len(targets.frame))
        require_memory(
            shape[0] * shape[1], f"{shape[1]:,} predictions", "Predict a part at a time."
        )
        self._table = np.full(shape, np.nan)

    def only(self, index: Ints) -> Self:
        """A view, whose targets are these of its own."""
        view = copy.copy(self)
        view._targets = self._targets.only(index)
        return view

    def add(self, predictor: Predictor, index: Ints, mixture: Mixture) -> None:
        count = mixture.mean.shape[1]
        settings = predictor.likelihood_values(count), predictor.interval_values(count)
        structure = predictor.structure
        drawn = list(structure.family_parameters) if isinstance(predictor, DrawsPredictor) else []
        step = max(1, _SLAB_ENTRIES // (1 if self._is_direct(count) else max(count, _BAND_POINTS)))
        for first in range(0, len(index), step):
            slab = slice(first, first + step)
            rows = self._targets.rows.take(index[slab])
            plain, widened = (
                likelihood_of(self._encoder, structure, rows, values) for values in settings
            )
            columns = self._columns(mixture.take(slab), plain.keywords(), widened.keywords(), drawn)
            self._table[:, self._targets.positions(index[slab])] = columns

    def _is_direct(self, n_components: int) -> bool:
        """Whether a row needs no points drawn."""
        return n_components == 1 and quantiles.has_distribution_function(self._family)

    def _columns(
        self, eta: Mixture, keywords: Keywords, widened: Keywords, drawn: list[str]
    ) -> list[Floats]:
        """`widened` is for the interval of one response."""
        family, eta_variance = self._family, eta.variance + eta.residual
        latent_mean, latent_variance = eta.moments()
        means, variances = family.moments(eta.mean, eta_variance, **keywords)
        mean = np.sum(eta.weights * means, axis=1)
        variance = np.sum(eta.weights * (variances + (means - mean[:, None]) ** 2), axis=1)
        sd = np.sqrt(eta.widened(eta.band_error))
        band = self._band(eta, sd, keywords, drawn)
        columns = [latent_mean, np.sqrt(latent_variance), mean, variance, *band]
        if self._labels:
            columns += list(self._probabilities(eta, eta_variance, keywords))
        return columns + self._response_interval(eta, sd, widened, drawn)

    def _probabilities(self, eta: Mixture, variance: Floats, keywords: Keywords) -> Floats:
        """Of each category of a binary or an ordinal response."""
        if isinstance(self._family, Ordinal):
            mass = self._family.probabilities(eta.mean, variance, keywords["thresholds"])
        else:
            p = self._family.moments(eta.mean, variance, **keywords)[0]
            mass = np.array([1 - p, p])
        return np.sum(eta.weights * mass, axis=2)

    def _band(self, eta: Mixture, sd: Floats, keywords: Keywords, drawn: list[str]) -> list[Floats]:
        if eta.mean.shape[1] == 1:
            ends = self._family.mean(eta.mean + sd * ndtri(self._shares), **keywords)
            return [ends.min(axis=1), ends.max(axis=1)]
        points, weights = eta.mean, eta.weights
        if sd.any():
            points, weights, keywords = _points(eta, sd, keywords, drawn)
        return _weighted_quantiles(self._family.mean(points, **keywords), weights, self._shares)

    def _response_interval(
        self, eta: Mixture, sd: Floats, keywords: Keywords, drawn: list[str]
    ) -> list[Floats]:
        family, shares = self._family, self._shares
        if family.response == "binary" and family._is_smoothable:
            mean, variance = np.broadcast_arrays(eta.mean, sd**2)
            log_p = family._smoothed(np.zeros(()), mean.ravel(), variance.ravel())[0]
            none = np.sum(eta.weights * np.exp(log_p).reshape(mean.shape), axis=1)
            return [1.0 * (none < share) for share in shares]
        if self._labels or family.response == "binary":
            below = np.cumsum(self._probabilities(eta, sd**2, keywords), axis=0)[:-1]
            scores = keywords.get("scores", np.arange(2.0))
            return [scores[np.sum(below < share, axis=0)] for share in shares]
        if not self._is_direct(eta.mean.shape[1]):
            points, weights, keywords = _points(eta, sd, keywords, drawn)
            responses = quantiles.by_simulation(family, points, keywords)
            return _weighted_quantiles(responses, weights, shares)
        if isinstance(family, Gaussian):
            return list((eta.mean + np.hypot(sd, keywords["sigma"]) * ndtri(shares)).T)
        return list(quantiles.of_normal_eta(family, eta.mean, sd, shares, keywords))

    def replace_moments(self, mean: Floats, variance: Floats) -> None:
        self._table[2:4, self._positions] = mean, variance

    def replace_means(self, index: Ints, means: Floats) -> None:
        """By those of one trial, with a row for each category. Those fix a category's variance."""
        places, mean = self._targets.positions(index), means[0]
        if self._labels:
            scores, mean = self._encoder.scores, self._encoder.scores @ means
            self._table[len(_COLUMNS) : -len(_RESPONSE_COLUMNS), places] = means
            self._table[3, places] = scores**2 @ means - mean**2
        elif self._family.response == "binary":
            self._table[3, places] = mean * (1 - mean)
        self._table[2, places] = mean * self._family._unit_of(self._targets.rows.take(index))

    @property
    def _positions(self) -> Ints:
        return self._targets.positions(np.arange(len(self._targets.rows)))

    @property
    def moments(self) -> Floats:
        return self._table[2:4, self._positions]

    def take_responses(self, other: "Predictions") -> None:
        """The columns that are about the response, and not about eta or the mean's band."""
        cells = np.ix_(np.r_[2, 3, len(_COLUMNS) : len(self._table)], self._positions)
        self._table[cells] = other._table[cells]

    def frame(self) -> pd.DataFrame:
        names = [*_COLUMNS, *(f"p_{label}" for label in self._labels), *_RESPONSE_COLUMNS]
        index = self._targets.frame.index.copy()
        table = pd.DataFrame(self._table.T, index=index, columns=names, copy=False)
        if self._labels:
            mass = self._table[len(_COLUMNS) : -len(_RESPONSE_COLUMNS)]
            codes = np.where(np.isnan(mass[0]), -1, mass.argmax(axis=0))
            mode = pd.Index(self._labels).take(codes).where(codes >= 0)
            table.insert(len(_COLUMNS) + len(self._labels), "mode", mode)
        return table

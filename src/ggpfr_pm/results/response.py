"""From the distribution of eta to the columns of a prediction."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ggpfr_pm.arrays import Floats, Ints
from ggpfr_pm.data.encoder import Encoded, Encoder
from ggpfr_pm.families.ordinal import Ordinal
from ggpfr_pm.inference.beliefs import Belief, OverDraws
from ggpfr_pm.inference.latents import Mixture
from ggpfr_pm.limits import require_memory

_COLUMNS = ("latent_mean", "latent_sd", "mean", "variance", "lower", "upper")
_SLAB_ENTRIES = 30_000
_BAND_POINTS = 2048
_GOLDEN = (np.sqrt(5) - 1) / 2


def family_keywords(encoder: Encoder, params: Mapping[str, Any], trials: Floats) -> dict[str, Any]:
    """For rows along the first axis and draws along the second."""
    keywords = dict(params) | ({"trials": trials[0][:, None]} if len(trials) else {})
    if isinstance(encoder.spec.family, Ordinal):
        keywords["scores"] = encoder.scores
    return keywords


def _weighted_quantiles(values: Floats, weights: Floats, shares: Floats) -> list[Floats]:
    order = np.argsort(values, axis=1)
    values = np.take_along_axis(values, order, axis=1)
    ladder = np.take_along_axis(np.broadcast_to(weights, order.shape), order, axis=1).cumsum(axis=1)
    rows = np.arange(len(values))
    return [values[rows, np.argmax(ladder >= share * ladder[:, -1:], axis=1)] for share in shares]


class Predictions:
    """The table of predictions, filled piece by piece."""

    def __init__(self, encoder: Encoder, targets: Encoded, ci_prob: float) -> None:
        self._encoder, self._targets, self._family = encoder, targets, encoder.spec.family
        self._shares = np.array([1 - ci_prob, 1 + ci_prob]) / 2
        self._labels = encoder.labels if isinstance(self._family, Ordinal) else ()
        shape = (len(_COLUMNS) + len(self._labels), len(targets.frame))
        require_memory(
            shape[0] * shape[1], f"{shape[1]:,} predictions", "Predict a part at a time."
        )
        self._table = np.full(shape, np.nan)

    def add(self, belief: Belief, index: Ints, mixture: Mixture) -> None:
        count = mixture.mean.shape[1]
        params = belief.family_params(repeats=max(1, count // belief.n_components))
        drawn = list(params) if isinstance(belief, OverDraws) else []
        step = max(1, _SLAB_ENTRIES // (1 if count == 1 else max(count, _BAND_POINTS)))
        for first in range(0, len(index), step):
            slab = slice(first, first + step)
            trials = self._targets.rows.trials[:, index[slab]]
            keywords = family_keywords(self._encoder, params, trials)
            columns = self._columns(mixture.take(slab), keywords, drawn)
            self._table[:, self._targets.positions(index[slab])] = columns

    def _columns(self, eta: Mixture, keywords: dict[str, Any], drawn: list[str]) -> list[Floats]:
        family, spread = self._family, eta.variance + eta.residual
        latent_mean, latent_variance = eta.moments()
        means, variances = family.moments(eta.mean, spread, **keywords)
        mean = np.sum(eta.weights * means, axis=1)
        variance = np.sum(eta.weights * (variances + (means - mean[:, None]) ** 2), axis=1)
        band = self._band(eta, np.sqrt(spread), keywords, drawn)
        columns = [latent_mean, np.sqrt(latent_variance), mean, variance, *band]
        if isinstance(family, Ordinal):
            mass = family.probabilities(eta.mean, spread, keywords["thresholds"])
            columns += list(np.sum(eta.weights * mass, axis=2))
        return columns

    def _band(
        self, eta: Mixture, sd: Floats, keywords: dict[str, Any], drawn: list[str]
    ) -> list[Floats]:
        count = eta.mean.shape[1]
        if count == 1:
            ends = self._family.mean(eta.mean + sd * ndtri(self._shares), **keywords)
            return [ends.min(axis=1), ends.max(axis=1)]
        # Each component stands at evenly spread quantiles, in an order unrelated to its place.
        copies = -(-_BAND_POINTS // count)
        size = copies * count
        z = ndtri((np.argsort(np.argsort(np.arange(size) * _GOLDEN % 1)) + 0.5) / size)
        points = eta.mean[:, None] + sd[:, None] * z.reshape(count, copies).T
        tiled = {name: np.tile(keywords[name], copies) for name in drawn}
        means = self._family.mean(points.reshape(len(sd), size), **(keywords | tiled))
        return _weighted_quantiles(means, np.tile(eta.weights, copies), self._shares)

    def replace_moments(self, mean: Floats, variance: Floats) -> None:
        self._table[2:4, self._targets.positions(np.arange(len(mean)))] = mean, variance

    def frame(self) -> pd.DataFrame:
        names = [*_COLUMNS, *(f"p_{label}" for label in self._labels)]
        index = self._targets.frame.index.copy()
        table = pd.DataFrame(self._table.T, index=index, columns=names, copy=False)
        if self._labels:
            mass = self._table[len(_COLUMNS) :]
            codes = np.where(np.isnan(mass[0]), -1, mass.argmax(axis=0))
            table["mode"] = pd.Index(self._labels).take(codes).where(codes >= 0)
        return table

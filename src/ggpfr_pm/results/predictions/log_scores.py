"""From the distribution of eta to the log predictive density of each response."""

import copy
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from ggpfr_pm.data.encoder import Encoded, Encoder
from ggpfr_pm.latents.conditional import Mixture
from ggpfr_pm.latents.likelihood import Likelihood
from ggpfr_pm.latents.log_predictive import log_of_category, log_predictive
from ggpfr_pm.results.predictions.predictors import Predictor
from ggpfr_pm.support.arrays import Floats, Ints

# Rows times components, of which each has about a hundred nodes.
_SLAB_ENTRIES = 10_000


class LogScores:
    """Is filled piece by piece, as `Predictions` is. The targets hold their responses."""

    def __init__(self, encoder: Encoder, targets: Encoded) -> None:
        self._targets, self._scores = targets, np.full(len(targets.frame), np.nan)
        self._has_categories = encoder.spec.family.response != "number"

    def only(self, index: Ints) -> Self:
        """A view, whose targets are these of its own."""
        view = copy.copy(self)
        view._targets = self._targets.only(index)
        return view

    def add(self, predictor: Predictor, index: Ints, mixture: Mixture) -> None:
        count, has_response = mixture.mean.shape[1], self._targets.rows.observed[index]
        values = predictor.likelihood_values(count)
        index, mixture = index[has_response], mixture.take(has_response)
        if self._has_categories:
            # These are the probabilities of `predict`, which are at the estimates.
            mixture = replace(mixture, latent_error=np.zeros((1, 1)), inflation=np.zeros((1, 1)))
        step = max(1, _SLAB_ENTRIES // count)
        for slab in (slice(first, first + step) for first in range(0, len(index), step)):
            eta, rows = mixture.take(slab), self._targets.rows.take(index[slab])
            likelihood = Likelihood.at(predictor.structure, rows, values)
            logs = log_predictive(likelihood, eta.mean, eta.widened(eta.latent_error))
            self._scores[self._targets.positions(index[slab])] = logsumexp(logs, 1, eta.weights)

    def replace_means(self, index: Ints, means: Floats) -> None:
        """Only for categories do the means fix the density."""
        if self._has_categories:
            y = self._targets.rows.y[index]
            places = self._targets.positions(index[known := ~np.isnan(y)])
            self._scores[places] = log_of_category(means[:, known], y[known])

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame({"log_score": self._scores}, self._targets.frame.index.copy())

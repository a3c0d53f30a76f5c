"""The methods of a result that predict rows: their arguments, and the route for Dask."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ggpfr_pm.data.dask_table import DaskSource
from ggpfr_pm.data.tables import is_dask
from ggpfr_pm.results.completion.correction import Correction
from ggpfr_pm.results.inference import Inference
from ggpfr_pm.results.predictions import predicting
from ggpfr_pm.results.predictions.requests import Request, without_labels
from ggpfr_pm.support.errors import check_count
from ggpfr_pm.support.probability import Seed


def correction_of_new_curves(
    result: Inference, population: str, request: Request | None
) -> Correction | None:
    """If there are any new curves; and it warns if the data contradict their mean. Without a
    request, as under Dask, only the partitions know which curves are new."""
    times = None
    if request is not None:
        rows = request.targets.rows
        if not len(times := rows.time[~request.seen_curves()[rows.curve]]):
            return None
    result._warn_if_contradicted(population, times=times)
    solution = result._solution(None) if population == "curves" else None
    return solution.correction if solution else None


def predict(
    self: Inference,
    new: Any = None,
    *,
    observed: Any = None,
    new_curves: str = "prior",
    weights: Any = None,
    ci_prob: float = 0.95,
    moments: str = "gaussian",
    parameters: str = "gaussian",
) -> pd.DataFrame:
    """Predict the latent value and the response of each row.

    Parameters
    ----------
    new : table, optional
        Rows of old or new curves, with every covariate. By default the model's table.
    observed : table, optional
        Further rows with responses, to condition on without a refit.
    new_curves : {"prior", "mean", "mixture"}
        For a curve with no observations: the GP's prior, a GP of zero, or a mixture of the
        fitted curves. With ``"mean"``, `new` needs no labels and none of the GP's inputs.
    weights : mapping or sequence, optional
        The mixture's weight for each fitted curve, by label. By default they are equal.
    ci_prob : float
        The mass between `lower` and `upper`.
    moments : {"gaussian", "ratio"}
        ``"ratio"`` computes `mean` and `variance` as ratios of Laplace approximations.
    parameters : {"gaussian", "fixed"}
        Whether a `Fit` adds the uncertainty of its estimates to `latent_sd` and the
        intervals, or takes them as known, as the paper does.

    Returns
    -------
    pandas.DataFrame
        With the index of `new`: `latent_mean` and `latent_sd` of eta, `mean` and `variance`
        of the response, and the band `lower`, `upper` of its mean. An ordinal model adds
        ``p_<label>`` and `mode`. Last come `response_lower` and `response_upper`, the interval
        of one observation. The model of a Dask DataFrame returns a Dask DataFrame.
        Where `average` rests on the table's curves, so do the `mean` and the probabilities of a
        new curve that is in no known cluster.

    Examples
    --------
    >>> import ggpfr_pm as gg
    >>> pbc = gg.datasets.load_pbc()
    >>> fit = gg.fit("hepato ~ sex", pbc, time="day", curve="id", family="bernoulli")
    >>> visit = pbc[pbc["id"] == 7].tail(1)
    >>> forecast = fit.predict(visit.assign(day=visit["day"] + 365))
    >>> forecast[["mean", "lower", "upper"]].round(1)
        mean  lower  upper
    34   0.3    0.0    1.0
    """
    options = predicting.Options(new_curves, weights, ci_prob, moments)
    source, encoder = self._problem.source, self._problem.encoder
    predictor = self._predictor_for(parameters, ci_prob)
    population = self._population(None, None) if moments == "gaussian" else "model"
    if new_curves == "mean" and parameters != "fixed":
        # That band is all the mean's error, and is the model's whatever the fit's intervals are.
        self._warn_of_standard_errors()
    if new_curves == "mean" and new is not None:
        new = without_labels(encoder, new)
    if not isinstance(source, DaskSource):
        if is_dask(new) or is_dask(observed):
            raise NotImplementedError(
                "Only the model of a Dask DataFrame predicts for one. Call .compute() on it."
            )
        request = self._request("", new, observed)
        if new_curves == "prior":
            options = replace(
                options, correction=correction_of_new_curves(self, population, request)
            )
        return predicting.predict(predictor, request, options)
    if new_curves == "mixture":
        self._problem.require_local("new_curves='mixture'")
    if new is not None and new_curves == "prior":
        options = replace(options, correction=correction_of_new_curves(self, population, None))
    support = self._problem.support
    function = functools.partial(predicting.predict_piece, predictor, encoder, support, options)
    others = {"new": new, "observed": observed}
    return source.map_blocks(function, {k: v for k, v in others.items() if v is not None})


def predict_left_out(
    self: Inference, *, ci_prob: float = 0.95, parameters: str = "gaussian"
) -> pd.DataFrame:
    """Predict each row of the model's table from all the others, by EP's cavities.

    The parameters are not estimated again. The arguments and columns are those of `predict`.
    """
    request = self._request("predict_left_out")
    return predicting.predict_left_out(self._predictor_for(parameters, ci_prob), request, ci_prob)


def predict_draws(
    self: Inference,
    new: Any = None,
    *,
    observed: Any = None,
    draws: int = 1000,
    random_seed: Seed = None,
    parameters: str = "gaussian",
) -> xr.Dataset:
    """Draw whole curves jointly. `new`, `observed` and `parameters` are as for `predict`.

    Returns
    -------
    xarray.Dataset
        `latent`, `mean` and `response`, over `draw` and the position `row`. Responses are
        on the scale of the column `mean` of `predict`.
    """
    request = self._request("predict_draws", new, observed)
    correction_of_new_curves(self, "model", request)
    rng = np.random.default_rng(random_seed)
    return predicting.draw_curves(
        self._predictor_for(parameters), request, check_count("draws", draws), rng
    )

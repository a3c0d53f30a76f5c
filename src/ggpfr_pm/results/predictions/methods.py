"""The methods of a result that predict rows: their arguments, and the route for Dask."""

import functools
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ggpfr_pm.data.dask_table import DaskSource
from ggpfr_pm.data.tables import is_dask
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.inference import Inference
from ggpfr_pm.results.predictions import predicting
from ggpfr_pm.results.predictions.joint_requests import Reader
from ggpfr_pm.results.predictions.requests import Request, without_labels
from ggpfr_pm.support.errors import DataWarning, check_count, listing, warn
from ggpfr_pm.support.names import quoted
from ggpfr_pm.support.probability import Seed


def _warn_of_ignored_inputs(problem: Problem) -> None:
    spec = problem.spec
    ignored = [x for x in spec.formula.sources(spec.inputs) if x not in spec.mean_columns]
    if ignored and spec.kernel:
        term = f"gp({', '.join(map(quoted, ignored))})"
        warn(
            f"The prediction of a new curve has ignored {listing(ignored)}: inputs= belong to each "
            f"curve's own GP, which is unknown until that curve is seen. Put {term} into the "
            "formula of gg.fit, for a function that all curves share; or pass "
            "new_curves='mixture', to predict from the fitted curves.",
            DataWarning,
        )


def for_new_curves(
    result: Inference,
    request: Request | None,
    options: predicting.Options,
    parameters: str = "gaussian",
    corrects_model: bool = True,
) -> predicting.Options:
    """With what new curves rest on, if there are any; and it warns if the data contradict that.
    Without a request, as under Dask, only the partitions know which curves are new."""
    times, has_new_blocks = None, request is None or request.is_in_new_block().any()
    if request is not None:
        rows = request.targets.rows
        if not len(times := rows.time[~request.seen_curves()[rows.curve]]):
            return options
    _warn_of_ignored_inputs(result._problem)
    population = result._population(None, None) if options.moments == "gaussian" else "model"
    if population == "curves" and has_new_blocks and result._cross_section:
        source, added = result._cross_section
        with warnings.catch_warnings(action="ignore"):
            solution = source._solution(None)
            predictor = source._predictor_for(parameters, options.ci_prob)
        correction = solution.correction if solution else None
        section = predicting.CrossSection(predictor, correction, added)
        return replace(options, cross_section=section)
    population = population if corrects_model else "model"
    if not options.scores:
        result._warn_if_contradicted(population, times=times)
    solution = result._solution(None) if population == "curves" else None
    return replace(options, correction=solution.correction if solution else None)


def _predict(
    result: Inference, new: Any, observed: Any, options: predicting.Options, parameters: str
) -> Any:
    problem, predictor = result._problem, result._predictor_for(parameters, options.ci_prob)
    if not isinstance(problem.source, DaskSource):
        if is_dask(new) or is_dask(observed):
            raise NotImplementedError(
                "Only the model of a Dask DataFrame predicts for one. Call .compute() on it."
            )
        request = result._request("", new, observed, options.scores)
        if options.new_curves == "prior":
            options = for_new_curves(result, request, options, parameters)
        return predicting.predict(predictor, request, options)
    if options.new_curves == "mixture":
        problem.require_local("new_curves='mixture'")
    if new is not None and options.new_curves == "prior":
        options = for_new_curves(result, None, options, parameters)
    given = predictor, Reader.of(problem), options
    others = {name: x for name, x in {"new": new, "observed": observed}.items() if x is not None}
    return problem.source.map_blocks(functools.partial(predicting.predict_piece, *given), others)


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
        new curve that is in no known cluster. If a covariate moves within curves, such a curve may
        rest on a cross-sectional fit instead, as the manual's page on prediction says.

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
    if new_curves == "mean" and parameters != "fixed":
        # That band is all the mean's error, and is the model's whatever the fit's intervals are.
        self._warn_of_standard_errors()
    if new_curves == "mean" and new is not None:
        new = without_labels(self._problem.encoder, new)
    return _predict(self, new, observed, options, parameters)


def log_score(self: Inference, new: Any, observed: Any = None) -> pd.Series:
    """The log predictive density of each response of `new`, to compare models on held-out rows.

    It is of the distribution that `predict` describes, so higher is better. The responses of `new`
    are never conditioned on.

    Parameters
    ----------
    new : table
        Rows of old or new curves, with every covariate and the response.
    observed : table, optional
        Further rows with responses, to condition on without a refit.

    Returns
    -------
    pandas.Series
        With the index of `new`, and NaN where it has no response. For a discrete or a censored
        response it is the log of a probability.

    Examples
    --------
    >>> import ggpfr_pm as gg
    >>> pbc = gg.datasets.load_pbc()
    >>> seen, held_out = pbc[pbc["id"] <= 250], pbc[pbc["id"] > 250]
    >>> fit = gg.fit("hepato ~ log(bili)", seen, time="day", curve="id", family="bernoulli")
    >>> round(float(fit.log_score(held_out).mean()), 1)
    -0.6
    """
    self._problem.require_local("log_score")
    if new is None:
        raise ValueError("log_score needs held-out rows as `new`. For the fitted ones use loo().")
    return _predict(self, new, observed, predicting.Options(scores=True), "gaussian")["log_score"]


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
    options = for_new_curves(self, request, predicting.Options(), parameters, corrects_model=False)
    predictor, rng = self._predictor_for(parameters), np.random.default_rng(random_seed)
    return predicting.draw_curves(predictor, request, options, check_count("draws", draws), rng)

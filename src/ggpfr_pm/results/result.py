"""What a fit and a posterior have in common."""

import functools
import os
from abc import abstractmethod
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from ggpfr_pm.data.dask_table import DaskSource
from ggpfr_pm.data.tables import is_dask
from ggpfr_pm.latents.marginal import EP
from ggpfr_pm.parallel.workers import Workers
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.checks import cross_validation
from ggpfr_pm.results.predictions import predicting as prediction
from ggpfr_pm.results.predictions.predictors import PointPredictor, Predictor
from ggpfr_pm.results.predictions.requests import Request, without_labels
from ggpfr_pm.storage import files
from ggpfr_pm.support.arrays import Floats, Values
from ggpfr_pm.support.display import Displayed
from ggpfr_pm.support.errors import DataWarning, check_count, warn
from ggpfr_pm.support.probability import Seed
from ggpfr_pm.uncertainty import understatement as standard_errors
from ggpfr_pm.uncertainty.quantities import ParameterSets
from ggpfr_pm.uncertainty.sandwich import Scores, block_scores


class HasProblem(Protocol):
    _problem: Problem


Model = TypeVar("Model", bound=HasProblem)
"""`GGPFR`, which lies above this layer."""


class Result(Displayed, Generic[Model]):
    """Prediction, cross-validation and saving, from whatever `predictor` knows of eta."""

    _has_prior = True

    def __init__(self, model: Model, predictor: Predictor, space: Space, seconds: float) -> None:
        self._space = space
        self._model, self._predictor, self._seconds = model, predictor, seconds
        self._warnings: list[str] = []

    @property
    def model(self) -> Model:
        """The model that this came from."""
        return self._model

    @property
    def seconds(self) -> float:
        """The time that it took to compute."""
        return self._seconds

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings that it has raised."""
        return tuple(self._warnings)

    def _warn(self, message: str, category: type[Warning]) -> None:
        if message not in self._warnings:
            self._warnings.append(message)
        warn(message, category)

    @property
    def _problem(self) -> Problem:
        return self._model._problem

    @property
    def _curves(self) -> str:
        """The parameter that holds the coefficient curves."""
        return self._problem.structure.curves.coefficients.name

    @property
    @abstractmethod
    def converged(self) -> bool: ...

    @abstractmethod
    def summary(self, *, ci_prob: float = 0.95) -> pd.DataFrame: ...

    @abstractmethod
    def coefficients(self, times: Any = None, *, ci_prob: float = 0.95) -> pd.DataFrame: ...

    @abstractmethod
    def _parameter_draws(self, count: int) -> dict[str, Floats]:
        """At most `count` draws, the same on every call."""

    @abstractmethod
    def _parameter_sets(self, mean_only: bool = False) -> ParameterSets:
        """For the uncertainty of any function of the parameters, or of the mean's alone."""

    @abstractmethod
    def _contents(self) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
        """The facts and the groups to save."""

    def _request(self, what: str, new: Any = None, observed: Any = None) -> Request:
        (problem := self._problem).require_local(what)
        return Request.read(problem.encoder, problem.support, problem.table, new, observed)

    def _predictor_for(self, parameters: str) -> Predictor:
        """What predicts, with or without the uncertainty of the parameters."""
        if parameters != "gaussian":
            raise ValueError(
                "A Posterior averages over its own draws, so it takes no setting of parameters. "
                "For the plug-in use fit.predict(parameters='fixed')."
            )
        return self._predictor

    def _workers(self, width: int = 0) -> AbstractContextManager[Workers]:
        return self._problem.workload.workers(width=width)

    def _scores_at(self, workers: Workers, values: Values) -> Scores:
        predictor = self._predictor
        method = predictor.method.gaussian_method if isinstance(predictor, PointPredictor) else EP
        found, penalty = (
            Scores.join(workers.run(block_scores, values, method)),
            self._space.random_effects,
        )
        return replace(found, level_precision=penalty.precision(values)) if penalty else found

    @functools.cached_property
    def _scores(self) -> Scores:
        with self._workers() as workers:
            return self._scores_at(workers, self._predictor.centre)

    def _warn_of_standard_errors(self) -> None:
        if message := standard_errors.understated(self._problem, self._scores):
            self._warn(message, DataWarning)

    def predict(
        self,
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
        """
        options = prediction.Options(new_curves, weights, ci_prob, moments)
        source, encoder = self._problem.source, self._problem.encoder
        predictor = self._predictor_for(parameters)
        if new_curves == "mean" and new is not None:
            new = without_labels(encoder, new)
        if not isinstance(source, DaskSource):
            if is_dask(new) or is_dask(observed):
                raise NotImplementedError(
                    "Only the model of a Dask DataFrame predicts for one. Call .compute() on it."
                )
            return prediction.predict(predictor, self._request("", new, observed), options)
        if new_curves == "mixture":
            self._problem.require_local("new_curves='mixture'")
        support = self._problem.support
        function = functools.partial(prediction.predict_piece, predictor, encoder, support, options)
        others = {"new": new, "observed": observed}
        return source.map_blocks(function, {k: v for k, v in others.items() if v is not None})

    def predict_left_out(
        self, *, ci_prob: float = 0.95, parameters: str = "gaussian"
    ) -> pd.DataFrame:
        """Predict each row of the model's table from all the others, by EP's cavities.

        The parameters are not estimated again. The arguments and columns are those of `predict`.
        """
        request = self._request("predict_left_out")
        return prediction.predict_left_out(self._predictor_for(parameters), request, ci_prob)

    def predict_draws(
        self,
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
        rng = np.random.default_rng(random_seed)
        return prediction.draw_curves(
            self._predictor_for(parameters), request, check_count("draws", draws), rng
        )

    def loo(self, by: str = "point", *, draws: int = 400, random_seed: Seed = 0) -> Any:
        """Cross-validate by Pareto smoothing over the parameters, the latents integrated out.

        A `Fit` draws the parameters from their posterior under the model's priors, so its
        method does not affect the result.

        Parameters
        ----------
        by : {"point", "curve"}
            Leave out one row, or one whole curve.
        draws : int
            The number of draws of the parameters.
        random_seed : int or numpy.random.Generator

        Returns
        -------
        arviz.ELPDData
            ``az.compare`` takes a dict of these. The pointwise values are in the table's order, and
            it pairs them by position, so fit every model to the same rows in the same order. A
            `DataWarning` says when they differ.
        """
        draws, rng = check_count("draws", draws, least=50), np.random.default_rng(random_seed)
        return cross_validation.loo(self._problem, self._predictor, by, draws, rng)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the specification, the data and the results to one netCDF file, for `load`.

        A file that is already there is replaced only once the new one is whole.
        """
        self._problem.require_local("save")
        facts, groups = self._contents()
        shared = {"seconds": self._seconds, "warnings": self._warnings}
        files.write(path, self._problem, shared | facts, groups)

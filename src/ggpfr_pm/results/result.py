"""What a fit and a posterior have in common, and the list of the questions that they answer."""

import functools
import os
import warnings
from abc import abstractmethod
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from ggpfr_pm.parameters.parameter import element_names
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.problem.cross_section import cross_sectional, tempered
from ggpfr_pm.problem.description import describe
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.checks import cross_validation, diagnosis, residuals
from ggpfr_pm.results.checks.rare_levels import rare_levels
from ggpfr_pm.results.classes import members
from ggpfr_pm.results.classes import plots as class_plots
from ggpfr_pm.results.dropout import tipping
from ggpfr_pm.results.effects import average_draws as drawn_averages
from ggpfr_pm.results.effects import (
    average_plots,
    averages,
    contrasts,
    curves,
    kernel_tables,
    term_table,
)
from ggpfr_pm.results.effects import components as principal_components
from ggpfr_pm.results.effects import smooths as smooth_tables
from ggpfr_pm.results.effects import variances as variance_tables
from ggpfr_pm.results.inference import Inference
from ggpfr_pm.results.predictions import curve_panels, methods
from ggpfr_pm.results.predictions.cross_section import lacking_variance
from ggpfr_pm.results.predictions.left_out_blocks import LeftOutBlocks
from ggpfr_pm.results.predictions.predictors import Predictor
from ggpfr_pm.results.settings import with_settings
from ggpfr_pm.storage import files
from ggpfr_pm.support.display import Displayed


class HasProblem(Protocol):
    _problem: Problem

    @classmethod
    def _of(cls, problem: Problem) -> Self: ...

    def fit(self, *, progressbar: bool, client: Any, threads: int | None) -> Inference: ...


Model = TypeVar("Model", bound=HasProblem)
"""`GGPFR`, which lies above this layer."""


@with_settings
class Result(Inference, Displayed, Generic[Model]):
    """Each question is a function of an `Inference` in the file of its subject, listed here."""

    terms = term_table.terms
    coefficients = curves.coefficients
    smooths = smooth_tables.smooths
    average = averages.average
    contrast = contrasts.contrast
    average_draws = drawn_averages.average_draws
    tipping_point = tipping.tipping_point
    variances = variance_tables.variances
    components = principal_components.components
    classes = members.classes
    memberships = members.memberships

    predict = methods.predict
    predict_left_out = methods.predict_left_out
    predict_draws = methods.predict_draws
    log_score = methods.log_score

    diagnose = diagnosis.diagnose
    loo = cross_validation.loo

    plot_coefficients = curves.plot_coefficients
    plot_smooths = smooth_tables.plot_smooths
    plot_average = average_plots.plot_average
    plot_contrast = average_plots.plot_contrast
    plot_tipping_point = tipping.plot_tipping_point
    plot_variances = variance_tables.plot_variances
    plot_classes = class_plots.plot_classes
    plot_curves = curve_panels.plot_curves
    plot_probabilities = curve_panels.plot_probabilities
    plot_relevance = kernel_tables.plot_relevance
    plot_correlation = kernel_tables.plot_correlation
    plot_calibration = residuals.plot_calibration
    plot_residuals = residuals.plot_residuals

    _printed_tests: tuple[str, ...] = ("edf", "p_zero", "p_constant", "p_joint")
    _progressbar = True

    def __init__(self, model: Model, predictor: Predictor, space: Space, seconds: float) -> None:
        super().__init__(model._problem, predictor, space)
        self._model, self._seconds = model, seconds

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

    @property
    @abstractmethod
    def converged(self) -> bool: ...

    @abstractmethod
    def summary(self, *, ci_prob: float = 0.95) -> pd.DataFrame: ...

    @abstractmethod
    def _contents(self) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
        """The facts and the groups to save."""

    @functools.cached_property
    def _cross_section(self) -> tuple[Inference, float] | None:
        # Its warnings would be about parameters that the user never sees.
        with warnings.catch_warnings(action="ignore"):
            if (problem := cross_sectional(self._problem)) is None:
                return None
            found = self._fitted(problem)
            if (design_effect := LeftOutBlocks(found).spread()[0]) > 1:
                found = self._fitted(tempered(problem, design_effect))
            return None if (added := lacking_variance(found, self)) is None else (found, added)

    def _fitted(self, problem: Problem) -> Inference:
        model, client = self._model._of(problem), self._running_client
        return model.fit(progressbar=self._progressbar, client=client, threads=self._threads)

    def _quietly_fitted(self, problem: Problem) -> Inference:
        with warnings.catch_warnings(action="ignore"):
            return self._fitted(problem)

    def _as_asked(self) -> Any:
        """What its model's method returns."""
        return self

    def _responses(self) -> dict[str, Any]:
        """The results of one response that it holds, by the labels that a comparison shows."""
        return {"": self}

    def _residuals(self, rng: np.random.Generator) -> residuals.Residuals:
        return residuals.Residuals.of(self, rng)

    def _described(self) -> dict[str, str]:
        return describe(self._problem)

    def _printed_table(self, of_parameters: pd.DataFrame) -> pd.DataFrame | None:
        return of_parameters.loc[self._printed_parameters()]

    @property
    def _saved_problem(self) -> Problem:
        return self._problem

    def _printed_parameters(self) -> list[str]:
        """Without those that `terms`, `variances` and `components` show better."""
        structure = self._problem.structure
        leaves = structure.kernel.leaves + structure.cluster_kernel.leaves
        units = [leaf.variance for leaf in leaves if leaf.has_loadings]
        shown = (
            p
            for p in self._problem.parameters
            if p.role not in ("coefficient", "scaling", "loading", "membership")
            and not (p.fixed and p.name in units)
        )
        return [name for p in shown for name in element_names(p)]

    def _printed_basis_of_answers(self) -> dict[str, str]:
        """What the averages rest on, and any levels that rest on very few curves."""
        with warnings.catch_warnings(action="ignore"):
            problem, facts = self._problem, members.printed(self)
        if self._population(None, ()) == "curves":
            facts["averages"] = (
                "rest on the table's curves, and their intervals on the curves' spread"
            )
        if problem.whole.grid:
            facts["after the event"] = (
                "a response's average is that of a cohort in which nobody had it"
            )
        if rare := rare_levels(problem):
            facts["rare levels"] = f"{rare}. Their intervals lean on the model"
        return facts

    def _printed_terms(self) -> pd.DataFrame:
        """The effects, for the repr, whose notes show the warnings."""
        with warnings.catch_warnings(action="ignore"):
            return self.terms().filter(["mean", "lower", "upper", *self._printed_tests])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the specification, the data and the results to one netCDF file, for `load`.

        A file that is already there is replaced only once the new one is whole.
        """
        self._problem.require_local("save")
        facts, groups = self._contents()
        shared: dict[str, Any] = {"seconds": self._seconds, "warnings": self._warnings}
        shared |= {} if self._progressbar else {"progressbar": False}
        files.write(path, self._saved_problem, shared | facts, groups)

"""What a fit or a posterior gives to the functions that answer questions from it."""

import functools
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

from ggpfr_pm.latents.marginal import EP
from ggpfr_pm.parallel.workers import Workers
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.predictions.predictors import PointPredictor, Predictor
from ggpfr_pm.results.predictions.requests import Request
from ggpfr_pm.support.errors import DataWarning, warn
from ggpfr_pm.uncertainty.base import Uncertainty
from ggpfr_pm.uncertainty.sandwich import Scores, block_scores
from ggpfr_pm.uncertainty.understatement import understated


class Inference(ABC):
    """The problem, a predictor of eta, the parameters' uncertainty, and the warnings so far.

    The names are private because users' results inherit them. All of `results/` may read them.
    """

    _has_prior = True

    def __init__(self, problem: Problem, predictor: Predictor, space: Space) -> None:
        self._problem, self._predictor, self._space = problem, predictor, space
        self._warnings: list[str] = []

    @property
    @abstractmethod
    def _uncertainty(self) -> Uncertainty:
        """The source of every interval. Reading it raises any warning about them."""

    @abstractmethod
    def _predictor_for(self, parameters: str, ci_prob: float = 0.95) -> Predictor:
        """What predicts, with or without the uncertainty of the parameters."""

    def _warn(self, message: str, category: type[Warning]) -> None:
        if message not in self._warnings:
            self._warnings.append(message)
        warn(message, category)

    def _request(self, what: str, new: Any = None, observed: Any = None) -> Request:
        (problem := self._problem).require_local(what)
        return Request.read(problem.encoder, problem.support, problem.table, new, observed)

    def _workers(self, width: int = 0) -> AbstractContextManager[Workers]:
        return self._problem.workload.workers(width=width)

    @functools.cached_property
    def _scores(self) -> Scores:
        predictor, penalty = self._predictor, self._space.random_effects
        method = predictor.method.gaussian_method if isinstance(predictor, PointPredictor) else EP
        with self._workers() as workers:
            scores = Scores.join(workers.run(block_scores, predictor.centre, method))
        if penalty is None:
            return scores
        return replace(scores, level_precision=penalty.precision(predictor.centre))

    def _warn_of_standard_errors(self) -> None:
        if message := understated(self._problem, self._scores):
            self._warn(message, DataWarning)

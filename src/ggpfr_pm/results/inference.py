"""What a fit or a posterior gives to the functions that answer questions from it."""

import contextlib
import functools
from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ggpfr_pm.latents.marginal import EP, Method
from ggpfr_pm.latents.model import FINAL, LatentModel
from ggpfr_pm.parallel.dask_workers import Client
from ggpfr_pm.parallel.threads import Threads
from ggpfr_pm.parallel.workers import MOST_ROWS_KEPT, LocalWorkers, WarmChunk, Workers
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.checks import contradiction
from ggpfr_pm.results.checks.between_curves import BetweenCurves, between_curves
from ggpfr_pm.results.checks.constant_effects import ChangingEffect, changing_effect
from ggpfr_pm.results.checks.gap_remedy import gap_remedy
from ggpfr_pm.results.checks.own_curves import OwnCurves
from ggpfr_pm.results.checks.swings import swings
from ggpfr_pm.results.curve_covariates import CurveCovariates
from ggpfr_pm.results.predictions.predictors import PointPredictor, Predictor
from ggpfr_pm.results.predictions.requests import Request
from ggpfr_pm.solvers.protocol import Sites
from ggpfr_pm.support.arrays import Floats, Values
from ggpfr_pm.support.errors import DataWarning, warn
from ggpfr_pm.uncertainty.base import Uncertainty
from ggpfr_pm.uncertainty.block_spread import BlockSpread, can_keep_block_information
from ggpfr_pm.uncertainty.score_test import ScoreTest
from ggpfr_pm.uncertainty.scores import AddedColumns, Scores, chunk_scores
from ggpfr_pm.uncertainty.understatement import ROBUST_REMEDY, sandwich_table, understated
from ggpfr_pm.uncertainty.widening import Widening


def _solve(warm: WarmChunk, values: Values, method: Method) -> None:
    state = method.gaussian(LatentModel(warm.chunk, values, FINAL))
    warm.sites = state.sites if state.converged else None


class Inference(ABC):
    """The problem, a predictor of eta, the parameters' uncertainty, and the warnings so far.

    The names are private because users' results inherit them. All of `results/` may read them.
    """

    _has_prior = True
    _intervals = "model"
    _threads: int | None = None
    _client: Client = None

    def __init__(self, problem: Problem, predictor: Predictor, space: Space) -> None:
        self._problem, self._predictor, self._space = problem, predictor, space
        self._warnings: list[str] = []

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_client", "_solved_chunks")}

    @property
    @abstractmethod
    def _uncertainty(self) -> Uncertainty:
        """The source of every interval. Reading it raises any warning about them."""

    @property
    def _effect_uncertainty(self) -> Uncertainty:
        """The same for effects on the link's scale."""
        return self._uncertainty

    @functools.cached_property
    def _widening(self) -> Widening | None:
        """How far the result's intervals are from the model's, if they are not the model's."""
        return None

    def _uncertainty_for_draws(self, count: int) -> tuple[Uncertainty, int]:
        """What gives up to so many `Uncertainty.draws`, and the number of their chains."""
        return self._uncertainty, 1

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

    @functools.cached_property
    def _solved_chunks(self) -> list[WarmChunk]:
        """At the estimates, from a cold start. Every question begins from these, so none repeats
        that work, and no answer depends on which were asked before."""
        with Threads(self._threads) as threads:
            workers = LocalWorkers(threads, self._problem.structure, self._problem.rows)
            workers.run(_solve, self._predictor.centre, self._gaussian_method)
            return workers.parts

    @property
    def _running_client(self) -> Client:
        return self._client if getattr(self._client, "status", "") == "running" else None

    @property
    def _keeps_chunks(self) -> bool:
        is_local = self._running_client is None and not self._problem.is_distributed
        return is_local and self._problem.summary.n_fitted <= MOST_ROWS_KEPT

    @contextlib.contextmanager
    def _workers(self, width: int = 0) -> Iterator[Workers]:
        if self._keeps_chunks and not width:
            with Threads(self._threads) as threads:
                yield LocalWorkers.resume(threads, self._solved_chunks)
        else:
            with self._problem.workload.workers(self._threads, self._running_client, width) as new:
                yield new

    @property
    def _ep_sites(self) -> Sites | None:
        """Of all the fitted rows, if the kept chunks have them."""
        if not (self._keeps_chunks and self._gaussian_method == EP):
            return None
        joined = np.empty((2, self._problem.summary.n_fitted))
        for part in self._solved_chunks:
            if part.sites is None:
                return None
            joined[:, part.chunk.position] = part.sites.precision, part.sites.location
        return Sites(*joined)

    @property
    def _gaussian_method(self) -> Method:
        predictor = self._predictor
        if isinstance(predictor, PointPredictor) and self._problem.spec.censored is None:
            return predictor.method.gaussian_method
        return EP

    @functools.cached_property
    def _own_curves(self) -> OwnCurves:
        with self._workers() as workers:
            return OwnCurves.of(
                self._problem, workers, self._predictor.centre, self._gaussian_method
            )

    @functools.cached_property
    def _gaps(self) -> contradiction.Gaps:
        return contradiction.Gaps.of(self._problem, self._own_curves)

    @functools.cached_property
    def _coefficient_prior(self) -> Floats:
        """The prior precision of the free coefficients, given the other parameters."""
        space, point = self._space, self._space.point(self._predictor.centre)
        slope = space.slopes(point)[: space.n_coefficients]
        return space.coefficient_precision(point, self._has_prior) / np.outer(slope, slope)

    @functools.cached_property
    def _curve_covariates(self) -> CurveCovariates:
        with self._workers() as workers:
            return CurveCovariates.of(self._problem, workers)

    @functools.cached_property
    def _changing_effect(self) -> ChangingEffect | None:
        given = self._predictor.centre, lambda: self._curve_covariates, self._score_test
        return changing_effect(self._problem, *given)

    def _warn_of_changing_effect(self) -> None:
        if self._changing_effect:
            self._warn(str(self._changing_effect), DataWarning)

    @functools.cached_property
    def _between_curves(self) -> list[BetweenCurves]:
        return between_curves(
            self._problem, self._problem.spec.mean_columns, lambda: self._own_curves
        )

    def _warn_of_blended_effects(self, columns: Collection[Hashable] | None = None) -> None:
        """Of these covariates; by default of any."""
        for blend in self._between_curves:
            if blend.is_clear and (columns is None or blend.column in columns):
                self._warn(f"On this table {blend.finding}. {blend.remedy}", DataWarning)

    @functools.cached_property
    def _swings(self) -> list[str]:
        return list(swings(self._problem, self._predictor.centre))

    def _warn_of_swings(self) -> None:
        for message in self._swings:
            self._warn(message, DataWarning)

    def _warn_of_rare_categories(self) -> None:  # noqa: B027
        """For their probabilities. Draws need no such warning."""

    def _warn_if_contradicted(
        self, columns: Collection[Hashable] | None = None, times: Floats | None = None
    ) -> None:
        """For an answer about new curves, by the levels of these labels and at these times."""
        self._warn_of_swings()
        self._warn_of_changing_effect()
        self._warn_of_blended_effects(columns)
        problem, curves = self._problem, self._own_curves
        if problem.spec.censored is not None and (
            hidden := contradiction.hidden_by_limit(problem, curves, columns, times)
        ):
            self._warn(hidden, DataWarning)
        if (gap := contradiction.worst_gap(self._gaps, curves, columns, times)).is_clear:
            remedy = gap_remedy(problem, gap, self._between_curves)
            self._warn(
                "The data contradict this answer, so do not report it: "
                f"{gap.describe(problem, curves)}. {remedy}",
                DataWarning,
            )

    def _gather_scores(
        self, names: Sequence[str] = (), with_parts: bool = False, added: AddedColumns | None = None
    ) -> Scores:
        given = self._predictor.centre, self._gaussian_method, names, with_parts, added
        with self._workers() as workers:
            return Scores.join(workers.run(chunk_scores, *given))

    def _score_test(self, added: AddedColumns, n_added: int) -> ScoreTest:
        scores = self._gather_scores(added=added)
        return ScoreTest.of(scores, n_added, self._space.free_columns, self._coefficient_prior)

    @functools.cached_property
    def _scores(self) -> Scores:
        space = self._space
        is_small = can_keep_block_information(self._problem.n_blocks, space.n_columns)
        return self._gather_scores(space.names, is_small and space.random_effects is None)

    @functools.cached_property
    def _spread(self) -> BlockSpread:
        point = self._space.point(self._predictor.centre)
        return BlockSpread.of_coefficients(self._space, point, self._scores, self._has_prior)

    @functools.cached_property
    def _sandwich_table(self) -> pd.DataFrame:
        return sandwich_table(self._problem, self._scores, self._spread)

    def _warn_of_standard_errors(self) -> None:
        """For intervals that are the model's."""
        if message := understated(self._problem, self._sandwich_table):
            self._warn(f"{message} {ROBUST_REMEDY}", DataWarning)

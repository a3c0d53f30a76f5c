"""A result's table, solved at its estimates, and the passes over it that questions share."""

import contextlib
import functools
from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ggpfr_pm.latents.marginal import EP, Method
from ggpfr_pm.latents.model import FINAL, LatentModel
from ggpfr_pm.parallel.dask_workers import Client
from ggpfr_pm.parallel.threads import Threads, quietly
from ggpfr_pm.parallel.workers import LocalWorkers, SolvedChunk, WarmChunk, Workers
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.completion.cells import Cells, Layout
from ggpfr_pm.results.completion.correction import Solution
from ggpfr_pm.results.completion.design import held_constant
from ggpfr_pm.results.curve_covariates import CurveCovariates
from ggpfr_pm.results.predictions.predictors import PointPredictor, PredictionRows, Predictor
from ggpfr_pm.solvers.protocol import Sites
from ggpfr_pm.support.arrays import Floats, Values
from ggpfr_pm.uncertainty.block_spread import can_keep_block_information
from ggpfr_pm.uncertainty.score_test import ScoreTest
from ggpfr_pm.uncertainty.scores import AddedColumns, Scores, chunk_scores


def _solve(warm: WarmChunk, values: Values, method: Method) -> None:
    state = method.gaussian(LatentModel(warm.chunk, values, FINAL))
    warm.sites = state.sites if state.converged else None


class SolvedTable:
    """Its names are private as users' results inherit them. All of `results/` may read them."""

    _has_prior = True
    _threads: int | None = None
    _client: Client = None

    def __init__(self, problem: Problem, predictor: Predictor, space: Space) -> None:
        self._problem, self._predictor, self._space = problem, predictor, space
        self._solutions: dict[Hashable, Solution | None] = {}
        self._known_cells: dict[int | None, tuple[Layout, Cells]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_client", "_solved_chunks")}

    @functools.cached_property
    def _solved_chunks(self) -> list[SolvedChunk]:
        """At the estimates, from a cold start. Every question begins from these, so none repeats
        that work, and no answer depends on which were asked before."""
        whole = self._problem.whole
        with Threads(self._threads) as threads:
            workers = LocalWorkers(threads, whole.structure, whole.rows)
            workers.run(_solve, self._predictor.centre, self._gaussian_method)
            return SolvedChunk.of(workers.parts)

    @property
    def _running_client(self) -> Client:
        return self._client if getattr(self._client, "status", "") == "running" else None

    @property
    def _keeps_chunks(self) -> bool:
        return self._running_client is None and not self._problem.is_distributed

    @contextlib.contextmanager
    def _workers(self, width: int = 0) -> Iterator[Workers]:
        if self._keeps_chunks and not width:
            whole = self._problem.whole
            with Threads(self._threads) as threads:
                yield LocalWorkers.resume(threads, self._solved_chunks, whole.structure, whole.rows)
        else:
            with self._problem.workload.workers(self._threads, self._running_client, width) as new:
                yield new

    @property
    def _ep_sites(self) -> Sites | None:
        """Of all the fitted rows, if the kept chunks have them."""
        if not (self._keeps_chunks and self._gaussian_method == EP):
            return None
        joined = np.empty((2, self._problem.whole.summary.n_fitted))
        for part in self._solved_chunks:
            if part.sites is None:
                return None
            joined[:, part.position] = part.sites.precision, part.sites.location
        return Sites(*joined)

    @property
    def _gaussian_method(self) -> Method:
        predictor = self._predictor
        if isinstance(predictor, PointPredictor) and self._problem.whole.spec.censored is None:
            return predictor.method.gaussian_method
        return EP

    @functools.cached_property
    def _coefficient_prior(self) -> Floats:
        """The prior precision of the free coefficients, given the other parameters."""
        space, point = self._space, self._space.point(self._predictor.centre)
        slope = space.slopes(point)[: space.n_coefficients]
        return space.coefficient_precision(point, self._has_prior) / np.outer(slope, slope)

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
        is_small = can_keep_block_information(self._problem.whole.n_blocks, space.n_columns)
        return self._gather_scores(space.names, is_small and space.random_effects is None)

    def _memberships_in(self, table: PredictionRows, predictor: Predictor) -> Floats:
        """The probability of each class (rows) for each number of a curve."""
        found = np.ones((self._problem.structure.n_classes, table.rows.curve.max() + 1))
        if self._problem.spec.has_classes:
            with Threads(self._threads) as threads:
                predictor.memberships(threads, table, found)
        return found

    @functools.cached_property
    def _memberships(self) -> Floats:
        rows = self._problem.rows
        table = PredictionRows(rows, np.full(len(rows), -1), np.arange(len(rows)))
        return self._memberships_in(table, self._predictor)

    @functools.cached_property
    def _curve_covariates(self) -> CurveCovariates:
        with self._workers() as workers:
            return CurveCovariates.of(self._problem, workers)

    @functools.cached_property
    def _layout(self) -> Layout:
        return Layout.of(self._problem)

    def _completed(self, only_class: int | None) -> tuple[Layout, Cells]:
        if only_class not in self._known_cells:
            layout = replace(self._layout, only_class=only_class)
            given = self._predictor.centre, self._gaussian_method, layout
            with self._workers() as workers:
                parts = [*filter(None, workers.run(Cells.of_chunk, *given))]
            self._known_cells[only_class] = layout, Cells.join(parts)
        return self._known_cells[only_class]

    @property
    def _cells(self) -> Cells:
        return self._completed(None)[1]

    def _cells_of(self, solution: Solution) -> Cells:
        return self._completed(solution.correction.layout.only_class)[1]

    def _solution(
        self, columns: Collection[Hashable] | None, only_class: int | None = None
    ) -> Solution | None:
        """Of the equations that make averages rest on the table's curves, for a question that sets
        these columns. None stands for all."""
        problem, moves = self._problem, self._curve_covariates.moves
        held = held_constant(problem, moves, columns)
        if only_class is not None:
            # What sets the shares has no effect within a class, so it gets no correction there.
            n_in_mean = len(moves) - len(problem.encoder.names(problem.spec.class_by))
            moves = moves | (np.arange(len(moves)) >= n_in_mean)
        if (held, only_class) not in self._solutions:
            given = problem, *self._completed(only_class), moves, held
            self._solutions[held, only_class] = quietly(Solution.of, *given)
        return self._solutions[held, only_class]

"""The principal components of the fitted covariance over time, and each curve's scores."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from ggpfr_pm.blocks.chunks import Chunk
from ggpfr_pm.blocks.planning import plan
from ggpfr_pm.kernels import PrincipalComponents
from ggpfr_pm.latents import conditional, ep
from ggpfr_pm.latents.model import FINAL, LatentModel
from ggpfr_pm.parallel.threads import quietly
from ggpfr_pm.plots import components as component_plots
from ggpfr_pm.plots.canvas import Axes
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.checks.missing_parts import missed_shape
from ggpfr_pm.results.effects.cohort import Cohort
from ggpfr_pm.results.effects.times import shared_visits, time_grid
from ggpfr_pm.results.inference import Inference
from ggpfr_pm.results.labels import category_labels, response_name
from ggpfr_pm.results.predictions.table import likelihood_of
from ggpfr_pm.support.arrays import Floats, Ints
from ggpfr_pm.support.display import Card, Displayed
from ggpfr_pm.support.errors import DataWarning, check_count
from ggpfr_pm.support.rows import Rows, join
from ggpfr_pm.terms.input_curves import trapezoid_shares

_GRID_SIZE = 101
# By default enough components are shown to hold `_SHARE_SHOWN` of the variance, up to a limit.
_SHARE_SHOWN, _MOST_SHOWN = 0.95, 6
# An eigenvalue below this share of the variance is rounding, or the error of a low-rank factor.
_LEAST_SHARE = 1e-8
# Where curves differ in their covariance, a sample of this size stands for them all.
_CURVES_AVERAGED = 200
# The plot moves the mean by this number of sds of each score.
_PLOTTED_SDS = 2


class Components(Displayed):
    """The leading ways in which curves depart from the mean, on the link's scale."""

    def __init__(
        self,
        curves: pd.DataFrame,
        sizes: pd.DataFrame,
        scores: pd.DataFrame,
        moved: component_plots.MovedMeans,
    ) -> None:
        self._curves, self._sizes, self._scores, self._moved = curves, sizes, scores, moved

    @property
    def curves(self) -> pd.DataFrame:
        """A row for each time, and the columns `PC1`, `PC2` and so on.

        Each has a mean square of 1 over the time. Its sign makes it positive on balance, with more
        weight on the later times.
        """
        return self._curves.copy()

    @property
    def shares(self) -> pd.Series:
        """Each component's share of the curves' latent variance. The family's noise is no part."""
        return self._sizes["share"].copy()

    @property
    def scores(self) -> pd.DataFrame:
        """A row for each curve: its scores `PC1`, `PC2`, ..., and then `PC1_sd`, `PC2_sd`, ...

        They are posterior means and sds, with the parameters taken as known.
        """
        return self._scores.copy()

    def plot(self, *, ax: Axes = None) -> Axes:
        """The mean, plus and minus two sds of each component, on the response's scale."""
        return component_plots.plot_components(self._moved, self.shares, _PLOTTED_SDS, ax)

    def _card(self) -> Card:
        facts = {
            "curves": f"{len(self._scores):,}, over {self._curves.index.name}",
            "sd": "of the scores in the population, on the link's scale",
        }
        return Card("Principal components", facts, self._sizes)


def _grid(problem: Problem) -> tuple[Floats, Floats]:
    """The times, and their weights in a mean over time. Shared visits count equally."""
    if (visits := shared_visits(problem)) is not None:
        return visits, np.full(len(visits), 1 / len(visits))
    return time_grid(problem, _GRID_SIZE), trapezoid_shares(_GRID_SIZE)


def _rows_on_grid(problem: Problem, times: Floats) -> tuple[Rows, Ints]:
    """Each fitted curve in turn at all these times, with its covariates as they are then; and the
    numbers of those curves."""
    cohort, curve_of_member = Cohort.of_each_curve(problem)
    curves, members = np.unique(curve_of_member, return_index=True)
    order = (members[:, None] + len(curve_of_member) * np.arange(len(times))).ravel()
    rows, curve = cohort.rows(problem, {}, times).take(order), np.repeat(curves, len(times))
    block = problem.encoder.groups.block_of_curve[curve]
    return replace(rows, curve=curve.astype(np.int32), block=block.astype(np.int32)), curves


def _chunks(problem: Problem, rows: Rows) -> Iterator[Chunk]:
    positions = plan(problem.structure, rows, joint=True, threaded=False)
    return (Chunk(problem.structure, rows, position, joint=True) for position in positions)


def _covariance(result: Inference, rows: Rows, weights: Floats, size: int) -> Floats:
    """The curves' mean covariance between the grid's times, as their posterior under no data."""
    rows, total = replace(rows, block=rows.curve), np.zeros((size, size))
    for chunk in _chunks(result._problem, rows):
        solver = LatentModel(chunk, result._predictor.centre, FINAL).solver
        solver.factorize(np.zeros(len(chunk)), chunk.all_blocks)
        curve, place = np.divmod(chunk.position, size)
        for time in range(size):
            column = solver.solve(1.0 * (place == time))[1]
            total[time] += np.bincount(place, column * weights[curve], size)
    return (total + total.T) / (2 * weights.sum())


def _scores(result: Inference, on_grid: Rows, projections: Floats) -> Floats:
    """The posterior means and sds of these weighted sums of each curve's departures on the grid."""
    problem, size = result._problem, len(projections)
    rows = join([on_grid, problem.rows])
    moments = np.zeros((2, projections.shape[1], len(problem.encoder.groups.curves)))
    for chunk in _chunks(problem, rows):
        state = conditional.solve(chunk, result._predictor.centre, result._gaussian_method, FINAL)
        first, (state, sampler) = chunk.curve_start[:-1], ep.with_sampler(state)
        has_shared = len(state.latent.shared.design)
        shared = sampler.stages(state.x).shared if has_shared else np.zeros((0, len(chunk)))
        weights = projections[chunk.position % size].T * (chunk.position < len(on_grid))
        for k, by_row in enumerate(np.ascontiguousarray(weights)):
            mean = np.add.reduceat(by_row * (state.eta - state.latent.mean), first)
            variance = np.add.reduceat(by_row * sampler.solve(by_row)[1], first)
            # That sum also holds a curve's covariances with the others of its cluster.
            of_curve = np.add.reduceat(shared * by_row, first, axis=1)
            of_block = np.repeat(
                chunk.block_sums(shared * by_row, axis=1), np.diff(chunk.block_start), axis=1
            )
            variance -= np.sum(of_curve * (of_block - of_curve), axis=0)
            moments[:, k, chunk.curve_id] = mean, np.sqrt(np.maximum(variance, 0.0))
    return moments


def _n_estimated(problem: Problem) -> int:
    kernels = (leaf.kernel for leaf in problem.structure.kernel.leaves)
    return sum(kernel.n for kernel in kernels if isinstance(kernel, PrincipalComponents))


def _count(problem: Problem, shares: Floats, n: int | None) -> int:
    rank = int(np.sum(shares > _LEAST_SHARE))
    if n is not None and n > rank:
        raise ValueError(
            f"The fitted covariance has only {rank} components. Lower n, or leave it out."
        )
    enough = min(1 + int(np.sum(np.cumsum(shares) < _SHARE_SHOWN)), _MOST_SHOWN)
    return n or min(_n_estimated(problem) or enough, rank)


def _moved_means(
    result: Inference, rows: Rows, weights: Floats, moves: pd.DataFrame
) -> component_plots.MovedMeans:
    """The mean response where eta is the curves' mean, and where `moves` shift it up and down."""
    problem, values, size = result._problem, result._predictor.centre, len(moves)
    eta = Chunk(problem.structure, rows, np.arange(len(rows))).mean(values).reshape(-1, size)
    eta, one_curve = np.average(eta, axis=0, weights=weights), rows.take(np.arange(size))
    likelihood = likelihood_of(problem.encoder, problem.structure, one_curve, values)

    def response(shift: Floats) -> Floats:
        return likelihood.mean(eta + shift) / problem.spec.family._unit_of(one_curve)

    above, below = (
        moves.apply(lambda move, sign=sign: response(sign * move.to_numpy())) for sign in (1, -1)
    )
    name = "mean " * bool(category_labels(problem)) + response_name(problem)
    return component_plots.MovedMeans(name, pd.Series(response(0 * eta), moves.index), above, below)


def components(self: Inference, n: int | None = None) -> Components:
    """The principal components of the curves' fitted covariance over time, for any kernel.

    A curve's departure from the mean holds its GP and its cluster's effects. Where the covariance
    differs between curves, as with `variance_by` or further inputs, it is averaged over them. A
    `Posterior` takes the parameters at their medians.

    Parameters
    ----------
    n : int, optional
        By default that of a `PrincipalComponents` kernel. Otherwise as many as hold 95% of the
        variance, but at most six.
    """
    problem, n = self._problem, None if n is None else check_count("n", n)
    problem.require_local("components")
    problem.require_no_classes("components", "Call it on the model without them")
    if problem.spec.kernel is None and not problem.spec.cluster:
        raise ValueError("This model has no GP and no clusters, so its curves have no components.")
    if not _n_estimated(problem) and not (shape := missed_shape(self)).ok:
        self._warn(
            f"These components are the kernel's rather than the data's: {shape.finding}. "
            f"{shape.remedy}",
            DataWarning,
        )
    times, time_weights = _grid(problem)
    (rows, curves), size = _rows_on_grid(problem, times), len(times)
    weights = np.zeros(len(problem.encoder.groups.curves))
    weights[problem.rows.curve] = problem.rows.weights
    some = np.arange(0, len(curves), -(-len(curves) // _CURVES_AVERAGED))
    sample = rows.take((size * some[:, None] + np.arange(size)).ravel())
    covariance = quietly(_covariance, self, sample, weights[curves[some]], size)

    root = np.sqrt(time_weights)
    variances, vectors = np.linalg.eigh(covariance * np.outer(root, root))
    shares = variances[::-1] / max(variances.sum(), 1e-300)
    count = _count(problem, shares, n)
    shapes, sd = vectors[:, ::-1][:, :count] / root[:, None], np.sqrt(variances[::-1][:count])
    balance = time_weights * np.exp(np.linspace(0, 2, size)) @ shapes
    shapes *= np.where(balance < 0, -1, 1)

    names = [f"PC{k + 1}" for k in range(count)]
    index = pd.Index(problem.encoder.time.restore(times), name=problem.spec.time)
    moments = quietly(_scores, self, rows, shapes * time_weights[:, None])[..., curves]
    labels = problem.encoder.groups.curve_labels
    by_curve = pd.Index([labels[curve] for curve in curves]).set_names(list(problem.spec.curve))
    scores = pd.DataFrame(
        moments.reshape(2 * count, -1).T, by_curve, [*names, *(f"{x}_sd" for x in names)]
    )
    table = pd.DataFrame(shapes, index, names)
    moved = _moved_means(self, rows, weights[curves], _PLOTTED_SDS * sd * table)
    return Components(
        table, pd.DataFrame({"share": shares[:count], "sd": sd}, names), scores, moved
    )

"""Empirical Bayes: from a starting point to the maximum, and the curvature there."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ggpfr_pm.arrays import Flags, Floats, Values
from ggpfr_pm.inference import optimiser
from ggpfr_pm.inference.field import FINAL, SEARCH, Accuracy
from ggpfr_pm.inference.likelihood import Likelihood
from ggpfr_pm.inference.marginal import Method, Part, Totals, add_up, evaluate
from ggpfr_pm.inference.optimiser import Box, Summit
from ggpfr_pm.inference.space import MEAN_PARAMETERS, Space
from ggpfr_pm.inference.threads import Workers

# In logs, from a parameter's typical value. Past these it is zero or infinite for all purposes.
_LOWEST, _HIGHEST = -23.0, 16.0
_LENGTHSCALE_REACH = 11.0
# A direction of the mean's design with less than this share of its size is not in the data.
_SINGULAR = 1e-13


def _normal_equations(part: Part, values: Values) -> Floats:
    """[X, z]'[X, z], with z the working response of one GLM step, less the starting mean."""
    likelihood = Likelihood(part.chunk, values)
    eta = likelihood.initial_eta()
    score, curvature, _ = likelihood.derivatives(eta)
    working = eta + np.clip(score / np.maximum(curvature, 1e-300), -3, 3) - part.chunk.mean(values)
    augmented = np.vstack([part.chunk.design(), working, np.ones(len(eta))])
    return augmented @ augmented.T


def _information(part: Part) -> Floats:
    design = part.chunk.design()
    return (design * (1.0 if part.sites is None else part.sites.precision)) @ design.T


def _rough_sd(summit: Summit) -> Floats:
    return np.sqrt(np.diag(np.linalg.inv(optimiser.positive_definite(summit.curvature, 1e-8))))


class Surface:
    """The log marginal likelihood over a Space, with or without the log prior."""

    def __init__(
        self,
        workers: Workers,
        space: Space,
        with_prior: bool,
        on_evaluation: Callable[[float], None] = lambda _: None,
    ) -> None:
        self.workers, self.space, self.with_prior = workers, space, with_prior
        self._on_evaluation = on_evaluation

    def totals(
        self, point: Floats, method: Method, accuracy: Accuracy, with_scores: bool = False
    ) -> Totals:
        arguments = (self.space.values(point), self.space.names, method, accuracy, with_scores)
        totals = add_up(self.workers.run(evaluate, *arguments))
        self._on_evaluation(totals.log_z)
        return totals

    def height(self, point: Floats, totals: Totals) -> tuple[float, Floats]:
        value, gradient = totals.log_z, totals.gradient @ self.space.jacobian(point)
        if self.with_prior:
            prior, by_prior = self.space.log_prior(point)
            value, gradient = value + prior, gradient + by_prior
        usable = np.isfinite(value) and np.isfinite(gradient).all()
        return (value if usable else -np.inf), gradient

    def curvature(self, point: Floats, guess: Floats, method: Method) -> Floats:
        """Minus the Hessian, by central differences along the axes of `guess`."""
        spread = self.space.spread
        values, vectors = np.linalg.eigh(guess * np.outer(spread, spread))
        # Sampling noise needs long steps; a deterministic gradient allows short ones.
        reach, accuracy = (0.3, SEARCH) if method.is_sampled else (0.01, FINAL)
        steps = (vectors * reach / np.sqrt(np.maximum(values, 1.0))).T * spread

        def slope(at: Floats) -> Floats:
            return self.height(at, self.totals(at, method, accuracy))[1]

        changes = np.array([(slope(point - step) - slope(point + step)) / 2 for step in steps])
        along = np.nan_to_num(changes.reshape(steps.shape) @ steps.T)
        back = np.linalg.inv(steps)
        return back @ ((along + along.T) / 2) @ back.T


@dataclass(frozen=True)
class Estimate:
    point: Floats
    curvature: Floats
    """A rough curvature, from the optimiser's updates."""
    totals: Totals
    converged: bool
    n_parameters: int
    undetermined: Flags
    """The entries of the point that the design of the mean cannot tell apart."""
    separated: Flags
    """The entries that only move rows which are already fitted perfectly."""
    runaway: Flags
    """The entries that head for zero or infinity."""


class Search:
    """Works in coordinates where a unit step moves the mean by its scale, or a log by one."""

    def __init__(self, surface: Surface, scale: float, max_iterations: int) -> None:
        self.surface, self.space, self._max_iterations = surface, surface.space, max_iterations
        space = self.space
        self.origin, self.undetermined = space.centre.copy(), np.zeros(len(space), dtype=bool)
        in_mean = np.zeros(len(space), dtype=bool)
        for name in MEAN_PARAMETERS:
            in_mean[space.slices.get(name, slice(0))] = True
        self._logs = np.flatnonzero(~in_mean)
        whitening = self._whiten_mean(in_mean, scale)
        self._first_log = whitening.shape[1]
        self._axes = np.hstack([whitening, np.eye(len(space))[:, self._logs]])
        self._is_length = self._named("_lengthscale")
        self._is_variance = self._named("_variance")
        reach = np.where(self._is_length, _LENGTHSCALE_REACH, np.inf)
        is_log = np.arange(self._axes.shape[1]) >= self._first_log
        self._box = Box(
            np.where(is_log, np.maximum(_LOWEST, -reach), -np.inf),
            np.where(is_log, np.minimum(_HIGHEST, reach), np.inf),
            np.where(is_log, np.where(self._is_length, 1.0, 1.5), 10.0),
        )

    def _named(self, suffix: str) -> Flags:
        """The coordinates of the parameters whose names end so."""
        flags = np.zeros(len(self.space), dtype=bool)
        for name, own in self.space.slices.items():
            flags[own] = name.endswith(suffix)
        return np.concatenate([np.zeros(self._first_log, dtype=bool), flags[self._logs]])

    def _whiten_mean(self, in_mean: Flags, scale: float) -> Floats:
        """Move the origin to the least-squares mean, and return axes along which it is white."""
        space, count = self.space, int(in_mean.sum())
        if count == 0:
            return np.zeros((len(space), 0))
        sums = np.sum(
            self.surface.workers.run(_normal_equations, space.values(self.origin)), axis=0
        )
        sums /= sums[-1, -1] * scale**2
        n_beta = np.size(space.values(self.origin)["beta"])
        columns = np.arange(len(sums) - 2)
        columns = columns[np.where(columns < n_beta, "beta" in space.names, "coef" in space.names)]
        self._columns = columns
        slope = np.diag(space.jacobian(self.origin))[:count]
        gram, target = (
            sums[np.ix_(columns, columns)] * np.outer(slope, slope),
            sums[columns, -2] * slope,
        )

        size = np.sqrt(np.diag(gram))
        size = np.where(size > 0, size, 1 / space.spread[:count])
        values, vectors = np.linalg.eigh(gram / np.outer(size, size))
        known = values > _SINGULAR * max(values.max(), 1.0)
        self.undetermined[:count] = (vectors[:, ~known] ** 2).sum(axis=1) > 1e-4
        prior = np.diag((space.spread[:count] * size) ** -2.0)
        # A little of the prior keeps a coefficient that few rows touch from starting far out.
        ridged = gram / np.outer(size, size) + 1e-3 * prior + 1e-12 * np.eye(count)
        axes = np.zeros((len(space), count if self.surface.with_prior else int(known.sum())))
        if self.surface.with_prior:
            values, vectors = np.linalg.eigh(ridged)
            known[:] = True
        axes[:count] = vectors[:, known] / np.sqrt(values[known]) / size[:, None]
        # A prior of the user's own has already said where to start.
        if not set(MEAN_PARAMETERS) & set(space.densities):
            self.origin[:count] += np.linalg.solve(ridged, target / size) / size
        return axes

    def point(self, coordinates: Floats) -> Floats:
        return self.origin + self._axes @ coordinates

    def _objective(self, method: Method) -> optimiser.Objective:
        def objective(coordinates: Floats) -> tuple[float, Floats]:
            point = self.point(coordinates)
            value, gradient = self.surface.height(point, self.surface.totals(point, method, SEARCH))
            return value, gradient @ self._axes

        return objective

    def climb(self, method: Method, start: Floats, curvature: Floats | None = None) -> Summit:
        """Without a curvature, take the covariance of the blocks' scores for one."""
        point, objective = self.point(start), self._objective(method)
        totals = self.surface.totals(point, method, SEARCH, with_scores=curvature is None)
        value, gradient = self.surface.height(point, totals)
        gradient = gradient @ self._axes
        if not np.isfinite(value):
            return Summit(start, -np.inf, np.eye(len(start)), converged=False)

        def refresh(at: Floats, slope: Floats, guess: Floats) -> Floats:
            return optimiser.measure_curvature(objective, at, slope, guess)

        if curvature is None:
            chain = self.space.jacobian(point) @ self._axes
            mean_part = np.outer(totals.gradient, totals.gradient) / totals.n_blocks
            curvature = (
                chain.T @ (totals.score_products - mean_part) @ chain + self._prior_curvature()
            )
            curvature = optimiser.positive_definite(curvature, 0.25)
            if totals.n_blocks < 1.5 * len(start):
                curvature = optimiser.positive_definite(refresh(start, gradient, curvature), 0.25)
        noise = 2e-6 * np.sqrt(totals.n_blocks) + 1e-12 * abs(value) + 1e-5
        return optimiser.maximise(
            objective,
            start,
            (value, gradient),
            curvature,
            self._box,
            tolerance=2e-3 if method.is_sampled else 1e-6 + 1e-9 * totals.n_blocks,
            noise=noise + 2 * np.sqrt(totals.log_z_variance),
            max_iterations=self._max_iterations,
            refresh=refresh,
        )

    def _prior_curvature(self) -> Floats | float:
        scaled = self._axes / self.space.spread[:, None]
        return scaled.T @ scaled if self.surface.with_prior else 0.0

    def _first_start(self, method: Method) -> Floats:
        """The origin; but an unknown period has many peaks, so it is scanned."""
        start, objective = np.zeros(self._axes.shape[1]), self._objective(method)
        for coordinate in np.flatnonzero(self._named("_period")):
            trials = np.tile(start, (60, 1))
            trials[:, coordinate] = -np.log(np.linspace(0.4, 15, len(trials)))
            start = max(trials, key=lambda trial: objective(trial)[0])
        return start

    def _other_starts(self, summit: Summit) -> list[Floats]:
        """Where a term has collapsed or a lengthscale has run off, a better peak is often near."""
        logs, sd = summit.point, _rough_sd(summit)
        collapsed = self._is_variance & (logs < -3) & (sd > 1)
        runaway = self._is_length & (np.abs(logs) > 2) & (sd > 1)
        # Several lengthscales can share out the work in several ways.
        rivals = self._is_length.sum() > 1 and sd[self._is_length].max() > 0.3
        if self.surface.with_prior:
            return []
        if not (self._is_length.any() and (collapsed.any() or runaway.any() or rivals)):
            return []
        reset = np.where(self._is_length, 0.0, np.where(collapsed, -1.0, logs))
        return [reset + shift * self._is_length for shift in (-1.3, 1.3, -2.8)]

    def run(self, method: Method) -> Estimate:
        """Laplace finds the region cheaply, and each better method starts where the last ended."""
        laplace = Method()
        best = self.climb(laplace, self._first_start(laplace))
        for start in self._other_starts(best) if best.converged else []:
            rival = self.climb(laplace, start)
            if rival.converged and rival.value > best.value + 1e-3:
                best = rival
        for stage in {"laplace": [], "ep": [method], "importance": [Method("ep"), method]}[
            method.name
        ]:
            # A variance that Laplace lost would have no slope to come back by.
            collapsed = self._is_variance & (best.point < -5) & (not stage.is_sampled)
            curvature = optimiser.positive_definite(best.curvature, 0.25)
            best = self.climb(stage, np.where(collapsed, -3.0, best.point), curvature)
        return self._finish(best, method)

    def _finish(self, summit: Summit, method: Method) -> Estimate:
        point = self.point(summit.point)
        totals = self.surface.totals(point, method, FINAL)
        if not np.isfinite(totals.log_z):
            raise ValueError(
                "The likelihood is not finite at the starting values. Check that any fixed "
                "parameters, priors and offset are on the scale of the data and of the link."
            )
        inverse = np.linalg.pinv(self._axes / self.space.spread[:, None]) / self.space.spread
        runaway = np.zeros(len(point), dtype=bool)
        stuck = (summit.point <= self._box.lower) | (summit.point >= self._box.upper)
        adrift = (np.abs(summit.point) > 2.5) & (_rough_sd(summit) > 3)
        runaway[self._logs] = (stuck | adrift)[self._first_log :]
        converged = summit.converged and totals.converged
        curvature = inverse.T @ summit.curvature @ inverse
        flags = (self.undetermined, self._separated(), runaway)
        return Estimate(point, curvature, totals, converged, len(summit.point), *flags)

    def _separated(self) -> Flags:
        flags = np.zeros(len(self.space), dtype=bool)
        if self.surface.with_prior or self._first_log == 0:
            return flags
        count, chosen = len(self._columns), np.ix_(self._columns, self._columns)
        information = np.sum(self.surface.workers.run(_information), axis=0)[chosen]
        axes = self._axes[:count, : self._first_log]
        values, vectors = np.linalg.eigh(axes.T @ information @ axes)
        loads = np.abs(axes @ vectors[:, values < 1e-2]) / self.space.spread[:count, None]
        flags[:count] = (loads > 0.3 * loads.max(axis=0)).any(axis=1)
        return flags

"""Empirical Bayes: from a starting point to the maximum, and the curvature there."""

import copy
from dataclasses import dataclass, replace

import numpy as np

from ggpfr_pm.arrays import Flags, Floats, Values
from ggpfr_pm.inference import optimiser
from ggpfr_pm.inference.field import SEARCH
from ggpfr_pm.inference.likelihood import Likelihood
from ggpfr_pm.inference.marginal import Method, Part, Totals
from ggpfr_pm.inference.optimiser import Box, Reading, Summit
from ggpfr_pm.inference.space import MEAN_PARAMETERS
from ggpfr_pm.inference.surface import Surface

# In logs, from a parameter's typical value. Past these it is zero or infinite for all purposes.
_LOWEST, _HIGHEST = -23.0, 16.0
_LENGTHSCALE_REACH = 11.0
# A direction of the mean's design with less than this share of its size is not in the data.
_SINGULAR = 1e-13
_GAUGES = 2
# A peak is false if a variance is this far up, in logs, and Laplace exceeds EP there by this much.
_HUGE_VARIANCE, _FALSE_EXCESS = 3.0, 5.0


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
    false_peak: bool = False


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
        if not self._is_length.any():
            # A user's kernel has its own words for a lengthscale.
            self._is_length = (
                self._named(*(n for n in space.names if "_" in n)) & ~self._is_variance
            )
        reach = np.where(self._is_length, _LENGTHSCALE_REACH, np.inf)
        is_log = np.arange(self._axes.shape[1]) >= self._first_log
        self._box = Box(
            np.where(is_log, np.maximum(_LOWEST, -reach), -np.inf),
            np.where(is_log, np.minimum(_HIGHEST, reach), np.inf),
            np.where(is_log, np.where(self._is_length, 1.0, 1.5), 10.0),
        )

    def _named(self, *suffixes: str) -> Flags:
        """The coordinates of the parameters whose names end so."""
        flags = np.zeros(len(self.space), dtype=bool)
        for name, own in self.space.slices.items():
            flags[own] = name.endswith(suffixes)
        return np.concatenate([np.zeros(self._first_log, dtype=bool), flags[self._logs]])

    def _whiten_mean(self, in_mean: Flags, scale: float) -> Floats:
        """Move the origin to the least-squares mean, and return axes along which it is white."""
        space, count = self.space, int(in_mean.sum())
        self._columns = np.zeros(0, dtype=int)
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
        gram = sums[np.ix_(columns, columns)] * np.outer(slope, slope)
        target = sums[columns, -2] * slope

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

    def _evaluate(
        self, method: Method, coordinates: Floats, gauge: bool = False
    ) -> tuple[Reading, Totals]:
        point = self.point(coordinates)
        totals = self.surface.totals(point, method, SEARCH, with_scores=gauge)
        value, gradient = self.surface.height(point, totals)
        curvature = self._expected_curvature(point, totals) if gauge and value > -np.inf else None
        return Reading(value, gradient @ self._axes, curvature), totals

    def _expected_curvature(self, point: Floats, totals: Totals) -> Floats:
        """The covariance of the blocks' scores, with Fisher's information for the mean's part."""
        chain, mean = self.space.jacobian(point) @ self._axes, slice(self._first_log)
        centred = (
            totals.score_products - np.outer(totals.gradient, totals.gradient) / totals.n_blocks
        )
        found = optimiser.positive_definite(chain.T @ centred @ chain, 1e-6)
        axes = chain[: len(self._columns), mean]
        information = axes.T @ totals.information[np.ix_(self._columns, self._columns)] @ axes
        information = optimiser.positive_definite(information, 1e-6)
        # The scores keep their correlation with the other parameters, if there are enough of them.
        change = np.eye(len(found))
        roots = [np.linalg.cholesky(part) for part in (found[mean, mean], information)]
        change[mean, mean] = np.linalg.solve(roots[0].T, roots[1].T) * (
            totals.n_blocks > 5 * len(found)
        )
        found = change.T @ found @ change
        found[mean, mean] = information
        return optimiser.positive_definite(found + self._prior_curvature(), 0.25)

    def climb(
        self,
        method: Method,
        start: Floats,
        curvature: Floats | None = None,
        tolerance: float = 2e-6,
    ) -> Summit:
        first, totals = self._evaluate(method, start, gauge=curvature is None)
        if not np.isfinite(first.value):
            return Summit(start, -np.inf, np.eye(len(start)), converged=False)

        def objective(coordinates: Floats, gauge: bool) -> Reading:
            return self._evaluate(method, coordinates, gauge)[0]

        has_scores = totals.n_blocks > 3 * len(self._logs)
        guess = first.curvature if curvature is None else curvature
        assert guess is not None
        if curvature is None and not has_scores:
            measured = optimiser.measure_curvature(objective, start, first.gradient, guess)
            guess = optimiser.positive_definite(measured, 0.25)
        noise = 2e-6 * np.sqrt(totals.n_blocks) + 1e-12 * abs(first.value) + 1e-5
        return optimiser.maximise(
            objective,
            start,
            replace(first, curvature=guess),
            self._box,
            tolerance=2e-3 if method.is_sampled else tolerance + 1e-9 * totals.n_blocks,
            noise=noise + 2 * np.sqrt(totals.log_z_variance),
            max_iterations=self._max_iterations,
            gauges=_GAUGES if curvature is None and has_scores else 0,
        )

    def _prior_curvature(self) -> Floats | float:
        scaled = self._axes / self.space.spread[:, None]
        return scaled.T @ scaled if self.surface.with_prior else 0.0

    def _first_start(self, method: Method) -> Floats:
        """The peak of a sample of a large table, or the origin with any unknown period scanned."""
        if (sample := self.surface.sample()) is not None:
            pilot = copy.copy(self)
            pilot.surface = sample
            return pilot.climb(method, pilot._first_start(method), tolerance=0.1).point
        start = np.zeros(self._axes.shape[1])
        for coordinate in np.flatnonzero(self._named("_period")):
            trials = np.tile(start, (60, 1))
            trials[:, coordinate] = -np.log(np.linspace(0.4, 15, len(trials)))
            start = max(trials, key=lambda trial: self._evaluate(method, trial)[0].value)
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

    def _is_false(self, summit: Summit) -> bool:
        """Under a huge variance a discrete likelihood is flat at the mode, which fools Laplace."""
        if not (self._is_variance & (summit.point > _HUGE_VARIANCE)).any():
            return False
        return bool(
            summit.value - self._evaluate(Method("ep"), summit.point)[0].value > _FALSE_EXCESS
        )

    def run(self, method: Method) -> Estimate:
        """Laplace finds the region cheaply, and each better method starts where the last ended."""
        laplace = Method()
        best = self.climb(laplace, self._first_start(laplace))
        for start in self._other_starts(best) if best.converged else []:
            rival = self.climb(laplace, start)
            is_higher = rival.converged and rival.value > best.value + 1e-3
            if is_higher and (not self._is_false(rival) or self._is_false(best)):
                best = rival
        if self._is_false(best):
            if method == laplace:
                return replace(self._finish(best, method), false_peak=True)
            best = self.climb(Method("ep"), self._first_start(laplace))
        stages = {"laplace": [], "ep": [method], "importance": [Method("ep"), method]}
        for stage in stages[method.name]:
            # A variance that Laplace lost would have no slope to come back by.
            collapsed = self._is_variance & (best.point < -5) & (not stage.is_sampled)
            curvature = optimiser.positive_definite(best.curvature, 0.25)
            best = self.climb(stage, np.where(collapsed, -3.0, best.point), curvature)
        return self._finish(best, method)

    def _finish(self, summit: Summit, method: Method) -> Estimate:
        point = self.point(summit.point)
        totals = self.surface.final(point, method)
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

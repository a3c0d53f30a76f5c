"""Empirical Bayes: from a starting point to the maximum, and the curvature there."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ggpfr_pm.arrays import Flags, Floats, Values
from ggpfr_pm.errors import TooLargeError
from ggpfr_pm.inference import optimiser, separation
from ggpfr_pm.inference.field import SEARCH
from ggpfr_pm.inference.likelihood import Likelihood
from ggpfr_pm.inference.marginal import Method, Part, Totals
from ggpfr_pm.inference.optimiser import Box, Reading, Summit
from ggpfr_pm.inference.space import MEAN_PARAMETERS
from ggpfr_pm.inference.structure import Structure
from ggpfr_pm.inference.surface import Surface
from ggpfr_pm.inference.variogram import Variogram, lag_sums

# In logs, from a parameter's typical value. Past these it is zero or infinite for all purposes.
_LOWEST, _HIGHEST = -23.0, 16.0
_LENGTHSCALE_REACH = 11.0
# A direction of the mean's design with less than this share of its size is not in the data.
_SINGULAR = 1e-13
_GAUGES = 2
# A start is hopeless if it loses this much log-likelihood in each row.
_HOPELESS = 100.0
# A lengthscale with this sd, in logs, is not pinned down by the peak that was found.
_VAGUE = 0.4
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

    def __init__(self, surface: Surface, structure: Structure, max_iterations: int) -> None:
        self.surface, self.space, self._max_iterations = surface, surface.space, max_iterations
        space, scale = self.space, structure.scale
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
        self._lengths = list(self._lengthscales(structure))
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

    def _lengthscales(self, structure: Structure) -> Iterator[tuple[Flags, int, float]]:
        """For each kernel and input: the lengthscale's coordinate, the input, and its log sd."""
        for leaf in structure.kernel.leaves:
            own = self._named(*(f"{leaf.name}_{p.name}" for p in leaf.own)) & self._is_length
            places = np.flatnonzero(own)
            for i, column in enumerate(leaf.columns if len(places) else ()):
                one = np.arange(len(own)) == places[i % len(places)]
                yield (
                    (one if len(places) == len(leaf.columns) else own),
                    column,
                    np.log(leaf.inputs.sd[i]),
                )

    def _whiten_mean(self, in_mean: Flags, scale: float) -> Floats:
        """Move the origin to the least-squares mean, and return axes along which it is white."""
        space, count = self.space, int(in_mean.sum())
        self._columns = np.zeros(0, dtype=int)
        if count == 0:
            return np.zeros((len(space), 0))
        sums = np.sum(
            self.surface.workers.run(_normal_equations, space.values(self.origin)), axis=0
        )
        self._gram = sums[:-2, :-2].copy()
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

    def coordinates(self, point: Floats) -> Floats:
        return np.linalg.lstsq(self._axes, point - self.origin)[0]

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
        first: tuple[Reading, Totals] | None = None,
        known: Summit | None = None,
    ) -> Summit:
        """`first` is the evaluation at `start`. A climb that heads for `known` stops early."""
        here, totals = first or self._evaluate(method, start, gauge=curvature is None)
        if not np.isfinite(here.value):
            return Summit(start, -np.inf, np.eye(len(start)), converged=False)

        def objective(coordinates: Floats, gauge: bool) -> Reading:
            return self._evaluate(method, coordinates, gauge)[0]

        has_scores = totals.n_blocks > 3 * len(self._logs)
        guess = here.curvature if curvature is None else curvature
        assert guess is not None
        if curvature is None and not has_scores:
            measured = optimiser.measure_curvature(objective, start, here.gradient, guess)
            guess = optimiser.positive_definite(measured, 0.25)
        noise = 2e-6 * np.sqrt(totals.n_blocks) + 1e-12 * abs(here.value) + 1e-5
        return optimiser.maximise(
            objective,
            start,
            replace(here, curvature=guess),
            self._box,
            tolerance=2e-3 if method.is_sampled else 2e-6 + 1e-9 * totals.n_blocks,
            noise=noise + 2 * np.sqrt(totals.log_z_variance),
            max_iterations=self._max_iterations,
            gauges=_GAUGES if curvature is None and has_scores else 0,
            known=known,
        )

    def _prior_curvature(self) -> Floats | float:
        scaled = self._axes / self.space.spread[:, None]
        return scaled.T @ scaled if self.surface.with_prior else 0.0

    def _variograms(self, at: Floats | None) -> list[Variogram]:
        values = None if at is None else self.space.values(self.point(at))
        return Variogram.of_inputs(self.surface.workers.run(lag_sums, values))

    def _best_of(self, trials: list[Floats]) -> Floats:
        return max(trials, key=lambda trial: self._evaluate(Method(), trial)[0].value)

    def _first_start(self) -> Floats:
        """The origin, with any unknown period scanned."""
        start = np.zeros(self._axes.shape[1])
        for coordinate in np.flatnonzero(self._named("_period")):
            trials = np.tile(start, (60, 1))
            trials[:, coordinate] = -np.log(np.linspace(0.4, 15, len(trials)))
            start = self._best_of(list(trials))
        return start

    def _first_climb(self) -> tuple[Floats, Summit]:
        """Where smooth curves cannot come near the data, the slope leads nowhere: start rough."""
        start = self._first_start()
        first = self._evaluate(Method(), start, gauge=True)
        if self._lengths and not first[1].log_z > -_HOPELESS * first[1].n_rows:
            start = self._best_of([start - shift * self._is_length for shift in range(10)])
            return start, self.climb(Method(), start)
        return start, self.climb(Method(), start, first=first)

    def _other_starts(self, summit: Summit) -> list[Floats]:
        """Where a better peak may lie: at distances within curves that the search has not seen,
        or near a term that has collapsed or a lengthscale that has run off."""
        if not self._lengths:
            return []
        logs, sd, starts = summit.point, _rough_sd(summit), []
        collapsed = self._is_variance & (logs < -3) & (sd > 1)
        reset = np.where(self._is_length, 0.0, np.where(collapsed, -1.0, logs))
        variograms = self._variograms(logs if np.isfinite(summit.value) else None)
        for own, column, log_sd in self._lengths:
            distances, now = variograms[column].log_distance - log_sd, logs[own].mean()
            if not len(distances):
                continue
            scales, missed = [], variograms[column].missed_scale()
            if missed is not None and missed - log_sd < now - 0.7:
                scales.append(missed - log_sd)
            if sd[own].max() > _VAGUE or now > distances[-1]:
                scales += list(np.arange(distances[0] + 0.3, min(distances[-1], now - 1), 2.0))
            # Visits in bursts have scales of their own, below a jump in the distances.
            scales += list(
                distances[:-1][(np.diff(distances) > 1.4) & (distances[:-1] < now - 1)] + 0.5
            )
            others = np.where(self._is_variance, np.maximum(logs, -1.0), logs)
            starts += [np.where(own, scale, others) for scale in scales]
        runaway = self._is_length & (np.abs(logs) > 2) & (sd > 1)
        # Several lengthscales can share out the work in several ways.
        rivals = self._is_length.sum() > 1 and sd[self._is_length].max() > 0.3
        if not self.surface.with_prior and (collapsed.any() or runaway.any() or rivals):
            starts += [reset + shift * self._is_length for shift in (-1.3, 1.3, -2.8)]
        return [np.clip(start, self._box.lower, self._box.upper) for start in starts]

    def _highest_peak(self) -> tuple[Floats, Summit]:
        """The best start, and its peak by Laplace.

        A large table is searched on a sample, and then climbed once.
        """
        if (sample := self.surface.sample()) is not None:
            pilot = copy.copy(self)
            pilot.surface = sample
            start = pilot._highest_peak()[1].point
            return start, self.climb(Method(), start)
        best_start, best = self._first_climb()
        for start in self._other_starts(best) if self._max_iterations > 20 else []:
            try:
                rival = self.climb(Method(), start, known=best if best.converged else None)
            except TooLargeError:
                continue
            is_higher = rival.converged and rival.value > best.value + 1e-3
            if is_higher and (not self._is_false(rival) or self._is_false(best)):
                best_start, best = start, rival
        return best_start, best

    def _is_false(self, summit: Summit) -> bool:
        """Under a huge variance a discrete likelihood is flat at the mode, which fools Laplace."""
        if not (self._is_variance & (summit.point > _HUGE_VARIANCE)).any():
            return False
        return bool(
            summit.value - self._evaluate(Method("ep"), summit.point)[0].value > _FALSE_EXCESS
        )

    def run(self, method: Method) -> Estimate:
        """Laplace finds the region cheaply, and each better method starts where the last ended."""
        start, best = self._highest_peak()
        if self._is_false(best):
            if method == Method():
                return replace(self._finish(best, method), false_peak=True)
            best = self.climb(
                Method("ep"), np.where(self._is_variance, np.minimum(start, 0.0), start)
            )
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
        flags = (self.undetermined, self.separated(point), runaway)
        return Estimate(point, curvature, totals, converged, len(summit.point), *flags)

    def separated(self, point: Floats) -> Flags:
        """At the last point that was evaluated. A prior of the user's own is meant to hold."""
        flags, space = np.zeros(len(self.space), dtype=bool), self.space
        if self._first_log == 0:
            return flags
        parts = self.surface.workers.run(separation.saturated_gram, space.values(point))
        saturated: Any = sum(parts, np.zeros(self._gram.shape))
        if saturated.any():
            count, chosen = len(self._columns), np.ix_(self._columns, self._columns)
            grams = self._gram[chosen], saturated[chosen]
            flags[:count] = separation.separated(*grams, space.spread[:count])
        for name in set(space.densities) & set(space.names) if self.surface.with_prior else ():
            flags[space.slices[name]] = False
        return flags

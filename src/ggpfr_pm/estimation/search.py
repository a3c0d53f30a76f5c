"""Empirical Bayes (Section 2.2): from a start to the maximum of the marginal likelihood."""

import contextlib
import copy
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from ggpfr_pm.blocks.structure import Structure
from ggpfr_pm.estimation import crossed_effects, optimiser
from ggpfr_pm.estimation.coordinates import Coordinates
from ggpfr_pm.estimation.estimate import Estimate, estimate_at
from ggpfr_pm.estimation.objective import Objective
from ggpfr_pm.estimation.optimiser import Evaluation, Optimum, positive_definite
from ggpfr_pm.estimation.restarts import other_starts
from ggpfr_pm.estimation.smoothing import update_smoothing
from ggpfr_pm.latents.marginal import EP, LAPLACE, Method, Totals
from ggpfr_pm.latents.model import SEARCH
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.errors import TooLargeError

# Of a starting curvature, in any direction: an sd of 2, so a flat direction takes no wild step.
LEAST_CURVATURE = 0.25
# The scores' curvature is renewed this many times on the way. After that, BFGS's updates suffice.
_CURVATURE_UPDATES = 2
# The covariance of the blocks' scores needs so many blocks for each parameter outside the mean;
# and so many for each parameter of any kind, before its correlations with the mean are of use.
_BLOCKS_FOR_SCORES, _BLOCKS_FOR_CORRELATIONS = 3, 5
# Priors make up for the directions that the scores miss, from so many blocks on.
_BLOCKS_WITH_PRIORS = 10
# A start is hopeless if it loses this much log-likelihood in each row.
_HOPELESS = 100.0
# A peak is false if a variance is this far above its typical value, in logs, and Laplace's log Z
# exceeds EP's there by this much. The first condition spares ordinary fits a pass of EP.
_HUGE_VARIANCE, _FALSE_EXCESS = 3.0, 5.0
# Laplace's search has led to the right region if its value is this near to EP's, in each row.
_NEAR_EP = 0.01
# At a proper peak, a cold start of the latent modes repeats the objective to within this.
_SAME_VALUE = 0.02
# A restart must gain this much, or it has only reached the same peak more exactly.
_HIGHER_PEAK = 1e-3
# A user who allows no more iterations than this wants a quick answer, and gets no restarts.
_FEWEST_ITERATIONS_TO_RESTART = 20
# A smooth objective seldom makes BFGS backtrack, so this many times are a sign of jumps.
_MOST_BACKTRACKS = 24
# The noise in a block's log Z when EP has to limit a site's negative precision.
_LIMITED_SITE_NOISE = 0.1
# The smoothing variances are updated until a round gains this much, which is a seventh of a
# standard error; or for so many rounds, after which the fit has not converged.
_SMOOTHING_GAIN, _SMOOTHING_ROUNDS = 0.01, 12
# As they are only roughly settled, the search between their updates ends at a hundredth of an sd.
_PENALISED_GAIN = 5e-5
# With crossed effects, their correction and the variances are updated in turn, which converges
# more slowly. So there are this many times the rounds, and a round's gain counts this many times.
_CROSSED_SLOWNESS = 3
# In logs, from its typical value. Below the first a variance has next to no slope, so a better
# method starts it at the second.
_COLLAPSED_VARIANCE, _REVIVED_VARIANCE = -5.0, -3.0


class Search:
    """Maximises an objective, by one method at a time."""

    def __init__(self, objective: Objective, structure: Structure, max_iterations: int) -> None:
        self.objective, self.space, self._kernel = objective, objective.space, structure.kernel
        self.coordinates, self._max_iterations = (
            Coordinates(objective, structure.scale),
            max_iterations,
        )
        self._information = np.zeros((self.space.n_coefficients,) * 2)

    def evaluate(
        self, method: Method, at: Floats, with_curvature: bool = False
    ) -> tuple[Evaluation, Totals]:
        point = self.coordinates.point(at)
        totals = self.objective.totals(point, method, SEARCH, with_scores=with_curvature)
        value, gradient = self.objective.log_density(point, totals)
        wanted = with_curvature and value > -np.inf
        curvature = self._expected_curvature(point, totals) if wanted else None
        return Evaluation(value, gradient @ self.coordinates.axes, curvature), totals

    def _expected_curvature(self, point: Floats, totals: Totals) -> Floats:
        """The covariance of the blocks' scores, with Fisher's information for the mean's part."""
        space, axes, mean = self.space, self.coordinates.axes, slice(self.coordinates.n_mean)
        chain, gradient = space.jacobian(point) @ axes, totals.gradient
        centred = totals.score_products - np.outer(gradient, gradient) / totals.n_blocks
        curvature = positive_definite(chain.T @ centred @ chain, 1e-6)
        mean_axes = axes[: space.n_coefficients, mean]
        information = mean_axes.T @ space.on_free_scale(totals.information, point) @ mean_axes
        information = positive_definite(information, 1e-6)
        # Rescale the mean's scores so that their covariance is Fisher's information. That keeps
        # their correlations with the other parameters, which too few blocks would only make noisy.
        rescaling = np.eye(len(curvature))
        keeps_correlations = totals.n_blocks > _BLOCKS_FOR_CORRELATIONS * len(curvature)
        roots = [np.linalg.cholesky(part) for part in (curvature[mean, mean], information)]
        rescaling[mean, mean] = np.linalg.solve(roots[0].T, roots[1].T) * keeps_correlations
        curvature = rescaling.T @ curvature @ rescaling
        curvature[mean, mean] = information
        prior = np.diag((self.objective.with_prior | space.is_shrunk) * space.spread**-2.0)
        prior[: space.n_coefficients, : space.n_coefficients] = self.objective.prior_precision(
            point
        )
        return positive_definite(curvature + axes.T @ prior @ axes, LEAST_CURVATURE)

    def maximise(
        self,
        method: Method,
        start: Floats,
        curvature: Floats | None = None,
        first: tuple[Evaluation, Totals] | None = None,
        known: Optimum | None = None,
    ) -> Optimum:
        """`first` is the evaluation at `start`. A search that heads for `known` stops early."""
        here, totals = first or self.evaluate(method, start, with_curvature=curvature is None)
        if not np.isfinite(here.value):
            return Optimum(start, -np.inf, np.eye(len(start)), converged=False)

        def function(at: Floats, with_curvature: bool) -> Evaluation:
            there, totals_there = self.evaluate(method, at, with_curvature)
            # Away from its fixed point, EP's value can be anything.
            is_lost = method == EP and totals.converged and not totals_there.converged
            return replace(there, value=-np.inf) if is_lost else there

        n_others = len(self.coordinates) - self.coordinates.n_mean
        has_many_blocks = totals.n_blocks > _BLOCKS_FOR_SCORES * n_others
        has_priors = self.objective.with_prior and totals.n_blocks >= _BLOCKS_WITH_PRIORS
        has_scores = has_many_blocks or has_priors
        guess = here.curvature if curvature is None else curvature
        assert guess is not None
        if curvature is None and not has_scores:
            measured = optimiser.measure_curvature(
                function, start, here.gradient, guess, self.coordinates.n_mean
            )
            guess = positive_definite(measured, LEAST_CURVATURE)
        least_gain = _PENALISED_GAIN if self.space.penalties else 2e-6
        noise = 2e-6 * np.sqrt(totals.n_blocks) + 1e-12 * abs(here.value) + 1e-5
        patience = np.inf
        if not self.objective.is_log_concave:
            patience = _MOST_BACKTRACKS
            if method != LAPLACE:
                patience *= 2
                # Where EP limits a site its value is unreliable, so the gradients must decide.
                noise, least_gain = noise + _LIMITED_SITE_NOISE * np.sqrt(totals.n_blocks), 1e-3
        return optimiser.maximise(
            function,
            start,
            replace(here, curvature=guess),
            self.coordinates.box,
            tolerance=2e-3 if method.is_sampled else least_gain + 1e-9 * totals.n_blocks,
            noise=noise + 2 * np.sqrt(totals.log_z_variance),
            max_iterations=self._max_iterations,
            updates=_CURVATURE_UPDATES if curvature is None and has_scores else 0,
            known=known,
            patience=patience,
        )

    def _smoothed(
        self,
        method: Method,
        best: Optimum,
        is_futile: Callable[[Optimum], bool] = lambda _: False,
        tries_rough: bool = True,
    ) -> Optimum:
        """Update the smoothing variances and search again, in turn, until they gain nothing."""
        coordinates, mean = self.coordinates, slice(self.coordinates.n_mean)
        updates = crossed_effects.CorrectionUpdates(self.objective, method)
        for _ in range(_SMOOTHING_ROUNDS * (_CROSSED_SLOWNESS if self.space.random_effects else 1)):
            is_lost = not np.isfinite(best.value) or best.is_jagged
            if not self.space.penalties or is_lost or is_futile(best):
                return best
            here = coordinates.point(best.point)
            totals = self.objective.totals(here, method, SEARCH, with_scores=True)
            self._information = self.space.on_free_scale(totals.information, here)
            point, gain = update_smoothing(
                self.objective, here, totals, _SMOOTHING_GAIN * tries_rough
            )
            # What the search has learnt of the other parameters' curvature still holds.
            covariance = np.linalg.inv(positive_definite(best.curvature, LEAST_CURVATURE))
            others = covariance[mean.stop :, mean.stop :]
            if self.space.random_effects:
                gain += updates.measure(point, coordinates.axes @ covariance @ coordinates.axes.T)
                gain *= _CROSSED_SLOWNESS
            if gain < _SMOOTHING_GAIN:
                return best
            if self.space.random_effects:
                updates.apply()
            coordinates.hold_smoothing(point)
            curvature = block_diag(
                self._expected_curvature(point, totals)[mean, mean], np.linalg.inv(others)
            )
            best = self.maximise(method, coordinates.of(point), curvature)
        return replace(best, converged=False)

    def _revived(self, best: Optimum) -> Optimum:
        """Before their correction has settled, crossed effects can push another variance to zero,
        where it has no slope to return by. So such a variance gets a second start."""
        is_collapsed = self.coordinates.is_variance & (best.point < _COLLAPSED_VARIANCE)
        if not (self.space.random_effects and is_collapsed.any() and best.converged):
            return best
        start = replace(best, point=np.where(is_collapsed, _REVIVED_VARIANCE, best.point))
        found = self._smoothed(LAPLACE, start)
        return best if found is start else found

    def _best_of(self, trials: Iterable[Floats]) -> Floats:
        return max(trials, key=lambda trial: self.evaluate(LAPLACE, trial)[0].value)

    def _first_search(self) -> tuple[Floats, Optimum]:
        """The start and the peak of a search from the origin, after a scan of any unknown period.

        If smooth curves cannot come near the data, the gradient at the origin is no guide. The
        search then starts from the best of several shorter lengthscales.
        """
        start, is_length = np.zeros(len(self.coordinates)), self.coordinates.is_length
        for period in np.eye(len(start))[self.coordinates.with_role("period")]:
            start = self._best_of([start - x * period for x in np.log(np.linspace(0.4, 15, 60))])
        first = self.evaluate(LAPLACE, start, with_curvature=True)
        if is_length.any() and not first[1].log_z > -_HOPELESS * first[1].n_rows:
            start = self._best_of([start - shift * is_length for shift in range(10)])
            return start, self.maximise(LAPLACE, start)
        if self.space.penalties and np.isfinite(first[0].value):
            # The first pass already gives a good guess of the smoothing variances.
            point = update_smoothing(self.objective, self.coordinates.point(start), first[1])[0]
            self.coordinates.hold_smoothing(point)
            if self.space.random_effects:
                updates = crossed_effects.CorrectionUpdates(self.objective, LAPLACE)
                updates.measure(point, np.zeros((len(point), len(point))))
                updates.apply()
            if np.isfinite((peak := self.maximise(LAPLACE, self.coordinates.of(point))).value):
                return start, peak
            return start, self.maximise(LAPLACE, start)
        return start, self.maximise(LAPLACE, start, first=first)

    def highest_peak(self, has_fallback: bool) -> tuple[Floats, Optimum]:
        """The best start, and its peak by Laplace. A large table's restarts use a sample.

        If a better method is to follow, a false peak is not worth refining.
        """
        if (sample := self.objective.sample()) is not None:
            pilot = copy.copy(self)
            pilot.objective = sample
            start = pilot.highest_peak(has_fallback)[1].point
            return start, self._smoothed(LAPLACE, self.maximise(LAPLACE, start))
        best_start, first = self._first_search()

        def is_futile(peak: Optimum) -> bool:
            return has_fallback and self.objective.is_log_concave and self.is_false(peak)

        if is_futile(first := self._smoothed(LAPLACE, first, is_futile)):
            return best_start, first
        best = first = self._revived(first)
        if self._max_iterations <= _FEWEST_ITERATIONS_TO_RESTART or best.is_jagged:
            return best_start, best
        for start in other_starts(self.objective, self.coordinates, self._kernel, best):
            with contextlib.suppress(TooLargeError):
                rival = self.maximise(LAPLACE, start, known=best if best.converged else None)
                is_higher = rival.converged and rival.value > best.value + _HIGHER_PEAK
                if is_higher and (not self.is_false(rival) or self.is_false(best)):
                    best_start, best = start, rival
        return best_start, best if best is first else self._smoothed(LAPLACE, best)

    def is_jagged(self, optimum: Optimum) -> bool:
        """Whether Laplace's objective has no proper peak. Where two modes of the latent values
        trade places it jumps, and where one of them ends it rises without bound."""
        if self.objective.is_log_concave or not np.isfinite(optimum.value):
            return False
        point = self.coordinates.point(optimum.point)
        afresh = self.objective.final(point, LAPLACE).log_z + self.objective.log_prior(point)[0]
        is_cut_short = self._max_iterations <= _FEWEST_ITERATIONS_TO_RESTART
        return not (
            (optimum.converged or is_cut_short) and abs(afresh - optimum.value) < _SAME_VALUE
        )

    def is_false(self, optimum: Optimum) -> bool:
        """Whether this maximum is an artefact of Laplace's approximation, as judged by EP.

        Under a huge variance a discrete likelihood is flat at the mode, so Laplace overstates Z.
        """
        if self.is_jagged(optimum):
            return True
        if not (self.coordinates.is_variance & (optimum.point > _HUGE_VARIANCE)).any():
            return False
        return bool(optimum.value - self.evaluate(EP, optimum.point)[0].value > _FALSE_EXCESS)

    def leave_false_peak(self, start: Floats, peak: Optimum) -> Optimum:
        """EP's peak, searched from where Laplace began; or ended, if it was nearly right there."""
        if not self.objective.is_log_concave:
            here, totals = self.evaluate(EP, peak.point, with_curvature=True)
            is_near = abs(here.value - peak.value) < _NEAR_EP * totals.n_rows
            if totals.converged and is_near and here.curvature is not None:
                return self.refine(replace(peak, curvature=here.curvature), EP)
        start = np.where(self.coordinates.is_variance, np.minimum(start, 0.0), start)
        self.coordinates.hold_smoothing(self.space.centre)
        self.objective.correction = None
        return self._smoothed(EP, self.maximise(EP, start))

    def refine(self, best: Optimum, method: Method) -> Optimum:
        """The peak by a better method, searched from that of a cheaper one."""
        if not method.is_sampled and (sample := self.objective.sample()) is not None:
            pilot = copy.copy(self)
            pilot.objective = sample
            best = replace(best, point=pilot.maximise(method, best.point).point)
        # Laplace can shrink a variance to zero where EP would not.
        collapsed = self.coordinates.is_variance & (best.point < _COLLAPSED_VARIANCE)
        start = np.where(collapsed & (not method.is_sampled), _REVIVED_VARIANCE, best.point)
        curvature = positive_definite(best.curvature, LEAST_CURVATURE)
        return self._smoothed(method, self.maximise(method, start, curvature), tries_rough=False)

    def finish(self, optimum: Optimum, method: Method) -> Estimate:
        return estimate_at(self.objective, self.coordinates, optimum, method, self._information)

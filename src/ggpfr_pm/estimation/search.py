"""Empirical Bayes (Section 2.2): from a start to the maximum of the marginal likelihood.

The searches on the way stop at a rough peak, and each hands its last pass to the next. Only the
peak that becomes the estimate is polished.
"""

import contextlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from ggpfr_pm.estimation import optimiser
from ggpfr_pm.estimation.crossed_effects import CorrectionUpdates
from ggpfr_pm.estimation.estimate import Estimate, estimate_at
from ggpfr_pm.estimation.optimiser import Evaluation, positive_definite
from ggpfr_pm.estimation.restarts import other_starts
from ggpfr_pm.estimation.smoothing import SmoothingSteps, update_smoothing
from ggpfr_pm.estimation.surface import LEAST_CURVATURE, Summit, Surface, with_mean_part
from ggpfr_pm.kernels.bound import BoundKernel
from ggpfr_pm.latents.marginal import EP, LAPLACE, Totals
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.errors import TooLargeError

# The covariance of the blocks' scores needs this many blocks for each parameter outside the mean.
_BLOCKS_FOR_SCORES = 3
# With this many blocks, priors make up for the directions that the scores miss.
_BLOCKS_WITH_PRIORS = 10
# A start is hopeless if it loses this much log-likelihood in each row.
_HOPELESS = 100.0
# A peak is false if Laplace's log Z exceeds EP's there by the second number. To spare ordinary fits
# a pass of EP, it is tested only if it is unsettled, or a log variance is this far above typical.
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
# A block's log Z has this much noise when EP has to limit a site's negative precision.
_LIMITED_SITE_NOISE = 0.1
# The smoothing variances are updated until a round gains this much, which is a seventh of a
# standard error. A fit that needs more rounds than these has not converged.
_SMOOTHING_GAIN, _SMOOTHING_ROUNDS = 0.01, 12
_USUAL_ROUNDS = 2
# As they are only roughly settled, a search under them ends with this much left to gain.
_PENALISED_GAIN = 2e-4
# A rough peak is within `_SMOOTHING_GAIN` of its top. One that rises by this much was a plateau.
_PLATEAU_RISE = 0.03
# A step that gains this much is over an sd long, so the curvature is renewed at its end.
_FAR_GAIN = 1.0
# A step that gains less than this many times the tolerance is often a search's last.
_LAST_STEP = 30
# With crossed effects, their correction and the variances are updated in turn, which converges
# more slowly. So there are this many times the rounds, and a round's gain counts this many times.
_CROSSED_SLOWNESS = 3
# A variance that is this far below its typical value, in logs, has next to no slope. A better
# method starts it at the second value.
_COLLAPSED_VARIANCE, _REVIVED_VARIANCE = -5.0, -3.0


def _tolerance(surface: Surface, is_final: bool) -> float:
    """The gain that a search may leave."""
    objective = surface.objective
    if surface.method.is_sampled:
        return 2e-3
    if surface.method == EP and not objective.is_log_concave:
        # Where EP limits a site its value is unreliable, so the gradients must decide.
        return 1e-3
    if not objective.space.penalties:
        return 2e-6
    # Without priors or log-concavity, a plateau would too often pass for a rough peak.
    may_be_rough = objective.with_prior and objective.is_log_concave and not is_final
    return _SMOOTHING_GAIN if may_be_rough else _PENALISED_GAIN


def _without_collapse(peak: Summit) -> Floats | None:
    """The peak with its collapsed variances raised, if it has any."""
    is_collapsed = peak.surface.coordinates.is_variance & (peak.point < _COLLAPSED_VARIANCE)
    return np.where(is_collapsed, _REVIVED_VARIANCE, peak.point) if is_collapsed.any() else None


def _best_of(surface: Surface, trials: Iterable[Floats]) -> Floats:
    return max(trials, key=lambda trial: surface.evaluate(trial).value)


@dataclass(frozen=True)
class Search:
    """Finds the peaks of surfaces."""

    kernel: BoundKernel
    max_iterations: int

    def maximise(
        self,
        surface: Surface,
        start: Floats,
        curvature: Floats | None = None,
        here: Evaluation | None = None,
        known: Summit | None = None,
        is_final: bool = False,
        tolerance: float | None = None,
    ) -> Summit:
        """`here` is the evaluation at `start`. A search that heads for `known` stops early."""
        objective, coordinates = surface.objective, surface.coordinates
        here = here or surface.evaluate(start, with_curvature=curvature is None)
        if not np.isfinite(here.value):
            return Summit(start, here, np.eye(len(start)), converged=False, surface=surface)
        n_blocks, tolerance = here.totals.n_blocks, tolerance or _tolerance(surface, is_final)
        has_scores = n_blocks > _BLOCKS_FOR_SCORES * (len(coordinates) - coordinates.n_mean)
        has_scores |= objective.with_prior and n_blocks >= _BLOCKS_WITH_PRIORS

        def function(at: Floats, gain: float) -> Evaluation:
            renews = has_scores and curvature is None and gain > _FAR_GAIN
            # The smoothing variances are updated from the information of the last pass.
            is_wanted = bool(objective.space.penalties) and not is_final
            there = surface.evaluate(at, renews, is_wanted and gain < _LAST_STEP * tolerance)
            # Away from its fixed point, EP's value can be anything.
            is_lost = surface.method == EP and here.totals.converged and not there.totals.converged
            return replace(there, value=-np.inf) if is_lost else there

        guess = here.curvature if curvature is None else curvature
        # Scores that overflow give no curvature.
        guess = np.eye(len(start)) if guess is None else guess
        if curvature is None and not has_scores:
            measured = optimiser.measure_curvature(
                function, start, here.gradient, guess, coordinates.n_mean
            )
            guess = positive_definite(measured, LEAST_CURVATURE)
        noise, patience = 2e-6 * np.sqrt(n_blocks) + 1e-12 * abs(here.value) + 1e-5, np.inf
        if not objective.is_log_concave:
            is_ep = surface.method != LAPLACE
            patience = _MOST_BACKTRACKS * (1 + is_ep)
            noise += is_ep * _LIMITED_SITE_NOISE * np.sqrt(n_blocks)
        drift = surface.drift(here.totals)
        found = optimiser.maximise(
            function,
            start,
            replace(here, curvature=guess),
            coordinates.box,
            tolerance=tolerance + 1e-9 * n_blocks + drift,
            noise=noise + drift + 2 * np.sqrt(here.totals.log_z_variance),
            max_iterations=self.max_iterations,
            known=known,
            patience=patience,
        )
        return surface.summit(found)

    def _smoothed(
        self,
        best: Summit,
        is_futile: Callable[[Summit], bool] = lambda _: False,
        tries_rough: bool = True,
        is_final: bool = False,
    ) -> Summit:
        """Update the smoothing variances and search again, in turn, until they gain nothing."""
        space = best.surface.objective.space
        updates, slowness = CorrectionUpdates(), _CROSSED_SLOWNESS if space.random_effects else 1
        steps = SmoothingSteps()
        for done in range(_SMOOTHING_ROUNDS * slowness):
            is_lost = not np.isfinite(best.value) or best.is_jagged
            if not space.penalties or is_lost or is_futile(best):
                return best
            # About a false peak the two updates can undo each other without end.
            if done == _USUAL_ROUNDS * slowness and is_futile(
                last := replace(best, converged=False)
            ):
                return last
            surface, objective = best.surface, best.surface.objective
            if not best.last.totals.has_information:
                best = replace(best, last=surface.evaluate(best.point, with_information=True))
            totals, least_gain = best.last.totals, _SMOOTHING_GAIN * tries_rough
            point, gain = update_smoothing(objective, best.parameters, totals, least_gain)
            if done >= _USUAL_ROUNDS * slowness:
                point, gain = steps.damped(space, best.parameters, point, gain)
            if space.random_effects:
                covariance = best.covariance(LEAST_CURVATURE)
                objective, more = updates.next(objective, point, surface.method, covariance)
                gain += more
            if slowness * gain < _SMOOTHING_GAIN:
                return best
            surface = replace(surface, objective=objective, held=point)
            here = surface.from_totals(best.point, totals)
            of_mean = surface.mean_curvature(surface.point(best.point), totals)
            curvature = with_mean_part(best.curvature, of_mean)
            best = self.maximise(surface, best.point, curvature, here, is_final=is_final)
        return replace(best, converged=False)

    def polished(self, rough: Summit) -> Summit:
        """The same peak, to the tolerance of an estimate."""
        surface, tolerance = rough.surface, _tolerance(rough.surface, is_final=True)
        is_exact = rough.gain < tolerance or tolerance == _tolerance(surface, is_final=False)
        if is_exact or not rough.converged:
            return rough
        peak = self.maximise(surface, rough.point, rough.curvature, rough.last, is_final=True)
        if peak.value - rough.value < _PLATEAU_RISE:
            return peak
        return self._smoothed(peak, tries_rough=False, is_final=True)

    def estimate(self, peak: Summit) -> Estimate:
        return estimate_at(peak)

    def _other_starts(self, peak: Summit) -> list[Floats]:
        return other_starts(peak, self.kernel)

    def _revived(self, best: Summit) -> Summit:
        """Before their correction has settled, crossed effects can push another variance to zero,
        where it has no slope to return by. So such a variance gets a second start."""
        surface, start = best.surface, _without_collapse(best)
        if not (surface.objective.space.random_effects and best.converged) or start is None:
            return best
        moved = replace(best, point=start, last=surface.evaluate(start, with_information=True))
        found = self._smoothed(moved)
        return best if found is moved else found

    def _first_search(self, surface: Surface) -> tuple[Floats, Summit]:
        """The start and the peak of a search from the origin, after a scan of any unknown period.

        If smooth curves cannot come near the data, the gradient at the origin is no guide. The
        search then starts from the best of several shorter lengthscales.
        """
        objective, coordinates = surface.objective, surface.coordinates
        start = np.clip(np.zeros(len(coordinates)), coordinates.box.lower, coordinates.box.upper)
        is_length = coordinates.is_length
        for period in np.eye(len(start))[coordinates.with_role("period")]:
            shifts = np.log(np.linspace(0.4, 15, 60))
            start = _best_of(surface, (start - shift * period for shift in shifts))
        here = surface.evaluate(start, with_curvature=True)
        if is_length.any() and not here.totals.log_z > -_HOPELESS * here.totals.n_rows:
            start = _best_of(surface, (start - shift * is_length for shift in range(10)))
            return start, self.maximise(surface, start)
        if objective.space.penalties and np.isfinite(here.value):
            # The first pass already gives a good guess of the smoothing variances.
            point = update_smoothing(objective, surface.point(start), here.totals)[0]
            if objective.space.random_effects:
                unknown = np.zeros((len(point), len(point)))
                objective = CorrectionUpdates().next(objective, point, LAPLACE, unknown)[0]
            surface = replace(surface, objective=objective, held=point)
            here = surface.from_totals(start, here.totals, with_curvature=True)
        return start, self.maximise(surface, start, here=here)

    def highest_peak(self, surface: Surface, has_fallback: bool) -> tuple[Floats, Summit]:
        """The best start, and its peak on Laplace's surface.

        If a better method is to follow, a false peak is not worth refining.
        """
        best_start, first = self._first_search(surface)

        def is_futile(peak: Summit) -> bool:
            return has_fallback and surface.objective.is_log_concave and self.is_false(peak)

        if is_futile(first := self._smoothed(first, is_futile)):
            return best_start, first
        first = self._revived(first)
        if self.max_iterations <= _FEWEST_ITERATIONS_TO_RESTART or first.is_jagged:
            return best_start, first
        if not (starts := self._other_starts(first)):
            return best_start, first
        best = first = self.polished(first)
        for start in starts:
            with contextlib.suppress(TooLargeError):
                known = best if best.converged else None
                rival = self.maximise(first.surface, start, known=known, is_final=True)
                is_higher = rival.converged and rival.value > best.value + _HIGHER_PEAK
                if is_higher and (not self.is_false(rival) or self.is_false(best)):
                    best_start, best = start, rival
        return best_start, best if best is first else self._smoothed(best)

    def from_sample(self, pilot: Summit, whole: Surface) -> Summit:
        """The peak of a large table, by the method of its sample's peak, and searched from that."""
        surface = replace(whole, method=pilot.surface.method, held=pilot.parameters)
        return self._smoothed(self.maximise(surface, pilot.point))

    def is_jagged(self, peak: Summit) -> bool:
        """Whether Laplace's objective has no proper peak. Where two modes of the latent values
        trade places it jumps, and where one of them ends it rises without bound."""
        objective, point = peak.surface.objective, peak.parameters
        if objective.is_log_concave or not np.isfinite(peak.value):
            return False
        afresh = objective.final(point, LAPLACE).log_z + objective.log_prior(point)[0]
        is_cut_short = self.max_iterations <= _FEWEST_ITERATIONS_TO_RESTART
        return not ((peak.converged or is_cut_short) and abs(afresh - peak.value) < _SAME_VALUE)

    def is_false(self, peak: Summit) -> bool:
        """Whether this maximum is an artefact of Laplace's approximation, as judged by EP.

        Under a huge variance a discrete likelihood is flat at the mode, so Laplace overstates Z.
        """
        if self.is_jagged(peak):
            return True
        is_huge = peak.surface.coordinates.is_variance & (peak.point > _HUGE_VARIANCE)
        if peak.converged and not is_huge.any():
            return False
        by_ep = replace(peak.surface, method=EP).evaluate(peak.point)
        return bool(peak.value - by_ep.value > _FALSE_EXCESS)

    def leave_false_peak(self, start: Floats, peak: Summit) -> Summit:
        """EP's peak. Its search begins at Laplace's false peak if the two methods nearly agree
        there, and otherwise at `start`, where Laplace's search began."""
        surface, objective = replace(peak.surface, method=EP), peak.surface.objective
        if not objective.is_log_concave:
            here = surface.evaluate(peak.point, with_curvature=True)
            is_near = abs(here.value - peak.value) < _NEAR_EP * here.totals.n_rows
            if here.totals.converged and is_near and here.curvature is not None:
                return self.refine(replace(peak, curvature=here.curvature), surface, here.totals)
        start = np.where(surface.coordinates.is_variance, np.minimum(start, 0.0), start)
        objective = replace(objective, correction=None)
        surface = replace(surface, objective=objective, held=objective.space.centre)
        return self._smoothed(self.maximise(surface, start))

    def refine(self, best: Summit, better: Surface, totals: Totals | None = None) -> Summit:
        """The peak of a better method's surface, searched from that of a cheaper one.

        `totals` are the better method's at that peak, if they are known.
        """
        # Laplace can shrink a variance to zero where EP would not.
        if not better.method.is_sampled and (start := _without_collapse(best)) is not None:
            best, totals = replace(best, point=start), None
        here = None if totals is None else better.from_totals(best.point, totals)
        curvature = positive_definite(best.curvature, LEAST_CURVATURE)
        return self._smoothed(self.maximise(better, best.point, curvature, here), tries_rough=False)

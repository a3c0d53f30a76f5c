"""The ladder of methods: Laplace, then EP, then importance sampling.

Laplace finds the region cheaply, and each better method starts where the last one ended. A method
that was asked for by name is climbed to. Under method="auto" each step up is taken only if the
method below proves inaccurate against the one above.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ggpfr_pm.estimation.estimate import Estimate, blocks_with_missed_modes
from ggpfr_pm.estimation.methods import filtered_peak
from ggpfr_pm.estimation.methods.accuracy import AUTO_LIMITS, MOST_UNTRUSTED_SHARE, MethodErrors
from ggpfr_pm.estimation.optimiser import Optimum, positive_definite
from ggpfr_pm.estimation.search import LEAST_CURVATURE, Search
from ggpfr_pm.latents.discrepancy import compare_quickly
from ggpfr_pm.latents.likelihood import Likelihood
from ggpfr_pm.latents.marginal import EP, LAPLACE, METHODS, Method
from ggpfr_pm.parallel.workers import WarmChunk, Workers
from ggpfr_pm.support.arrays import Values
from ggpfr_pm.support.errors import TooLargeError

# Every automatic fit that reaches EP pays for these, and its errors are averages over all rows.
_PILOT_DRAWS = 128
_TOO_NOISY = "EP itself is unverified, as sampling is too noisy to improve on it"
_TOO_LARGE = "EP itself is unverified, as the curves or clusters are too large to check"


def _has_infinite_variance(warm: WarmChunk, values: Values) -> bool:
    """As Student's t has beside gross outliers."""
    return bool(
        np.isinf(Likelihood.of(warm.chunk, values).variance(np.zeros(len(warm.chunk)))).any()
    )


class Ladder:
    """One climb. `reopen` gives workers whose chunks have room for so many draws."""

    def __init__(
        self,
        search: Search,
        reopen: Callable[[int], Workers] | None = None,
        is_automatic: bool = False,
    ) -> None:
        self._search, self._objective = search, search.objective
        self._reopen, self._is_automatic = reopen, is_automatic
        self.notes: list[str] = []
        """How far off Laplace was, and why an automatic climb stopped short, if it did."""

    def climb(self, top: Method) -> Estimate:
        """The estimate by `top`; or, if automatic, by the cheapest method that is accurate."""
        search, method = self._search, LAPLACE
        rungs = [EP, top][: METHODS.index(top.name)]
        start, peak = search.highest_peak(has_fallback=top != LAPLACE)
        if search.is_false(peak):
            if top == LAPLACE:
                # The fit warns. It keeps Laplace's peak, unless there is no proper one to keep.
                if search.is_jagged(peak):
                    peak, method = search.leave_false_peak(start, peak), EP
                return replace(search.finish(peak, method), false_peak=True)
            if self._is_automatic:
                # A false peak is proof enough against Laplace, so EP's rung needs no trial.
                self.notes.append(self._describe_false(peak))
                rungs = rungs[1:]
            peak, method = search.leave_false_peak(start, peak), EP
        for better in rungs:
            try:
                if better.is_sampled and self._reopen is not None:
                    self._objective.workers = self._reopen(better.draws)
                if self._is_automatic and not self._needs(better, peak):
                    break
                found = self._step_up(peak, better)
                is_noisy = better.is_sampled and not self._objective.is_log_concave
                if self._is_automatic and is_noisy and peak.converged and not found.converged:
                    self.notes.append(_TOO_NOISY)
                    break
                peak, method = found, better
            except TooLargeError:
                if not (self._is_automatic and better.is_sampled):
                    raise
                self.notes.append(_TOO_LARGE)
        return search.finish(peak, method)

    def _step_up(self, peak: Optimum, better: Method) -> Optimum:
        search, coordinates = self._search, self._search.coordinates
        if not self._objective.is_filtered(coordinates.point(peak.point), better):
            return search.refine(peak, better)
        start = replace(peak, curvature=positive_definite(peak.curvature, LEAST_CURVATURE))
        return filtered_peak.maximise(
            lambda method, at: search.evaluate(method, at)[0],
            better,
            start,
            coordinates.box,
            coordinates.with_role("scaling"),
        )

    def _describe_false(self, peak: Optimum) -> str:
        if self._search.is_jagged(peak):
            return "not used, as it has no proper peak: some latent values have several modes"
        return "not used, as it ran to a false peak at a huge variance"

    def _needs(self, better: Method, peak: Optimum) -> bool:
        """Whether `better` would improve on the method below it, whose peak this is."""
        if better.is_sampled:
            return self._needs_sampling(better, peak)
        if self._objective.is_censored:
            self.notes.append("not used, as it suits censored responses badly")
            return True
        errors, _ = self._measure(peak, LAPLACE, EP)
        fails = self._fails(LAPLACE, peak, errors)
        self.notes.append(f"{'' if fails else 'accurate: '}{errors}, against EP")
        return fails

    def _needs_sampling(self, sampling: Method, peak: Optimum) -> bool:
        values = self._search.space.values(self._search.coordinates.point(peak.point))
        if any(self._objective.workers.run(_has_infinite_variance, values)):
            self.notes.append(_TOO_NOISY)
            return False
        errors, is_trusted = self._measure(peak, EP, replace(sampling, draws=_PILOT_DRAWS))
        fails = self._fails(EP, peak, errors)
        if fails:
            # The pilot's own noise can pass for an error of EP, so all the draws must confirm it.
            errors, is_trusted = self._measure(peak, EP, replace(sampling, seed=sampling.seed + 1))
            fails = self._fails(EP, peak, errors)
        if fails and not self._objective.is_log_concave:
            # Under heavy tails even their gradient can be too noisy, so two runs must agree.
            again, _ = self._measure(peak, EP, replace(sampling, seed=sampling.seed + 2))
            noise = np.abs(errors.shifts_in_sd - again.shifts_in_sd).max(initial=0.0)
            if noise > AUTO_LIMITS.shift_in_sd:
                self.notes.append(_TOO_NOISY)
                return False
        if not is_trusted:
            self.notes.append(_TOO_LARGE)
        return fails and is_trusted

    def _fails(self, method: Method, peak: Optimum, errors: MethodErrors) -> bool:
        if errors.faults(AUTO_LIMITS, self._search.space.labels):
            return True
        point = self._search.coordinates.point(peak.point)
        return blocks_with_missed_modes(self._objective, point, method) > 0

    def _measure(self, peak: Optimum, method: Method, better: Method) -> tuple[MethodErrors, bool]:
        """The errors of `method` at its peak, and whether their measurement can be trusted."""
        space, coordinates = self._search.space, self._search.coordinates
        point = coordinates.point(peak.point)
        arguments = space.values(point), space.names, method, better
        parts = self._objective.workers.run(compare_quickly, *arguments)
        gradient = np.sum([part.better_gradient - part.gradient for part in parts], axis=0)
        inverse = np.linalg.inv(positive_definite(peak.curvature, 1e-8))
        covariance = coordinates.axes @ inverse @ coordinates.axes.T
        errors = MethodErrors.of(parts, space, covariance, gradient @ space.jacobian(point))
        n_rows = sum(part.size.sum() for part in parts)
        n_untrusted = sum(part.size[~part.trusted].sum() for part in parts)
        return errors, bool(n_untrusted < MOST_UNTRUSTED_SHARE * n_rows)

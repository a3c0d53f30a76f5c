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
from ggpfr_pm.estimation.methods.accuracy import (
    EP_LIMITS,
    LAPLACE_LIMITS,
    MOST_UNTRUSTED_SHARE,
    MethodErrors,
)
from ggpfr_pm.estimation.search import Search
from ggpfr_pm.estimation.surface import Summit, Surface
from ggpfr_pm.latents import importance
from ggpfr_pm.latents.discrepancy import Discrepancy, compare_quickly
from ggpfr_pm.latents.joint_likelihood import chunk_likelihood
from ggpfr_pm.latents.marginal import EP, LAPLACE, Method, Totals
from ggpfr_pm.parallel.workers import WarmChunk, Workers
from ggpfr_pm.support.arrays import Floats, Values
from ggpfr_pm.support.errors import TooLargeError

# The pilot has few draws, since most automatic fits run it, and it averages over all the rows.
_PILOT_DRAWS = 128
_IN_SAMPLE = ", in a sample of the table"
_TOO_NOISY = "EP itself is unverified, as sampling is too noisy to improve on it"
_TOO_LARGE = "EP itself is unverified, as the curves or clusters are too large to check"


def _has_infinite_variance(warm: WarmChunk, values: Values) -> bool:
    """As Student's t has beside gross outliers."""
    return bool(
        np.isinf(chunk_likelihood(warm.chunk, values).variance(np.zeros(len(warm.chunk)))).any()
    )


def _has_long_curves(warm: WarmChunk) -> bool:
    """The filter takes those one by one, so their chunk needs no room for its particles."""
    return importance.has_long_curves(warm.chunk) and not warm.chunk.most_curve_points


def _compare(peak: Summit, workers: Workers, better: Method) -> list[Discrepancy]:
    space, method = peak.surface.objective.space, peak.surface.method
    return workers.run(compare_quickly, space.values(peak.parameters), space.names, method, better)


def _share(peak: Summit, parts: list[Discrepancy]) -> float:
    """Of the table's rows, if these parts are only a sample's."""
    return min(sum(part.size.sum() for part in parts) / peak.last.totals.n_rows, 1.0)


def _slope(peak: Summit, parts: list[Discrepancy]) -> Floats:
    """The better method's gradient less the peak's own, by a point of the space."""
    gradient = np.sum([part.better_gradient - part.gradient for part in parts], axis=0)
    return gradient @ peak.surface.objective.space.jacobian(peak.parameters)


def _errors(peak: Summit, parts: list[Discrepancy]) -> MethodErrors:
    """Those of a sample are in its own standard errors."""
    space, covariance = peak.surface.objective.space, peak.covariance(1e-8) / _share(peak, parts)
    return MethodErrors.of(parts, space, covariance, _slope(peak, parts))


def _fails(peak: Summit, errors: MethodErrors) -> bool:
    objective, method = peak.surface.objective, peak.surface.method
    if errors.faults(LAPLACE_LIMITS if method == LAPLACE else EP_LIMITS, objective.space.labels):
        return True
    return blocks_with_missed_modes(objective, peak.parameters, method) > 0


class Ladder:
    """One climb. `reopen` gives workers whose chunks have room for a given number of draws."""

    def __init__(
        self,
        search: Search,
        reopen: Callable[[int], Workers] | None = None,
        is_automatic: bool = False,
    ) -> None:
        self._search, self._reopen, self._is_automatic = search, reopen, is_automatic
        self.notes: list[str] = []
        """How far off Laplace was, and why an automatic climb stopped short, if it did."""
        self.has_moved = False
        """Whether the estimate was found on reopened workers."""

    def climb(self, surface: Surface, top: Method) -> Estimate:
        """The estimate by `top`; or, if automatic, by the cheapest method that is accurate."""
        search = self._search
        peak, is_false = self._gaussian_peak(surface, may_be_ep=top != LAPLACE)
        peak = search.polished(peak)
        if top.is_sampled and peak.surface.method == EP:
            try:
                peak = self._to_sampling(peak, top)
            except TooLargeError:
                if not self._is_automatic:
                    raise
                self.notes.append(_TOO_LARGE)
        self.has_moved = peak.surface.objective.workers is not surface.objective.workers
        return replace(search.estimate(peak), false_peak=is_false)

    def _gaussian_peak(self, surface: Surface, may_be_ep: bool) -> tuple[Summit, bool]:
        """Laplace's or EP's, and whether it is a false one.

        A large table is first climbed on a sample. Where that needs EP, the whole table does too.
        """
        search = self._search
        if (sample := surface.objective.sample()) is None:
            start, peak = search.highest_peak(surface, has_fallback=may_be_ep)
        else:
            pilot, _ = self._gaussian_peak(replace(surface, objective=sample), may_be_ep)
            start, peak = pilot.point, search.from_sample(pilot, surface)
            if pilot.surface.method == EP:
                self.notes = [note.removesuffix(_IN_SAMPLE) + _IN_SAMPLE for note in self.notes]
                return peak, False
            self.notes.clear()
        if not search.is_false(peak):
            return self._to_ep(peak) if may_be_ep else peak, False
        if may_be_ep:
            if self._is_automatic:
                self.notes.append(self._describe_false(peak))
            return search.leave_false_peak(start, peak), False
        # A fit on a false peak warns. It keeps that peak, unless it is not a proper one.
        return search.leave_false_peak(start, peak) if search.is_jagged(peak) else peak, True

    def _describe_false(self, peak: Summit) -> str:
        if self._search.is_jagged(peak):
            return "not used, as it has no proper peak: some latent values have several modes"
        return "not used, as it ran to a false peak at a large variance"

    def _to_ep(self, peak: Summit) -> Summit:
        """EP's peak; or Laplace's, which is given, if the climb is automatic and that will do."""
        objective, totals = peak.surface.objective, None
        if self._is_automatic and objective.is_censored:
            self.notes.append("not used, as it suits censored responses badly")
        elif self._is_automatic:
            errors = _errors(peak, parts := _compare(peak, objective.workers, EP))
            fails = _fails(peak, errors)
            self.notes.append(f"{'' if fails else 'accurate: '}{errors}, against EP")
            if not fails:
                return peak
            # The comparison serves as the first pass of EP's search.
            if np.isfinite(log_z := sum(part.better_log_z for part in parts)):
                gradient = np.sum([part.better_gradient for part in parts], axis=0)
                last = peak.last.totals
                totals = Totals(log_z, gradient, last.n_blocks, last.n_rows, converged=True)
        return self._search.refine(peak, replace(peak.surface, method=EP), totals)

    def _to_sampling(self, peak: Summit, sampling: Method) -> Summit:
        """Likewise from EP to importance sampling."""
        objective, guess = peak.surface.objective, None
        if self._reopen is not None and not all(objective.workers.run(_has_long_curves)):
            objective = replace(objective, workers=self._reopen(sampling.draws))
        if self._is_automatic:
            if not (parts := self._evidence_against_ep(peak, objective.workers, sampling)):
                return peak
            guess = _slope(peak, parts) / _share(peak, parts) @ peak.surface.coordinates.axes
        surface = replace(peak.surface, objective=objective, method=sampling)
        if objective.is_filtered(peak.parameters, sampling):
            found = filtered_peak.maximise(peak, surface, guess)
        else:
            found = self._search.refine(peak, surface)
        is_noisy = not objective.is_log_concave and peak.converged and not found.converged
        if self._is_automatic and is_noisy:
            self.notes.append(_TOO_NOISY)
            return peak
        return found

    def _evidence_against_ep(
        self, peak: Summit, workers: Workers, sampling: Method
    ) -> list[Discrepancy]:
        """The comparison by which sampling is needed; empty if it is not.

        Where a sample of a large table needs it, the whole table does too.
        """
        objective = peak.surface.objective
        few, silent = workers.sample(), Ladder(self._search)
        if few is not None and (parts := silent._evidence_against_ep(peak, few, sampling)):
            return parts
        if any(workers.run(_has_infinite_variance, objective.space.values(peak.parameters))):
            self.notes.append(_TOO_NOISY)
            return []
        parts = _compare(peak, workers, replace(sampling, draws=_PILOT_DRAWS))
        if fails := _fails(peak, _errors(peak, parts)):
            # The pilot's noise can pass for an error of EP, so all the draws must confirm it.
            parts = _compare(peak, workers, replace(sampling, seed=sampling.seed + 1))
            fails = _fails(peak, _errors(peak, parts))
        if fails and not objective.is_log_concave:
            # Under heavy tails even their gradient can be too noisy, so two runs must agree.
            again = _compare(peak, workers, replace(sampling, seed=sampling.seed + 2))
            noise = _errors(peak, parts).shifts_in_sd - _errors(peak, again).shifts_in_sd
            if np.abs(noise).max(initial=0.0) > EP_LIMITS.shift_in_sd:
                self.notes.append(_TOO_NOISY)
                return []
        n_untrusted = sum(part.size[~part.trusted].sum() for part in parts)
        if n_untrusted >= MOST_UNTRUSTED_SHARE * sum(part.size.sum() for part in parts):
            self.notes.append(_TOO_LARGE)
            return []
        return parts if fails else []

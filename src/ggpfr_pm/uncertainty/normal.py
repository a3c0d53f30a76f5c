"""A fit's uncertainty: the Hessian's covariance, corrected for small samples.

Every quantity is linearised (the delta method). Its first row is at the estimates, and each other
row is one short step along an axis of that covariance.
"""

import functools
from collections.abc import Callable
from typing import Self

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from ggpfr_pm.estimation.faults.warnings import flagged
from ggpfr_pm.estimation.objective import Objective
from ggpfr_pm.latents.marginal import Method
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.support.algebra import solve_positive
from ggpfr_pm.support.arrays import Floats, Values
from ggpfr_pm.support.errors import listing
from ggpfr_pm.support.probability import NormalApproximation, tail_shares
from ggpfr_pm.uncertainty.base import Uncertainty, largest_deviations
from ggpfr_pm.uncertainty.delta_method import EstimationError
from ggpfr_pm.uncertainty.hessian import LEAST_PRECISION, Curvature, measure_curvature
from ggpfr_pm.uncertainty.small_sample import SmallSample

# In sd: short enough to be linear, and long enough to stand above rounding.
_STEP = 1e-3
# So many put a simultaneous band's width within 1%.
_BAND_DRAWS = 4000
# A quantile of the largest of many errors is kept off 1, where its inverse is infinite.
_LARGEST_SHARE = 1 - 1e-15


def _small_sample(objective: Objective, point: Floats, curvature: Curvature) -> SmallSample:
    """Over the parameters that move the information, and then any crossed effects' variances."""
    space, whitening = objective.space, curvature.whitening
    entries, slopes = list(curvature.others), list(curvature.information_slopes)
    precision = curvature.information + objective.prior_precision(point)
    score = -np.einsum("ab,kab->k", whitening @ whitening.T, curvature.information_slopes) / 2
    if penalty := space.random_effects:
        # The search has integrated these coefficients out, and so taken their part of the step.
        done = objective.integrated
        inverse = solve_positive(precision[done, done], np.eye(len(precision[done])))
        score += np.einsum("ab,kab->k", inverse, curvature.information_slopes[:, done, done]) / 2
        for i in np.flatnonzero(space.where(lambda p: p.name == penalty.variance.name)):
            moved = objective.prior_precision(point + _STEP * (np.arange(len(point)) == i))
            entries.append(i)
            slopes.append((moved - objective.prior_precision(point)) / _STEP)
            left = np.sum(whitening @ whitening.T * slopes[-1])
            score = np.append(score, (np.sum(inverse * slopes[-1][done, done]) - left) / 2)
    whitened = -whitening.T @ np.reshape(slopes, (len(slopes), *whitening.shape)) @ whitening
    return SmallSample.of(whitened, curvature.covariance[np.ix_(entries, entries)], score)


def _freedom(small_sample: SmallSample, by_whitened: Floats, errors: Floats) -> Floats:
    """For each column of errors along the covariance's axes."""
    return small_sample.freedom(by_whitened.T @ errors, np.sum(errors**2, axis=0))


class NormalUncertainty(Uncertainty):
    """Of the estimates `point`. `is_large` is for a table whose variances are as good as known."""

    def __init__(
        self,
        space: Space,
        point: Floats,
        curvature: Curvature,
        small_sample: SmallSample,
        is_large: bool,
    ) -> None:
        self._space, self._point, self._is_large = space, point, is_large
        self._curvature, self._small_sample = curvature, small_sample
        self._root = self._normal(small_sample.corrected).root
        # The derivative of the axes' coordinates by the whitened coefficients.
        whitening = np.pad(curvature.whitening, [(0, len(point) - space.n_coefficients), (0, 0)])
        sd = np.linalg.norm(self._root, axis=1, keepdims=True)
        by_whitened = np.linalg.solve(self._root / sd, whitening / sd)
        self._freedom_of = functools.partial(_freedom, small_sample, by_whitened)

    @classmethod
    def measure(
        cls, objective: Objective, point: Floats, guess: Floats, method: Method, is_large: bool
    ) -> Self:
        curvature = measure_curvature(objective, point, guess, method, is_large)
        small_sample = _small_sample(objective, point, curvature)
        return cls(objective.space, point, curvature, small_sample, is_large)

    def faults(self, already_said: str) -> list[str]:
        """The warnings. A flat parameter that is named in `already_said` gets none."""
        messages, space = [], self._space
        if flat := [n for n in flagged(space, self._curvature.flat) if n not in already_said]:
            messages.append(
                f"The likelihood is flat or not concave along {listing(flat)}, so the sd "
                "shown is a cap, twice that of the default prior. Fix or drop that "
                "parameter, give it a prior, or use model.sample()."
            )
        if failed := flagged(space, self._curvature.failed):
            messages.append(
                f"The likelihood could not be computed next to the estimate of {listing(failed)}. "
                "So its sd is not measured, and no interval has its small-sample correction. Fix "
                "that parameter with priors=, or use model.sample()."
            )
        if self._small_sample.is_capped:
            messages.append(
                "The mean has nearly as many coefficients as there are independent curves or "
                "clusters, so the small-sample correction was cut short, and intervals may be too "
                "narrow. Drop terms from the mean, or use model.sample()."
            )
        return messages

    def _normal(self, whitened_covariance: Floats) -> NormalApproximation:
        """The Hessian's, with this in place of the coefficients' V."""
        whitening, count = self._curvature.whitening, self._space.n_coefficients
        covariance = self._curvature.covariance.copy()
        covariance[:count, :count] += (
            whitening @ (whitened_covariance - np.eye(count)) @ whitening.T
        )
        return NormalApproximation(self._point, covariance)

    @functools.cached_property
    def normal(self) -> NormalApproximation:
        """A normal distribution with about the same intervals, for draws."""
        return self._normal(self._small_sample.normal_stand_in())

    @functools.cached_property
    def estimation_error(self) -> EstimationError:
        """The covariance, as predictions take it.

        Where the Hessian is flat its sd is only a cap, and the mean's coefficients may have drifted
        much further, so their whole drift from the prior's centre counts as one more error.
        """
        space, covariance = self._space, self._curvature.covariance
        values, vectors = np.linalg.eigh(covariance / np.outer(space.spread, space.spread))
        flat = vectors[:, values > 0.999 / LEAST_PRECISION]
        in_mean = np.arange(len(space)) < space.n_coefficients
        drift = flat @ flat.T @ (in_mean * (self._point - space.centre) / space.spread)
        root = np.column_stack([self._root, in_mean * drift * space.spread])
        if self._is_large:
            # The other parameters would each cost a pass, and add nothing.
            root = root * in_mean[:, None]
        step, others = np.zeros(len(space)), self._curvature.others
        step[others] = self._small_sample.step[: len(others)]
        sd = np.linalg.norm(self._root, axis=1, keepdims=True)
        widening = block_diag(np.linalg.solve(self._root / sd, self.normal.root / sd), 1.0)
        # Without PyMC's densities it can travel to a Dask worker.
        plain = Space(space.parameters, {})
        return EstimationError(plain, self._point, root, step, self._freedom_of, widening)

    @functools.cached_property
    def _points(self) -> Floats:
        return np.vstack([self._point, self._point + _STEP * self._root.T])

    @functools.cached_property
    def _values(self) -> list[Values]:
        return [self._space.values(point) for point in self._points]

    def _elements(self, roles: Callable[[str | None], bool]) -> Floats:
        """The quantity of every element of the parameters that have such a role."""
        values = self._space.many_values(self._points)
        chosen = (values[p.name] for p in self._space.parameters if roles(p.role))
        return np.hstack([value.reshape(len(self._points), -1) for value in chosen])

    def of(self, function: Callable[[Values], Floats]) -> Floats:
        return np.array([function(values) for values in self._values])

    def of_coefficients(self, weights: Floats) -> Floats:
        flat = self._elements(lambda role: role == "coefficient")
        # In this order, rounding leaves what is fixed without any error.
        return weights @ flat[0] + (flat - flat[0]) @ weights.T

    def _errors(self, quantity: Floats) -> Floats:
        """Independent parts of each number's error, whose squares add up to its variance."""
        return (quantity[1:] - quantity[0]) / _STEP

    def moments(self, quantity: Floats) -> tuple[Floats, Floats]:
        return quantity[0], np.linalg.norm(self._errors(quantity), axis=0)

    def freedom(self, quantity: Floats) -> Floats:
        return self._freedom_of(self._errors(quantity))

    def interval(self, quantity: Floats, ci_prob: float) -> Floats:
        mean, sd = self.moments(quantity)
        return mean + stdtrit(self.freedom(quantity), tail_shares(ci_prob)[:, None]) * sd

    def joint_reach(self, quantity: Floats, ci_prob: float) -> Floats:
        errors, sd = self._errors(quantity), self.moments(quantity)[1]
        noise = np.random.default_rng(0).standard_normal((_BAND_DRAWS, len(errors)))
        normal_reach = np.quantile(largest_deviations(noise @ errors, sd), ci_prob)
        # Each number keeps the tail probability that the normal band gives it.
        return stdtrit(self.freedom(quantity), min(ndtr(normal_reach), _LARGEST_SHARE)) * sd

    def p_positive(self, quantity: Floats) -> Floats:
        mean, sd = self.moments(quantity)
        return stdtr(self.freedom(quantity), mean / np.maximum(sd, 1e-150))

    def parameter_draws(self, count: int) -> dict[str, Floats]:
        return self._space.many_values(self.normal.draw(count, np.random.default_rng(0)))

    def parameter_table(self, ci_prob: float) -> pd.DataFrame:
        """Each interval is symmetric on the unconstrained scale, such as a variance's log."""
        space, tail = self._space, tail_shares(ci_prob)[1]
        estimate = self._elements(lambda _: True)[0]
        is_free = np.concatenate([np.full(p.shape, not p.fixed).ravel() for p in space.parameters])
        errors = np.zeros((len(estimate), len(space)))
        errors[is_free] = space.jacobian(self._point) @ self._root
        sd = np.linalg.norm(errors, axis=1)
        limits = space.many_values(self.interval(self._points, ci_prob))
        ends = np.sort(np.hstack([value.reshape(2, -1) for value in limits.values()]), axis=0)
        # A threshold is a sum of gaps, whose errors do not all point one way.
        ordered = np.concatenate([np.full(p.shape, p.ordered).ravel() for p in space.parameters])
        ordered &= estimate > 0
        reach = ndtri(tail) * sd[ordered] / estimate[ordered]
        ends[:, ordered] = estimate[ordered] * np.exp([-reach, reach])
        return pd.DataFrame({"estimate": estimate, "sd": sd, "lower": ends[0], "upper": ends[1]})

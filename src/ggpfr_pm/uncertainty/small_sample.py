"""What few curves or clusters do to an interval: the one small-sample correction.

Given the other parameters φ, the mean's coefficients have the covariance V = (I + S)⁻¹, for
Fisher's information I and their prior precision S. In coordinates where V is the identity, let Gₖ
be its derivative by φₖ, and let C be the covariance of the estimates of φ. Then:

- Those estimates are too small, because the mean was fitted too. One Newton step on the restricted
  likelihood (REML) moves them by δ = C tr(G) / 2, and V becomes (1 - Σ δₖ Gₖ)⁻¹.
- They are uncertain. If the log of a variance has the slopes h, it has 2 / h'Ch degrees of freedom
  (Satterthwaite), less the share that the mean used up.

For n normal responses and p coefficients, that is exactly the t interval on n - p degrees.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from ggpfr_pm.support.arrays import Floats

LARGEST_STEP = 0.75
"""The REML step may at most double an sd. It is exact up to there for four units and three
coefficients, and beyond it a single step says nothing."""
# Tails heavier than Cauchy's come only from a variance that the data do not inform.
_LEAST_FREEDOM = 1.0
# Above these degrees of freedom, Student's 95% interval is within 0.13% of the normal one.
_MOST_FREEDOM = 1000.0
# A normal distribution that stands in for Student's t has the same interval of this mass, and at
# most twice the variance, as it would otherwise be far too wide in the middle.
_MATCHED_MASS, _MOST_STUDENT_FACTOR = 0.95, 2.0


def degrees_of_freedom(log_variance_error: Floats, reml_factor: Floats | float) -> Floats:
    """Of a variance whose log has this squared error, and which the REML step multiplied so."""
    return np.maximum(2 / np.maximum(log_variance_error * reml_factor, 1e-12), _LEAST_FREEDOM)


def reml_factor(step: Floats) -> Floats:
    """What multiplies a variance whose log the REML step raises by `step`, to first order."""
    return 1 / (1 - np.clip(step, 0.0, LARGEST_STEP))


# Student's quantile is slow to compute, and nearly linear in one over the degrees of freedom.
_INVERSE_FREEDOMS = np.linspace(1e-9, 0.3, 61)
_TAIL = (1 + _MATCHED_MASS) / 2
_STUDENT_FACTORS = (stdtrit(1 / _INVERSE_FREEDOMS, _TAIL) / ndtri(_TAIL)) ** 2


def student_factor(freedom: Floats) -> Floats:
    """What multiplies the variance where a normal distribution must stand in for Student's t."""
    factor = np.interp(1 / freedom, _INVERSE_FREEDOMS, _STUDENT_FACTORS)
    return np.minimum(factor, _MOST_STUDENT_FACTOR)


@dataclass(frozen=True)
class SmallSample:
    """The correction for one fit. All matrices are in the coordinates that whiten V."""

    slopes: Floats
    """G, with k along the first axis."""
    covariance: Floats
    """C."""
    step: Floats
    """δ."""
    corrected: Floats
    """V after the REML step."""
    is_capped: bool
    """Whether that step was cut short at `LARGEST_STEP`."""

    @classmethod
    def of(cls, slopes: Floats, covariance: Floats, score: Floats) -> "SmallSample":
        """`score` is the slope of the restricted likelihood at the estimates."""
        step = covariance @ score
        change = np.tensordot(step, slopes, 1)
        values, vectors = np.linalg.eigh((change + change.T) / 2)
        corrected = (vectors * reml_factor(values)) @ vectors.T
        return cls(slopes, covariance, step, corrected, bool(np.any(values > LARGEST_STEP)))

    @functools.cached_property
    def _errors(self) -> Floats:
        """Σ C G G, which bounds h'Ch in each direction."""
        errors = np.sum(self.slopes @ np.tensordot(self.covariance, self.slopes, 1), axis=0)
        return (errors + errors.T) / 2

    @functools.cached_property
    def _is_normal(self) -> bool:
        return bool(np.all(np.linalg.eigvalsh(self._errors) < 2 / _MOST_FREEDOM))

    def freedom(self, contrasts: Floats, variance: Floats) -> Floats:
        """For quantities with these whitened slopes by the coefficients (columns), and these
        corrected variances in all."""
        if self._is_normal:
            return np.full(len(variance), np.inf)
        gain = np.sum(contrasts * (self.corrected @ contrasts - contrasts), axis=0)
        # Rounding can make the gain exceed a variance that is next to nothing but gain.
        before = np.maximum(variance - gain, 1e-12 * variance + 1e-300)
        moved = (self.slopes.reshape(-1, len(contrasts)) @ contrasts).reshape(-1, *contrasts.shape)
        log_slopes = np.einsum("kpm,pm->km", moved, contrasts) / before
        error = np.sum(log_slopes * (self.covariance @ log_slopes), axis=0)
        return degrees_of_freedom(error, variance / before)

    def normal_stand_in(self) -> Floats:
        """V, widened so that a normal distribution gives about the intervals of Student's t."""
        root = np.linalg.cholesky(self.corrected)
        values, vectors = np.linalg.eigh(root.T @ self._errors @ root)
        axes = root @ vectors
        return (axes * student_factor(degrees_of_freedom(values, 1.0))) @ axes.T

"""Quantities of a fit, which are linearised about its estimates (the delta method).

A quantity's first row is at the estimates, and each other row is one short step along an axis of
their covariance. From those slopes a subclass gives the quantity's errors and degrees of freedom.
"""

import functools
import weakref
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy.linalg.lapack import dpstrf
from scipy.special import chdtri, ndtr, ndtri, stdtr, stdtrit

from ggpfr_pm.parameters.space import Space
from ggpfr_pm.support.arrays import Floats, Values
from ggpfr_pm.support.probability import tail_shares
from ggpfr_pm.uncertainty.base import Uncertainty, slabs

STEP = 1e-3
"""In sd: short enough to be linear, and long enough to stand above rounding."""
# These draws put a simultaneous band's width within 1%.
_BAND_DRAWS = 4000
# The share of a number's variance that a band's draws may leave out.
_NEGLIGIBLE_VARIANCE = 1e-5
# A quantile of the largest of many errors is kept off 1, where its inverse is infinite.
_LARGEST_SHARE = 1 - 1e-15
# A principal component below this share of the largest is rounding.
_LEAST_COMPONENT = 1e-7

Answer = TypeVar("Answer")


def remembers_last(method: Callable[[Any, Floats], Answer]) -> Callable[[Any, Floats], Answer]:
    """For a costly method of a quantity, as each column of a table asks about the same one."""
    lasts = weakref.WeakKeyDictionary[Any, tuple[Floats, Answer]]()

    @functools.wraps(method)
    def remembering(self: Any, quantity: Floats) -> Answer:
        if (last := lasts.get(self)) is None or not np.array_equal(last[0], quantity):
            last = lasts[self] = quantity.copy(), method(self, quantity)
        return last[1]

    return remembering


@functools.lru_cache(maxsize=4)
def _band_noise(size: int) -> Floats:
    """Drawing them takes longer than using them. A larger size only adds rows."""
    return np.random.default_rng(0).standard_normal((size, _BAND_DRAWS), np.float32)


def _fewest_errors(errors: Floats) -> Floats:
    """Rows with the same covariance. The numbers of a smooth curve need few."""
    if errors.shape[1] > 4 * len(errors):
        return errors
    # The pivots would otherwise be chosen among equal variances by their rounding.
    tie_break = 1 + 1e-6 * np.linspace(0, 1, errors.shape[1])
    weighted = errors * tie_break
    factor, order, rank, _ = dpstrf(weighted.T @ weighted, tol=_NEGLIGIBLE_VARIANCE)
    return np.triu(factor[:rank])[:, np.argsort(order)] / tie_break


def _normal_reach(errors: Floats, sd: Floats, ci_prob: float) -> float:
    """In sd, that of a band which holds all the numbers if their errors are normal."""
    standard = _fewest_errors(errors / np.where(sd > 0, sd, np.inf)).astype(np.float32)
    noise = _band_noise(max(1 << len(standard).bit_length(), 32))[: len(standard)]
    largest = [np.abs(standard.T[slab] @ noise).max(axis=0) for slab in slabs(len(sd))]
    return float(np.quantile(np.max(largest, axis=0), ci_prob))


class LinearUncertainty(Uncertainty):
    """About the estimates `point`, with the columns of `root` as axes."""

    def __init__(self, space: Space, point: Floats, root: Floats) -> None:
        self.space, self.point, self.root = space, point, root

    @abstractmethod
    def errors(self, quantity: Floats) -> Floats:
        """Independent parts of each number's error, whose squares add up to its variance."""

    def along_axes(self, moves: Floats) -> Floats:
        """root⁻¹ times these columns, whose rows may have very different units."""
        sd = np.linalg.norm(self.root, axis=1, keepdims=True)
        return np.linalg.solve(self.root / sd, moves / sd)

    @functools.cached_property
    def points(self) -> Floats:
        """Where a quantity's rows are taken."""
        return np.vstack([self.point, self.point + STEP * self.root.T])

    @functools.cached_property
    def _values(self) -> list[Values]:
        return [self.space.values(point) for point in self.points]

    def _elements(self, roles: Callable[[str | None], bool]) -> Floats:
        """The quantity of every element of the parameters that have such a role."""
        values = self.space.many_values(self.points)
        chosen = (values[p.name] for p in self.space.parameters if roles(p.role))
        return np.hstack([value.reshape(len(self.points), -1) for value in chosen])

    def of(self, function: Callable[[Values], Floats]) -> Floats:
        return np.array([function(values) for values in self._values])

    @functools.cached_property
    def _coefficients(self) -> Floats:
        return self._elements(lambda role: role == "coefficient")

    def of_coefficients(self, weights: Floats) -> Floats:
        flat = self._coefficients
        # In this order, rounding leaves what is fixed without any error.
        return weights @ flat[0] + (flat - flat[0]) @ weights.T

    def of_point(self, weights: Floats) -> Floats:
        """The quantity of one weighted sum of the unconstrained parameters."""
        return self.points @ weights[:, None]

    def slopes(self, quantity: Floats) -> Floats:
        """Along each axis."""
        return (quantity[1 : len(self.points)] - quantity[0]) / STEP

    def moments(self, quantity: Floats) -> tuple[Floats, Floats]:
        return quantity[0], np.linalg.norm(self.errors(quantity), axis=0)

    def interval(self, quantity: Floats, ci_prob: float) -> Floats:
        mean, sd = self.moments(quantity)
        return mean + stdtrit(self.freedom(quantity), tail_shares(ci_prob)[:, None]) * sd

    def joint_band(self, quantity: Floats, ci_prob: float) -> Floats:
        errors, sd = self.errors(quantity), self.moments(quantity)[1]
        normal_reach = _normal_reach(errors, sd, ci_prob)
        # Each number keeps the tail probability that the normal band gives it.
        reach = stdtrit(self.freedom(quantity), min(ndtr(normal_reach), _LARGEST_SHARE)) * sd
        return np.array([quantity[0] - reach, quantity[0] + reach])

    def p_positive(self, quantity: Floats) -> Floats:
        mean, sd = self.moments(quantity)
        return stdtr(self.freedom(quantity), mean / np.maximum(sd, 1e-150))

    def draws(self, quantity: Floats, count: int, rng: np.random.Generator) -> Floats:
        """Each principal component of the numbers is drawn with its error and Student's tails.

        Robust errors differ from number to number. Drawn one by one, they would not cancel in a
        difference between numbers that move together.
        """
        slopes = (quantity[1:] - quantity[0]) / STEP
        sd = np.maximum(np.linalg.norm(slopes, axis=0), 1e-150)
        _, sizes, axes = np.linalg.svd(slopes / sd, full_matrices=False)
        axes = axes[sizes > _LEAST_COMPONENT * sizes.max(initial=0.0)]
        if not len(axes):
            return np.tile(quantity[0], (count, 1))
        components = (quantity - quantity[0]) / sd @ axes.T
        errors, freedom = self.errors(components), np.minimum(self.freedom(components), 1e7)
        tails = np.sqrt(freedom / chdtri(freedom, rng.random((count, 1))))
        return (
            quantity[0] + (rng.standard_normal((count, len(errors))) @ errors * tails) @ axes * sd
        )

    def parameter_table(self, ci_prob: float) -> pd.DataFrame:
        """Each interval is symmetric on the unconstrained scale, such as a variance's log."""
        space, tail = self.space, tail_shares(ci_prob)[1]
        estimate = self._elements(lambda _: True)[0]
        is_free = np.concatenate([np.full(p.shape, not p.fixed).ravel() for p in space.parameters])
        sd = np.zeros(len(estimate))
        sd[is_free] = self.moments((self.points - self.point) @ space.jacobian(self.point).T)[1]
        limits = space.many_values(self.interval(self.points, ci_prob))
        ends = np.sort(np.hstack([value.reshape(2, -1) for value in limits.values()]), axis=0)
        # A threshold is a sum of gaps, whose errors do not all point one way.
        ordered = np.concatenate([np.full(p.shape, p.ordered).ravel() for p in space.parameters])
        ordered &= estimate > 0
        reach = ndtri(tail) * sd[ordered] / estimate[ordered]
        ends[:, ordered] = estimate[ordered] * np.exp([-reach, reach])
        return pd.DataFrame({"estimate": estimate, "sd": sd, "lower": ends[0], "upper": ends[1]})

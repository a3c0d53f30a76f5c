"""A normal prior of a term's coefficients whose variances are parameters themselves."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from ggpfr_pm.parameters.parameter import Parameter, typical_value
from ggpfr_pm.support.arrays import Floats, Ints, Values
from ggpfr_pm.support.records import Record


@dataclass(frozen=True)
class Penalty(Record):
    """b = centre + loadings @ a, where the a are independent normals around zero.

    An a in group j has the variance ``variance[j]``, and one in group -1 has `fixed_variance`.
    """

    coefficients: str
    variance: Parameter
    centre: Floats
    loadings: Floats
    group: Ints
    fixed_variance: Floats
    """0 for the entries that belong to a group."""
    is_random: bool = False
    """Whether the coefficients are random effects, which the likelihood integrates out."""
    is_diagonal: bool = False

    @classmethod
    def of_independent(
        cls, coefficients: str, variance: Parameter, group: Ints, fixed_variance: Floats
    ) -> "Penalty":
        """The penalty whose coefficients are the independent normals themselves: b = a."""
        plain = np.zeros(len(group)), np.eye(len(group))
        return cls(coefficients, variance, *plain, group, fixed_variance, is_diagonal=True)

    @functools.cached_property
    def inverse(self) -> Floats:
        return self.loadings if self.is_diagonal else np.linalg.inv(self.loadings)

    @functools.cached_property
    def membership(self) -> Floats:
        """A row for each a, with a 1 under its group."""
        return 1.0 * (self.group[:, None] == np.arange(math.prod(self.variance.shape)))

    @functools.cached_property
    def least_variance(self) -> Floats:
        """A variance that is fixed at zero keeps this trace, so that a density exists."""
        return 1e-10 * typical_value(self.variance)

    def variances(self, values: Values) -> Floats:
        """The variance of each a, along the last axis."""
        by_group = np.maximum(values[self.variance.name], self.least_variance)
        return self.fixed_variance + by_group @ self.membership.T

    def standardise(self, values: Values) -> Floats:
        """The a, in units of their sd, with any first axis of draws."""
        variances = self.variances(values)
        gap = np.reshape(values[self.coefficients], variances.shape) - self.centre
        return gap @ self.inverse.T / np.sqrt(variances)

    def precision(self, values: Values) -> Floats:
        if self.is_diagonal:
            return np.diag(1 / self.variances(values))
        return self.inverse.T / self.variances(values) @ self.inverse

    def log_density(
        self, values: Values, covariance: Floats | None
    ) -> tuple[float, Floats, Floats]:
        """Up to a constant; with its derivatives by b and by the variances.

        With a `covariance` of b, the latter is the expected derivative over that spread.
        """
        a = self.inverse @ (np.ravel(values[self.coefficients]) - self.centre)
        variances, squares = self.variances(values), a * a
        value = -0.5 * float((squares / variances + np.log(variances)).sum())
        if covariance is not None and self.is_diagonal:
            squares += np.diag(covariance)
        elif covariance is not None:
            squares += (self.inverse @ covariance * self.inverse).sum(axis=1)
        by_variance = 0.5 * (squares / variances - 1) / variances @ self.membership
        return value, -(a / variances) @ self.inverse, by_variance

    def draw(self, values: Values, rng: np.random.Generator) -> Floats:
        return self.centre + self.loadings @ rng.normal(0.0, np.sqrt(self.variances(values)))

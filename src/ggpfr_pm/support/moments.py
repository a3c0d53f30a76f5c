"""Summary statistics that can be pooled over the partitions of a table."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ggpfr_pm.support.arrays import Flags, Floats


@dataclass(frozen=True)
class Moments:
    """The mean, standard deviation (`spread`) and range of variables, over the fitted rows."""

    count: int
    mean: Floats
    spread: Floats
    low: Floats
    high: Floats
    weight: float
    """The sum of the rows' weights."""

    @classmethod
    def of(cls, values: Floats, weights: Floats | None = None) -> "Moments":
        weights = np.ones(values.shape[1]) if weights is None else weights
        mean = (values * weights).sum(axis=1) / weights.sum()
        spread = np.sqrt(((values - mean[:, None]) ** 2 * weights).sum(axis=1) / weights.sum())
        ends = values.min(axis=1), values.max(axis=1)
        return cls(values.shape[1], mean, spread, *ends, float(weights.sum()))

    @classmethod
    def merge(cls, parts: Sequence["Moments"]) -> "Moments":
        """Pool partitions: mean = Σ wᵢ meanᵢ and variance = Σ wᵢ (sdᵢ² + (meanᵢ - mean)²).

        The weight wᵢ is the partition's share of the rows' weight.
        """
        count, weight = sum(part.count for part in parts), sum(part.weight for part in parts)
        mean = np.sum([part.weight / weight * part.mean for part in parts], axis=0)
        squares = [p.weight / weight * (p.spread**2 + (p.mean - mean) ** 2) for p in parts]
        low, high = np.min([p.low for p in parts], 0), np.max([p.high for p in parts], 0)
        return cls(count, mean, np.sqrt(np.sum(squares, axis=0)), low, high, weight)

    @property
    def constant(self) -> Flags:
        return self.high - self.low <= 1e-15 * np.abs(self.mean)

    @property
    def is_indicator(self) -> Flags:
        """Whether a variable takes just two values. Only then does it reach the largest variance
        that its mean and range allow."""
        largest = (self.high - self.mean) * (self.mean - self.low)
        return np.isclose(largest, self.spread**2, atol=0) & ~self.constant

    @property
    def sd(self) -> Floats:
        """The standard deviation, or 1 for a constant, so that it is safe to divide by."""
        return np.where(self.constant, 1.0, self.spread)

"""The finite basis of a shared GP: Matérn 3/2 kernels over warped columns, by Nyström's method."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import eigh
from scipy.spatial.distance import cdist
from scipy.special import expit

from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.records import Record

_QUANTILES = 32
# The kernel is evaluated for this many rows at a time, which bounds the memory.
_SLAB = 1000
# A basis is complete when it leaves out this share of the kernel's variance over the points.
_LEFT_OUT = 1e-5


def matern(distance: Floats) -> Floats:
    scaled = np.sqrt(3) * distance
    return (1 + scaled) * np.exp(-scaled)


@dataclass(frozen=True)
class Warp(Record):
    """A column on a scale with an sd of about 1, halfway between its values and their ranks.

    The ranks let the function change fastest where the rows lie close, as just above a rainfall of
    0. They are smoothed, so that a straight line stays easy to fit. Far values are drawn in, so
    that the heaviest rain stays near heavy rain.
    """

    mean: float
    sd: float
    steps: Floats
    widths: Floats

    @classmethod
    def of(cls, x: Floats, mean: float, sd: float) -> Self:
        z = (x - mean) / sd
        shares = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
        above, below = (np.quantile(z, np.clip(shares + gap, 0, 1)) for gap in (0.15, -0.15))
        return cls(mean, sd, np.quantile(z, shares), np.maximum((above - below) / 4, 0.02))

    def __call__(self, x: Floats) -> Floats:
        z = (x - self.mean) / self.sd
        rank = expit((z[:, None] - self.steps) / self.widths).mean(axis=1)
        return np.arcsinh(z / 2) + np.sqrt(3) * (rank - 0.5)


@dataclass(frozen=True)
class KernelBasis(Record):
    """Functions φ with φ(u)'φ(v) close to the kernel, wherever the points are near.

    Further away they fade. So one more function holds the variance that they lack there. It is
    zero in every fitted row, so its coefficient keeps its prior, and it only widens the bands.
    """

    points: Floats
    """A row for each, in lengthscales."""
    weights: Floats
    most_lacking: float = 1.0
    """The largest share of the variance that the functions lack in a fitted row."""

    @classmethod
    def of(cls, points: Floats, most: int) -> Self:
        """The kernel's leading eigenfunctions over these points."""
        points = np.unique(points, axis=0)
        leading = max(len(points) - most, 0), len(points) - 1
        values, vectors = eigh(matern(cdist(points, points)), subset_by_index=leading)
        is_needed = len(points) - np.cumsum(values[::-1])[::-1] + values > _LEFT_OUT * len(points)
        # The sign of an eigenvector differs between machines, and PyMC's variables depend on it.
        vectors *= np.where(np.cos(np.arange(len(points)) ** 1.5) @ vectors < 0, -1, 1)
        return cls(points, (vectors[:, is_needed] / np.sqrt(values[is_needed]))[:, ::-1])

    @property
    def size(self) -> int:
        return self.weights.shape[1] + 1

    def functions(self, points: Floats) -> tuple[Floats, Floats]:
        """φ, with a row for each point, and the share of the variance that it lacks."""
        slabs = np.split(points, range(_SLAB, len(points), _SLAB))
        found = np.vstack([matern(cdist(slab, self.points)) @ self.weights for slab in slabs])
        return found, 1 - np.einsum("nk,nk->n", found, found)

    def __call__(self, points: Floats) -> Floats:
        found, lacking = self.functions(points)
        beyond = np.maximum(lacking - self.most_lacking, 0) / max(1 - self.most_lacking, 1e-3)
        return np.column_stack([found, np.sqrt(beyond)])

"""The optimiser's coordinates, in which a unit step moves the mean by its scale or a log by one.

The mean's coefficients come first, whitened by the design and centred on one GLM step. Every other
parameter is measured on its unconstrained scale, from its typical value. Smoothing variances have
no coordinate: a search holds them, and they are updated between searches.
"""

import copy
import functools
from typing import Self

import numpy as np

from ggpfr_pm.estimation.objective import Objective
from ggpfr_pm.estimation.optimiser import Box
from ggpfr_pm.latents.joint_likelihood import chunk_likelihood
from ggpfr_pm.parallel.workers import WarmChunk
from ggpfr_pm.parameters.parameter import Role
from ggpfr_pm.support.arrays import Flags, Floats, Values

# This far from its typical value, in logs, a parameter is zero or infinite for all purposes.
_LOWEST, _HIGHEST = -23.0, 16.0
# A lengthscale is squared, and so gets there sooner.
_LENGTHSCALE_REACH = 11.0
# A direction of the mean's design with less than this share of its size is not in the data.
_SINGULAR = 1e-13


def _normal_equations(part: WarmChunk, values: Values) -> Floats:
    """[X, z, 1]'[X, z, 1], with z the working response of one GLM step, less the starting mean."""
    likelihood = chunk_likelihood(part.chunk, values)
    eta = likelihood.initial_eta()
    score, curvature, _ = likelihood.derivatives(eta)
    working = (
        eta
        + np.clip(score / np.maximum(np.abs(curvature), 1e-300), -3, 3)
        - part.chunk.mean(values)
    )
    for rows, own in likelihood.parts:
        working[rows] = own.family._without_outliers(working[rows])
    return part.chunk.gram(working / part.chunk.units, np.ones(len(eta)))


def _undetermined(gram: Floats, size: Floats, directions: Floats) -> Flags:
    """The coefficients that take part in a combination of `directions` which moves no row."""
    axes = np.linalg.qr(directions * size[:, None])[0]
    values, vectors = np.linalg.eigh(axes.T @ (gram / np.outer(size, size)) @ axes)
    null = axes @ vectors[:, values <= _SINGULAR * values.max(initial=1.0)]
    return (null**2).sum(axis=1) > 1e-4


class Coordinates:
    """point = origin + axes @ coordinates."""

    def __init__(self, objective: Objective, scale: float) -> None:
        space = self.space = objective.space
        self.undetermined = np.zeros(len(space), dtype=bool)
        """The entries of a point that the design of the mean cannot tell apart."""
        self.gram = np.zeros((0, 0))
        """X'X of the free coefficients."""
        self.origin, whitening = self._whiten_mean(objective, scale)
        self.n_mean = whitening.shape[1]
        self.others = space.where(lambda p: p.role not in ("coefficient", "smoothing"))
        """The entries of a point that have a coordinate each."""
        self._is_smoothing = space.where(lambda p: p.role == "smoothing")
        self.axes = np.hstack([whitening, np.eye(len(space))[:, self.others]])
        self.is_length, self.is_variance = (
            self.with_role("lengthscale", "scale"),
            self.with_role("variance"),
        )
        reach = np.where(self.is_length, _LENGTHSCALE_REACH, np.inf)
        is_log = np.arange(len(self)) >= self.n_mean
        self.box = Box(
            np.where(is_log, np.maximum(_LOWEST, -reach), -np.inf),
            np.where(is_log, np.minimum(_HIGHEST, reach), np.inf),
            np.where(is_log, np.where(self.is_length, 1.0, 1.5), 10.0),
        )

    def __len__(self) -> int:
        return self.axes.shape[1]

    def select(self, entries: Flags) -> Flags:
        """The coordinates of these entries of a point, apart from the mean's."""
        return np.append(np.zeros(self.n_mean, dtype=bool), entries[self.others])

    def with_role(self, *roles: Role) -> Flags:
        return self.select(self.space.where(lambda p: p.role in roles))

    def point(self, coordinates: Floats, held: Floats) -> Floats:
        """The smoothing variances are those of the point `held`."""
        return np.where(self._is_smoothing, held, self.origin + self.axes @ coordinates)

    def of(self, point: Floats) -> Floats:
        """The coordinates of a point, within the box."""
        return np.clip(self.inverse @ (point - self.origin), self.box.lower, self.box.upper)

    def holding(self, chosen: Flags, at: Floats) -> Self:
        """The same, in a box that keeps the chosen coordinates as they are in `at`."""
        held, box = copy.copy(self), self.box
        held.box = Box(np.where(chosen, at, box.lower), np.where(chosen, at, box.upper), box.stride)
        return held

    @functools.cached_property
    def inverse(self) -> Floats:
        return np.linalg.pinv(self.axes / self.space.spread[:, None]) / self.space.spread

    def _whiten_mean(self, objective: Objective, scale: float) -> tuple[Floats, Floats]:
        """An origin at the least-squares mean, and axes along which that mean is white."""
        space, count = self.space, self.space.n_coefficients
        origin = space.start.copy()
        if count == 0:
            return origin, np.zeros((len(space), 0))
        sums = np.sum(objective.workers.run(_normal_equations, space.values(origin)), axis=0)
        free = space.free_columns
        self.gram = sums[np.ix_(free, free)]
        n_rows = sums[-1, -1]
        sums /= n_rows * scale**2
        gram = space.on_free_scale(sums, origin)
        target = sums[free, -2] * space.slopes(origin)[:count]

        size = np.sqrt(np.diag(gram))
        size = np.where(size > 0, size, 1 / space.spread[:count])
        values, vectors = np.linalg.eigh(gram / np.outer(size, size))
        known = values > _SINGULAR * max(values.max(), 1.0)
        self.undetermined[:count] = _undetermined(gram, size, space.unsmoothed_directions())
        prior = space.coefficient_precision(origin, with_prior=True)
        # A little of the prior keeps a coefficient that few rows touch from starting far out.
        prior *= 1 / n_rows if space.penalties else 1e-3
        if space.penalties:
            size = np.sqrt(np.diag(gram + prior))
        ridged = (gram + prior) / np.outer(size, size) + 1e-12 * np.eye(count)
        if objective.with_prior or space.penalties:
            values, vectors = np.linalg.eigh(ridged)
            known[:] = True
        # A user's prior has already said where to start.
        if not space.where(lambda p: p.name in space.densities)[:count].any():
            origin[:count] += np.linalg.solve(ridged, target / size) / size
        axes = vectors[:, known] / np.sqrt(values[known]) / size[:, None]
        return origin, np.pad(axes, [(0, len(space) - count), (0, 0)])

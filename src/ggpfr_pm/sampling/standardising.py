"""Coordinates in which the parameters' posterior is close to standard normal.

The variances, lengthscales and so on come first, the vaguest before the others. The coefficients
follow, whitened by their Gaussian posterior given those. That posterior is taken anew for each
draw of the smoothing variances, from the data's information at the peak.
"""

import numpy as np

from ggpfr_pm.parameters.parameter import constrain
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.sampling.noncentring import VarianceSum
from ggpfr_pm.support.algebra import solve_positive
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.probability import NormalApproximation


class Standardising:
    def __init__(self, space: Space, peak: NormalApproximation) -> None:
        self.space, self._peak, self._sum = space, peak, VarianceSum(space, peak.centre)
        count = self._count = space.n_coefficients
        self.n_others = len(space) - count
        steps = 1e-5 * np.eye(len(space))
        slopes = self._sum.undo(self._sum.centre + steps) - self._sum.undo(self._sum.centre - steps)
        root = np.linalg.solve(slopes.T / 2e-5, peak.root)[count:]
        covariance = root @ root.T
        self._order = np.argsort(-np.diag(covariance) / space.spread[count:] ** 2, kind="stable")
        self._root = NormalApproximation(
            peak.centre[count:], covariance[np.ix_(*[self._order] * 2)]
        ).root
        self.prior_sd = space.spread[count:][self._order] / np.diag(self._root)
        """Of the first coordinates."""

        precision = solve_positive(peak.covariance, np.eye(len(space)))
        is_smoothing = space.where(lambda p: p.role == "smoothing")[count:]
        # In these axes the coefficients are white at the peak, and the best known come first.
        inverse = NormalApproximation(peak.centre[:count], precision[:count, :count]).root
        axes = np.linalg.inv(inverse).T
        prior = axes.T @ space.coefficient_precision(peak.centre, with_prior=True) @ axes
        self._axes = axes @ np.linalg.eigh(prior)[1]
        change = slopes.T[count:, count + self._order] / 2e-5 @ self._root
        self._coupling = self._axes.T @ precision[:count, count:] * ~is_smoothing @ change
        self._penalties = [
            (own, own.inverse @ self._axes[space.slices[own.coefficients]])
            for own in space.penalties
            if own.variance.name in space.names
        ]

    def _given_smoothing(self, points: Floats, pull: Floats, z: Floats) -> tuple[Floats, Floats]:
        """The whitened coefficients, and the log of the Jacobian, as the penalties change."""
        space, centre = self.space, self._peak.centre
        at_peak = np.eye(self._count)
        precision = np.zeros((len(points), *at_peak.shape))
        for penalty, loads in self._penalties:
            variance = next(p for p in space.free if p.name == penalty.variance.name)
            own = constrain(variance, np.vstack([centre, points])[:, space.slices[variance.name]])[
                0
            ]
            inverse = 1 / penalty.variances({variance.name: own})
            a = penalty.inverse @ (centre[space.slices[penalty.coefficients]] - penalty.centre)
            held = penalty.group >= 0
            at_peak -= loads[held].T * inverse[0, held] @ loads[held]
            precision += (loads[held].T * inverse[1:, None, held]) @ loads[held]
            pull = pull - ((inverse[1:] - inverse[0]) * a) @ loads
        values, vectors = np.linalg.eigh(at_peak)
        precision += vectors * np.maximum(values, 0.0) @ vectors.T + 1e-12 * np.eye(self._count)
        # Factored from the end, each coefficient depends on the earlier numbers alone.
        root = np.linalg.cholesky(precision[:, ::-1, ::-1])[:, ::-1, ::-1]
        found = np.linalg.solve(precision, pull[..., None] + root @ z[..., None])[..., 0]
        return found, -np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1)

    def leading(self, points: Floats) -> Floats:
        """The first coordinates of each of these points."""
        gaps = (self._sum.apply(points) - self._sum.centre)[:, self._count + self._order]
        return np.linalg.solve(self._root, gaps.T).T

    def points(self, coordinates: Floats) -> tuple[Floats, Floats]:
        """A point of the space for each row, and the log of the Jacobian up to a constant."""
        count = self._count
        points = np.tile(self._sum.centre, (len(coordinates), 1))
        points[:, count + self._order] += coordinates[:, : self.n_others] @ self._root.T
        points, z = self._sum.undo(points), coordinates[:, self.n_others :]
        pull = -np.clip(coordinates[:, : self.n_others], -6, 6) @ self._coupling.T
        white, log_jacobian = pull + z, np.zeros(len(points))
        if self._penalties:
            white, log_jacobian = self._given_smoothing(points, pull, z)
        points[:, :count] += white @ self._axes.T
        return points, log_jacobian

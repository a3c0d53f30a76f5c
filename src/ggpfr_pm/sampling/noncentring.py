"""Coordinates in which penalised coefficients stay standard normal as their variances change.

If the data alone say a ~ N(pull / precision, 1 / precision), then under the variance v it has the
posterior sd w = (precision + 1 / v)^-½ and the mean w² pull. The coordinate is (a - w² pull) / w.
That is centred where the data are strong and non-centred where they are weak, so it has no funnel.

The kernel's variances trade off against each other under a fixed sum, which is a bent ridge in
their logs. So the largest becomes the log of the sum, and the others their log ratios to it.
"""

from dataclasses import dataclass
from types import ModuleType

import numpy as np
from scipy.special import logsumexp

from ggpfr_pm.parameters.penalty import Penalty
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.support.algebra import solve_positive
from ggpfr_pm.support.arrays import Floats, Tensor
from ggpfr_pm.support.probability import NormalApproximation


@dataclass(frozen=True)
class _Piece:
    """One penalty, with each group rotated so that the data's precision is diagonal."""

    penalty: Penalty
    loadings: Floats
    precision: Floats
    pull: Floats

    @classmethod
    def at(cls, penalty: Penalty, space: Space, peak: NormalApproximation) -> "_Piece":
        own, values = space.slices[penalty.coefficients], space.values(peak.centre)
        # Given the smoothing variances, as their own uncertainty is not the data's.
        rest = ~space.where(lambda p: p.role == "smoothing")
        given = np.zeros(peak.covariance.shape)
        inverse = solve_positive(peak.covariance, np.eye(len(rest)))[np.ix_(rest, rest)]
        given[np.ix_(rest, rest)] = solve_positive(inverse, np.eye(len(inverse)))
        covariance = penalty.inverse @ given[own, own] @ penalty.inverse.T
        rotation, posterior = np.eye(len(covariance)), np.diag(covariance).copy()
        for members in penalty.membership.T > 0:
            block = np.ix_(members, members)
            posterior[members], rotation[block] = np.linalg.eigh(covariance[block])
        precision = np.maximum(1 / posterior - 1 / penalty.variances(values), 0.0)
        a = rotation.T @ penalty.inverse @ (peak.centre[own] - penalty.centre)
        pull = a * (precision + 1 / penalty.variances(values))
        return cls(penalty, penalty.loadings @ rotation, precision, pull)

    def expand(self, z: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        """The a and their w, in NumPy or in PyTensor."""
        width = (self.precision + 1 / variances) ** -0.5
        return width * (width * self.pull + z), width


class VarianceSum:
    """The kernel's log variances as the log of their sum and log ratios. The Jacobian is 1."""

    def __init__(self, space: Space, centre: Floats, is_wanted: bool = True) -> None:
        is_log = space.where(
            lambda p: p.role == "variance" and not p.dims and np.isinf(p.upper).all()
        )
        self.summed = is_log & is_wanted & (is_log.sum() > 1)
        """The entries of the variances; `ratios` leaves out the largest."""
        self.ratios = self.summed.copy()
        if self.summed.any():
            self.ratios[np.argmax(np.where(self.summed, centre, -np.inf))] = False
        self.centre = self.apply(centre)

    def apply(self, points: Floats) -> Floats:
        """Along the last axis."""
        found, largest = points.copy(), self.summed & ~self.ratios
        if largest.any():
            found[..., self.ratios] -= points[..., largest]
            found[..., largest] = logsumexp(points[..., self.summed], axis=-1, keepdims=True)
        return found

    def undo(self, coordinates: Tensor, xp: ModuleType = np) -> Tensor:
        """Along the last axis, in NumPy or PyTensor."""
        largest = 1.0 * (self.summed & ~self.ratios)
        if not largest.any():
            return coordinates
        total, rest = (
            xp.sum(own, axis=-1, keepdims=True)
            for own in (largest * coordinates, self.ratios * xp.exp(self.ratios * coordinates))
        )
        return (1 - largest) * coordinates + self.summed * (total - xp.log1p(rest))


class NonCentring:
    """Without penalties it is the identity. `normal` is the peak in the new coordinates."""

    def __init__(self, space: Space, peak: NormalApproximation) -> None:
        self.space, self.normal = space, peak
        self.pieces = [_Piece.at(penalty, space, peak) for penalty in space.penalties]
        self.variances = VarianceSum(space, peak.centre, is_wanted=bool(self.pieces))
        if self.pieces:
            centre = self.variances.centre.copy()
            for piece in self.pieces:
                centre[space.slices[piece.penalty.coefficients]] = 0.0
            steps = 1e-5 * np.eye(len(centre))
            slopes = [self.point(centre + s)[0] - self.point(centre - s)[0] for s in steps]
            root = np.linalg.solve(np.transpose(slopes) / 2e-5, peak.root)
            self.normal = NormalApproximation(centre, root @ root.T)

    def point(self, coordinates: Floats) -> tuple[Floats, float]:
        """The point of the space, and the log of the Jacobian up to a constant."""
        point, log_jacobian = self.variances.undo(coordinates).copy(), 0.0
        for piece in self.pieces:
            penalty, own = piece.penalty, self.space.slices[piece.penalty.coefficients]
            a, width = piece.expand(
                coordinates[own], penalty.variances(self.space.penalty_values(penalty, point))
            )
            point[own] = penalty.centre + piece.loadings @ a
            log_jacobian += np.log(width).sum()
        return point, log_jacobian

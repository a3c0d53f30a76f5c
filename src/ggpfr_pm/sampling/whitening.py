"""Coordinates z in which the parameters' posterior is close to standard normal.

NUTS and importance sampling both draw z. Four steps lead from z to a point of the space:

1. A linear map gives z the covariance of the posterior at its peak (`StandardCoordinates`).
2. The kernel's variances are recovered from their sums and ratios (`VarianceSum`).
3. Penalised coefficients are shifted and scaled to suit their variances (`NonCentredPenalty`).
4. For binary and ordinal curves, all coefficients grow with the latent sd (`Growth`).

The last three take out the bends and funnels that no linear map can.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType

import numpy as np

from ggpfr_pm.parameters.penalty import Penalty
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.support.algebra import solve_positive
from ggpfr_pm.support.arrays import Floats, Tensor
from ggpfr_pm.support.probability import NormalApproximation
from ggpfr_pm.uncertainty.normal import Peak, ResponseParameters

# The central differences of steps 2 to 4 have this length. Near the cube root of the machine's
# precision, their truncation and rounding errors balance.
_STEP = 1e-5
# The coefficients' regression on the other parameters is measured at the peak, so it is not
# extrapolated beyond this many sds.
REGRESSION_REACH = 6.0
# The variances make up at most this share of the squared latent scale. The remainder stands for
# the link's noise, and keeps the scale above zero when they all vanish.
_MOST_SHARE = 0.98


class VarianceSum:
    """Log variances, two at a time, as the log of their sum and their log ratio.

    The data often fix a sum but not its parts, which is a bent ridge in their logs. The noise is
    paired with the part that it resembles, and then the first variance with each other in turn.
    The Jacobian is constant.
    """

    def __init__(self, space: Space, responses: Sequence[ResponseParameters]) -> None:
        is_open = space.where(lambda p: not p.dims and np.isinf(p.upper).all())
        self._pairs, self._powers = list[tuple[int, int]](), np.ones(len(space))
        for response in responses:
            noise = response.noise
            if noise and {noise.variance, noise.parameter} <= set(space.names):
                pair = space.slices[noise.variance].start, space.slices[noise.parameter].start
                if is_open[list(pair)].all():
                    self._pairs.append(pair)
                    self._powers[pair[1]] = noise.power
            is_variance = response.entries(space) & space.where(lambda p: p.role == "variance")
            parts = np.flatnonzero(is_open & is_variance)
            self._pairs += [(parts[0], other) for other in parts[1:]]

    def apply(self, points: Floats) -> Floats:
        """Along the last axis."""
        result = points * self._powers
        for i, j in self._pairs:
            first, second = result[..., i], result[..., j]
            result[..., i], result[..., j] = np.logaddexp(first, second), second - first
        return result

    def undo(self, entries: Tensor, xp: ModuleType = np) -> Tensor:
        """Along the last axis, in NumPy or PyTensor."""
        for i, j in reversed(self._pairs):
            at_first, at_second = (1.0 * (np.arange(len(self._powers)) == k) for k in (i, j))
            log_sum, log_ratio = entries[..., i : i + 1], entries[..., j : j + 1]
            first = log_sum - xp.logaddexp(0.0, log_ratio)
            entries = entries + at_first * (first - log_sum) + at_second * first
        return entries / self._powers


class Growth:
    """exp(s) of `CommonScale`, away from the peak too. Its square is linear in the variances."""

    def __init__(self, peak: Peak) -> None:
        slopes = peak.scale.slopes if peak.scale else np.zeros(len(peak.centre))
        self._entries = np.flatnonzero(slopes > 0)
        self._centre, shares = peak.centre[self._entries], 2 * slopes[self._entries]
        self._shares = shares / max(shares.sum() / _MOST_SHARE, 1.0)

    def __call__(self, points: Tensor, xp: ModuleType = np) -> Tensor:
        """Along the last axis, which it keeps, in NumPy or PyTensor."""
        if not len(self._entries):
            return np.ones(1)
        changes = xp.expm1(points[..., self._entries] - self._centre)
        return xp.sqrt(1 + xp.sum(self._shares * changes, axis=-1, keepdims=True))


@dataclass(frozen=True)
class NonCentredPenalty:
    """A penalty's coefficients, penalty.centre + loadings @ a, in a form that has no funnel.

    If the data alone say a ~ N(location / precision, 1 / precision), then under the prior variance
    v it has the posterior sd w = (precision + 1 / v)^-½ and the mean w² location. The sampler sees
    (a - w² location) / w, which is centred where the data are strong and non-centred where they
    are weak. Each group of a is rotated so that the data's precision is diagonal.
    """

    penalty: Penalty
    loadings: Floats
    precision: Floats
    location: Floats

    @classmethod
    def at(cls, penalty: Penalty, space: Space, peak: NormalApproximation) -> "NonCentredPenalty":
        entries = space.slices[penalty.coefficients]
        prior_precision = 1 / penalty.variances(space.values(peak.centre))
        # Condition on the smoothing variances, as the formula above does.
        rest = np.ix_(*[~space.where(lambda p: p.role == "smoothing")] * 2)
        conditional = np.zeros(peak.covariance.shape)
        conditional[rest] = _inverse(_inverse(peak.covariance)[rest])
        to_a = penalty.inverse @ space.recoding_slopes(peak.centre)[entries]
        covariance = to_a @ conditional @ to_a.T
        rotation, variance = np.eye(len(covariance)), np.diag(covariance).copy()
        for members in penalty.membership.T > 0:
            group = np.ix_(members, members)
            variance[members], rotation[group] = np.linalg.eigh(covariance[group])
        precision = np.maximum(1 / variance - prior_precision, 0.0)
        recoded = space.recode(peak.centre, space.flat_values(peak.centre))
        a = rotation.T @ penalty.inverse @ (recoded[entries] - penalty.centre)
        location = a * (precision + prior_precision)
        return cls(penalty, penalty.loadings @ rotation, precision, location)

    def expand(self, standard: Tensor, variances: Tensor, growth: Tensor) -> tuple[Tensor, Tensor]:
        """The a and their sd w, in NumPy or PyTensor. The data inform a / growth."""
        sd = (self.precision / growth**2 + 1 / variances) ** -0.5
        return sd * (sd * self.location / growth + standard), sd


def _inverse(matrix: Floats) -> Floats:
    return solve_positive(matrix, np.eye(len(matrix)))


def _cholesky(matrix: Floats) -> Floats:
    return NormalApproximation(np.zeros(len(matrix)), matrix).root


class StandardCoordinates:
    """The map from z to the space.

    The *leading* entries of z are for the variances, lengthscales and so on, the vaguest first.
    The coefficients follow, given those, with the best known first. `Proposal` draws each entry
    given the earlier ones, and relies on this order.
    """

    def __init__(self, space: Space, peak: Peak) -> None:
        self.space, self.n_leading = space, len(space) - space.n_coefficients
        self.variance_sum, self.growth = VarianceSum(space, peak.responses), Growth(peak)
        self.is_plain = space.where(lambda p: p.role == "coefficient" and not space.penalty_of(p))
        """The coefficients without a penalty, which step 4 simply multiplies."""
        self.penalties = [NonCentredPenalty.at(each, space, peak) for each in space.penalties]
        self.centre = self.variance_sum.apply(peak.centre)
        for penalty in space.penalties:
            self.centre[space.slices[penalty.coefficients]] = 0.0
        steps = _STEP * np.eye(len(space))
        above, below = (self._nonlinear(self.centre + sign * steps)[0] for sign in (1, -1))
        jacobian = (above - below).T / (2 * _STEP)

        # The leading entries are whitened by their marginal covariance.
        mean, others = slice(space.n_coefficients), slice(space.n_coefficients, None)
        factor = np.linalg.solve(jacobian, peak.root)[others]
        covariance, prior_sd = factor @ factor.T, space.spread[others]
        order = np.argsort(-np.diag(covariance) / prior_sd**2, kind="stable")
        self._leading_entries = space.n_coefficients + order
        self._leading_root = _cholesky(covariance[np.ix_(order, order)])
        self.prior_sd = prior_sd[order] / np.diag(self._leading_root)
        """The prior sd of each leading entry of z."""

        # The coefficients are whitened by their conditional covariance, and then rotated so that
        # the prior's share of the precision rises from the first axis to the last.
        precision = jacobian.T @ _inverse(peak.covariance) @ jacobian
        axes = np.linalg.inv(_cholesky(precision[mean, mean])).T
        moves = jacobian[mean, mean] @ axes
        prior = moves.T @ space.coefficient_precision(peak.centre, with_prior=True) @ moves
        axes = axes @ np.linalg.eigh(prior)[1]

        self.root = np.zeros((len(space), len(space)))
        """Step 1 is centre + root @ z + regression @ (the leading entries of z, clipped)."""
        self.root[self._leading_entries, : self.n_leading] = self._leading_root
        self.root[mean, self.n_leading :] = axes
        self.regression = np.zeros((len(space), self.n_leading))
        cross_precision = precision[mean, self._leading_entries] @ self._leading_root
        self.regression[mean] = -axes @ (axes.T @ cross_precision)

        self.mean: Floats = np.zeros(len(space))
        """The posterior mean of z, to first order."""
        if peak.scale:
            linear = self.root + np.pad(self.regression, [(0, 0), (0, space.n_coefficients)])
            self.mean = np.linalg.solve(linear, np.linalg.solve(jacobian, peak.scale.to_mean))

    def _nonlinear(self, rows: Floats) -> tuple[Floats, Floats]:
        """Steps 2 to 4 for each row, and the log of their Jacobian up to a constant."""
        points, log_jacobian = self.variance_sum.undo(rows).copy(), np.zeros(len(rows))
        growth = self.growth(points)
        points[:, self.is_plain] *= growth
        log_jacobian += self.is_plain.sum() * np.log(growth[..., 0])
        for form in self.penalties:
            entries = self.space.slices[form.penalty.coefficients]
            variances = form.penalty.variances(self.space.many_values(points))
            a, sd = form.expand(rows[:, entries], variances, growth)
            points[:, entries] = form.penalty.centre + a @ form.loadings.T
            log_jacobian += np.log(sd).sum(axis=1)
        for p in filter(self.space.penalty_of, self.space.recoded):
            entries = self.space.slices[p.name]
            points[:, entries] = p.decode(points[:, entries], self.space.many_values(points))
        return points, log_jacobian

    def points(self, z: Floats) -> tuple[Floats, Floats]:
        """A point of the space for each row, and the log of the Jacobian up to a constant."""
        leading = np.clip(z[:, : self.n_leading], -REGRESSION_REACH, REGRESSION_REACH)
        return self._nonlinear(self.centre + z @ self.root.T + leading @ self.regression.T)

    def leading(self, points: Floats) -> Floats:
        """The leading entries of z, for each of these points."""
        gaps = (self.variance_sum.apply(points) - self.centre)[:, self._leading_entries]
        return np.linalg.solve(self._leading_root, gaps.T).T

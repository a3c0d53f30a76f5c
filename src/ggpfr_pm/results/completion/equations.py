"""The two regressions that give the correction, on a curve's row x of the `Design`.

For a link g, let V = 1 / g'. With the cells' response y, fitted mean c and expected mean m:

1. A family that fits badly pulls even the fitted curves off their data. So they become
   z = c + V(c) x'ρ, where Σ x (y - z) = 0 over the cells that were seen. How ρ changes from period
   to period is shrunk toward nothing, unless the residuals show more than their noise.
2. The model's mean becomes m* = g⁻¹(g(m) + x'γ), where Σ x (z* - m*) = 0 over all the cells. Under
   a log link the tail that inflates m also inflates the prediction of an unseen cell, by the share
   u of its variance that is unknown. So z* takes that share of the correction: see `Taming`.

For one label, m* is the mean of z* over the curves of each level. Arrays of cells have the axes
(..., period, curve), and ρ and γ have (..., period, column).
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import gammainc

from ggpfr_pm.results.completion.cells import Cells
from ggpfr_pm.results.completion.design import block_sums
from ggpfr_pm.support.arrays import Flags, Floats
from ggpfr_pm.uncertainty.links import Link

# A level's residuals count in full once it has many more events than this. Without any, its
# average then stays above zero.
_PRIOR_EVENTS = 5.0
# A period whose mean square is larger than this is shrunk less than the others, so that no gap of
# over two standard errors remains (Efron and Morris, 1972).
_STANDS_OUT = 4.0
# Fewer responses in a period can lie close together by chance, and one has no spread at all.
_FEWEST_FOR_SPREAD = 5
_MOST_STEPS, _TOLERANCE = 100, 1e-6
# As the ratio of a penalty to the information: one that leaves the periods free, and one that ties
# them together.
_FREE, _TIED = 1e-6, 1e6


def _solve(
    information: Floats, of_changes: Floats, of_level: float, sums: Floats, weights: Floats
) -> Floats:
    """The regression with a common level, and a change in each period for the first columns.

    The two penalties are precisions. `sums` has the axes (..., period, column, right-hand side).
    The periods have these `weights` in the level.
    """
    count, unit = of_changes.shape[-1], np.eye(information.shape[-1])
    # A level without events has next to no information.
    information = information + 1e-12 * information[..., :1, :1] * unit + 1e-200 * unit
    cross = information[..., :count, :]
    inverse = np.linalg.inv(cross[..., :count] + of_changes)
    absorbed = inverse @ cross
    left = np.sum(weights * (information - cross.mT @ absorbed), axis=-3) + of_level * unit
    unabsorbed = np.sum(weights * (sums - absorbed.mT @ sums[..., :count, :]), axis=-3)
    level = np.linalg.solve(left, unabsorbed)[..., None, :, :]
    found = np.repeat(level, sums.shape[-3], axis=-3)
    found[..., :count, :] += inverse @ sums[..., :count, :] - absorbed @ level
    return found


@dataclass(frozen=True)
class Taming:
    """From z to z*."""

    unknown: Floats | float = 0.0
    """u."""
    adjustment: Floats | float = 0.0
    """g(z) - g(c), which is a part of x'γ that z has had already."""

    def __call__(self, shifts: Floats) -> Floats:
        """g(z*) - g(z), for these x'γ. A tail can only have inflated a mean."""
        return self.unknown * np.minimum(shifts - self.adjustment, 0.0)

    def slope(self, shifts: Floats) -> Floats:
        return self.unknown * (shifts < self.adjustment)


def _signal_share(mean_square: Floats, freedom: int) -> Floats:
    """The posterior mean of w under a flat prior, if 1 - w times this is a scaled chi-square."""
    # 1 - w is a gamma variable, cut off at 1. Far below 1, the mean square says no more.
    shape, rate = freedom / 2 + 1, freedom / 2 * np.maximum(mean_square, 0.1)
    return 1 - shape / rate * gammainc(shape + 1, rate) / gammainc(shape, rate)


@dataclass(frozen=True)
class Equations:
    link: Link
    x: Floats
    n_varying: int
    weight: Floats
    """Of each curve. It may have leading axes, as the cells do."""
    period_weights: Floats
    """In what is constant, a period of large means counts no more than one of small means, unless
    that has few events."""
    is_seen: Flags
    typical_weight: float
    event: float
    """What one event adds to a weighted sum over cells; 0 for a continuous response."""
    kept_shares: Floats
    """For each category and period, how much of the residuals' change in it counts."""
    expected_shares: Floats
    """How much of that change may be real. This share of its variance counts as an error."""

    @classmethod
    def of(cls, link: Link, x: Floats, n_varying: int, cells: Cells, event: float) -> Self:
        """The kept share is 1 - 1 / F², for the mean square F of the residuals' sums in units of
        their variance. It is nil within chance, and leaves less of a clear gap than 1 - 1 / F."""
        sizes = np.maximum(cells.response @ cells.weight, cells.fitted @ cells.weight)
        of_periods = 1 / (link.slope(sizes / cells.weight.sum()) + event / cells.typical_weight)
        of_periods = (of_periods / of_periods.mean(axis=1, keepdims=True))[..., None, None]
        given = cells.weight, of_periods, cells.is_seen, cells.typical_weight, event
        tied = cls(link, x, n_varying, *given, *np.zeros((2, 1)))
        residuals = cells.response - cells.fitted
        freedom = n_varying * max(len(cells.is_seen) - 1, 1)
        of_all = tied._squares(residuals, residuals, cells).sum(axis=1, keepdims=True) / freedom
        left = cells.response - tied.adjusted(cells.fitted, cells.response)[1]
        weights = cells.is_seen * cells.weight
        means = np.sum(weights * cells.response, axis=-1) / (weights.sum(axis=-1) + 1e-300)
        # Fitted means with a long tail can scatter more than the responses themselves.
        has_spread = (cells.is_seen @ cells.membership > _FEWEST_FOR_SPREAD - 0.5)[:, None]
        around_mean = np.where(has_spread, cells.response - means[..., None], left)
        of_each = [tied._squares(left, scatter, cells) for scatter in (left, around_mean)]
        mean_square = np.maximum(of_all, np.max(of_each, axis=0) / (_STANDS_OUT * n_varying))
        kept = 1 - np.maximum(mean_square, 1.0) ** -2
        expected = np.maximum(kept, _signal_share(of_all, freedom))
        return replace(tied, kept_shares=kept, expected_shares=expected)

    def _squares(self, residuals: Floats, scatter: Floats, cells: Cells) -> Floats:
        """In each period, the chi-square of the residuals' sums, if they vary as `scatter` does."""
        count = self.n_varying
        sums = self._sums(self.is_seen * residuals)[..., :count, :]
        terms = self.by_block(self.is_seen * scatter, cells)[..., :count, :]
        variance = terms @ terms.mT
        # Cells without events have no spread, so each level is given that of one.
        floor = count * self.event**2 + 1e-12 * variance[..., :1, :1] + 1e-200
        return (sums.mT @ np.linalg.solve(variance + floor * np.eye(count), sums))[..., 0, 0]

    def by_block(self, by_cell: Floats, cells: Cells) -> Floats:
        """Each block's part of Σ x by_cell, along a last axis after that of the columns."""
        terms = (self.weight * by_cell)[..., None, :] * self.x.T
        sums = (block_sums(cells.block) @ terms.reshape(-1, len(self.x)).T).T
        return sums.reshape(*terms.shape[:-1], -1)

    def information(self, by_cell: Floats) -> Floats:
        """Σ x x' by_cell, in each period."""
        return (self.x.T * (self.weight * by_cell)[..., None, :]) @ self.x

    def _sums(self, by_cell: Floats) -> Floats:
        return ((self.weight * by_cell) @ self.x)[..., None]

    def residual_step(self, fitted: Floats, sums: Floats) -> Floats:
        """The ρ that these sums of residuals call for."""
        slope, count = self.link.slope(fitted), self.n_varying
        ratio = np.clip(1 / (self.kept_shares + 1e-300) - 1, _FREE, _TIED)[..., None, None]
        of_changes = ratio * self.information(slope)[..., :count, :count]
        of_level = _PRIOR_EVENTS * self.event * self.x.shape[1]
        seen = self.information(self.is_seen * slope)
        return _solve(seen, of_changes, of_level, sums, self.period_weights)

    def shift_step(self, slopes: Floats, sums: Floats) -> Floats:
        """Newton's step of γ for these sums of z* - m*, whose cells fall by `slopes` with x'γ."""
        information, count = self.information(slopes), self.n_varying
        of_changes = _FREE * information[..., :count, :count]
        return _solve(information, of_changes, 0.0, sums, self.period_weights)

    def adjusted(self, fitted: Floats, response: Floats) -> tuple[Floats, Floats]:
        """ρ and z."""
        sums = self._sums(self.is_seen * (response - fitted))
        rho = self.residual_step(fitted, sums)[..., 0]
        return rho, self.link.clip(fitted + self.link.slope(fitted) * (rho @ self.x.T))

    def shifts(self, expected: Floats, adjusted: Floats, taming: Taming) -> Floats:
        """γ, by Newton's method from the shift of the intercept alone."""
        link, of_model, of_curves = self.link, self.link(expected), self.link(adjusted)
        shares = self.weight / self.weight.sum(axis=-1, keepdims=True)
        gamma = np.zeros((*adjusted.shape[:-1], self.x.shape[1]))
        gamma[..., 0] = link(np.sum(shares * adjusted, -1)) - link(np.sum(shares * expected, -1))
        for _ in range(_MOST_STEPS):
            shifts = gamma @ self.x.T
            corrected = link.inverse(of_model + shifts)
            sums = self._sums(link.inverse(of_curves + taming(shifts)) - corrected)
            step = self.shift_step((1 - taming.slope(shifts)) * link.slope(corrected), sums)[..., 0]
            size = np.abs(step @ self.x.T).max(axis=(-2, -1), keepdims=True) + 1e-300
            if size.max() < _TOLERANCE or not link.is_bounded:
                return gamma + step
            # This damping makes Newton's method converge for such links (Sun and Tran-Dinh, 2019).
            gamma += step * np.log1p(size) / size
        return gamma

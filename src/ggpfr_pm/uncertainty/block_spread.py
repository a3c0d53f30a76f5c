"""The error of the estimates as the spread of independent blocks shows it, with few blocks too.

A quantity's error is a sum over the blocks of a's, for the block's score s and the quantity's
influence a. The sandwich adds up their squares. But the fit has pulled each score toward zero, by
the block's leverage H = (I + S)⁻¹ I_b on the mean's coefficients. So those scores are first
multiplied by (1 - H)^-½, and the sum of squares has the degrees of freedom that it would have under
the model. That is the CR2 estimator of Bell and McCaffrey (2002).

Whatever the priors and penalties contribute is no part of the scores, and stays as the model has
it. That keeps a smooth curve's bias in its band, as mgcv's sandwich does.
"""

from typing import Self

import numpy as np

from ggpfr_pm.parameters.space import Space
from ggpfr_pm.support.algebra import positive_root, solve_positive
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.uncertainty.normal import NormalUncertainty
from ggpfr_pm.uncertainty.scores import Scores

# Each block's information is kept only up to these numbers of blocks and of entries. Beyond
# them the leverages are too small to matter.
_MOST_BLOCKS, _MOST_ENTRIES = 1000, 10_000_000
# Where the root of the sum of a block's squared leverages is below this, so is each of them, and a
# series gives (1 - H)^-½ to 0.1%.
_SERIES_NORM = 0.15
# A block that nearly determines a coefficient alone has no residual left to show its error. So the
# model's error stands in that direction.
_MOST_LEVERAGE = 0.9
# Where all blocks together have less leverage, the error is the prior's to all digits shown.
_LEAST_LEVERAGE = 1e-7


def can_keep_block_information(n_blocks: int, n_columns: int) -> bool:
    return n_blocks <= _MOST_BLOCKS and n_blocks * n_columns**2 <= _MOST_ENTRIES


def _root(covariance: Floats) -> Floats:
    """Rows whose products give this matrix, less any negative part."""
    values, vectors = np.linalg.eigh((covariance + covariance.T) / 2)
    return (vectors * np.sqrt(np.maximum(values, 0.0))).T


def _given_penalties(space: Space, covariance: Floats) -> Floats:
    """The covariance if the penalties' variances were known. The blocks have no scores for those.

    A poorly known one inflates the covariance, and a sandwich of that would count it twice.
    """
    held = space.where(lambda p: p.name in [penalty.variance.name for penalty in space.penalties])
    return covariance - covariance[:, held] @ solve_positive(
        covariance[np.ix_(held, held)], covariance[held]
    )


def _adjustments(leverage: Floats) -> tuple[Floats, Floats]:
    """Each block's (1 - H)^-½; and the part of its H in which it stands alone, where that is 0."""
    adjustment = np.eye(leverage.shape[1]) + leverage / 2 + 3 / 8 * leverage @ leverage
    alone = np.zeros(leverage.shape)
    is_high = np.linalg.norm(leverage, axis=(1, 2)) > _SERIES_NORM
    values, vectors = np.linalg.eigh(leverage[is_high])
    is_alone = values > _MOST_LEVERAGE
    factors = np.where(is_alone, 0.0, (1 - np.minimum(values, _MOST_LEVERAGE)) ** -0.5)
    adjustment[is_high] = (vectors * factors[:, None]) @ vectors.swapaxes(1, 2)
    alone[is_high] = (vectors * (values * is_alone)[:, None]) @ vectors.swapaxes(1, 2)
    return adjustment, alone


def _informed_directions(whitening: Floats, block_information: Floats) -> Floats:
    """As columns, the whitened directions in which any block has a leverage.

    With few visits they are few, and everything that follows costs their number squared.
    """
    probe = np.random.default_rng(0).random(len(block_information)) + 0.5
    # Unequal weights keep blocks of negative curvature from cancelling the others.
    total = whitening.T @ np.tensordot(probe, block_information, 1) @ whitening
    values, vectors = np.linalg.eigh(total)
    return vectors[:, np.abs(values) >= min(_LEAST_LEVERAGE, np.abs(values).max())]


class BlockSpread:
    """Its matrices take a quantity's slopes along the columns of `root`.

    `influence` turns a score by the point into a step along those axes, and `of_priors` is the
    part of the covariance along them that no block's score accounts for.
    """

    def __init__(
        self,
        space: Space,
        point: Floats,
        scores: Scores,
        root: Floats,
        whitening: Floats,
        influence: Floats,
        of_priors: Floats,
    ) -> None:
        count, jacobian = space.n_coefficients, space.jacobian(point)
        self._coefficient_root = np.zeros((space.n_columns, root.shape[1]))
        self._coefficient_root[space.free_columns] = jacobian[:count, :count] @ root[:count]
        by_block = scores.by_parameter.T @ jacobian[: len(scores.by_parameter), : len(influence)]
        self.n_blocks = len(by_block)
        by_block[:, count:] -= by_block[:, count:].mean(axis=0)
        # Without leverages, the correction is that of a plain mean.
        by_block *= np.sqrt(self.n_blocks / max(self.n_blocks - 1, 1))
        self._leverage: Floats | None = None
        if len(scores.block_information) and count:
            on_free_scale = np.zeros((space.n_columns, count))
            on_free_scale[space.free_columns] = jacobian[:count, :count] @ whitening
            sd = np.linalg.norm(whitening, axis=1, keepdims=True)
            informed = _informed_directions(on_free_scale, scores.block_information)
            self._of_mean = informed.T @ np.linalg.solve(whitening / sd, influence[:count] / sd)
            on_free_scale = on_free_scale @ informed
            leverage = on_free_scale.T @ scores.block_information @ on_free_scale
            adjustment, alone = _adjustments(leverage)
            # A weight counts once in a block's information, and twice in its score's variance.
            weights = scores.weights[:, None, None]
            self._leverage = (leverage - alone) * weights
            self._adjusted = leverage @ adjustment * np.sqrt(weights)
            whitened = scores.by_parameter[:count].T @ on_free_scale[space.free_columns]
            of_mean = np.einsum("bij,bj->bi", adjustment, whitened) @ self._of_mean
            self.by_block = of_mean + by_block[:, count:] @ influence[count:]
            of_priors = of_priors + self._of_mean.T @ alone.sum(axis=0) @ self._of_mean
        else:
            self.by_block = by_block @ influence
        self.of_blocks, self.of_model = _root(self.by_block.T @ self.by_block), _root(of_priors)
        """They give the errors that the blocks show, and those that stay as the model has them."""

    @classmethod
    def of_fit(cls, model: NormalUncertainty, scores: Scores) -> Self:
        """Along the axes of the model's covariance, from the scores of all the parameters."""
        space, curvature = model.space, model.curvature
        influence = model.along_axes(_given_penalties(space, curvature.covariance)).T
        of_priors = model.along_axes(model.along_axes(curvature.covariance).T)
        of_priors -= influence.T @ curvature.of_likelihood @ influence
        whitening = curvature.whitening
        return cls(space, model.point, scores, model.root, whitening, influence, of_priors)

    @classmethod
    def of_coefficients(cls, space: Space, point: Floats, scores: Scores, has_prior: bool) -> Self:
        """With the other parameters taken as known, which needs no Hessian."""
        prior = space.coefficient_precision(point, has_prior)
        root = np.linalg.inv(
            positive_root(space.on_free_scale(scores.information, point) + prior)
        ).T
        return cls(space, point, scores, root, root, root, root.T @ prior @ root)

    def slopes(self, weights: Floats) -> Floats:
        """Of each row of weights on all the mean's coefficients."""
        return (weights @ self._coefficient_root).T

    def _satterthwaite(self, mean: Floats, variance: Floats) -> Floats:
        most = max(self.n_blocks - 1.0, 1.0)
        return np.where(variance > 1e-280, np.clip(mean**2 / (variance + 1e-300), 1.0, most), most)

    def observed_freedom(self, slopes: Floats) -> Floats:
        """From the terms' fourth moment, so that few or uneven blocks count for little."""
        squares = (self.by_block @ slopes) ** 2
        # For equal, normal terms the fourth moment is three times the square of the second.
        return self._satterthwaite(squares.sum(axis=0), np.sum(squares**2, axis=0) / 3)

    def freedom(self, slopes: Floats) -> Floats:
        """Of the variance that the blocks show, for each column."""
        if self._leverage is None:
            return self.observed_freedom(slopes)
        # Under the model the terms have the covariance G, whose diagonal is c'H c, and whose
        # other entries are -m'm for m = H (1 - H)^-½ c. The degrees are tr(G)² / tr(G²).
        c = self._of_mean @ slopes
        c /= np.maximum(np.linalg.norm(c, axis=0), 1e-150)
        pairs = (c[:, None] * c).reshape(len(c) ** 2, c.shape[1])
        diagonal = self._leverage.reshape(self.n_blocks, -1) @ pairs
        m = (c.T @ self._adjusted.reshape(-1, len(c)).T).reshape(-1, self.n_blocks, len(c))
        products = m.swapaxes(1, 2) @ m if self.n_blocks > len(c) else m @ m.swapaxes(1, 2)
        others = np.sum(products**2, axis=(1, 2)) - np.sum(np.sum(m**2, axis=2) ** 2, axis=1)
        return self._satterthwaite(diagonal.sum(axis=0), np.sum(diagonal**2, axis=0) + others)

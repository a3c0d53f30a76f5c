"""The method of Hall, Müller and Yao (2008) for binary curves on one grid, as a baseline.

It smooths the mean and the cross products of the responses, linearises the link to get the
latent covariance, and predicts principal component scores by best linear prediction.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from ggpfr_pm.support.arrays import Flags, Floats

_FOLDS = 5
_BANDWIDTHS = (0.04, 0.06, 0.09, 0.13, 0.2, 0.3)
_VARIANCE_KEPT = 0.95


def _kernel_moments(t: Floats, bandwidth: float) -> list[Floats]:
    gaps = t[None] - t[:, None]
    return [np.exp(-0.5 * (gaps / bandwidth) ** 2) * gaps**power for power in range(3)]


def smooth_mean(t: Floats, y: Floats, bandwidth: float) -> Floats:
    k0, k1, k2 = _kernel_moments(t, bandwidth)
    weights = k0 * k2.sum(axis=1, keepdims=True) - k1 * k1.sum(axis=1, keepdims=True)
    return weights @ y.mean(axis=0) / weights.sum(axis=1)


def smooth_products(t: Floats, residuals: Floats, bandwidth: float) -> Floats:
    """A local plane through the mean cross products, without the noisy diagonal."""
    k, off = _kernel_moments(t, bandwidth), 1 - np.eye(len(t))
    raw, terms = off * (residuals.T @ residuals) / len(residuals), [(0, 0), (1, 0), (0, 1)]
    normal = np.array([[k[a + c] @ off @ k[b + d].T for c, d in terms] for a, b in terms])
    right = np.array([k[a] @ raw @ k[b].T for a, b in terms])
    return np.linalg.solve(normal.transpose(2, 3, 0, 1), right.transpose(1, 2, 0)[..., None])[
        ..., 0, 0
    ]


@dataclass(frozen=True)
class Components:
    mean: Floats
    covariance: Floats

    @classmethod
    def fit(cls, t: Floats, y: Floats) -> "Components":
        """Both bandwidths are chosen by leaving out whole curves."""
        folds = [np.arange(len(y)) % _FOLDS == fold for fold in range(_FOLDS)]
        widths, off = np.ptp(t) * np.array(_BANDWIDTHS), 1 - np.eye(len(t))

        def mean_error(width: float) -> float:
            return sum(np.sum((y[out] - smooth_mean(t, y[~out], width)) ** 2) for out in folds)

        p = np.clip(smooth_mean(t, y, min(widths, key=mean_error)), 0.01, 0.99)
        r = y - p

        def product_error(width: float) -> float:
            gaps = (r[o].T @ r[o] / o.sum() - smooth_products(t, r[~o], width) for o in folds)
            return sum(np.sum(off * gap**2) for gap in gaps)

        latent = smooth_products(t, r, min(widths, key=product_error)) / np.outer(
            *[p * (1 - p)] * 2
        )
        values, vectors = np.linalg.eigh((latent + latent.T) / 2)
        values, vectors = np.maximum(values[::-1], 0), vectors[:, ::-1]
        kept = np.cumsum(values) - values < _VARIANCE_KEPT * values.sum()
        return cls(logit(p), vectors[:, kept] * values[kept] @ vectors[:, kept].T)

    def predict(self, y: Floats, seen: Flags) -> Floats:
        p = expit(self.mean[seen])
        total = self.covariance[np.ix_(seen, seen)] + np.diag(1 / (p * (1 - p)))
        return self.mean + self.covariance[:, seen] @ np.linalg.solve(
            total, (y[seen] - p) / (p * (1 - p))
        )

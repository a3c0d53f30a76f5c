"""The positive parts of the hurdles, against SciPy and finite differences."""

import numpy as np
import pytest
from scipy import stats

from ggpfr_pm.families.lognormal import LogNormal
from ggpfr_pm.families.truncated import TruncatedNegativeBinomial, TruncatedPoisson

ETA, Y = np.linspace(-6, 4, 11)[:, None], np.array([1.0, 2, 3, 7, 1, 1, 4, 2, 9, 30, 50])[:, None]
PLAIN = {
    "poisson": (TruncatedPoisson(), {}, stats.poisson(np.exp(ETA))),
    "negativebinomial": (
        TruncatedNegativeBinomial(),
        {"alpha": 0.7},
        stats.nbinom(0.7, 0.7 / (0.7 + np.exp(ETA))),
    ),
    "lognormal": (LogNormal(), {"sigma": 0.7}, stats.lognorm(0.7, scale=np.exp(ETA))),
}


@pytest.mark.parametrize("name", PLAIN)
def test_density_moments_and_draws(name):
    family, params, plain = PLAIN[name]
    kept, density = plain.sf(0), getattr(plain, "logpmf", None) or plain.logpdf
    log_p = family.log_density(Y, ETA, **params) + family.log_constant(Y, **params)
    np.testing.assert_allclose(log_p, density(Y) - np.log(kept), rtol=1e-9)
    np.testing.assert_allclose(family._cdf(Y, ETA, **params), 1 - plain.sf(Y) / kept, atol=1e-9)
    mean, variance = plain.mean() / kept, plain.moment(2) / kept - (plain.mean() / kept) ** 2
    np.testing.assert_allclose(family.mean(ETA, **params), mean, rtol=1e-9)
    np.testing.assert_allclose(family.variance(ETA, **params), variance, rtol=1e-6)
    draws = family.draw(np.random.default_rng(0), np.tile(ETA, 5000), **params)
    assert draws.min() > 0
    assert np.all(np.abs(draws.mean(axis=1, keepdims=True) - mean) < 4 * np.sqrt(variance / 5000))


@pytest.mark.parametrize("name", PLAIN)
def test_derivatives(name):
    family, params, _ = PLAIN[name]

    def terms(eta, **given):
        log_p = family.log_density(Y, eta, **given) + family.log_constant(Y, **given)
        return np.array([log_p, *family.derivatives(Y, eta, **given)[:2]])

    slopes = (terms(ETA + 1e-5, **params) - terms(ETA - 1e-5, **params)) / 2e-5
    score, curvature, slope = family.derivatives(Y, ETA, **params)
    np.testing.assert_allclose(slopes, [score, -curvature, slope], rtol=1e-5, atol=1e-7)
    for key, value in params.items():
        slopes = (terms(ETA, **{key: value + 1e-6}) - terms(ETA, **{key: value - 1e-6})) / 2e-6
        found = family.parameter_derivatives(key, Y, ETA, 3, **params)
        np.testing.assert_allclose(slopes, np.broadcast_arrays(*found), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", ["poisson", "negativebinomial"])
def test_far_tails_stay_finite(name):
    family, params, _ = PLAIN[name]
    eta, y = np.array([-800.0, -40, 40, 200]), np.array([2.0, 1, 3, 5])
    assert np.isfinite(
        [family.log_density(y, eta, **params), *family.derivatives(y, eta, **params)]
    ).all()

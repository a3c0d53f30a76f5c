import numpy as np
import pytest
from scipy import special, stats

from ggpfr_pm.compiled.elementary import exp_excess
from ggpfr_pm.compiled.normal_tail import log_normal_cdf, log_normal_mass, smoothed_logistic


def test_the_log_of_the_normal_cdf_equals_scipys():
    x = np.concatenate([np.linspace(-40, 37, 1001), [-1e8, -1e3, 0.0, -np.inf]])
    with np.errstate(divide="ignore"):
        np.testing.assert_allclose(log_normal_cdf(x), special.log_ndtr(x), rtol=2e-12)
    assert np.isnan(log_normal_cdf(np.array(np.nan)))
    assert log_normal_cdf(np.array([[1e8]])).item() == pytest.approx(0, abs=1e-300)


@pytest.mark.parametrize("width", [1e-3, 0.7, 9.0, 1e8])
def test_the_log_of_a_normal_interval_equals_scipys(width):
    high = np.linspace(-40, 20, 601)
    top, bottom = np.minimum(high, width - high), np.minimum(high - width, -high)
    expected = stats.norm.logcdf(top)
    expected += np.log(-np.expm1(stats.norm.logcdf(bottom) - expected))
    np.testing.assert_allclose(log_normal_mass(high - width, high), expected, atol=1e-10)
    np.testing.assert_allclose(log_normal_mass(-high, width - high), expected, atol=1e-10)


def test_the_excess_of_the_exponential_keeps_its_digits():
    x = np.geomspace(1e-12, 30, 200) * [[1], [-1]]
    np.testing.assert_allclose(exp_excess(x), x**2 / 2 * special.hyp1f1(1, 3, x), rtol=1e-11)


@pytest.mark.parametrize("variance", [1e-6, 0.5, 4.0, 40.0, 400.0])
def test_the_smoothed_logistic_equals_quadrature(variance):
    mean, z = np.linspace(-60, 60, 41)[:, None], np.linspace(-30, 30, 24_001)
    eta = mean + np.sqrt(variance) * z
    log_terms = special.log_expit(eta) - z**2 / 2 + np.log((z[1] - z[0]) / np.sqrt(2 * np.pi))
    weights, q = special.softmax(log_terms, axis=1), special.expit(-eta)
    slope = np.sum(weights * q, axis=1)
    curvature = slope**2 - np.sum(weights * q * (2 * q - 1), axis=1)
    found = smoothed_logistic(mean[:, 0], np.full(len(mean), variance))
    np.testing.assert_allclose(
        found, [special.logsumexp(log_terms, axis=1), slope, curvature], atol=5e-6
    )

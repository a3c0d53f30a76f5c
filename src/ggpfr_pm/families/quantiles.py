"""Quantiles of one response whose eta is uncertain."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr, ndtri

from ggpfr_pm.compiled import counts
from ggpfr_pm.compiled.elementary import exp
from ggpfr_pm.compiled.simd import GROUP
from ggpfr_pm.families.base import Family, Keywords
from ggpfr_pm.families.beta import BetaBinomial
from ggpfr_pm.families.gaussian import Gaussian
from ggpfr_pm.families.log_link import Poisson
from ggpfr_pm.families.ordinal import Ordinal
from ggpfr_pm.families.registry import is_built_in
from ggpfr_pm.support.arrays import Floats, Ints

_REACH = 4.5
_MOST_STEPS = 100
_SMALL_COUNT = 100


def _rules(sharpness: Floats) -> Iterator[tuple[Ints, Floats, Floats]]:
    """Sets of rows, each with normal nodes and weights that resolve `sharpness` steps in one sd."""
    levels = np.clip(np.ceil(2 * np.log2(np.hypot(1, sharpness))), 0, 12).astype(int)
    for level in np.unique(levels):
        z = np.linspace(-_REACH, _REACH, 1 + round(6 * 2 ** (level / 2)))
        weights = np.exp(-0.5 * z * z)
        yield np.flatnonzero(levels == level), z, weights / weights.sum()


def _cdf(family: Family, y: Floats, mean: Floats, sd: Floats, params: Keywords) -> Floats:
    """E[F(y | eta)] by the trapezoid rule, with steps that resolve the response's noise."""
    eta = family.initial_eta(y, **params)
    curvature = np.abs(np.nan_to_num(family.derivatives(y, eta, **params)[1]))
    sharpness = sd * np.sqrt(curvature + (family.link != "identity"))
    found = np.empty(len(y))
    for index, z, weights in _rules(sharpness[:, 0]):
        eta = mean[index] + sd[index] * z
        conditional = family._cdf(y[index], eta, **params.take(index))
        found[index] = conditional @ weights
    return found[:, None]


def has_distribution_function(family: Family) -> bool:
    return is_built_in(family) and type(family) is not BetaBinomial


@np.errstate(all="ignore")
def bracketing_shares(
    family: Family, y: Floats, mean: Floats, sd: Floats, params: Keywords
) -> Floats:
    """P(Y < y) and P(Y <= y), as two rows, from columns of y and of eta's mean and sd."""
    if isinstance(family, Gaussian):
        return np.tile(ndtr((y - mean) / np.hypot(sd, params["sigma"])).T, (2, 1))
    if isinstance(family, Ordinal):
        mass = family.probabilities(mean, sd**2, params["thresholds"])[..., 0]
        ladder = np.cumulative_sum(mass, axis=0, include_initial=True)
        return np.take_along_axis(ladder, y.T.astype(int) + np.array([[0], [1]]), axis=0)
    if family.response == "binary":
        none = 1 - family.moments(mean, sd**2, **params)[0]
        return np.hstack([y * none, np.maximum(y, none)]).T
    up_to = np.where(y < family._largest(**params), _cdf(family, y, mean, sd, params), 1.0)
    if not family.is_discrete:
        return np.hstack([up_to, up_to]).T
    below = np.where(y > 0, _cdf(family, np.maximum(y - 1, 0), mean, sd, params), 0.0)
    return np.hstack([np.minimum(below, up_to), up_to]).T


def _by_recursion(mean: Floats, sd: Floats, shares: Floats) -> Floats:
    """The quantiles of small Poisson counts, and NaN for the others."""
    found = np.full((len(shares), len(mean)), np.nan)
    top = np.exp(mean + ndtri(shares.max()) * sd)
    small = np.flatnonzero(top < _SMALL_COUNT / 2)
    for index, z, weights in _rules((sd * np.sqrt(top + np.sqrt(top) + 1.5))[small]):
        rows = small[np.resize(index, len(index) + -len(index) % GROUP)]
        rate, of_rows = exp(mean[rows] + z[:, None] * sd[rows]), np.zeros((len(shares), len(rows)))
        counts.quantiles(
            exp(-rate) * weights[:, None], np.minimum(rate, 700.0), shares, _SMALL_COUNT, of_rows
        )
        found[:, rows] = of_rows
    return found


def _by_root(family: Family, mean: Floats, sd: Floats, share: float, params: Keywords) -> Floats:
    """The quantile of a continuous response, sought on the scale of eta."""
    from scipy.optimize import elementwise

    def excess(steps: Floats, index: Ints) -> Floats:
        rows = index.ravel()
        y = family.mean(mean[rows] + width[rows] * steps.reshape(-1, 1), **params.take(rows))
        below = _cdf(family, y, mean[rows], sd[rows], params.take(rows))
        return (below - share).reshape(steps.shape)

    curvature = family.derivatives(family.mean(mean, **params), mean, **params)[1]
    width, index = np.sqrt(sd**2 + 1 / np.abs(curvature)), np.arange(len(mean))
    near = ndtri(share) + np.zeros(len(index))
    ends = elementwise.bracket_root(excess, near - 0.3, near + 0.3, args=(index,)).bracket
    found = elementwise.find_root(excess, ends, args=(index,), tolerances={"xatol": 1e-5}).x
    return family.mean(mean + width * found[:, None], **params)[:, 0]


@np.errstate(all="ignore")
def of_normal_eta(
    family: Family, mean: Floats, sd: Floats, shares: Floats, params: Keywords
) -> Floats:
    """A row for each share, from columns of eta's mean and sd, for a family with `_cdf`."""
    found = np.full((len(shares), len(mean)), np.nan)
    if not (family.is_discrete or family.link == "log"):
        return np.array([_by_root(family, mean, sd, share, params) for share in shares])
    if isinstance(family, Poisson) and family.link == "log":
        found = _by_recursion(mean[:, 0], sd[:, 0], shares)
    for share, of_share in zip(shares, found, strict=True):
        if len(rest := np.flatnonzero(np.isnan(of_share))):
            of_share[rest] = by_search(family, mean[rest], sd[rest], share, params.take(rest))
    return found


@np.errstate(all="ignore")
def by_search(family: Family, mean: Floats, sd: Floats, share: float, params: Keywords) -> Floats:
    """The least y with P(Y <= y) >= share, for columns of normal eta and a family with `_cdf`.

    Normal scores are nearly linear in log y, so secants find it in a few steps, within a bracket.
    """
    z, offset = ndtri(share), float(family.is_discrete)
    centre = family.mean(mean, **params) + offset / 2
    spread = (family.mean(mean + sd / 2, **params) + offset / 2) / centre
    noise = np.log1p(family.variance(mean, **params) / centre / centre)
    width = np.sqrt(np.nan_to_num(4 * np.log(spread) ** 2 + noise, posinf=1e3) + 1e-20)
    y = np.exp(np.clip(np.log(centre) - noise / 2 + z * width, -690, 690)) - offset / 2
    low, high = np.full(y.shape, -offset), family._largest(**params) + np.zeros(y.shape)
    last_log, last_score = np.full((2, *y.shape), np.nan)
    index = np.flatnonzero(high - low > offset)
    for _ in range(_MOST_STEPS):
        if not len(index):
            break
        here, below, above = y[index], low[index], high[index]
        here = np.clip(np.round(here), below + 1, above - 1) if offset else here
        score = ndtri(_cdf(family, here, mean[index], sd[index], params.take(index)))
        below, above = np.where(score < z, here, below), np.where(score < z, above, here)
        log = np.log(here + offset)
        secant = (log - last_log[index]) / (score - last_score[index])
        # Where the score did not move, the step was too short.
        longer = width[index] * np.where(np.isnan(last_log[index]), 1, 4)
        slope = np.where((secant > 0) & (secant < np.inf), np.minimum(secant, longer), longer)
        guess = np.exp(np.clip(log + slope * np.clip(z - score, -5, 5), -690, 690)) - offset
        floor = np.maximum(below + offset, 1e-9 * above)
        middle = np.sqrt(floor) * np.sqrt(above + offset) - offset
        y[index] = np.where((guess >= below) & (guess <= above), guess, middle)
        close = (np.abs(score - z) < 1e-6) & (here > 1e6 * offset) | (np.abs(log) > 689)
        low[index], high[index] = below, np.where(close, here, above)
        last_log[index], last_score[index], width[index] = log, score, slope
        index = index[(~close & (above - below > offset + 1e-9 * np.abs(below)))[:, 0]]
    return high[:, 0]


def by_simulation(family: Family, eta: Floats, params: Keywords) -> Floats:
    """A response for each eta. All rows share their random numbers, so none depends on others."""
    rng = np.random.default_rng(0)
    start, found = rng.bit_generator.state, np.empty(eta.shape)
    for i, of_row in enumerate(eta):
        rng.bit_generator.state = start
        found[i] = family.draw(rng, of_row, **params.take(i))
    return found

"""The routines of `ragged_cholesky` for a Markov kernel, in linear time.

Filtering the latent values themselves, under sites of infinite precision, gives their Cholesky
factor: tau = h'm + √s z, and then m moves by k z / √s.

`layout` holds N, the distinct gaps and the loadings. `table` holds the numbers of gaps and of
curves, each curve's first row, and each row's place among the gaps.
"""

import numpy as np

from ggpfr_pm.compiled import kalman, kalman_adjoint, small
from ggpfr_pm.compiled.jit import helper, routine
from ggpfr_pm.compiled.kalman import Chain, longest, read
from ggpfr_pm.compiled.kalman_adjoint import collect, replay
from ggpfr_pm.compiled.simd import at
from ggpfr_pm.compiled.small import States
from ggpfr_pm.support.arrays import Flags, Floats, Ints

_transitions, _factorize, _solve, _logdet, _bilinear = (
    function.compiled  # type: ignore[attr-defined]
    for function in (
        kalman.transitions,
        kalman.factorize,
        kalman.solve,
        kalman_adjoint.logdet,
        kalman_adjoint.bilinear,
    )
)
_INFINITE = 1e150


@helper
def _filtered(
    states: States, settings: Floats, precision: Floats, layout: Floats, table: Ints
) -> tuple[Chain, Floats, Flags, float]:
    """The chain under these sites, N, a flag for every curve, and log|I + W C| / 2."""
    d, n_gaps, n_curves = len(states), table[0], table[1]
    nilpotent, gaps = layout[: d * d].reshape(d, d), layout[d * d : d * d + n_gaps]
    edges, step = table[2 : 3 + n_curves].astype(np.int64), table[3 + n_curves :]
    loadings, gains = layout[d * d + n_gaps :].reshape(-1, d), np.empty((len(step), d + 3))
    moves = _transitions(states, nilpotent, settings, gaps)
    chain = (edges, step, gaps, loadings, settings, moves, gains)
    every, half_logdet = np.ones(n_curves, np.bool_), np.empty(n_curves)
    _factorize(states, chain, every, precision, half_logdet)
    return chain, nilpotent, every, half_logdet.sum()


@helper
def _multiply(states: States, chain: Chain, source: Floats, out: Floats, invert: bool) -> None:
    """From z to tau, or back."""
    d, edges = len(states), chain[0]
    for curve in range(len(edges) - 1):
        mean, h = small.zeros(states), small.zeros(states)
        for row in range(edges[curve], edges[curve + 1]):
            move, gain, _ = read(states, chain, row, h)
            small.move(states, move, False, mean)
            predicted, sd = small.dot(states, h, mean), np.sqrt(gain[d])
            z = (source[row] - predicted) / sd if invert else source[row]
            out[row] = z if invert else predicted + sd * z
            small.add(states, z / sd, gain, mean)


@routine
def correlate(
    states: States, settings: Floats, z: Floats, layout: Floats, table: Ints
) -> tuple[Floats, Floats]:
    """tau = L z for each curve, and the settings for the adjoint."""
    chain = _filtered(states, settings, np.full(len(z), _INFINITE), layout, table)[0]
    tau = np.empty(len(z))
    _multiply(states, chain, z, tau, False)
    return tau, settings.copy()


@routine
def decorrelate(
    states: States, settings: Floats, tau: Floats, layout: Floats, table: Ints
) -> Floats:
    """The inverse of `correlate`, for any number of draws of tau laid end to end."""
    size, z = len(table) - 3 - table[1], np.empty(len(tau))
    chain = _filtered(states, settings, np.full(size, _INFINITE), layout, table)[0]
    for first in range(0, len(tau), size):
        _multiply(states, chain, tau[first:], z[first:], True)
    return z


@routine
def correlate_adjoint(
    states: States, settings: Floats, by_tau: Floats, z: Floats, layout: Floats, table: Ints
) -> tuple[Floats, Floats]:
    """The derivatives by the settings and by z."""
    chain, nilpotent, _, _ = _filtered(states, settings, np.full(len(z), _INFINITE), layout, table)
    d, (edges, step, gaps) = len(states), chain[:3]
    by_setting, by_z = np.zeros(2 * d + 1), np.empty(len(z))
    history, means = np.empty((longest(edges), d * d)), np.empty((longest(edges), d))
    for curve in range(len(edges) - 1):
        first, mean, h = edges[curve], small.zeros(states), small.zeros(states)
        replay(states, chain, first, edges[curve + 1], history)
        for row in range(first, edges[curve + 1]):
            move, gain, _ = read(states, chain, row, h)
            small.move(states, move, False, mean)
            small.copy(states, mean, at(means, (row - first) * d))
            small.add(states, z[row] / np.sqrt(gain[d]), gain, mean)
        by_mean, by_explained, by_k = small.zeros(states), small.zeros(states), small.zeros(states)
        by_scale, by_move, seen = small.zeros(states), small.zeros(states), small.zeros(states)
        for row in range(edges[curve + 1] - 1, first - 1, -1):
            move, gain, loading = read(states, chain, row, h)
            before, explained = at(means, (row - first) * d), at(history, (row - first) * d * d)
            s, sd, gap = gain[d], np.sqrt(gain[d]), gaps[step[row]]
            onward = small.dot(states, by_mean, gain) / sd
            by_z[row] = by_tau[row] * sd + onward
            small.times(states, by_explained, gain, by_k)
            by_s = 0.5 * z[row] * (by_tau[row] * sd - onward) / s
            by_s -= small.dot(states, by_k, gain) / s / s
            for i in range(d):
                by_k[i] = 2 * by_k[i] / s + by_mean[i] * z[row] / sd + by_s * h[i]
            small.times(states, explained, by_k, seen)
            for i in range(d):
                by_h = by_s * gain[i] + by_tau[row] * before[i] + by_k[i] - seen[i]
                by_scale[i] += loading[i] * by_h
            by_setting[2 * d] += by_s
            small.add_outer(states, -0.5, by_k, h, by_explained)
            small.add_outer(states, -0.5, h, by_k, by_explained)
            small.add(states, by_tau[row], h, by_mean)
            small.add_outer(states, gap, by_mean, before, by_move)
            small.add_product(states, 2 * gap, by_explained, explained, by_move)
            small.move(states, move, True, by_mean)
            small.sandwich(states, move, True, by_explained)
        collect(states, nilpotent, by_scale, by_move, at(by_setting, 0))
    return by_setting, by_z


_correlate, _correlate_adjoint = correlate.compiled, correlate_adjoint.compiled  # type: ignore[attr-defined]


@routine
def guide(
    states: States,
    settings: Floats,
    noise: Floats,
    location: Floats,
    precision: Floats,
    layout: Floats,
    table: Ints,
) -> tuple[Floats, Floats, Floats]:
    """Let two standard normals a row, z and e, give tau its posterior under Gaussian sites.

    By Matheron's rule tau = f + S (location - W f - √W e), where f = L z and S is the posterior
    covariance. The correction is the log of the sites' integral, less that of their value at tau.
    """
    n, size = len(location), len(settings)
    tau = _correlate(states, settings, noise[:n], layout, table)[0]
    chain, _, every, half_logdet = _filtered(states, settings, precision, layout, table)
    kept, rest, shift = np.empty(size + 4 * n), np.empty(n), np.empty(n)
    mean_dual, mean, dual = kept[:n], kept[n : 2 * n], kept[2 * n : 3 * n]
    _solve(states, chain, every, location, mean_dual, mean)
    for i in range(n):
        rest[i] = location[i] - precision[i] * tau[i] - np.sqrt(precision[i]) * noise[n + i]
    _solve(states, chain, every, rest, dual, shift)
    correction = np.full(1, -half_logdet)
    for i in range(n):
        kept[3 * n + i] = tau[i] = tau[i] + shift[i]
        correction[0] += location[i] * (0.5 * mean[i] - tau[i]) + 0.5 * precision[i] * tau[i] ** 2
    for i in range(size):
        kept[4 * n + i] = settings[i]
    return tau, correction, kept


@routine
def guide_adjoint(
    states: States,
    kept: Floats,
    by_tau: Floats,
    by_correction: Floats,
    noise: Floats,
    location: Floats,
    precision: Floats,
    layout: Floats,
    table: Ints,
) -> tuple[Floats, Floats, Floats, Floats]:
    """The derivatives by the settings, `noise`, `location` and any `precision` above zero."""
    n, weight = len(location), by_correction[0]
    mean_dual, mean, dual, tau = kept[:n], kept[n : 2 * n], kept[2 * n : 3 * n], kept[3 * n :]
    settings, total, by_prior, by_location = kept[4 * n :], np.empty(n), np.empty(n), np.empty(n)
    chain, nilpotent, every, _ = _filtered(states, settings, precision, layout, table)
    for i in range(n):
        total[i] = by_tau[i] + weight * (precision[i] * tau[i] - location[i])
    _solve(states, chain, every, total, by_prior, by_location)
    by_setting, by_z = _correlate_adjoint(states, settings, by_prior, noise[:n], layout, table)
    by_noise, parts = np.empty(2 * n), np.zeros((3, len(every), len(settings)))
    variance, by_precision = total, np.zeros(n)
    unwanted = np.empty((0, 0))
    _logdet(states, chain, nilpotent, variance, parts[0], unwanted)
    for i in range(n):
        root = np.sqrt(precision[i])
        by_noise[i], by_noise[n + i] = by_z[i], -root * by_location[i]
        if root > 0:
            by_precision[i] = -by_location[i] * (tau[i] + 0.5 * noise[n + i] / root)
            by_precision[i] += 0.5 * weight * (tau[i] ** 2 - mean[i] ** 2 - variance[i])
        by_location[i] += weight * (mean[i] - tau[i])
    _bilinear(states, chain, nilpotent, mean_dual, mean_dual, parts[1], unwanted)
    _bilinear(states, chain, nilpotent, by_prior, dual, parts[2], unwanted)
    for curve in range(len(every)):
        for i in range(len(settings)):
            integral = parts[0, curve, i] + 0.5 * parts[1, curve, i]
            by_setting[i] += weight * integral + parts[2, curve, i]
    return by_setting, by_noise, by_location, by_precision

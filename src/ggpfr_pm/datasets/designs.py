"""The paper's simulation designs. Each table also holds its true latent values."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from ggpfr_pm.data.wide import from_wide
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.errors import check_count

_PHASES = ["sitting", "rising", "stabilising"]


def _draw_normal(covariance: Floats, count: int, rng: np.random.Generator) -> Floats:
    """`count` rows, each drawn from N(0, covariance)."""
    root = np.linalg.cholesky(covariance + 1e-10 * np.eye(len(covariance)))
    return rng.standard_normal((count, len(root))) @ root.T


def _paper_covariance(t: Floats, v: float, w: float, a: float) -> Floats:
    """C(s, t) = v exp(-w (s - t)² / 2) + a s t."""
    return v * np.exp(-0.5 * w * np.subtract.outer(t, t) ** 2) + a * np.outer(t, t)


def _table(t: Floats, y: Floats, mean: Floats, tau: Floats) -> pd.DataFrame:
    columns = {"y": y, "eta": mean + tau, "mean": np.broadcast_to(mean, y.shape)}
    return from_wide(columns, time=t).rename(columns={"time": "t"})


def _binary(t: Floats, mean: Floats, tau: Floats, rng: np.random.Generator) -> pd.DataFrame:
    return _table(t, rng.binomial(1, expit(mean + tau)), mean, tau)


def _grid(n_curves: int, n_points: int, first: float, last: float) -> Floats:
    """Check a design's sizes, and return its evenly spaced times."""
    check_count("n_curves", n_curves)
    check_count("n_points", n_points, least=2)
    return np.linspace(first, last, n_points)


def simulate_binary(
    n_curves: int = 60, n_points: int = 40, *, random_seed: Any = None
) -> pd.DataFrame:
    """Binary curves with the logit 0.8 sin³(t/2) + τ(t), on an even grid from -4 to 4.

    τ has `se_variance` 0.04, `se_lengthscale` 1 and `linear_variance` 0.1 on the raw time.
    The columns are `curve`, `t`, `y`, the true `eta`, and its common `mean`.
    """
    t, rng = _grid(n_curves, n_points, -4, 4), np.random.default_rng(random_seed)
    tau = _draw_normal(_paper_covariance(t, 0.04, 1.0, 0.1), n_curves, rng)
    return _binary(t, 0.8 * np.sin(0.5 * t) ** 3, tau, rng)


def simulate_chebyshev(
    n_curves: int = 100, n_points: int = 50, *, random_seed: Any = None
) -> pd.DataFrame:
    """Binary curves with the logit 2 √0.4 sin(0.4 π t) + τ(t), on an even grid from 0 to 5.

    τ sums the discrete Chebyshev polynomials of degrees 0 to 9, the j-th with the variance
    j^-1.5. Each is scaled to a mean square of 1/5 over the grid, which makes them orthonormal
    on (0, 5). The columns are those of `simulate_binary`.
    """
    t, rng = _grid(n_curves, n_points, 0, 5), np.random.default_rng(random_seed)
    orthonormal = np.linalg.qr(np.polynomial.legendre.legvander(t / 2.5 - 1, 9))[0]
    basis, size = orthonormal * np.sqrt(n_points / 5), orthonormal.shape[1]
    scores = rng.standard_normal((n_curves, size)) * np.arange(1, size + 1) ** -0.75
    return _binary(t, 2 * np.sqrt(0.4) * np.sin(0.4 * np.pi * t), scores @ basis.T, rng)


def simulate_ordinal(
    n_curves: int = 40, n_points: int = 40, *, random_seed: Any = None
) -> pd.DataFrame:
    """The categories 0, 1 and 2, cut from expit(1.5 t) + τ(t) at 0.2 and 0.7 with no noise.

    The grid runs from -4 to 4. τ has `se_variance` 0.0049, `se_lengthscale` 0.33^-0.5 and
    `linear_variance` 0.01 on the raw time. The columns are those of `simulate_binary`.
    """
    t, rng = _grid(n_curves, n_points, -4, 4), np.random.default_rng(random_seed)
    mean = expit(1.5 * t)
    tau = _draw_normal(_paper_covariance(t, 0.0049, 0.33, 0.01), n_curves, rng)
    return _table(t, np.digitize(mean + tau, [0.2, 0.7]), mean, tau)


def simulate_standing_up(
    n_patients: int = 7, n_repetitions: int = 5, n_points: int = 60, *, random_seed: Any = None
) -> pd.DataFrame:
    """A simulation in the shape of the paper's paraplegia data, which are not public.

    Each patient stands up several times, through three ordered phases. The latent position
    rises over the time `t` from 0 to 1, faster for a taller patient. Each patient has an
    intercept and a slope on each of eight smooth signals, and each repetition a GP over the
    first three. The link is the probit.

    The columns are `patient`, `repetition`, `t`, `height` (in cm from 175), the signals `x1` to
    `x8`, `phase`, and the true `eta`.
    """
    t = _grid(check_count("n_patients", n_patients), n_points, 0, 1)
    check_count("n_repetitions", n_repetitions)
    rng, tables = np.random.default_rng(random_seed), []
    smooth = _paper_covariance(t, 1.0, 25.0, 0.0)
    shapes = 0.7 * np.sin(np.pi * np.outer(1 + np.arange(8) / 4, t) + np.arange(8)[:, None])
    for patient in range(1, n_patients + 1):
        height, slopes, level = np.round(rng.normal(0, 8)), rng.normal(0, 2, 8), rng.normal(0, 2)
        for repetition in range(1, n_repetitions + 1):
            x = shapes + 0.7 * _draw_normal(smooth, 8, rng)
            distance = np.sum((x[:3, :, None] - x[:3, None]) ** 2, axis=0)
            tau = _draw_normal(2.0 * np.exp(-0.5 * distance / 4), 1, rng)[0]
            eta = 4 + (24 + 0.3 * height) * (t - 0.5) + level + slopes @ x + tau
            codes = np.digitize(eta + rng.standard_normal(n_points), [0, 8])
            table = {"patient": patient, "repetition": repetition, "t": t, "height": height}
            table |= {f"x{i + 1}": signal for i, signal in enumerate(x)}
            table |= {"phase": pd.Categorical.from_codes(codes, _PHASES, ordered=True), "eta": eta}
            tables.append(pd.DataFrame(table))
    return pd.concat(tables, ignore_index=True)

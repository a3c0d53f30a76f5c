"""The tests of a diagnosis, on left-out predictions and on scores, each with its remedy."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from ggpfr_pm.data.columns import plain
from ggpfr_pm.estimation.variogram import Variogram, lag_sums
from ggpfr_pm.families.base import normal_quadrature
from ggpfr_pm.latents.conditional import solve
from ggpfr_pm.latents.likelihood import Likelihood
from ggpfr_pm.latents.marginal import EP
from ggpfr_pm.latents.model import DRAW
from ggpfr_pm.parallel.threads import quietly
from ggpfr_pm.parallel.workers import WarmChunk
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.checks import contradiction, noise_remedies
from ggpfr_pm.results.inference import Inference
from ggpfr_pm.support.arrays import Floats, Ints, Values
from ggpfr_pm.uncertainty.score_test import BlockSum
from ggpfr_pm.uncertainty.understatement import ROBUST_REMEDY, most_understated

# For each test, so that a sound model fails any of them less than one time in ten.
LEVEL = 0.015
# More bins would see finer faults, but leave too few rows in each.
TIME_BINS = 12


@dataclass(frozen=True)
class Finding:
    statistic: float
    p: float
    is_large: bool
    """Whether it is of a size that matters, which a large table's p-value does not say."""
    finding: str
    remedy: str
    level: float = LEVEL
    """A test that also raises a warning keeps that warning's level."""

    @property
    def ok(self) -> bool:
        return not (self.is_large and self.p < self.level)

    @property
    def outcome(self) -> str:
        """As printed. It says why a figure that looks large has passed."""
        if np.isnan(self.p):
            return "not tested"
        if self.is_large:
            return "ok, within chance" if self.ok else "FAILED"
        return "ok"


def outliers(problem: Problem, far: Floats) -> Finding:
    """exp(-r² / 2) bounds a tail's probability, for discrete responses too."""
    worst, limit = int(np.argmax(np.abs(far))), np.sqrt(2 * np.log(len(far) / LEVEL))
    row = plain(problem.table.frame.index[problem.obs[worst]])
    count = int(np.sum(np.abs(far) > limit))
    many = f"{count:,} responses lie far from what the others predict; " * (count > 1)
    finding = f"{many}the farthest response, in row {row!r}, is {abs(far[worst]):.1f} sd out"
    remedy = f"Check those rows for errors. {noise_remedies.wider(problem)}"
    return Finding(
        far[worst], min(1.0, len(far) * np.exp(-(far[worst] ** 2) / 2)), True, finding, remedy
    )


def dispersion(problem: Problem, residuals: Floats, block: Ints) -> Finding:
    squares = np.minimum(residuals**2, 12.0)
    ratio, z = float(squares.mean()), BlockSum.of(squares - 1, block, 2.0 * len(block)).z
    too_wide = f"The responses vary more than the model allows. {noise_remedies.wider(problem)}"
    remedy = too_wide if ratio > 1 else noise_remedies.narrower(problem)
    finding = f"the residuals' variance is {ratio:.2f} times the model's"
    return Finding(ratio, 2 * ndtr(-abs(z)), not 0.72 < ratio < 1.12, finding, remedy)


def zeros(result: Inference, mean: Floats, sd: Floats) -> Finding:
    """The score of zero inflation, (is zero - p) / p, less the part that the mean absorbs."""
    problem = result._problem
    rows, family = problem.rows, problem.spec.family
    if problem.encoder.part:
        return Finding(np.nan, np.nan, False, "the zeros have a part of their own", "")
    if not family.is_discrete or family.response != "number":
        return Finding(np.nan, np.nan, False, "the responses are not counts", "")
    values, is_zero = result._predictor.centre, rows.y == 0
    of_zero = Likelihood.at(problem.structure, replace(rows, y=np.zeros(len(rows))), values)
    constant, nodes = of_zero.constant(), zip(*normal_quadrature(), strict=True)
    chance = sum(
        w * np.exp(quietly(of_zero.log_density, mean + z * sd) + constant) for z, w in nodes
    )
    expected, variance = of_zero.moments(mean, sd**2)
    score, linear = is_zero - chance, (rows.y - expected) / np.sqrt(variance + 1e-12)
    # The covariance of a zero with the response is known, and the fit has set the response's sum.
    slope = -chance * expected / np.sqrt(variance + 1e-12)
    left = np.maximum(chance * (1 - chance) - slope**2, 0.0)
    # The floor keeps one unlikely zero from deciding the test.
    weight = 1 / (chance + 0.05)
    z = weight @ (score - slope * np.clip(linear, -5, 5)) / np.sqrt(weight**2 @ left + 1e-300)
    seen, due = int(is_zero.sum()), float(np.sum(chance))
    remedy = "Model whether a response is zero by itself, with family='bernoulli'."
    if family.name in ("poisson", "negativebinomial"):
        remedy = f"Use family='zero_inflated_{family.name}', or 'hurdle_{family.name}'."
    if z < 0:
        remedy = "Were zeros left out or impossible? Put them back, or use family='ordinal'."
    finding = f"{seen:,} responses are zero, where the model expects {due:,.0f}"
    is_large = abs(seen - due) > max((0.05 if z > 0 else 0.3) * due, 3, 0.005 * len(rows))
    return Finding(
        seen / max(due, 1e-9), min(1.0, ndtr(-z) / 0.9, ndtr(z) / 0.1), is_large, finding, remedy
    )


def equal_bins(x: Floats, count: int) -> Ints:
    ranks = np.searchsorted(np.sort(x), x) + 1
    return ranks * count // (len(x) + 1)


def _worst_bin(x: Floats, count: int, residuals: Floats, block: Ints) -> tuple[float, float]:
    """The p-value of the residuals' mean in the bin where it is clearest, and that mean."""
    bins = equal_bins(x, count)
    parts = [bins == i for i in np.unique(bins)]
    z = np.abs([BlockSum.of(residuals[part], block[part], part.sum()).z for part in parts])
    return min(1.0, 2 * len(z) * ndtr(-z.max())), float(residuals[parts[z.argmax()]].mean())


def mean_over_time(time: Floats, residuals: Floats, block: Ints) -> Finding:
    p, size = _worst_bin(time, TIME_BINS, residuals, block)
    remedy = (
        "Use gg.PSpline(size=...) with more functions, or a transformed time such as its log. If "
        "each occasion has an effect of its own, add (1 | occasion) as a crossed effect."
    )
    return Finding(
        size, p, abs(size) > 0.15, f"at some times the residuals average {size:.2f} sd", remedy
    )


def _has_several_scales(problem: Problem) -> bool:
    return any(leaf.pace for leaf in problem.structure.kernel.leaves)


def _kernel_remedy(problem: Problem) -> str:
    if _has_several_scales(problem):
        return (
            "The kernel already has several scales, so forecasts of a curve stay less sharp than "
            "they could be. Only if each curve repeats itself, use "
            "kernel=gg.kernels.Matern32() + gg.kernels.Periodic(period=...)."
        )
    return (
        "Most often it misses a slow part. Use a kernel of several scales: the default of a "
        "formula, or Constant() + Matern32() + Matern12()."
    )


def correlation(result: Inference, is_noise_sound: bool) -> Finding:
    with result._workers() as workers:
        parts = workers.run(_lag_sums_at, result._predictor.centre)
    z = np.concatenate([np.zeros(1), *(variogram.z for variogram in Variogram.of_inputs(parts))])
    size = float(z.max() / np.sqrt(result._problem.summary.n_fitted))
    finding = f"residuals within a curve correlate by up to {size:.2f} more than the kernel implies"
    # Neighbouring pairs share a row, which their standard error does not allow for.
    p = min(1.0, max(len(z) - 1, 1) * ndtr(-z.max() / 1.2))
    remedy = _kernel_remedy(result._problem)
    if not is_noise_sound and result._problem.spec.kernel:
        remedy = "A wrong noise distorts this test, so mend that first."
    by_lag = Finding(size, p, size > 0.1, finding, remedy)
    if not by_lag.ok or _has_several_scales(result._problem):
        return by_lag
    # A missed slow part is faint at each lag, and adds up in the curves' means. Robust intervals
    # allow for it, but predictions do not.
    level = result._sandwich_table[:1]
    if (name := most_understated(level)) is None:
        return by_lag
    ratio, p = level.loc[name]
    finding = f"the error of {name} is {ratio:.2f} times what the kernel implies"
    return Finding(ratio, p, True, finding, remedy, 1.0)


def _lag_sums_at(part: WarmChunk, values: Values) -> Floats:
    part.sites = solve(part.chunk, values, EP, DRAW, part.sites).sites
    return lag_sums(part, values, probes=32)


def standard_errors(result: Inference) -> Finding:
    if widening := result._widening:
        finding = f"the intervals allow for the spread between curves: {widening}"
        return Finding(widening.ratio, widening.p, False, finding, "")
    table = result._sandwich_table
    if table.empty:
        return Finding(np.nan, np.nan, False, "the mean is fixed", "")
    failed = most_understated(table)
    name = (
        failed or table.index[np.lexsort((-table["sd_ratio"].to_numpy(), table["p"].to_numpy()))[0]]
    )
    ratio, p = table.loc[name]
    finding = f"the robust sd of {name} is {ratio:.2f} times the model's"
    remedy = f"Do not report these intervals. {ROBUST_REMEDY}"
    return Finding(ratio, p, failed is not None, finding, remedy, 1.0)


def constant_effects(result: Inference) -> Finding:
    if (effect := result._changing_effect()) is None:
        return Finding(np.nan, 1.0, False, "no coefficient is a lopsided mean of its effect", "")
    shift = effect.averaged - effect.constant
    return Finding(shift, effect.p, True, effect.finding, str(effect), 1.0)


def average(result: Inference, population: str) -> Finding:
    gap, remedy, _ = result._worst_gap(population, None, None)
    finding = gap.describe(result._problem, result._layout)
    size = (gap.expected - gap.observed) / max(gap.error, 1e-300)
    if not gap.is_clear and (effect := result._changing_effect(population)):
        return Finding(size, effect.p, True, effect.finding, str(effect), 1.0)
    return Finding(size, gap.p, gap.is_large, finding, remedy, contradiction.LEVEL)

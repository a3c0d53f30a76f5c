"""Whether the model suits the data: six tests on left-out predictions and on scores."""

from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr

from ggpfr_pm.data.columns import plain
from ggpfr_pm.estimation.variogram import Variogram, lag_sums
from ggpfr_pm.families.base import normal_quadrature
from ggpfr_pm.latents.conditional import solve
from ggpfr_pm.latents.marginal import EP
from ggpfr_pm.latents.model import DRAW
from ggpfr_pm.parallel.threads import quietly
from ggpfr_pm.parallel.workers import WarmChunk
from ggpfr_pm.plots import diagnostics
from ggpfr_pm.plots.canvas import Axes
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.residuals import Residuals
from ggpfr_pm.results.result import Result
from ggpfr_pm.results.standard_errors import is_understated, kernel_remedy, sandwich_table
from ggpfr_pm.support.arrays import Floats, Ints, Values
from ggpfr_pm.support.display import Card, Displayed

# For each test, so that a sound model fails any of them less than one time in ten.
_LEVEL = 0.015
_TIME_BINS = 12


@dataclass(frozen=True)
class Finding:
    statistic: float
    p: float
    is_large: bool
    """Whether it is of a size that matters, which a large table's p-value does not say."""
    finding: str
    remedy: str


def _block_z(by_row: Floats, variance: Floats | float, block: Ints) -> float:
    """A sum over its sd: the larger of the model's, and that from the spread of the blocks."""
    sums = np.bincount(block, by_row - by_row.mean())
    model = np.sum(np.broadcast_to(variance, by_row.shape))
    return float(by_row.sum() / np.sqrt(max(sums @ sums, model) + 1e-300))


def _outliers(problem: Problem, far: Floats) -> Finding:
    """exp(-r² / 2) bounds a tail's probability, for discrete responses too."""
    worst, limit = int(np.argmax(np.abs(far))), np.sqrt(2 * np.log(len(far) / _LEVEL))
    row = plain(problem.table.frame.index[problem.obs[worst]])
    count = int(np.sum(np.abs(far) > limit))
    many = f"{count:,} responses lie far from what the others predict; " * (count > 1)
    finding = f"{many}the farthest response, in row {row!r}, is {abs(far[worst]):.1f} sd out"
    remedy = f"Check those rows for errors. If they are real, {_wider(problem)}."
    return Finding(
        far[worst], min(1.0, len(far) * np.exp(-(far[worst] ** 2) / 2)), True, finding, remedy
    )


def _wider(problem: Problem) -> str:
    if problem.spec.family.name == "poisson":
        return "use family='negativebinomial'"
    if problem.spec.family.name == "gaussian":
        return "try family='gamma' or the log of a positive response"
    return "add gg.kernels.White() to the kernel"


def _dispersion(problem: Problem, residuals: Floats, block: Ints) -> Finding:
    squares = np.minimum(residuals**2, 12.0)
    ratio, z = float(squares.mean()), _block_z(squares - 1, 2.0, block)
    remedy = f"The responses vary more than the model allows: {_wider(problem)}."
    if ratio < 1:
        remedy = "The responses vary less than the family allows: try 'binomial' or 'ordinal'."
        if not problem.spec.family.is_discrete:
            remedy = "A few responses inflate the noise: check them, or change the family."
    finding = f"the residuals' variance is {ratio:.2f} times the model's"
    return Finding(ratio, 2 * ndtr(-abs(z)), not 0.72 < ratio < 1.12, finding, remedy)


def _zeros(result: Result, mean: Floats, sd: Floats) -> Finding:
    """The score of zero inflation, (is zero - p) / p, less the part that the mean absorbs."""
    problem = result._problem
    rows, family = problem.rows, problem.spec.family
    if not family.is_discrete or family.response != "number":
        return Finding(np.nan, np.nan, False, "does not apply to this family", "")
    keywords = problem.structure.family_values(result._predictor.centre) | rows.family_data
    zero, is_zero = np.zeros(len(rows)), rows.y == 0
    constant, (nodes, weights) = family.log_constant(zero, **keywords), normal_quadrature()
    terms = (
        quietly(lambda z: family.log_density(zero, mean + z * sd, **keywords), z) for z in nodes
    )
    chance = sum(w * np.exp(own + constant) for w, own in zip(weights, terms, strict=True))
    expected, variance = family.moments(mean, sd**2, **keywords)
    score, linear = is_zero - chance, (rows.y - expected) / np.sqrt(variance + 1e-12)
    # The covariance of a zero with the response is known, and the fit has set the response's sum.
    slope = -chance * expected / np.sqrt(variance + 1e-12)
    left = np.maximum(chance * (1 - chance) - slope**2, 0.0)
    # The floor keeps one unlikely zero from deciding the test.
    weight = 1 / (chance + 0.05)
    z = weight @ (score - slope * np.clip(linear, -5, 5)) / np.sqrt(weight**2 @ left + 1e-300)
    seen, due = int(is_zero.sum()), float(np.sum(chance))
    remedy = "Model whether a response is zero by itself, with family='bernoulli'"
    remedy += "; or try family='negativebinomial'." if family.name == "poisson" else "."
    if z < 0:
        remedy = "Were zeros left out or impossible? Put them back, or use family='ordinal'."
    finding = f"{seen:,} responses are zero, where the model expects {due:,.0f}"
    is_large = abs(seen - due) > max((0.05 if z > 0 else 0.3) * due, 3, 0.005 * len(rows))
    return Finding(
        seen / max(due, 1e-9), min(1.0, ndtr(-z) / 0.9, ndtr(z) / 0.1), is_large, finding, remedy
    )


def _mean_over_time(time: Floats, residuals: Floats, block: Ints) -> Finding:
    bins = (pd.Series(time).rank(method="min") * _TIME_BINS // (len(time) + 1)).to_numpy()
    parts = [bins == own for own in np.unique(bins)]
    z = np.array([_block_z(residuals[own], 1.0, block[own]) for own in parts])
    size = float(residuals[parts[np.abs(z).argmax()]].mean())
    p = min(1.0, 2 * len(z) * ndtr(-np.abs(z).max()))
    remedy = "Use gg.PSpline(size=...) with more functions, or a transformed time such as its log."
    return Finding(
        size, p, abs(size) > 0.15, f"at some times the residuals average {size:.2f} sd", remedy
    )


def _correlation(result: Result) -> Finding:
    with result._workers() as workers:
        parts = workers.run(_lag_sums_at, result._predictor.centre)
    z = np.concatenate([np.zeros(1), *(own.z for own in Variogram.of_inputs(parts))])
    size = float(z.max() / np.sqrt(result._problem.summary.n_fitted))
    finding = f"residuals within a curve correlate by up to {size:.2f} more than the kernel implies"
    # Neighbouring pairs share a row, which their standard error does not allow for.
    p = min(1.0, max(len(z) - 1, 1) * ndtr(-z.max() / 1.2))
    return Finding(size, p, size > 0.1, finding, kernel_remedy(result._problem))


def _lag_sums_at(part: WarmChunk, values: Values) -> Floats:
    part.sites = solve(part.chunk, values, EP, DRAW).sites
    return lag_sums(part, values, probes=32)


def _standard_errors(result: Result) -> Finding:
    table = sandwich_table(result._problem, result._scores)
    if table.empty:
        return Finding(np.nan, np.nan, False, "the mean is fixed", "")
    name = table.sort_values(["p", "sd_ratio"], ascending=[True, False]).index[0]
    ratio, p = table.loc[name]
    finding = f"the sandwich sd of {name} is {ratio:.2f} times the model's"
    remedy = f"Do not report these intervals. {kernel_remedy(result._problem)}"
    # This test is cautious by itself, so it keeps the level of the warning.
    return Finding(ratio, p, is_understated(table).any(), finding, remedy)


class Diagnosis(Displayed):
    """Tests of whether a model suits its data, from `diagnose`."""

    def __init__(
        self, findings: dict[str, Finding], residuals: tuple[pd.Series, Floats, Floats]
    ) -> None:
        table = pd.DataFrame(map(asdict, findings.values()), pd.Index(list(findings), name="test"))
        is_sandwich = table.index == "standard errors"
        table.insert(2, "ok", ~(table.pop("is_large") & ((table["p"] < _LEVEL) | is_sandwich)))
        self._table, self._residuals = (
            table.assign(remedy=table["remedy"].mask(table["ok"], "")),
            residuals,
        )

    @property
    def table(self) -> pd.DataFrame:
        """A row for each test: its `statistic` and `p`, whether it is `ok`, `finding`, `remedy`."""
        return self._table.copy()

    @property
    def ok(self) -> bool:
        """Whether no test found a fault that is both clear and large enough to matter."""
        return bool(self._table["ok"].all())

    @property
    def verdict(self) -> str:
        """What was found, and what to do about it."""
        faults = self._table[~self._table["ok"]]
        found = [
            f"{test.capitalize()}: {own.finding}. {own.remedy}" for test, own in faults.iterrows()
        ]
        return " ".join(found) or (
            "These tests found no fault. They cannot see confounding, or dropout that depends on "
            "responses which were not observed."
        )

    def plot(self, *, ax: Axes = None) -> Axes:
        """The residuals against normal quantiles and time, and each test's evidence. Three axes."""
        return diagnostics.plot_diagnosis(self._residuals, self._table, ax)

    def _card(self) -> Card:
        facts = {
            str(test): f"{'ok' if own.ok else 'FAILED'}: {own.finding}"
            for test, own in self._table.iterrows()
        }
        return Card(f"Diagnosis: {'passed' if self.ok else 'failed'}", facts, None, [self.verdict])


def run_diagnosis(result: Result, rng: np.random.Generator) -> Diagnosis:
    problem, found = result._problem, Residuals.of(result, rng)
    time, block = problem.rows.time[found.index], problem.rows.block[found.index]
    # The farthest rows of a large table are over-represented, which only the plot allows for.
    kept = rng.random(len(time)) * found.weights.max() < found.weights
    residuals = found.residuals[kept]
    findings = {
        "outliers": _outliers(problem, found.deviance),
        "dispersion": _dispersion(problem, residuals, block[kept]),
        "zeros": _zeros(result, found.mean, found.sd),
        "mean": _mean_over_time(time[kept], residuals, block[kept]),
        "correlation": _correlation(result),
        "standard errors": _standard_errors(result),
    }
    return Diagnosis(findings, (found.time, found.residuals, found.weights))

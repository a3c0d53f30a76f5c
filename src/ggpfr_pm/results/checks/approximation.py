"""Whether a fit's approximation can be trusted, in numbers and in words."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ggpfr_pm.blocks.chunks import Chunk, plan
from ggpfr_pm.latents import discrepancy
from ggpfr_pm.latents.marginal import Method
from ggpfr_pm.latents.modes import LEAST_SHARE
from ggpfr_pm.parallel.threads import Threads
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.plots.accuracy import plot_check
from ggpfr_pm.plots.canvas import Axes
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.predictions.predictors import PointPredictor
from ggpfr_pm.sampling.pareto import smooth
from ggpfr_pm.support import compat
from ggpfr_pm.support.arrays import Floats, Ints
from ggpfr_pm.support.display import Card, Displayed
from ggpfr_pm.support.errors import listing
from ggpfr_pm.support.probability import NormalApproximation

# Every limit is on an average or a share, so that more curves alone cannot cross it.
_MOST_ERROR = 0.1
_MOST_SHIFT_IN_SD = 0.5
_MOST_RELATIVE_SHIFT = 0.05
_MOST_UNTRUSTED_SHARE = 0.05
_MOST_RUNS = 4

_NEXT_STEP = {
    "laplace": "Refit with method='auto', as gg.fit does, or with method='importance'; or take "
    "fit.posterior(parameters='importance').",
    "ep": "Refit with method='importance', or take fit.posterior(parameters='importance').",
    "importance": "Refit with more draws, or use model.sample().",
}


def _too_far(shifts: pd.DataFrame) -> pd.DataFrame:
    is_far = (shifts["in_sd"] > _MOST_SHIFT_IN_SD) & (shifts["relative"] > _MOST_RELATIVE_SHIFT)
    return shifts[is_far]


class Check(Displayed):
    """A fit measured against importance sampling at its own estimates, from `Fit.check`."""

    def __init__(
        self,
        table: pd.DataFrame,
        shifts: pd.DataFrame,
        log_likelihoods: tuple[float, float, float],
        method: str,
        draws: int,
    ) -> None:
        self._shifts, self._method, self._draws = shifts, method, draws
        self._missed, shares = table["missed"], table["second_mode"]
        self._split = table.index[self._missed | (shares > LEAST_SHARE)]
        self._table = table.drop(columns=["missed", *["second_mode"] * self._split.empty])
        self._own, self._log_likelihood, self._mcse = log_likelihoods
        self._mean_error = float(np.average(table["mean_error"], weights=table["n"]))
        self._sd_ratio = float(np.average(table["sd_ratio"], weights=table["n"]))

    @property
    def table(self) -> pd.DataFrame:
        """A row a curve: `n`, `pareto_k`, `ess`, `mean_error`, `sd_ratio` and `trusted`.

        The last three are the mean absolute error of the latent means in posterior sd, the fit's
        latent sd over the exact one, and whether the curve's weights are reliable. Where some
        curve's latents have two modes, `second_mode` adds the lesser one's share of the mass.
        """
        return self._table.copy()

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood at the fit's estimates, corrected by importance sampling."""
        return self._log_likelihood

    @property
    def mcse(self) -> float:
        """The Monte Carlo error of `log_likelihood`, on the cautious side."""
        return self._mcse

    @property
    def trusted(self) -> bool:
        """Whether the check's own weights are reliable."""
        return bool((~self._table["trusted"]).mean() <= _MOST_UNTRUSTED_SHARE)

    @property
    def ok(self) -> bool:
        """Whether the check is reliable and found the approximation accurate."""
        return self.trusted and not (self._faults() or self._missed.any())

    def _faults(self) -> list[str]:
        faults, moved = [], _too_far(self._shifts)
        if self._mean_error > _MOST_ERROR:
            faults.append(f"the latent means are off by {self._mean_error:.2f} sd on average")
        if abs(self._sd_ratio - 1) > _MOST_ERROR:
            faults.append(f"the latent sds are {self._sd_ratio:.2f} times the exact ones")
        if len(moved):
            worst = moved["in_sd"].idxmax()
            faults.append(f"{worst} is off by about {moved['in_sd'].max():.1f} standard errors")
        return faults

    @property
    def verdict(self) -> str:
        """What was found, and what to do next."""
        if self._split.empty:
            return self._accuracy()
        found = (
            f"The latent values of {len(self._split):,} of {len(self._table):,} curves have a "
            f"second mode ({listing(list(self._split), 3)})"
        )
        if not self._missed.any():
            return f"{found}, which the fit's means and sds cover. {self._accuracy()}"
        is_all = self.trusted and not self._faults()
        return (
            f"{found}, and the fit misses it in {self._missed.sum():,}: there its bands are too "
            f"narrow. Look at those curves' outliers or zeros. "
            f"{_NEXT_STEP[self._method] if is_all else self._accuracy()}"
        )

    def _accuracy(self) -> str:
        if not self.trusted:
            return (
                "This check cannot be trusted: its importance weights are too uneven for "
                f"{(~self._table['trusted']).sum()} of {len(self._table)} curves, as happens with "
                "outliers, or with long, rough curves under a kernel that is not a Matérn of one "
                "input. Raise draws, compare with a fit by method='ep', or use model.sample()."
            )
        if faults := self._faults():
            found = "; ".join(faults)
            return f"The approximation is not accurate here: {found}. {_NEXT_STEP[self._method]}"
        return (
            "The approximation is accurate on these data. That covers the integration only: to "
            "see whether the model suits the data, call diagnose()."
        )

    def plot(self, *, ax: Axes = None) -> Axes:
        """Each curve's error of the latent mean and sd, against its length. Takes two axes."""
        return plot_check(self._table, _MOST_ERROR, ax)

    def _card(self) -> Card:
        table = self._table
        facts = {
            "log-likelihood": f"{self._log_likelihood:,.2f} ± {self._mcse:.2f}; "
            f"the fit has {self._own:,.2f}",
            "latent means": f"off by {self._mean_error:.3f} posterior sd on average",
            "latent sds": f"{self._sd_ratio:.3f} times the exact ones",
            "weights": f"reliable for {table['trusted'].sum():,} of {len(table):,} curves; "
            f"least effective size {table['ess'].min():,.0f} of {self._draws:,}",
        }
        state = "passed" if self.ok else "failed" if self.trusted else "inconclusive"
        return Card(
            f"Check of the {self._method} approximation: {state}", facts, None, [self.verdict]
        )


def exact_check(problem: Problem, log_likelihood: float, method: Method, draws: int) -> Check:
    sizes = problem.summary.rows_of_curve
    columns = {"pareto_k": 0.0, "ess": float(draws), "mean_error": 0.0, "sd_ratio": 1.0}
    columns |= {"second_mode": 0.0, "missed": False}
    table = pd.DataFrame({"n": sizes, **columns, "trusted": True}, index=problem.names.curve_index)
    shifts = pd.DataFrame({"in_sd": [], "relative": []})
    totals = (log_likelihood, log_likelihood, 0.0)
    return Check(table[sizes > 0], shifts, totals, method.name, draws)


def _shifts(space: Space, gaussian: NormalApproximation, gradient: Floats) -> pd.DataFrame:
    """One Newton step toward the exact estimate. It is relative in logs, or to a typical size."""
    shift = np.abs(gaussian.covariance @ gradient)
    size = space.typical_change
    columns = {"in_sd": shift / np.sqrt(np.diag(gaussian.covariance)), "relative": shift / size}
    return pd.DataFrame(columns, index=space.labels)


def run_check(
    problem: Problem,
    predictor: PointPredictor,
    space: Space,
    gaussian: NormalApproximation,
    log_likelihood: float,
    integral: float,
    prior_gradient: Floats,
    exact: Method,
    threads: int | None,
) -> Check:
    """`integral` is the part of the log-likelihood that comes from crossed effects."""
    structure, rows, jacobian = problem.structure, problem.rows, space.jacobian(gaussian.centre)
    # Imported here, so that the threads do not race to do it.
    compat.smoother()

    def measure(position: Ints, seed: int) -> discrepancy.Discrepancy:
        chunk = Chunk(structure, rows, position)
        methods = (predictor.method, replace(exact, seed=seed))
        return discrepancy.measure(
            chunk, predictor.values, space.names, *methods, lambda w: smooth(w)[1]
        )

    with Threads(threads) as pool:
        positions, gradients = plan(structure, rows, exact.draws), []
        for run in range(_MOST_RUNS):
            parts = list(pool.map(measure, positions, exact.seed + run))
            gradients.append(np.sum([part.gradient for part in parts], axis=0) @ jacobian)
            own = np.sum([part.own_gradient for part in parts], axis=0) @ jacobian
            is_filtered = any(part.is_filtered for part in parts)
            if is_filtered and predictor.method.is_sampled:
                # Such a fit averaged several runs, until they balanced the prior.
                own = -prior_gradient * space.where(lambda p: p.role != "smoothing")
            shifts = _shifts(space, gaussian, np.mean(gradients, axis=0) - own)
            # A filter's noise, or that of heavy tails, can cross the limit: so measure again.
            is_near = _too_far(shifts)["in_sd"].max() < 3 * _MOST_SHIFT_IN_SD
            if not (is_near and (is_filtered or any(not part.is_log_concave for part in parts))):
                break
    curve = np.concatenate([part.curve for part in parts])
    columns = {key: np.concatenate([p.columns[key] for p in parts]) for key in parts[0].columns}
    table = pd.DataFrame(columns, index=problem.names.curve_index[curve]).iloc[np.argsort(curve)]
    mcse = float(np.sqrt(sum(part.log_z_variance for part in parts)))
    totals = (log_likelihood, integral + sum(part.log_z for part in parts), mcse)
    return Check(table, shifts, totals, predictor.method.name, exact.draws)

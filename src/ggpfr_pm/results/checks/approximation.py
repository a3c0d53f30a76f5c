"""Whether a fit's approximation can be trusted, in numbers and in words."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ggpfr_pm.blocks.planning import chunk_of, plan
from ggpfr_pm.estimation.methods.accuracy import CHECK_LIMITS, MOST_UNTRUSTED_SHARE, MethodErrors
from ggpfr_pm.latents.discrepancy import Diagnostics, Discrepancy, compare_thoroughly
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

# A noisy shift of the estimates is averaged over up to four runs, which halves its noise. A shift
# of over three times the limit is not measured again, as noise would not explain it.
_MOST_RUNS, _BEYOND_NOISE = 4, 3

_NEXT_STEP = {
    "laplace": "Refit with method='auto', or with method='importance'; or take "
    "fit.posterior(parameters='importance').",
    "ep": "Refit with method='importance', or take fit.posterior(parameters='importance').",
    "importance": "Refit with more draws, or use model.sample().",
}


class Check(Displayed):
    """A fit measured against importance sampling at its estimates, from `Fit.check`."""

    def __init__(
        self,
        table: pd.DataFrame,
        errors: MethodErrors,
        labels: Sequence[str],
        log_likelihoods: tuple[float, float, float],
        method: str,
        draws: int,
    ) -> None:
        self._errors, self._method, self._draws = errors, method, draws
        self._faults = errors.faults(CHECK_LIMITS, labels)
        self._missed, shares = table["missed"], table["second_mode"]
        self._bimodal = table.index[self._missed | (shares > LEAST_SHARE)]
        hidden = ["missed", "second_mode"] if self._bimodal.empty else ["missed"]
        self._table = table.drop(columns=hidden)
        self._fitted_log_likelihood, self._log_likelihood, self._mcse = log_likelihoods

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
        """Whether the check's weights are reliable."""
        return bool((~self._table["trusted"]).mean() <= MOST_UNTRUSTED_SHARE)

    @property
    def ok(self) -> bool:
        """Whether the check is reliable and found the approximation accurate."""
        return self.trusted and not (self._faults or self._missed.any())

    @property
    def verdict(self) -> str:
        """What was found, and what to do next."""
        if self._bimodal.empty:
            return self._accuracy()
        modes = (
            f"The latent values of {len(self._bimodal):,} of {len(self._table):,} curves have a "
            f"second mode ({listing(list(self._bimodal), 3)})"
        )
        if not self._missed.any():
            return f"{modes}, which the fit's means and sds cover. {self._accuracy()}"
        is_only_fault = self.trusted and not self._faults
        return (
            f"{modes}, and the fit misses it in {self._missed.sum():,}: there its bands are too "
            f"narrow. Look at those curves' outliers or zeros. "
            f"{_NEXT_STEP[self._method] if is_only_fault else self._accuracy()}"
        )

    def _accuracy(self) -> str:
        if not self.trusted:
            other = "" if self._method == "ep" else "compare with a fit by method='ep', "
            return (
                "This check cannot be trusted: its importance weights are too uneven for "
                f"{(~self._table['trusted']).sum()} of {len(self._table)} curves, as happens with "
                "outliers, with long binary curves that seldom switch, or with long, rough curves "
                "under a kernel that is not a Matérn of one input. "
                f"Raise draws, {other}or use model.sample()."
            )
        if self._faults:
            faults = "; ".join(self._faults)
            return f"The approximation is not accurate here: {faults}. {_NEXT_STEP[self._method]}"
        return (
            "The approximation is accurate on these data. That covers the integration only: to "
            "see whether the model suits the data, call diagnose()."
        )

    def plot(self, *, ax: Axes = None) -> Axes:
        """Each curve's error of the latent mean and sd, against its length. Takes two axes."""
        return plot_check(self._table, CHECK_LIMITS.latent_error, ax)

    def _card(self) -> Card:
        table = self._table
        facts = {
            "log-likelihood": f"{self._log_likelihood:,.2f} ± {self._mcse:.2f}; "
            f"the fit has {self._fitted_log_likelihood:,.2f}",
            "latent means": f"off by {self._errors.mean_error:.3f} posterior sd on average",
            "latent sds": f"{self._errors.sd_ratio:.3f} times the exact ones",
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
    totals = (log_likelihood, log_likelihood, 0.0)
    return Check(table[sizes > 0], MethodErrors.none(), [], totals, method.name, draws)


def _table(
    problem: Problem, parts: Sequence[Discrepancy], diagnostics: Sequence[Diagnostics]
) -> pd.DataFrame:
    """A row for each curve, in the order of the curves."""
    by_chunk = [
        {
            "n": part.size,
            "pareto_k": more.columns["pareto_k"],
            "ess": more.columns["ess"],
            "mean_error": part.mean_error,
            "sd_ratio": part.sd_ratio,
            "trusted": part.trusted,
        }
        | more.columns
        for part, more in zip(parts, diagnostics, strict=True)
    ]
    columns = {key: np.concatenate([chunk[key] for chunk in by_chunk]) for key in by_chunk[0]}
    curve = np.concatenate([more.curve for more in diagnostics])
    return pd.DataFrame(columns, index=problem.names.curve_index[curve]).iloc[np.argsort(curve)]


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

    def compare(position: Ints, seed: int) -> tuple[Discrepancy, Diagnostics]:
        chunk = chunk_of(structure, rows, position)
        methods = (predictor.method, replace(exact, seed=seed))
        return compare_thoroughly(
            chunk, predictor.values, space.names, *methods, lambda w: smooth(w)[1]
        )

    with Threads(threads) as pool:
        positions, exact_gradients = plan(structure, rows, exact.draws), []
        for run in range(_MOST_RUNS):
            parts, diagnostics = zip(*pool.map(compare, positions, exact.seed + run), strict=True)
            exact_gradients.append(np.sum([p.better_gradient for p in parts], axis=0) @ jacobian)
            fitted_gradient = np.sum([part.gradient for part in parts], axis=0) @ jacobian
            is_filtered = any(more.is_filtered for more in diagnostics)
            if is_filtered and predictor.method.is_sampled:
                # One run of the filter does not repeat this fit's gradient, which was an average
                # of several. But at the peak that average cancelled the prior's gradient.
                fitted_gradient = -prior_gradient * space.where(lambda p: p.role != "smoothing")
            gradient = np.mean(exact_gradients, axis=0) - fitted_gradient
            errors = MethodErrors.of(parts, space, gaussian.covariance, gradient)
            # A filter's noise, or that of heavy tails, can cross the limit: so measure again.
            is_noisy = is_filtered or not all(more.is_log_concave for more in diagnostics)
            shift = errors.excessive_shifts(CHECK_LIMITS).max(initial=0.0)
            if not (is_noisy and 0 < shift < _BEYOND_NOISE * CHECK_LIMITS.shift_in_sd):
                break
    mcse = float(np.sqrt(sum(more.log_z_variance for more in diagnostics)))
    totals = (log_likelihood, integral + sum(more.log_z for more in diagnostics), mcse)
    table = _table(problem, parts, diagnostics)
    return Check(table, errors, space.labels, totals, predictor.method.name, exact.draws)

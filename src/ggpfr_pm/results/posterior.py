"""Draws from the posterior, by NUTS or from a fit."""

import functools
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from ggpfr_pm.parameters.parameter import typical_value
from ggpfr_pm.results.completion.correction import Solution, UncertainCorrection
from ggpfr_pm.results.completion.of_draws import changes_of_fitted, correction_of_draws
from ggpfr_pm.results.draws.class_draws import CURVE_CLASS, curve_of_rows
from ggpfr_pm.results.draws.free_variables import pymc_groups
from ggpfr_pm.results.draws.idata import (
    DRAWS_ASKED_FOR,
    RESPONSE_SEED,
    response_groups,
    with_effects,
    with_labels,
)
from ggpfr_pm.results.draws.posterior_draws import laplace_error_sd
from ggpfr_pm.results.predictions.predictors import DrawsPredictor
from ggpfr_pm.results.result import Model, Result
from ggpfr_pm.results.settings import with_settings
from ggpfr_pm.support import compat
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.display import Card
from ggpfr_pm.support.errors import ApproximationWarning, ConvergenceWarning
from ggpfr_pm.support.progress import are_bars_shown
from ggpfr_pm.uncertainty.drawn import MOST_CALLS, DrawnUncertainty

# The usual limits (Vehtari and others, 2021 and 2024). That of the ESS is for each chain.
_MOST_R_HAT, _MOST_PARETO_K, _LEAST_ESS = 1.01, 0.7, 100
_DIAGNOSTICS: dict[str, tuple[str, dict[str, Any]]] = {
    "ess_bulk": ("ess", {}),
    "ess_tail": ("ess", {"method": "tail", "prob": (0.05, 0.95)}),
    "r_hat": ("rhat", {}),
}
# In posterior sd: the Monte Carlo error that an effective size of 100 leaves.
_MOST_MCSE = 0.1
# This many draws measure the sd of Laplace's error to about 13%.
_PROBES = 30
# An error with this sd, if linear in the parameters, moves them by as many posterior sd.
_MOST_LAPLACE_ERROR = 0.5


@with_settings
class Posterior(Result[Model]):
    """Draws of the parameters and the latents, from `GGPFR.sample` or `Fit.posterior`."""

    _predictor: DrawsPredictor
    _printed_tests = "p_positive", "edf"

    def __init__(
        self,
        model: Model,
        groups: dict[str, xr.Dataset],
        method: str,
        seconds: float,
        pareto_k: float | None = None,
        ess: float | None = None,
        mcse: float | None = None,
    ) -> None:
        self._seed, self._mcse = groups["posterior"].attrs.pop(RESPONSE_SEED, None), mcse
        self._groups, self._method, self._pareto_k, self._ess = groups, method, pareto_k, ess
        posterior, problem = groups["posterior"], model._problem
        count = posterior.sizes["chain"] * posterior.sizes["draw"]
        draws = {
            p.name: np.broadcast_to(typical_value(p), (count, *p.shape))
            if p.fixed
            else posterior[p.name].to_numpy().reshape(count, *p.shape)
            for p in problem.parameters
        }
        eta = posterior["eta"].to_numpy().reshape(count, -1)
        classes = None
        if problem.spec.has_classes:
            by_curve = posterior[CURVE_CLASS].to_numpy().reshape(count, -1).astype(np.int16)
            classes = by_curve[:, curve_of_rows(problem)]
        predictor = DrawsPredictor(problem.structure, draws, eta, problem.jitter, classes)
        super().__init__(model, predictor, problem.prior_space, seconds)
        self._n_chains, self._progressbar = posterior.sizes["chain"], are_bars_shown()

    @property
    def pareto_k(self) -> float | None:
        """Of the parameters' importance weights, if they have any. Above 0.7 do not trust them."""
        return self._pareto_k

    @property
    def converged(self) -> bool:
        """Whether the diagnostics of the chains, or of the weights, found nothing wrong."""
        return not self._faults

    @functools.cached_property
    def _all_groups(self) -> dict[str, xr.Dataset]:
        if self._seed is None:
            return self._groups
        chains = self._groups["posterior"].sizes["chain"]
        return self._groups | response_groups(self._problem, self._predictor, chains, self._seed)

    @property
    def _is_mcmc(self) -> bool:
        return "sample_stats" in self._groups

    def _by_element(self, values: Mapping[str, Floats] | xr.Dataset) -> Floats:
        """One value for each element of each parameter; NaN for a parameter that has none."""
        blanks = {p.name: np.full(p.shape, np.nan) for p in self._problem.parameters}
        return np.concatenate([np.ravel(values.get(name, blank)) for name, blank in blanks.items()])

    def _effective_size(self, draws: Floats) -> Floats:
        """Of each column of any quantity that was computed from the draws."""
        if not self._is_mcmc:
            return np.full(draws.shape[1], min(len(draws), self._ess or len(draws)))
        chains = self._groups["posterior"].sizes["chain"]
        split = draws[: len(draws) // chains * chains].reshape(chains, -1, draws.shape[1])
        sizes = compat.diagnostic("ess", xr.Dataset({"x": (("chain", "draw", "column"), split)}))
        return np.nan_to_num(sizes["x"].to_numpy(), nan=len(draws))

    @functools.cached_property
    def _chain_diagnostics(self) -> pd.DataFrame:
        posterior = self._groups["posterior"]
        posterior = posterior[[p.name for p in self._problem.parameters if not p.fixed]]
        moving = (
            (posterior.std(["chain", "draw"]) > 1e-12 * abs(posterior).max(["chain", "draw"]))
            if posterior
            else {}
        )
        table = pd.DataFrame(index=self._problem.names.elements)
        for column, (name, options) in _DIAGNOSTICS.items():
            usable = posterior and (name == "ess" or posterior.sizes["chain"] > 1)
            values = self._by_element(
                compat.diagnostic(name, posterior, **options) if usable else {}
            )
            table[column] = np.where(self._by_element(moving) == 1, values, np.nan)
        return table

    @functools.cached_property
    def _faults(self) -> list[str]:
        faults = []
        if self._pareto_k is not None and self._pareto_k > _MOST_PARETO_K:
            faults.append(f"Pareto k is {self._pareto_k:.2f}")
        if self._ess is not None and self._ess < _LEAST_ESS / 2:
            faults.append(f"the weights have an effective size of {self._ess:.0f}")
        if self._mcse is not None and not self._mcse <= _MOST_MCSE:
            faults.append(f"a few draws in a tail leave a mean or sd unsure by {self._mcse:.2f} sd")
        if not self._is_mcmc:
            return faults
        table, stats = self._chain_diagnostics, self._groups["sample_stats"]
        if asked := stats.attrs.get(DRAWS_ASKED_FOR):
            faults.append(f"the run stopped at {len(self._predictor.eta):,} of {asked:,} draws")
        if table["ess_bulk"].isna().all():
            eta = self._predictor.eta[:, :: max(1, self._predictor.eta.shape[1] // 50)]
            table = pd.DataFrame({"ess_bulk": self._effective_size(eta), "r_hat": np.nan})
            table.index = ["eta"] * len(table)
        if table["r_hat"].max() > _MOST_R_HAT:
            faults.append(f"R-hat is {table['r_hat'].max():.3f} for {table['r_hat'].idxmax()}")
        for column, sizes in table.filter(like="ess_").items():
            if sizes.min() < (least := _LEAST_ESS * self._n_chains):
                part = str(column).removeprefix("ess_")
                faults.append(
                    f"the {part} ESS is {sizes.min():.0f} for {sizes.idxmin()}, not {least}"
                )
        if "diverging" in stats and (share := float(stats["diverging"].mean())) > 0.005:
            faults.append(f"{share:.1%} of the transitions diverged")
        return faults

    def _warn_of_standard_errors(self) -> None:
        draws, names = self._predictor.draws, self._problem.structure.coefficient_names
        if any(np.ptp(draws[name], axis=0).any() for name in names):
            super()._warn_of_standard_errors()

    def _warn_of_faults(self) -> Self:
        self._warn_of_standard_errors()
        if self._faults:
            remedy = (
                "Raise draws, tune or target_accept." if self._is_mcmc else "Use model.sample()."
            )
            if DRAWS_ASKED_FOR in self._groups.get("sample_stats", xr.Dataset()).attrs:
                remedy = "Sample again, and let it finish."
            message = f"These draws cannot be trusted yet: {'; '.join(self._faults)}. {remedy}"
            self._warn(message, ConvergenceWarning if self._is_mcmc else ApproximationWarning)
        return self

    def _warn_of_laplace(self) -> None:
        """Chains can converge well on a marginal that is wrong, even to a peak that it made up."""
        probes = self._predictor.thinned(_PROBES).draws
        if (error := laplace_error_sd(self._problem, probes)) > _MOST_LAPLACE_ERROR:
            self._warn(
                f"Laplace's error in the log-likelihood varies by {error:.1f} (one sd) over these "
                "draws, which distorts the posterior. Use marginal='ep', or "
                "fit.posterior(parameters='importance').",
                ApproximationWarning,
            )

    def summary(self, *, ci_prob: float = 0.95) -> pd.DataFrame:
        """A row for each element of each parameter.

        The columns are the posterior mean `estimate`, `sd` and the central interval `lower`,
        `upper`; for NUTS also `ess_bulk` and `r_hat`.
        """
        table = self._uncertainty.parameter_table(ci_prob).set_axis(self._problem.names.elements)
        return (
            table.join(self._chain_diagnostics[["ess_bulk", "r_hat"]]) if self._is_mcmc else table
        )

    def to_idata(self) -> Any:
        """A copy of the draws in ArviZ's container, with the data and posterior predictions.

        The posterior begins with ``effect``, the effects of `terms`. It also holds the free
        variables of ``model.build()``, so PyMC's functions take the two together.
        ``log_prior`` is that of the parameters. ``log_likelihood`` is given the
        latents, so prefer `loo` to ``az.loo``. A categorical response is in codes, which are
        positions in its ``attrs["labels"]``.
        """
        return compat.pack(self._arviz_groups())

    def _arviz_groups(self) -> dict[str, xr.Dataset]:
        groups = {name: group.copy(deep=True) for name, group in self._all_groups.items()}
        for name in ("observed_data", "posterior_predictive"):
            groups[name] = with_labels(self._problem, groups[name])
        groups |= pymc_groups(self._problem, self._predictor, groups["posterior"])
        return groups | {"posterior": with_effects(self._problem, groups["posterior"])}

    def _uncertainty_at(self, draws: int | None) -> DrawnUncertainty:
        self._warn_of_standard_errors()
        names = self._problem.structure.whole.coefficient_names
        return DrawnUncertainty(self._predictor.draws, names, draws or MOST_CALLS)

    @property
    def _uncertainty(self) -> DrawnUncertainty:
        return self._uncertainty_at(None)

    def _with_errors(self, solution: Solution, draws: int | None) -> UncertainCorrection:
        predictor, request = self._predictor.thinned(draws or MOST_CALLS), self._request("average")
        return correction_of_draws(
            self._problem, solution, self._cells_of(solution), predictor, request
        )

    def _changes_of_fitted(self, draws: int | None) -> Floats:
        predictor, request = self._predictor.thinned(draws or MOST_CALLS), self._request("average")
        return changes_of_fitted(self._problem, self._layout, self._cells, predictor, request)

    def _predictor_for(self, parameters: str, ci_prob: float = 0.95) -> DrawsPredictor:
        if parameters != "gaussian":
            raise ValueError(
                "A Posterior averages over its draws, so it takes no setting of parameters. "
                "For the plug-in use fit.predict(parameters='fixed')."
            )
        return self._predictor

    def _contents(self) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
        facts = {"method": self._method, "pareto_k": self._pareto_k, "ess": self._ess}
        facts |= {} if self._mcse is None else {"mcse": self._mcse}
        return {"kind": "Posterior", **facts}, self._all_groups

    def _card(self) -> Card:
        sizes = self._groups["posterior"].sizes
        draws = f"{sizes['draw']:,}"
        if self._is_mcmc:
            stats = self._groups["sample_stats"]
            draws += f" in each of {sizes['chain']} chains"
            draws += f", {int(stats['diverging'].sum())} divergent" if "diverging" in stats else ""
        if self._pareto_k is not None:
            draws += f", Pareto k {self._pareto_k:.2f}, effective size {self._ess:.0f}"
        table = self._printed_table(self.summary())
        title = f"Posterior by {self._method}, in {self._seconds:.3g} s"
        lead = self._printed_terms()
        notes = [f"Warning: {message}" for message in self._warnings]
        return Card(
            title,
            self._printed_basis_of_answers() | self._described() | {"draws": draws},
            table,
            notes,
            lead,
        )

"""An empirical Bayes fit."""

import functools
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ggpfr_pm.estimation.coordinates import Coordinates
from ggpfr_pm.estimation.faults.separation import separated
from ggpfr_pm.estimation.faults.warnings import Fault
from ggpfr_pm.estimation.objective import Objective
from ggpfr_pm.latents.marginal import Method
from ggpfr_pm.latents.over_draws import Draws
from ggpfr_pm.parallel.dask_workers import Client
from ggpfr_pm.parallel.workers import SolvedChunk, WarmChunk
from ggpfr_pm.problem.description import bic_caveat
from ggpfr_pm.results.checks.approximation import Check, exact_check, run_check
from ggpfr_pm.results.completion.correction import Solution, UncertainCorrection
from ggpfr_pm.results.completion.of_fit import changes_of_fitted, correction_of_fit
from ggpfr_pm.results.draws import idata, posterior_draws
from ggpfr_pm.results.posterior import Posterior
from ggpfr_pm.results.predictions.predictors import PointPredictor
from ggpfr_pm.results.result import Model, Result
from ggpfr_pm.results.settings import with_settings
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.display import Card
from ggpfr_pm.support.errors import (
    ApproximationWarning,
    DataWarning,
    check_choice,
    check_count,
    warn,
)
from ggpfr_pm.support.probability import Seed
from ggpfr_pm.support.progress import passes, progress_bars
from ggpfr_pm.uncertainty.base import Uncertainty
from ggpfr_pm.uncertainty.block_spread import BlockSpread
from ggpfr_pm.uncertainty.common_scale import ScaledUncertainty
from ggpfr_pm.uncertainty.hessian import keeps_sampling
from ggpfr_pm.uncertainty.linear import LinearUncertainty
from ggpfr_pm.uncertainty.normal import NormalUncertainty, response_parameters
from ggpfr_pm.uncertainty.robust import RobustUncertainty
from ggpfr_pm.uncertainty.widening import Widening

_METHOD_NAMES = {"laplace": "Laplace", "ep": "EP", "importance": "importance sampling"}
_SPELT_OUT = {
    "laplace": "Laplace's approximation",
    "ep": "expectation propagation",
    "importance": "importance sampling",
    "map": "the parameters are at their posterior mode",
    "ml": "the parameters maximise the likelihood",
}
# Beyond both numbers, the small-sample correction is far under 1%, and not worth its passes.
_MANY_ROWS, _MANY_BLOCKS = 20_000, 500
# A smaller ratio of sds moves a 95% interval's coverage by about a point.
_NOTABLE_WIDENING = 1.05
# With fewer responses its probability is too skewed for the delta method.
_FEWEST_IN_CATEGORY = 5


@dataclass(frozen=True)
class Outcome:
    estimate: str
    log_likelihood: float
    converged: bool
    n_parameters: float
    laplace_error: str | None = None
    """How far off Laplace was, where the method was chosen by that."""
    intervals: str = "model"
    starts: str | None = None
    """How many of the search's starts reached this peak, if there are classes."""
    n_needless_classes: int | None = None
    """The number of warnings of empty, tiny or twin classes, if there are any."""


@with_settings
class Fit(Result[Model]):
    """Point estimates of the parameters and the latents' posterior, from `GGPFR.fit`."""

    _predictor: PointPredictor
    _posterior_class: type[Posterior[Any]] = Posterior
    _warned_of: Sequence[str] = ()
    """The parameters that the search's warnings are about."""

    def __init__(
        self,
        model: Model,
        predictor: PointPredictor,
        outcome: Outcome,
        point: Floats,
        curvature: Floats,
        seconds: float,
        *,
        threads: int | None = None,
        client: Client = None,
        progressbar: bool = True,
    ) -> None:
        super().__init__(model, predictor, model._problem.space(outcome.estimate), seconds)
        self._outcome, self._point, self._rough_curvature = outcome, point, curvature
        self._has_prior, self._intervals = outcome.estimate == "map", outcome.intervals
        self._threads, self._client, self._progressbar = threads, client, progressbar

    def _take_over(self, faults: list[Fault], solved: list[WarmChunk] | None) -> None:
        """What a search leaves: its warnings, and perhaps the chunks of its last pass."""
        self._warned_of = [label for fault in faults for label in fault.labels]
        if (
            solved
            and self._keeps_chunks
            and self._gaussian_method == self._predictor.method.gaussian_method
        ):
            self._solved_chunks = SolvedChunk.of(solved)
        for fault in faults:
            self._warn(fault.message, fault.category)

    @property
    def params(self) -> dict[str, Any]:
        """Each parameter's value in the data's own units: a float or an array."""
        values = {p.name: self._predictor.values[p.name] for p in self._problem.parameters}
        return {k: np.array(v) if np.ndim(v) else float(v) for k, v in values.items()}

    @property
    def method(self) -> str:
        """``"laplace"``, ``"ep"`` or ``"importance"``: for ``"auto"``, the one that it took."""
        return self._predictor.method.name

    @property
    def log_likelihood(self) -> float:
        """The marginal log-likelihood by the fit's method, with constants and without priors."""
        return self._outcome.log_likelihood

    @property
    def aic(self) -> float:
        """-2 log-likelihood + 2 G, for G free parameters; under a penalty, effective ones."""
        self._problem.require_unweighted("aic")
        return -2 * self.log_likelihood + 2 * self._outcome.n_parameters

    @property
    def bic(self) -> float:
        """-2 log-likelihood + G log M, for M curves (clusters, in a clustered model).

        With fewer than 10 of them it warns, because the penalty is then next to none.
        """
        self._problem.require_unweighted("bic")
        if caveat := bic_caveat(self._problem):
            warn(caveat, DataWarning)
        return self._bic

    @property
    def _bic(self) -> float:
        penalty = self._outcome.n_parameters * np.log(self._problem.whole.n_blocks)
        return float(-2 * self.log_likelihood + penalty)

    @property
    def converged(self) -> bool:
        """Whether both the outer and the inner iterations finished."""
        return self._outcome.converged

    def _draws_in_hessian(self) -> int:
        """Room for draws makes the chunks small, which slows EP where that stands in."""
        if not (method := self._predictor.method).is_sampled:
            return 0
        with self._workers() as workers:
            objective = Objective(workers, self._space, self._has_prior)
            return method.draws * keeps_sampling(objective, self._point, method)

    @functools.cached_property
    def _measured(self) -> NormalUncertainty:
        """The Hessian can cost more than the fit, so it waits until it is needed."""
        problem, method = self._problem, self._predictor.method
        is_large = problem.summary.n_fitted >= _MANY_ROWS and problem.n_blocks >= _MANY_BLOCKS
        with (
            passes("Measuring the errors") as advance,
            self._workers(self._draws_in_hessian()) as workers,
        ):
            objective = Objective(workers, self._space, self._has_prior, advance)
            responses = response_parameters(problem.structure, with_scale=self._has_prior)
            uncertainty = NormalUncertainty.measure(
                objective, self._point, self._rough_curvature, method, is_large, responses
            )
        for fault in uncertainty.faults(self._warned_of):
            self._warn(fault.message, fault.category)
        return uncertainty

    @functools.cached_property
    def _spread(self) -> BlockSpread:
        return BlockSpread.of_fit(self._measured, self._scores)

    @functools.cached_property
    def _robust(self) -> RobustUncertainty:
        is_automatic, is_weighted = self._intervals == "auto", any(self._scores.weights != 1)
        return RobustUncertainty(self._measured, self._spread, is_automatic, is_weighted)

    def _with_errors(self, solution: Solution, draws: int | None) -> UncertainCorrection:
        errors = self._gaussian_method, self._measured, self._spread, self._scores.blocks
        with self._workers() as workers:
            return correction_of_fit(solution, self._cells_of(solution), workers, *errors)

    def _changes_of_fitted(self, draws: int | None) -> Floats:
        with self._workers() as workers:
            return changes_of_fitted(workers, self._gaussian_method, self._measured, self._layout)

    @functools.cached_property
    def _widening(self) -> Widening | None:
        if self._intervals == "model" or not self._space.n_coefficients:
            return None
        return Widening.largest(self._problem, self._uncertainty, self._measured, self._spread)

    @functools.cached_property
    def _with_scale_checked(self) -> NormalUncertainty:
        for fault in self._measured.faults_of_scale():
            self._warn(fault.message, fault.category)
        return self._measured

    @property
    def _uncertainty(self) -> LinearUncertainty:
        model = self._with_scale_checked
        if self._intervals != "model" and self._space.n_coefficients:
            return self._robust
        self._warn_of_standard_errors()
        return model

    @property
    def _effect_uncertainty(self) -> Uncertainty:
        plain, scale = self._uncertainty, self._measured.scale
        return ScaledUncertainty(plain, scale) if scale else plain

    def _warn_of_rare_categories(self) -> None:
        labels, counts = self._problem.encoder.labels, self._problem.summary.category_counts
        if len(labels) > 2 and counts.min() < _FEWEST_IN_CATEGORY:
            self._warn(
                f"The category {labels[int(counts.argmin())]!r} has only {counts.min():.0f} of the "
                "responses, so a fit's intervals for its probability are too narrow. Take those "
                "from fit.posterior(parameters='importance'), or merge it with a neighbour.",
                ApproximationWarning,
            )

    def _predictor_for(self, parameters: str, ci_prob: float = 0.95) -> PointPredictor:
        check_choice("setting of parameters", parameters, ("gaussian", "fixed"))
        if parameters == "fixed" or not len(self._space):
            return self._predictor
        if self._intervals == "model":
            self._warn_of_standard_errors()
        source = self._measured if self._problem.spec.weights is None else self._robust
        return replace(self._predictor, error=replace(source.estimation_error, ci_prob=ci_prob))

    @functools.cached_property
    def _is_separated(self) -> bool:
        with self._workers() as workers:
            objective = Objective(workers, self._space, self._has_prior)
            objective.final(self._point, self._predictor.method.gaussian_method)
            gram = Coordinates(objective, self._problem.structure.scale).gram
            return bool(separated(objective, gram, self._point).any())

    def summary(self, *, ci_prob: float = 0.95) -> pd.DataFrame:
        """A row for each element of each parameter: `estimate`, `sd`, `lower` and `upper`.

        The sd comes from the Hessian, and a coefficient's interval is corrected for small samples.
        An interval is symmetric on the unconstrained scale, such as the log of a variance. A fixed
        parameter has an sd of 0.
        """
        return self._uncertainty.parameter_table(ci_prob).set_axis(self._problem.names.elements)

    def check(self, random_seed: Seed = None, *, draws: int | None = None) -> Check:
        """Measure the error of the fit's approximation by importance sampling, curve by curve.

        It tests how the latents were integrated out, and not whether the model suits the data.
        Crossed effects are held at their estimates.

        Parameters
        ----------
        random_seed : int or numpy.random.Generator, optional
        draws : int, optional
            For each curve: by default 2,048, and 512 beyond 100,000 rows.

        Examples
        --------
        >>> import ggpfr_pm as gg
        >>> pbc = gg.datasets.load_pbc()
        >>> model = gg.GGPFR(pbc, response="hepato", time="day", curve="id", family="bernoulli")
        >>> model.fit("laplace").check(random_seed=0).ok
        False
        """
        self._problem.require_local("check")
        default = 2048 if self._problem.summary.n_fitted <= 100_000 else 512
        draws = default if draws is None else check_count("draws", draws, least=128)
        exact = Method("importance", draws, int(np.random.default_rng(random_seed).integers(2**63)))
        if self._problem.is_exact:
            return exact_check(self._problem, self.log_likelihood, self._predictor.method, draws)
        fitted = (self._predictor, self._space, self._measured.normal, self.log_likelihood)
        integral, method = 0.0, self._predictor.method
        if self._space.random_effects:
            with self._workers(method.draws) as workers:
                given = Objective(workers, self._space, False).final(self._point, method)
            integral = self.log_likelihood - given.log_z
        prior = self._space.log_prior if self._has_prior else self._space.log_penalty
        return run_check(
            self._problem, *fitted, integral, prior(self._point)[1], exact, self._threads
        )

    def posterior(
        self,
        draws: int = 1000,
        parameters: str = "gaussian",
        random_seed: Seed = None,
        *,
        progressbar: bool = True,
    ) -> Posterior[Model]:
        """Draw from the posterior without MCMC.

        Parameters
        ----------
        draws : int
        parameters : {"gaussian", "fixed", "importance"}
            ``"fixed"`` holds the parameters at their estimates, and ``"gaussian"`` draws them
            from a normal distribution about as wide as `summary` says, in coordinates that
            straighten the variances' ridges and funnels. Both draw the latents by the fit's
            method. ``"importance"`` samples the exact posterior under the model's
            priors, with Pareto-smoothed weights, whatever the fit's method. It goes on until their
            effective size is 60% of `draws`, and at least 400. It stands in for
            ``"gaussian"`` where a coefficient is separated.
        random_seed : int or numpy.random.Generator, optional
        progressbar : bool
            Show progress once a step has run for two seconds, here and in the result's methods.
            A fit that was made with False shows none.

        Examples
        --------
        >>> import ggpfr_pm as gg
        >>> pbc = gg.datasets.load_pbc()
        >>> fit = gg.fit("albumin ~ trt", pbc, time="day", curve="id", family="gaussian")
        >>> posterior = fit.posterior(random_seed=0)
        >>> posterior.to_idata().posterior["sigma"].shape
        (1, 1000)
        """
        with progress_bars(progressbar):
            return self._posterior(draws, parameters, random_seed)

    def _posterior(self, draws: int, parameters: str, random_seed: Seed) -> Posterior[Model]:
        started, problem, method = time.perf_counter(), self._problem, self._predictor.method
        check_choice("setting of parameters", parameters, ("fixed", "gaussian", "importance"))
        problem.require_local("posterior")
        problem.require_unweighted("posterior", "For draws with robust errors, use average_draws")
        posterior_draws.require_room_for_draws(problem, check_count("draws", draws))
        rng, quality = np.random.default_rng(random_seed), dict[str, float]()
        if parameters == "gaussian" and self._is_separated:
            # A normal distribution would put half its mass where the data rule it out.
            parameters = "importance"
        name = f"{_METHOD_NAMES[method.name]} with {parameters} parameters"
        values: Draws = self._space.many_values(np.tile(self._point, (draws, 1)))
        if parameters == "gaussian":
            values = posterior_draws.draw_parameters(self._space, self._measured.normal, draws, rng)
            method = Method(method.name, 8 * min(-(-method.draws // 8), 16))
        elif parameters == "importance":
            sampled = posterior_draws.integrate_parameters(
                problem, draws, rng, self._predictor.values
            )
            values, method, quality = sampled.draws, sampled.method, sampled.quality
            name = _METHOD_NAMES["importance"]
        variables = posterior_draws.draw_latents(problem, values, method, rng)
        labelled = idata.posterior_groups(problem, variables, 1, rng)
        seconds = self._seconds + time.perf_counter() - started
        return self._posterior_class(
            self._model, labelled, name, seconds, **quality
        )._warn_of_faults()

    def to_idata(
        self,
        draws: int = 1000,
        parameters: str = "gaussian",
        random_seed: Seed = None,
        *,
        progressbar: bool = True,
    ) -> Any:
        """The same arguments as for `posterior`, and then its `to_idata`."""
        return self.posterior(draws, parameters, random_seed, progressbar=progressbar).to_idata()

    def _contents(self) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
        matrix = ("free", "free_2")
        state = {"point": ("free", self._point), "curvature": (matrix, self._rough_curvature)}
        saved = {
            "estimate": idata.dataset(self._problem, self._predictor.values, ()),
            "optimiser": xr.Dataset(state),
            **idata.data_groups(self._problem),
        }
        outcome = {key: fact for key, fact in asdict(self._outcome).items() if fact is not None}
        facts = {"method": asdict(self._predictor.method), "outcome": outcome}
        return {"kind": "Fit", **facts}, saved

    def _describe_intervals(self) -> str:
        problem = self._problem
        units = f"the {problem.n_blocks:,} {'clusters' if problem.spec.cluster else 'curves'}"
        if self._intervals == "robust":
            return f"robust, from the spread between {units}"
        if self._widening is None or self._widening.ratio < _NOTABLE_WIDENING:
            return f"the model's, which the spread between {units} hardly widens"
        return (
            f"the model's, widened where the spread between {units} contradicts them: "
            f"{self._widening}"
        )

    def _describe_likelihood(self) -> str:
        if self._problem.spec.weights is not None:
            return f"{self.log_likelihood:,.2f}, weighted"
        bic = "too few curves for BIC" if bic_caveat(self._problem) else f"BIC {self._bic:,.1f}"
        return f"{self.log_likelihood:,.2f} (AIC {self.aic:,.1f}; {bic})"

    def _card(self) -> Card:
        estimate = {"map": "MAP-II", "ml": "maximum likelihood"}[self._outcome.estimate]
        method = _METHOD_NAMES[self._predictor.method.name]
        title = f"Fit by {method} and {estimate}, in {self._seconds:.3g} s"
        facts = {"log-likelihood": self._describe_likelihood()}
        facts["converged"] = "yes" if self.converged else "NO"
        facts |= {"starts": self._outcome.starts} if self._outcome.starts else {}
        estimates = np.concatenate([np.ravel(value) for value in self.params.values()])
        table = pd.DataFrame({"estimate": estimates}, self._problem.names.elements)
        lead, accuracy = self._printed_terms(), self._outcome.laplace_error
        notes = [f"Warning: {message}" for message in self._warnings]
        how = _SPELT_OUT[self.method], _SPELT_OUT[self._outcome.estimate]
        chosen = {"method": "{} integrates the latent values out; {}".format(*how)}
        chosen |= {} if accuracy is None else {"Laplace": accuracy}
        shown = self._printed_table(table)
        if self._intervals != "model":
            chosen["intervals"] = f"of the effects are {self._describe_intervals()}"
        chosen |= self._printed_basis_of_answers()
        return Card(title, chosen | self._described() | facts, shown, notes, lead)

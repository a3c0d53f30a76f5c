"""The one specification, from which both the Laplace fit and the PyMC model are built."""

import time
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from ggpfr_pm.data.basis import BSpline, PSpline
from ggpfr_pm.data.specification import specify
from ggpfr_pm.estimation.faults.warnings import bound_warning, search_warnings
from ggpfr_pm.estimation.fitting import Settings, estimate_parameters
from ggpfr_pm.families.base import Family
from ggpfr_pm.families.hazard import Hazard
from ggpfr_pm.families.hurdle import Hurdle
from ggpfr_pm.formula import keywords_of_each
from ggpfr_pm.kernels import Kernel, Linear, SquaredExponential
from ggpfr_pm.latents.marginal import METHODS, Method
from ggpfr_pm.parallel.dask_workers import Client, running_client
from ggpfr_pm.parameters.parameter import typical_value
from ggpfr_pm.problem.description import describe
from ggpfr_pm.problem.joint import JointProblem
from ggpfr_pm.problem.prior_table import Priors
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.draws.idata import DRAWS_ASKED_FOR
from ggpfr_pm.results.fit import Fit, Outcome
from ggpfr_pm.results.joint.whole import fit_class
from ggpfr_pm.results.posterior import Posterior
from ggpfr_pm.results.predictions.predictors import PointPredictor
from ggpfr_pm.results.predictions.simulation import prior_predictive, simulate
from ggpfr_pm.support.display import Card, Displayed
from ggpfr_pm.support.errors import check_choice, check_count, listing, warn
from ggpfr_pm.support.probability import Seed
from ggpfr_pm.support.progress import progress_bars
from ggpfr_pm.uncertainty.robust import INTERVALS

_PAPER_KERNEL = SquaredExponential() + Linear()
_IMPORTANCE_DRAWS = 512
Columns = str | Sequence[str]
Families = str | Family | Sequence[str | Family]


def _new_problem(data: Any, of_each: Sequence[Mapping[str, Any]]) -> Problem:
    """From the arguments of `GGPFR` for each response."""
    specs = [specify(**keywords) for keywords in of_each]
    if specs[1:] or isinstance(specs[0].family, Hurdle | Hazard):
        return JointProblem.of_responses(specs, data)
    return Problem.new(specs[0], data)


class GGPFR(Displayed):
    """A generalized Gaussian process functional regression model. It is immutable.

    eta = offset + β₀(t) + Σ uⱼ βⱼ(t) + x'γ + w'v(cluster) + τ(curve; inputs), plus any smooth,
    crossed and shared terms, and the response follows `family` given eta. The defaults are the
    paper's; `from_formula` has those that we recommend.

    Parameters
    ----------
    data : table
        pandas, Polars, PyArrow or Dask, one row an observation.
    response, time : str
        A column each. A row with a missing response is left out of the fit, and still predicted.
    curve : str or list of str
        The columns that name a curve.
    family : str or Family
        ``"bernoulli"``, ``"binomial"``, ``"poisson"``, ``"negativebinomial"``, ``"gamma"``,
        ``"gaussian"``, ``"ordinal"``, ``"beta"``, ``"beta_binomial"``, ``"t"``, ``"wald"``,
        ``"zero_inflated_poisson"``, ``"zero_inflated_negativebinomial"``, ``"hurdle_gamma"``,
        ``"hurdle_lognormal"``, ``"hurdle_poisson"``, ``"hurdle_negativebinomial"``, or an instance
        from `ggpfr_pm.families`.
    link : str, optional
        With a family's name, the name of its link. For counts, ``"softplus"`` lets large rates vary
        additively.
    inputs : list of str, optional
        The columns that the GP runs over; by default `time`.
    varying : list of str, optional
        Columns with a coefficient curve β(t).
    linear : list of str, optional
        Columns with a constant coefficient.
    offset, trials : str, optional
        A column that is added to eta; the numbers of trials of a binomial family.
    cluster : str or list of str, optional
        Gives each cluster a random intercept.
    random : list of str, optional
        Columns with an independent random slope for each cluster.
    kernel : Kernel or None
        From `ggpfr_pm.kernels`; None for no GP.
    basis : BSpline or PSpline, optional
        By default a `BSpline` that is sized to the data.
    priors : mapping, optional
        A parameter's name -> a PyMC ``.dist()``, or a value that fixes it. A term's name takes a
        ``.dist()`` too; for a penalised curve it is a normal prior of the curve's mean over time.
    standardize : bool
        Whether `Linear` and the random slopes see their columns centred and scaled.
    missing : {"raise", "drop"}
        What to do with a row that lacks a covariate.
    cluster_kernel : Kernel or "auto", optional
        Gives each cluster a latent curve over `inputs`, which its curves share. The names of its
        parameters begin with ``cluster_``. ``"auto"`` is a cheap one over the time, if there are
        clusters: a Matérn 3/2 curve whose size may grow, straight between at most 12 times.
    crossed : list of str, optional
        Columns whose levels cut across curves, each with random intercepts. They may have 1,000
        levels in all.
    smooth : list of str, optional
        Columns with a penalised smooth effect f(x), which is centred over the rows.
    variance_by : list of str or "auto", optional
        Columns on which the size of the GP depends, and separately that of the noise or dispersion:
        smoothly on the time, and log-linearly on others. ``"auto"`` is the time and the labels
        whose effect the model estimates.
    censored : str, optional
        A column of ``"left"``, ``"right"`` or ``"none"``: whether the true response lies below or
        above the limit that the response's column holds. For the continuous families.
    weights : str, optional
        A sampling weight for each curve, or each cluster if there are any. Intervals are then
        robust, and averages weighted.
    classes : int, optional
        Each curve belongs to one of this many unseen classes, each with its own mean curve. The
        other terms and the kernel are common to them. They are numbered from 0, by falling share.
    class_by : list of str, optional
        Columns on which the classes' shares depend. Each must be constant within a curve.

    Examples
    --------
    >>> import ggpfr_pm as gg
    >>> pbc = gg.datasets.load_pbc()
    >>> model = gg.GGPFR(pbc, response="hepato", time="day", curve="id", family="bernoulli")
    >>> model.kernel
    SquaredExponential() + Linear()
    >>> list(model.fit().params)
    ['beta', 'se_variance', 'se_lengthscale', 'linear_variance']
    """

    def __init__(
        self,
        data: Any,
        *,
        response: str,
        time: str,
        curve: Columns,
        family: str | Family,
        link: str | None = None,
        inputs: Columns | None = None,
        varying: Columns | None = None,
        linear: Columns | None = None,
        offset: str | None = None,
        trials: str | None = None,
        cluster: Columns | None = None,
        random: Columns | None = None,
        kernel: Kernel | None = _PAPER_KERNEL,
        basis: BSpline | PSpline | None = None,
        priors: Mapping[str, Any] | None = None,
        standardize: bool = True,
        missing: str = "raise",
        cluster_kernel: Kernel | Literal["auto"] | None = None,
        crossed: Columns | None = None,
        smooth: Columns | None = None,
        variance_by: Columns | None = None,
        censored: str | None = None,
        weights: str | None = None,
        classes: int | None = None,
        class_by: Columns | None = None,
    ) -> None:
        given = {key: value for key, value in locals().items() if key not in ("self", "data")}
        self._problem = _new_problem(data, [given])

    @classmethod
    def _of(cls, problem: Problem) -> Self:
        model = cls.__new__(cls)
        model._problem = problem
        return model

    @classmethod
    def _from_keywords(cls, data: Any, keywords: Mapping[str, Any]) -> Self:
        """From all the arguments, and the `formula` if there is one."""
        return cls._of(_new_problem(data, [keywords]))

    @classmethod
    def from_formula(
        cls,
        formula: str | Sequence[str],
        data: Any,
        *,
        time: str,
        curve: Columns,
        family: Families,
        **arguments: Any,
    ) -> Self:
        """A model with the recommended defaults: a `PSpline`, and a kernel of several scales.

        Unless `kernel` is given, `variance_by` and `cluster_kernel` are ``"auto"``.

        Parameters
        ----------
        formula : str or list of str
            Such as ``"y ~ varying(arm) + log(dose) * sex + s(age) + offset(log(n)) + (1 | site)"``.
            It may call only the functions that the manual lists, and never runs code. A list
            gives several responses, whose curves are correlated. `family` is then a list too, or
            one for all. One of them may be ``"event(time, status) ~ ..."``, with ``"hazard"``.
        data, time, curve, family
            As for `GGPFR`.
        **arguments
            The other arguments of `GGPFR`, apart from those that a formula expresses.

        Examples
        --------
        >>> import ggpfr_pm as gg
        >>> pbc = gg.datasets.load_pbc()
        >>> terms = {"time": "day", "curve": "id", "family": "bernoulli"}
        >>> gg.GGPFR.from_formula("hepato ~ varying(trt)", pbc, **terms).kernel
        Constant() + Matern32() + Matern12()
        """
        required = {"time": time, "curve": curve, "family": family}
        defaults = GGPFR.__init__.__kwdefaults__ or {}
        return cls._of(
            _new_problem(data, keywords_of_each(formula, data, required, arguments, defaults))
        )

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the columns that the model uses."""
        return self._problem.source.frame.copy()

    @property
    def kernel(self) -> Kernel | None:
        """The GP's kernel. The default one keeps its priors if it is given to another model."""
        return self._problem.spec.kernel

    @property
    def basis(self) -> BSpline | PSpline:
        """The basis that was given, or the one that was sized to the data."""
        return self._problem.basis

    @property
    def priors(self) -> Mapping[str, Any]:
        """From each name that `priors=` takes to its prior: a PyMC tensor, or a fixed value.

        It prints as a table in the data's units.
        """
        return Priors(self._problem)

    @property
    def choices(self) -> pd.DataFrame:
        """What the defaults chose from the data: a row a choice, with its `value` and `reason`.

        Examples
        --------
        >>> import ggpfr_pm as gg
        >>> pbc = gg.datasets.load_pbc()
        >>> terms = {"time": "day", "curve": "id", "family": "gaussian"}
        >>> gg.GGPFR.from_formula("albumin ~ trt", pbc, **terms).choices.loc["variance_by", "value"]
        'day, trt'
        """
        rows = {choice.name: (choice.value, choice.reason) for choice in self._problem.choices}
        return pd.DataFrame.from_dict(rows, "index", columns=["value", "reason"])

    def prior_predictive(self, draws: int = 500, *, random_seed: Seed = None) -> Any:
        """Draw parameters from their priors, and then responses at the model's rows.

        Returns
        -------
        ArviZ's container
            With the groups ``prior``, ``prior_predictive`` and ``observed_data``.
        """
        self._problem.require_local("prior_predictive")
        rng = np.random.default_rng(random_seed)
        return prior_predictive(self._problem, check_count("draws", draws), rng)

    def fit(
        self,
        method: str = "laplace",
        estimate: str = "map",
        random_seed: Seed = None,
        progressbar: bool = True,
        client: Client = None,
        *,
        threads: int | None = None,
        draws: int | None = None,
        max_iterations: int = 300,
        intervals: str = "model",
    ) -> "Fit[GGPFR]":
        """Estimate the parameters by empirical Bayes, with the latents integrated out.

        Parameters
        ----------
        method : {"laplace", "ep", "importance", "auto"}
            How the latents are integrated out. ``"auto"`` takes the first of the others that it
            finds accurate, and uses the seed 0 unless it is given one.
        estimate : {"map", "ml"}
            With the priors that NUTS uses, or by the likelihood alone as in the paper.
        random_seed : int or numpy.random.Generator, optional
            Only importance sampling is random.
        progressbar : bool
            Show progress once a step has run for two seconds, in a terminal or a notebook. The
            result keeps this setting for its methods, also when it is saved.
        client : distributed.Client, optional
            Run on this Dask cluster.
        threads : int, optional
            By default the variable ``GGPFR_THREADS``, or all cores. It never changes the result.
        draws : int, optional
            Importance draws for each curve; by default 512.
        max_iterations : int
            Of the outer optimiser.
        intervals : {"model", "robust", "auto"}
            Of terms and coefficients, and of averages under ``population="model"``. ``"robust"``
            takes them from the spread between the independent curves or clusters. ``"auto"`` widens
            the model's where that spread contradicts them.

        Examples
        --------
        >>> import ggpfr_pm as gg
        >>> pbc = gg.datasets.load_pbc()
        >>> model = gg.GGPFR(pbc, response="hepato", time="day", curve="id", family="bernoulli")
        >>> model.fit("ep").converged
        True
        """
        started, problem = time.perf_counter(), self._problem
        check_choice("method", method, (*METHODS, "auto"))
        check_choice("estimate", estimate, ("map", "ml"))
        check_choice("setting of intervals", intervals, INTERVALS)
        intervals = intervals if problem.spec.weights is None else "robust"
        if intervals == "robust" and problem.n_blocks < 2:
            raise ValueError(
                "Robust intervals come from the spread between independent curves or clusters, "
                "and this table has only one. Use intervals='model'."
            )
        is_automatic = method == "auto"
        if is_automatic:
            method, random_seed = "importance", 0 if random_seed is None else random_seed
        how, rng = Method(method), np.random.default_rng(random_seed)
        if how.is_sampled:
            draws = _IMPORTANCE_DRAWS if draws is None else check_count("draws", draws, least=32)
            how = Method(method, draws, int(rng.integers(2**63)))
        elif draws is not None:
            raise ValueError("draws belongs to method='importance'. For draws use fit.posterior().")
        limit = check_count("max_iterations", max_iterations)
        if client is not None or problem.is_distributed:
            client = running_client(client)
        settings = Settings(
            estimate == "map", limit, progressbar, threads, client, is_automatic, problem.is_exact
        )
        space = problem.space(estimate)
        peak, laplace_error, solved = estimate_parameters(problem.workload, space, how, settings)
        predictor = PointPredictor(problem.structure, space.values(peak.point), peak.method)
        outcome = Outcome(
            estimate,
            peak.totals.log_z,
            bool(peak.converged),
            peak.n_parameters,
            laplace_error,
            intervals,
            peak.starts,
            len(peak.needless_classes) or None,
        )
        faults = list(search_warnings(space, peak, estimate))
        faults += bound_warning(space, problem.space("ml"), peak) if space.densities else ()
        state = (predictor, outcome, peak.point, peak.curvature, time.perf_counter() - started)
        fit = fit_class(problem)(
            self, *state, threads=threads, client=client, progressbar=progressbar
        )
        fit._take_over(faults, solved)
        return fit._as_asked()

    def build(self, layout: str = "auto", model: Any = None) -> Any:
        """The model as a ``pm.Model``, to sample or to extend.

        Parameters
        ----------
        layout : {"auto", "per_curve", "stacked"}
            ``"per_curve"`` has a ``pm.gp.Latent`` for each curve, shared by curves on the same
            inputs; the dict ``pm_model.gps`` finds it by the curve's label. ``"stacked"`` is the
            same density in a graph that does not grow with the curves. ``"auto"`` takes the
            first if it needs at most two GPs.
        model : pymc.Model, optional
            Add the variables to this model of yours, and return it.

        Returns
        -------
        pymc.Model
            Its attribute ``covariance`` is the kernel as a ``pm.gp.cov`` function of the inputs.
            Its variable ``eta_mean`` is all of eta but the GPs. Any classes are summed out, in a
            potential, and the model then has ``eta_by_class`` and ``class_probability``.

        Examples
        --------
        >>> import ggpfr_pm as gg
        >>> table = gg.datasets.simulate_binary(20, 8, random_seed=0)
        >>> model = gg.GGPFR(table, response="y", time="t", curve="curve", family="bernoulli")
        >>> [variable.name for variable in model.build().observed_RVs]
        ['y']
        """
        from ggpfr_pm.graph.building import build

        check_choice("layout", layout, ("auto", "per_curve", "stacked"))
        self._problem.require_local("build")
        self._problem.require_unweighted("build", "Use fit(), whose intervals are robust")
        return build(self._problem, layout, model)

    def sample(
        self,
        draws: int = 1000,
        *,
        fixed: Fit | Mapping[str, Any] | None = None,
        marginal: str | None = None,
        **pm_sample_arguments: Any,
    ) -> "Posterior[GGPFR]":
        """Sample the posterior by NUTS, in coordinates that an EP fit makes nearly independent.

        Parameters
        ----------
        draws : int
            In each chain.
        fixed : Fit or mapping, optional
            Hold the parameters at these values, and sample the rest and the latents.
        marginal : {"laplace", "ep"}, optional
            Sample only the parameters, under this approximation; then draw the latents from it.
        **pm_sample_arguments
            For ``pm.sample``. The defaults are 4 chains, 400 tuning steps, nutpie if it is
            installed, and for the recommended kernel a `target_accept` of 0.9.

        Examples
        --------
        >>> import ggpfr_pm as gg
        >>> few = gg.datasets.load_pbc().query("id <= 40")
        >>> fit = gg.fit("albumin ~ trt", few, time="day", curve="id", family="gaussian")
        >>> nuts = fit.model.sample(chains=2, random_seed=0, progressbar=False)
        >>> nuts.to_idata().posterior["sigma"].shape
        (2, 1000)
        """
        from ggpfr_pm.graph.sampling import sample

        started, problem = time.perf_counter(), self._problem
        problem.require_local("sample")
        problem.require_unweighted("sample", "Use fit(), whose intervals are robust")
        check_choice("setting of marginal", marginal, (None, "laplace", "ep"))
        if not isinstance(fixed, Fit | Mapping | None):
            raise ValueError(f"fixed takes a Fit or a dict of values, not {type(fixed).__name__}.")
        given = getattr(fixed, "_whole", fixed).params if isinstance(fixed, Fit) else fixed or {}
        space = problem.with_values(problem.checked_values(given, complete=isinstance(fixed, Fit)))
        with progress_bars(pm_sample_arguments.get("progressbar") is not False):
            groups = sample(
                problem, space, check_count("draws", draws), marginal, pm_sample_arguments
            )
            name = "NUTS" + (f" on the {marginal} marginal" if marginal else "")
            name += " with fixed parameters" if given else ""
            posterior = fit_class(problem)._posterior_class(
                self, groups, name, time.perf_counter() - started
            )
            if marginal == "laplace":
                posterior._warn_of_laplace()
        checked = pm_sample_arguments.get("compute_convergence_checks") is not False
        checked |= DRAWS_ASKED_FOR in groups["sample_stats"].attrs
        return (posterior._warn_of_faults() if checked else posterior)._as_asked()

    def marginal_likelihood(
        self,
        method: str = "laplace",
        /,
        *,
        offset: Any = None,
        by_block: bool = False,
        **params: Any,
    ) -> Any:
        """The marginal log-likelihood as a differentiable PyTensor scalar, for ``pm.Potential``.

        It holds no prior, so **no spline is penalised** unless your own prior does that.

        Parameters
        ----------
        method : {"laplace", "ep"}
        offset : tensor or array, optional
            Added to eta, with a value for each row of `data`.
        by_block : bool
            Return a vector, with an entry for each curve, or for each cluster if there are any,
            in the order in which they first appear in `data`.
        **params
            A tensor or a value for each parameter that the model does not fix. The variances of
            penalties, such as ``beta_variance``, belong to the prior: leave them out.
        """
        from ggpfr_pm.graph.marginal import marginal_likelihood

        problem = self._problem
        check_choice("method", method, ("laplace", "ep"))
        problem.require_local("marginal_likelihood")
        problem.require_unweighted("marginal_likelihood")
        penalties = {x.variance.name: x for x in problem.prior_space.penalties}
        unused = {name: typical_value(x.variance) for name, x in penalties.items()}
        values = problem.checked_values(unused | params, complete=True)
        if ignored := [name for name in penalties if name in params]:
            warn(
                f"marginal_likelihood ignores {listing(ignored)}: it holds no prior, so nothing "
                f"penalises {listing(penalties[name].coefficients for name in ignored)}. Give "
                "those a prior that smooths them, such as pm.GaussianRandomWalk, or extend "
                "model.build(), which has the penalty.",
                UserWarning,
            )
        return marginal_likelihood(problem, Method(method), values | unused, None, offset, by_block)

    def from_idata(self, idata: Any) -> "Posterior[GGPFR]":
        """A `Posterior` from what ``pm.sample`` gave for `build`, or for a model that extends it.

        If your model has other priors or further variables, every method works on its draws. If it
        has changed eta or the likelihood, the methods that would need this model's are refused.

        Parameters
        ----------
        idata : ArviZ's container
            With draws of every parameter that the model does not fix.
        """
        from ggpfr_pm.graph.returning import from_idata

        self._problem.require_local("from_idata")
        self._problem.require_unweighted("from_idata")
        return from_idata(self, idata)

    def simulate(
        self, params: Mapping[str, Any] | None = None, *, random_seed: Seed = None
    ) -> pd.DataFrame:
        """Draw new latent curves and responses at the model's rows.

        Parameters
        ----------
        params : mapping, optional
            Parameter values, such as ``fit.params``. The others are drawn from their priors.
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        pandas.DataFrame
            The model's table with new responses, the column `eta`, and any `class`. Its
            ``attrs["params"]`` holds the values that were used.
        """
        self._problem.require_local("simulate")
        return simulate(self._problem, params or {}, np.random.default_rng(random_seed))

    def _card(self) -> Card:
        names = ", ".join(p.name + " (fixed)" * p.fixed for p in self._problem.parameters)
        return Card("GGPFR model", describe(self._problem) | {"parameters": names})


def fit(
    formula: str | Sequence[str],
    data: Any,
    *,
    time: str,
    curve: Columns,
    family: Families,
    method: str = "auto",
    random_seed: Seed = 0,
    progressbar: bool = True,
    client: Client = None,
    intervals: str = "auto",
    **arguments: Any,
) -> Fit[GGPFR]:
    """Fit the recommended model in one call, by a method that is accurate on these data.

    Parameters
    ----------
    formula, data, time, curve, family, **arguments
        As for `GGPFR.from_formula`. The model is the result's `model`.
    method, random_seed, progressbar, client, intervals
        As for `GGPFR.fit`.

    Examples
    --------
    >>> import ggpfr_pm as gg
    >>> pbc = gg.datasets.load_pbc()
    >>> fit = gg.fit("hepato ~ varying(trt) + age", pbc, time="day", curve="id", family="bernoulli")
    >>> fit.method, fit.converged
    ('ep', True)
    >>> fit.terms().index.tolist()
    ['Intercept', 'trt[placebo]', 'age']
    """
    model = GGPFR.from_formula(formula, data, time=time, curve=curve, family=family, **arguments)
    return model.fit(
        method, random_seed=random_seed, progressbar=progressbar, client=client, intervals=intervals
    )

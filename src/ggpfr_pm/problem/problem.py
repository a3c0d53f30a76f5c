"""A resolved model with its table: the coded rows, and the parameters under the user's priors."""

import functools
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ggpfr_pm.data.coded_table import CodedTable
from ggpfr_pm.data.dask_table import DaskSource
from ggpfr_pm.data.encoder import Encoded
from ggpfr_pm.data.events import RiskGrid
from ggpfr_pm.data.gaps import Support, occupied_bins
from ggpfr_pm.data.mistakes.sample import Sample
from ggpfr_pm.data.specification import Specification
from ggpfr_pm.data.summary import LocalSource
from ggpfr_pm.families.registry import is_gaussian
from ggpfr_pm.parallel.workload import Workload
from ggpfr_pm.parameters.parameter import typical_value
from ggpfr_pm.parameters.priors import apply_priors, checked_value, is_symbolic
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.problem.defaults import warn_of_retyped_kernel
from ggpfr_pm.problem.names import Names
from ggpfr_pm.problem.part import Part
from ggpfr_pm.problem.resolve import Rules, resolve
from ggpfr_pm.problem.resolved import Choice, Resolved
from ggpfr_pm.problem.sudden_times import MOST_PERIODS, departure_sums, sudden_times
from ggpfr_pm.problem.term_priors import parameter_priors
from ggpfr_pm.problem.time_basis import check_basis
from ggpfr_pm.support.arrays import Floats, Ints, Values
from ggpfr_pm.support.errors import DataWarning, check_choice, listing, warn
from ggpfr_pm.support.rows import Rows
from ggpfr_pm.support.schedule import Schedule


def warn_of_offset(spec: Specification) -> None:
    if spec.offset is not None and spec.family.link == "softplus":
        warn(
            f"Under the softplus link the offset {spec.offset!r} is added to large rates, and "
            "does not multiply them. If it is the log of an exposure, use link='log'.",
            DataWarning,
        )


class Problem:
    """Everything about a model that is known before fitting. Inference and results read it."""

    own_rows = slice(None)
    """Its fitted rows among those of the `whole`."""
    grid: RiskGrid | None = None
    """That of its event, if it is a joint model with one."""

    def __init__(self, table: CodedTable, resolved: Resolved) -> None:
        self._coded, self.resolved = table, resolved
        self.spec, self.source = table.spec, table.source
        self.encoder, self.summary = table.encoder, table.summary
        self.n_curves, self.n_blocks = table.n_curves, table.n_blocks
        self.structure, self.basis = resolved.structure, resolved.basis
        self.variance_by = resolved.variance_by
        priors = parameter_priors(self.spec.priors, resolved)
        penalties = [term.penalty for term in self.structure.terms if term.penalty]
        self._plain_space, self.prior_space = apply_priors(
            resolved.parameters, priors, penalties, resolved.ranges
        )
        self.parameters = self._plain_space.parameters
        self.names = Names(self.encoder, self.parameters)

    @classmethod
    def new(cls, spec: Specification, data: Any) -> Self:
        """Check a user's table, and resolve the model with today's defaults."""
        warn_of_offset(spec)
        table = CodedTable.learn(spec, data)
        check_basis(table)
        resolved = resolve(table, Rules())
        warn_of_retyped_kernel(spec, resolved.structure.kernel)
        return cls(table, resolved)

    @property
    def whole(self) -> "Problem":
        """The model of all the responses, of which this may be one."""
        return self

    @property
    def parts(self) -> "list[Part[Problem]]":
        """The responses whose rows it stacks. A model of one response is its own only part."""
        names = {p.name: p.name for p in self.parameters}
        return [
            Part(self, str(self.spec.response), "", names, slice(None), self.names.observed, "obs")
        ]

    @property
    def strays(self) -> Rows | None:
        """The rows of any curves that have only other responses. Averages count those too."""
        return None

    @property
    def choices(self) -> tuple[Choice, ...]:
        return self.resolved.choices

    @property
    def schedule(self) -> Schedule:
        return self._coded.schedule

    @functools.cached_property
    def phases(self) -> Schedule:
        return self._coded.phases_of(self.structure.spline)

    @functools.cached_property
    def sudden_times(self) -> Floats:
        """None unless a curve has more rows than averages have periods."""
        size = self.summary.n_fitted // self.n_curves
        if size <= MOST_PERIODS:
            return np.zeros(0)
        reach = -(-size // MOST_PERIODS)
        parts = self.source.gather_rows(self.encoder, departure_sums, self.structure, reach)
        return sudden_times(parts, reach, most=max(size, MOST_PERIODS * 3))

    @functools.cached_property
    def sample(self) -> Sample:
        return Sample.of(self.encoder, self.source, self.summary)

    def space(self, estimate: str) -> Space:
        """The unconstrained parameter space for a MAP or a maximum-likelihood estimate."""
        return self.prior_space if estimate == "map" else self._plain_space

    @property
    def is_distributed(self) -> bool:
        return isinstance(self.source, DaskSource)

    @property
    def jitter(self) -> float:
        """What the PyMC model adds to the diagonal of each covariance."""
        return 1e-7 * self.structure.scale**2

    @property
    def is_exact(self) -> bool:
        """Whether the latents' posterior is normal, or there are none."""
        spec = self.spec
        is_normal = is_gaussian(spec.family) and spec.censored is None
        return is_normal or (spec.kernel is None and not spec.cluster)

    def require_local(self, what: str) -> None:
        if self.is_distributed:
            raise NotImplementedError(
                f"{what} cannot run on a Dask DataFrame; fit, summary, coefficients, terms and "
                "predict can. Build a model on a part that fits in memory, with .compute()."
            )

    def require_no_classes(self, what: str, remedy: str) -> None:
        if self.spec.has_classes:
            raise NotImplementedError(f"{what} does not work with classes. {remedy}.")

    def require_unweighted(self, what: str, remedy: str = "Use a model without weights") -> None:
        if self.spec.weights is not None:
            raise ValueError(
                f"{what} has no meaning under sampling weights, as a weighted likelihood is not "
                f"the probability of the data. {remedy}."
            )

    @functools.cached_property
    def table(self) -> Encoded:
        self.require_local("This")
        assert isinstance(self.source, LocalSource)
        return self.source.encoded(self.encoder)

    @functools.cached_property
    def rows(self) -> Rows:
        """The rows that are fitted, in the table's order: the `obs` dimension."""
        return self.table.fitted

    @property
    def obs(self) -> Ints:
        """The positions of the fitted rows in the table."""
        return self.table.positions(np.flatnonzero(self.table.rows.observed))

    @property
    def coords(self) -> dict[str, Any]:
        """The labels of every dimension of its draws."""
        fitted = self.summary.rows_of_curve > 0
        of_classes = {"curve": self.names.curves[fitted]} if self.spec.has_classes else {}
        return self.names.coords(self.obs) | of_classes

    @property
    def table_rows(self) -> Ints:
        """The same for all the stacked rows, if there are several responses."""
        return self.obs

    @functools.cached_property
    def support(self) -> Support:
        """The times at which the coefficient curves have data."""
        spline = self.structure.spline
        # A penalty keeps a curve calm across a gap, and its band shows what is not known.
        can_stray = spline.size > 1 and not self.resolved.is_penalised
        parts = self.source.gather(occupied_bins, self.encoder, spline) if can_stray else []
        return Support.merge(spline, parts)

    @property
    def workload(self) -> Workload:
        if isinstance(self.source, DaskSource):
            tasks = functools.partial(self.source.row_tasks, self.encoder)
            return Workload(self.structure, tasks, self.summary.rows_of_curve)
        return Workload(self.structure, self.rows, self.summary.rows_of_curve)

    def _absent_parts(self) -> dict[str, Floats]:
        """The values at which the free row factors and an automatic cluster curve vanish."""
        structure, by_name = self.structure, {p.name: p for p in self.parameters}
        values = {}
        for factor in structure.row_factors:
            values[factor.coefficients.name] = np.zeros(factor.coefficients.shape)
        for leaf in structure.cluster_kernel.leaves if structure.cluster_knots else ():
            values[leaf.variance] = np.zeros(())
            for name in (f"{leaf.name}_{p.name}" for p in leaf.parameters):
                values[name] = typical_value(by_name[name])
        return {name: value for name, value in values.items() if name not in self.spec.priors}

    def checked_values(self, given: Values, complete: bool) -> dict[str, Any]:
        """A user's parameter values. If they must be complete, the fixed ones may be left out.

        Values that say nothing of `variance_by` or of an automatic cluster curve mean a model
        without those parts.
        """
        by_name = {p.name: p for p in self.parameters}
        for name in given:
            check_choice("parameter", name, by_name)
        absent = self._absent_parts()
        if complete or (given and not absent.keys() & given.keys()):
            given = absent | dict(given)
        if complete:
            given = {p.name: typical_value(p) for p in self.parameters if p.fixed} | dict(given)
            if missing := [name for name in by_name if name not in given]:
                raise ValueError(f"Give values for {listing(missing)} too.")
        return {
            name: given[name] if is_symbolic(given[name]) else checked_value(p, given[name])[()]
            for name, p in by_name.items()
            if name in given
        }

    def with_values(self, values: dict[str, Floats]) -> Space:
        """The space of the priors, with these parameters fixed."""
        fixed = [
            replace(p, typical=values[p.name], fixed=True) if p.name in values else p
            for p in self.prior_space.parameters
        ]
        return Space(fixed, self.prior_space.densities, self.prior_space.penalties)

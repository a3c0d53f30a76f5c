"""Combine a specification with its table into the coded rows, parameters and priors of a model."""

import functools
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from ggpfr_pm.blocks.cluster_points import ClusterKnots
from ggpfr_pm.blocks.structure import Structure
from ggpfr_pm.data.basis import (
    BSpline,
    PSpline,
    default_basis,
    penalised_spline,
    place_knots,
)
from ggpfr_pm.data.dask_table import DaskSource
from ggpfr_pm.data.encoder import Encoded
from ggpfr_pm.data.gaps import Support, occupied_bins
from ggpfr_pm.data.specification import Specification
from ggpfr_pm.data.summary import LocalSource, learn
from ggpfr_pm.data.tables import is_dask, read_table
from ggpfr_pm.families import Gaussian
from ggpfr_pm.families.base import ResponseSummary
from ggpfr_pm.kernels.base import InputSummary, Kernel
from ggpfr_pm.kernels.bound import BoundKernel
from ggpfr_pm.kernels.components import PrincipalComponents
from ggpfr_pm.kernels.of_clusters import automatic_cluster_kernel
from ggpfr_pm.parallel.workload import Workload
from ggpfr_pm.parameters.parameter import Parameter, typical_value, with_roles
from ggpfr_pm.parameters.priors import apply_priors, checked_value, is_distribution, is_symbolic
from ggpfr_pm.parameters.row_factor import RowFactor
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.problem.component_shapes import MOST_SPLINES, learn_shapes
from ggpfr_pm.problem.defaults import cluster_parameters, firm_variances, lengthscales_in_time
from ggpfr_pm.problem.names import Names, as_text
from ggpfr_pm.problem.persistence import Persistence
from ggpfr_pm.problem.raw_spread import RawSpread
from ggpfr_pm.problem.scalings import GP_SCALING, NOISE_SCALING, Scalings
from ggpfr_pm.problem.term_priors import apply_term_priors
from ggpfr_pm.problem.time_basis import check_basis, has_visit_means
from ggpfr_pm.support.arrays import Floats, Ints, Values
from ggpfr_pm.support.errors import DataError, DataWarning, check_choice, listing, warn
from ggpfr_pm.support.rows import Rows
from ggpfr_pm.support.schedule import Schedule, count_phases, count_times
from ggpfr_pm.terms.base import TableFacts, Term
from ggpfr_pm.terms.registry import TERMS
from ggpfr_pm.terms.splines import Spline, time_spline

# Each knot of an automatic cluster curve costs a solve of every curve. So many follow a drift or a
# broad bump, and robust intervals allow for anything finer. It is part of the file format.
_CLUSTER_KNOTS = 12
# With fewer of both, changing variances are fitted to chance, and intervals come out too narrow.
_FEWEST_CURVES, _FEWEST_ROWS = 10, 50


class Problem:
    """Everything about a model that is known before fitting. Inference and results read it."""

    def __init__(self, spec: Specification, data: Any) -> None:
        self.spec = spec
        self.variance_by: list[Hashable] = []
        """The columns that the variances do change with."""
        self.source: DaskSource | LocalSource = (
            DaskSource(data, spec) if is_dask(data) else LocalSource(read_table(data, spec.columns))
        )
        if spec.offset is not None and spec.family.link == "softplus":
            warn(
                f"Under the softplus link the offset {spec.offset!r} is added to large rates, and "
                "does not multiply them. If it is the log of an exposure, use link='log'.",
                DataWarning,
            )
        self.encoder, self.summary = learn(spec, self.source)
        summary, eta = self.summary, self.summary.moments["eta"]
        self.basis, spline = self._place_basis()
        persistence, raw = self._persistence(), self._raw_spread()
        scale = float(persistence.total_sd if persistence else spec.family.latent_scale(eta.sd[0]))
        variation = scale
        if raw and not persistence:
            variation = float(spec.family.latent_scale(raw.typical_sd))
        shares = summary.category_counts / eta.count
        centre = float(eta.mean[0] + summary.moments["offset"].mean.sum())
        response = ResponseSummary(variation, self.encoder.labels, shares.tolist(), centre)
        own = spec.family.parameters(response)
        is_steady = bool(spec.variance_by == "auto" and raw and raw.is_one_curves_burst)
        table = self._table_facts(spline, scale, None if is_steady else raw)
        terms = self._learn_terms(table)
        learn_kernel = functools.partial(self._learn_kernel, table, terms, variation)
        kernel = self._bind_kernel(spec.kernel, "", functools.partial(learn_kernel, False))
        shared, knots = self._cluster_curve(spline, functools.partial(learn_kernel, True))
        names = tuple(p.name for p in own)
        gp_factor, noise_factors = self._learn_factors(kernel, spline, raw, is_steady)
        self.structure = Structure(
            spec.family,
            names,
            kernel,
            terms,
            scale,
            shared,
            noise_factors,
            gp_factor,
            knots,
            has_common_scale=persistence is not None,
        )
        fixed = [name for name, prior in spec.priors.items() if not is_distribution(prior)]
        others = kernel.parameters(variation, fixed)
        if persistence and not persistence.shows_noise:
            others = firm_variances(others, kernel, persistence)
        others += shared.parameters(variation / np.sqrt(2), fixed)
        others += cluster_parameters(self.encoder, summary, variation) + with_roles(own, False)
        others += [factor.coefficients for factor in self.structure.row_factors]
        taken = [p.name for p in self._with_terms(others)]
        priors = apply_term_priors(
            spec.priors, self.structure.terms, taken, lambda: self.phases, spec.defaults > 2
        )
        for name in priors:
            check_choice("parameter or term", name, [*taken, *self.effect_priors])
        parameters = self._with_terms(others)
        penalties = [term.penalty for term in self.structure.terms if term.penalty]
        parameters, ranges = lengthscales_in_time(
            parameters, kernel, str(spec.time), lambda: self.schedule
        )
        self._plain_space, self.prior_space = apply_priors(parameters, priors, penalties, ranges)
        self.parameters = self._plain_space.parameters
        self.names = Names(self.encoder, self.parameters)

    def _with_terms(self, others: list[Parameter]) -> list[Parameter]:
        """All the parameters, in order: the coefficients first, and their variances last."""
        terms = self.structure.terms
        variances = [term.penalty.variance for term in terms if term.penalty]
        return [*(term.coefficients for term in terms), *others, *variances]

    @property
    def effect_priors(self) -> dict[str, tuple[float, float]]:
        """The mean and sd of the normal prior of each term that takes one by its name."""
        return {k: v for term in self.structure.terms for k, v in term.effect_priors().items()}

    def _place_basis(self) -> tuple[BSpline | PSpline, Spline]:
        """The basis with its size settled, and its knots."""
        sizes = self.summary.moments["time"].count, len(self.summary.times)
        basis = self.spec.basis or default_basis(*sizes)
        check_basis(basis, self.encoder, self.summary)
        if isinstance(basis, PSpline):
            spline = penalised_spline(basis, *sizes, self.schedule, self.spec.defaults > 2)
            gather = functools.partial(self.source.gather_rows, self.encoder)
            if has_visit_means(self.encoder, sizes[1], gather):
                spline = Spline(np.array(spline.span), 0)
            return PSpline(max(spline.size, 4), basis.period), spline
        quantiles = functools.partial(self.source.time_quantiles, self.encoder)
        return basis, place_knots(basis, self._time_range, self.encoder.time, quantiles)

    @property
    def _time_range(self) -> tuple[float, float]:
        return self.summary.moments["time"].low[0], self.summary.moments["time"].high[0]

    @functools.cached_property
    def schedule(self) -> Schedule:
        parts = self.source.gather_rows(self.encoder, count_times, *self._time_range)
        return Schedule.merge(parts, *self._time_range)

    @functools.cached_property
    def phases(self) -> Schedule:
        """The times over which an effect is averaged. A cyclic basis folds them into one period, as
        rounding them over many would lose their phase."""
        spline = self.structure.spline
        if spline.period is None:
            return self.schedule
        return Schedule.merge(
            self.source.gather_rows(self.encoder, count_phases, *spline.span), *spline.span
        )

    def _persistence(self) -> Persistence | None:
        """For the recommended priors, which come with a `PSpline`, if there are latent curves."""
        spec = self.spec
        if not (isinstance(spec.basis, PSpline) and spec.kernel and spec.defaults > 2):
            return None
        gather = functools.partial(self.source.gather_rows, self.encoder)
        return Persistence.measure(gather, spec.family, self.schedule, len(self.encoder.labels))

    def _raw_spread(self) -> RawSpread | None:
        """If the variances change with the time. Categories say too little of their spread."""
        spec = self.spec
        by_time = spec.variance_by == "auto" or spec.time in spec.variance_by
        if not (by_time and spec.family.response == "number"):
            return None
        gather = functools.partial(self.source.gather_rows, self.encoder)
        return RawSpread.measure(gather, spec.family, self.schedule, self.n_curves)

    def _table_facts(self, spline: Spline, scale: float, raw: RawSpread | None) -> TableFacts:
        spec, encoder = self.spec, self.encoder
        is_penalised = isinstance(spec.basis, PSpline)
        return TableFacts(
            time=spec.time,
            spline=spline,
            is_penalised=is_penalised,
            free_shapes=raw.wide_shapes(spline) if raw and is_penalised else np.zeros((0, 0)),
            scale=scale,
            is_discrete=spec.family.is_discrete,
            names=encoder.data_names(),
            moments=self.summary.moments,
            levels={column: as_text(known.curves) for column, known in encoder.levels.items()},
            gather=functools.partial(self.source.gather_rows, encoder),
            entries=spec.terms,
            windows=encoder.windows.by_term,
        )

    def _learn_terms(self, table: TableFacts) -> tuple[Term, ...]:
        """The coefficient curves, and each other kind of term that has entries."""
        # The curves may already hold all that an entry of a formula would add.
        entries = {**table.entries, **table.names}
        present = [TERMS[0], *(kind for kind in TERMS[1:] if entries[kind.argument])]
        return tuple(kind.learn(table.entries[kind.argument], table) for kind in present)

    def _learn_kernel(
        self,
        table: TableFacts,
        terms: tuple[Term, ...],
        variation: float,
        of_clusters: bool,
        kernel: Kernel,
    ) -> Kernel:
        """Principal components take their basis and their prior from the table."""
        if not isinstance(kernel, PrincipalComponents):
            return kernel
        spec, n_times = self.spec, len(self.summary.times)
        count, unit = (self.n_blocks, "clusters") if of_clusters else (self.n_curves, "curves")
        if spec.time not in spec.inputs:
            raise ValueError(f"{kernel!r} runs over the time, so add {spec.time!r} to inputs.")
        if kernel.n >= min(n_times, count):
            raise DataError(
                f"{kernel!r} needs more {unit} and more distinct times than components, and this "
                f"table has {count:,} and {n_times:,}. Lower n, or use gg.fit's own kernel."
            )
        spline = time_spline(table.spline, self.schedule, min(n_times + 2, MOST_SPLINES))
        facts = spline, kernel.n, count, of_clusters, variation
        return kernel._with_shapes(
            spec.time, learn_shapes(table.gather, spec.family, terms, *facts)
        )

    def _cluster_curve(
        self, spline: Spline, learn_kernel: Callable[[Kernel], Kernel]
    ) -> tuple[BoundKernel, ClusterKnots | None]:
        spec, times = self.spec, self.summary.times
        if not isinstance(spec.cluster_kernel, str):
            return self._bind_kernel(spec.cluster_kernel, "cluster_", learn_kernel), None
        knots = times if len(times) <= _CLUSTER_KNOTS else self.schedule.knots(_CLUSTER_KNOTS)
        automatic = automatic_cluster_kernel(spec.time, knots, spline.period is not None)
        kernel = self._bind_kernel(automatic, "cluster_", learn_kernel)
        return kernel, ClusterKnots(kernel.leaves[0].columns[0], knots)

    def _learn_factors(
        self, kernel: BoundKernel, spline: Spline, raw: RawSpread | None, is_steady: bool
    ) -> tuple[RowFactor | None, dict[str, RowFactor]]:
        """Those of `variance_by`, without the time if `is_steady`.

        A variance that the user fixed stays the same in every row.
        """
        spec = self.spec
        is_tiny = self.n_curves < _FEWEST_CURVES and self.summary.moments["y"].count < _FEWEST_ROWS
        if not spec.variance_by or (spec.variance_by == "auto" and is_tiny):
            return None, {}
        visits = self.summary.times
        # A density's variance would shrink to zero there, and its likelihood grow without bound.
        if raw and not spec.family.is_discrete and (is_flat := raw.is_flat(visits)).any():
            visit = f"{spec.time} = {self.encoder.time.describe(visits[is_flat][0])}"
            if spec.censored is None:
                warn(
                    f"All the responses at {visit} are the same, as in a change from baseline. The "
                    "model cannot have so little variance, so they distort it at the other times, "
                    "which only robust intervals allow for. Leave those rows out.",
                    DataWarning,
                )
            visits = visits[~is_flat]
        visits = visits[:1] if is_steady else visits
        scalings = Scalings.learn(self.encoder, self.summary, self.schedule, spline, visits)
        held = {name for name, x in spec.priors.items() if not is_distribution(x) and np.any(x)}
        is_gp_held = any(leaf.variance in held for leaf in kernel.leaves)
        has_gp = kernel.leaves and (GP_SCALING in spec.priors or not is_gp_held)
        of_gp, of_noise = scalings.of_gp() if has_gp else None, scalings.of_noise(spec.family)
        if held & set(of_noise) and NOISE_SCALING not in spec.priors:
            of_noise = {}
        if of_gp or of_noise:
            self.variance_by = scalings.columns
        elif spec.variance_by != "auto":
            warn(
                "variance_by has no effect here: the model has no GP and no noise whose size is "
                "free to change with those columns. Leave it out, or give the model a kernel.",
                DataWarning,
            )
        return of_gp, of_noise

    def _bind_kernel(
        self, given: Kernel | None, prefix: str, learn_kernel: Callable[[Kernel], Kernel]
    ) -> BoundKernel:
        """Attach the kernel to its input columns, warning of any that is constant."""
        spec, inputs = self.spec, self.summary.moments["inputs"]
        names = tuple(self.encoder.names(spec.inputs))
        summary = InputSummary(names, inputs.mean, inputs.sd, spec.standardize)
        kernel = BoundKernel(given, summary, prefix, learn_kernel)
        for i in sorted({column for leaf in kernel.leaves for column in leaf.columns}):
            if inputs.constant[i]:
                warn(
                    f"The input {names[i]!r} is the same in every row, so the GP can learn "
                    "nothing from it. Leave it out of inputs.",
                    DataWarning,
                )
        return kernel

    def space(self, estimate: str) -> Space:
        """The unconstrained parameter space for a MAP or a maximum-likelihood estimate."""
        return self.prior_space if estimate == "map" else self._plain_space

    @property
    def is_distributed(self) -> bool:
        return isinstance(self.source, DaskSource)

    @property
    def n_curves(self) -> int:
        return int(np.count_nonzero(self.summary.rows_of_curve))

    @property
    def n_blocks(self) -> int:
        return len(np.unique(self.encoder.groups.block_of_curve[self.summary.rows_of_curve > 0]))

    @property
    def jitter(self) -> float:
        """What the PyMC model adds to the diagonal of each covariance."""
        return 1e-7 * self.structure.scale**2

    @property
    def is_exact(self) -> bool:
        """Whether the latents' posterior is normal, or there are none."""
        spec = self.spec
        is_normal = type(spec.family) is Gaussian and spec.censored is None
        return is_normal or (spec.kernel is None and not spec.cluster)

    def require_local(self, what: str) -> None:
        if self.is_distributed:
            raise NotImplementedError(
                f"{what} cannot run on a Dask DataFrame; fit, summary, coefficients, terms and "
                "predict can. Build a model on a part that fits in memory, with .compute()."
            )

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

    @functools.cached_property
    def support(self) -> Support:
        """The times at which the coefficient curves have data."""
        spline = self.structure.spline
        # A penalty keeps a curve calm across a gap, and its band shows what is not known.
        can_stray = spline.size > 1 and not isinstance(self.basis, PSpline)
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

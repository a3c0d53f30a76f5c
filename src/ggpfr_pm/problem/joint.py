"""The model of several responses, or of a hurdle's two parts, as one `Problem` of stacked rows."""

import copy
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ggpfr_pm.blocks.joint_structure import JointStructure
from ggpfr_pm.blocks.stacking import stack
from ggpfr_pm.data.coded_table import CodedTable, source_of
from ggpfr_pm.data.dask_table import DaskSource
from ggpfr_pm.data.encoder import Encoder
from ggpfr_pm.data.events import RiskGrid
from ggpfr_pm.data.specification import Specification
from ggpfr_pm.parallel.workload import Workload
from ggpfr_pm.parameters.parameter import Parameter
from ggpfr_pm.parameters.priors import apply_priors
from ggpfr_pm.parameters.renaming import joined
from ggpfr_pm.problem import event, joint_resolve
from ggpfr_pm.problem.defaults import warn_of_retyped_kernel
from ggpfr_pm.problem.joint_resolve import PartTable, is_between_responses
from ggpfr_pm.problem.names import Names
from ggpfr_pm.problem.part import Part
from ggpfr_pm.problem.problem import Problem, warn_of_offset
from ggpfr_pm.problem.resolve import Rules, resolve
from ggpfr_pm.problem.resolved import Choice, Resolved
from ggpfr_pm.problem.time_basis import check_basis
from ggpfr_pm.support.arrays import Floats, Ints
from ggpfr_pm.support.errors import listing
from ggpfr_pm.support.rows import Rows, join


@dataclass(frozen=True)
class JointNames(Names):
    cluster_terms: list[str]
    rows_of_dim: Mapping[str, "Problem"]

    def coords(self, obs: Ints) -> dict[str, list[str] | Ints]:
        found = super().coords(obs) | {dim: own.obs for dim, own in self.rows_of_dim.items()}
        return found | ({"cluster_term": self.cluster_terms} if self.cluster_terms else {})


def _stacked_rows(frame: pd.DataFrame, encoders: Sequence[Encoder]) -> Rows:
    return stack([encoder.encode(frame, with_response=True).fitted for encoder in encoders])


class JointProblem(Problem):
    """Its `spec` and `encoder` are the first response's, for what all share: the curves, the
    clusters, the time and the kernel. All else is in its `parts`."""

    structure: JointStructure

    def __init__(
        self,
        tables: Sequence[CodedTable],
        parts: Sequence[PartTable],
        resolved: Sequence[Resolved],
        between: Sequence[Parameter],
        grid: RiskGrid | None = None,
    ) -> None:
        """`between` has the correlations and any associations. An event is last, with a `grid`."""
        self.tables, self._part_tables, self.between, self.grid = list(tables), parts, between, grid
        self.correlations = [p for p in between if p.role == "correlation"]
        self._alone = [Problem(x.table, model) for x, model in zip(parts, resolved, strict=True)]
        first, specs = self._alone[0], [table.spec for table in tables]
        self.source, self.encoder, self.resolved = first.source, first.encoder, first.resolved
        self.basis = first.basis
        self.spec = replace(
            specs[0],
            censored=next((x.censored for x in specs if x.censored is not None), None),
            cluster_kernel=next((x.cluster_kernel for x in specs if x.cluster_kernel), None),
        )
        rows_of_curve = np.sum([own.summary.rows_of_curve for own in self._alone], axis=0)
        self.summary = replace(first.summary, rows_of_curve=rows_of_curve)
        self.n_curves = int(np.count_nonzero(rows_of_curve))
        self.n_blocks = len(np.unique(self.encoder.groups.block_of_curve[rows_of_curve > 0]))
        priors = {name: x for name, x in self.spec.priors.items() if is_between_responses(name)}
        self._of_correlations = apply_priors(between, priors, [], {})
        self._name(focus=())
        plain = {p.name for own in self._alone for p in own.parameters} - set(self.shared_names)
        if clashes := plain & {p.name for p in self.parameters}:
            raise ValueError(
                f"The parameter {listing(clashes)} would mean two things. Rename a response."
            )

    @classmethod
    def of_responses(cls, specs: Sequence[Specification], data: Any) -> Self:
        """Check a user's table, and resolve each response's model with today's defaults."""
        tables: list[CodedTable]
        specs, tables, grid = (
            joint_resolve.with_common_cluster(event.with_event_last(specs)),
            [],
            None,
        )
        columns = list(dict.fromkeys(column for spec in specs for column in spec.columns))
        for spec in specs:
            if event.is_event(spec):
                table, grid = event.learn_event(spec, tables)
            else:
                warn_of_offset(spec)
                joint_resolve.check_counts(source := source_of(data, spec, columns), spec)
                table = CodedTable.of_source(spec, source)
            tables.append(table)
        joint_resolve.check_distinct(tables[: len(tables) - bool(grid)])
        parts = joint_resolve.part_tables(tables := joint_resolve.with_common_units(tables))
        for part in parts:
            check_basis(part.table)
        resolved, count = [resolve(x.table, Rules()) for x in parts], len(parts) - bool(grid)
        resolved[:count] = joint_resolve.with_shared_shapes(resolved[:count])
        warn_of_retyped_kernel(specs[0], kernel := resolved[0].structure.kernel)
        labels, has_clusters = [part.label for part in parts[:count]], bool(specs[0].cluster)
        between = joint_resolve.correlation_parameters(resolved[0], labels, has_clusters)
        if grid:
            event.check_kernel([leaf.kernel for leaf in kernel.leaves])
            between.append(event.association_parameter(labels))
        return cls(tables, parts, resolved, between, grid)

    @property
    def shared_names(self) -> list[str]:
        return joint_resolve.shared_names(self.resolved)

    def _name(self, focus: tuple[int, ...]) -> None:
        """Each response's parameters get its prefix, unless it alone is the focus."""
        self._parts, end = [], 0
        for k, (own, table) in enumerate(zip(self._alone, self._part_tables, strict=True)):
            prefix, shared = table.prefix * (focus != (k,)), self.shared_names
            names = {p.name: prefix * (p.name not in shared) + p.name for p in own.parameters}
            observed = own.names.observed + f"_{own.encoder.part}" * bool(own.encoder.part)
            rows = slice(end, end := end + own.summary.n_fitted)
            self._parts.append(
                Part(own, table.label, prefix, names, rows, observed, f"{observed}_obs")
            )
        all_names = tuple(part.names for part in self._parts)
        self._plain_space, self.prior_space = (
            joined([own.space(estimate) for own in self._alone], all_names, further)
            for estimate, further in zip(("ml", "map"), self._of_correlations, strict=True)
        )
        self.parameters = self._plain_space.parameters
        structures = tuple(own.structure for own in self._alone)
        widest = max(structures, key=lambda own: len(own.cluster_kernel.leaves))
        kernel, of_pairs = structures[0].kernel, [p.name for p in self.correlations]
        markers = [own.resolved.response for own in self._alone[:-1] if self.grid]
        self.structure = JointStructure(
            None,  # type: ignore[arg-type]
            (),
            kernel.of_responses(len(structures) - bool(self.grid)),
            (),
            1.0,
            widest.cluster_kernel,
            cluster_knots=widest.cluster_knots,
            has_common_scale=any(own.has_common_scale for own in structures),
            parts=structures,
            names=all_names,
            correlations=tuple(of_pairs[: len(kernel.terms)]),
            cluster_correlation=of_pairs[-1] if self.spec.cluster else None,
            n_effects=tuple(1 + len(own.encoder.names(own.spec.random)) for own in self._alone),
            focus=focus,
            association=event.ASSOCIATION if self.grid else None,
            marker_centres=np.array([response.rough_mean for response in markers]),
            marker_scales=np.array([response.summary.scale for response in markers]),
        )
        cluster_terms = [
            f"{part.label}: {term}"
            for part in self._parts
            for p in part.problem.parameters
            for term in p.dims.get("cluster_term", ())
        ]
        dims = {part.dim: part.problem for part in self._parts}
        self.names = JointNames(self.encoder, self.parameters, cluster_terms, dims)

    def focused(self, focus: tuple[int, ...]) -> Self:
        """The same model, for questions about one response or about one hurdle."""
        found = copy.copy(self)
        found._name(focus)
        return found

    @property
    def parts(self) -> list[Part[Problem]]:
        return self._parts

    @property
    def responses(self) -> dict[Any, tuple[int, ...]]:
        """The parts of each of the user's responses."""
        owners = [part.response for part in self._part_tables]
        return {
            (event.LABEL if event.is_event(table.spec) else table.spec.response): tuple(
                k for k, owner in enumerate(owners) if owner == i
            )
            for i, table in enumerate(self.tables)
        }

    @property
    def choices(self) -> tuple[Choice, ...]:
        return tuple(
            replace(choice, name=f"{part.label}: {choice.name}")
            for part in self.parts
            for choice in part.problem.choices
        )

    @property
    def is_exact(self) -> bool:
        return not self.grid and all(own.is_exact for own in self._alone)

    @functools.cached_property
    def rows(self) -> Rows:
        rows = stack([own.rows for own in self._alone])
        if not self.grid:
            return rows
        *markers, last = self._alone
        at_risk = event.hazard_rows(last.table.frame, last.rows, [own.encoder for own in markers])
        return join([rows.take(np.arange(self.parts[-1].rows.start)), at_risk])

    @property
    def obs(self) -> Ints:
        """The stacked rows are simply numbered, as several come from one row of the table."""
        return np.arange(self.summary.n_fitted)

    @property
    def table_rows(self) -> Ints:
        """An event's rows are not the table's, so each is given the first of its curve."""
        found = [own.obs for own in self._alone]
        if self.grid:
            curves, first = np.unique(self.encoder.groups.curve_of_rows(self.source.frame), True)
            found[-1] = first[np.searchsorted(curves, self._alone[-1].rows.curve)]
        return np.concatenate(found)

    @property
    def workload(self) -> Workload:
        if not isinstance(self.source, DaskSource):
            return super().workload
        encoders = [own.encoder for own in self._alone]
        tasks = functools.partial(self.source.block_tasks, _stacked_rows, encoders)
        return Workload(self.structure, tasks, self.summary.rows_of_curve)

    def _absent_parts(self) -> dict[str, Floats]:
        return {
            x.names[k]: value for x in self.parts for k, value in x.problem._absent_parts().items()
        }

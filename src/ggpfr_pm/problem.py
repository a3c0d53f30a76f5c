"""A specification and its table, resolved into all that inference and results work from."""

import contextlib
import functools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ggpfr_pm.arrays import Floats, Ints
from ggpfr_pm.data.basis import default_basis, place_knots
from ggpfr_pm.data.encoder import Encoded
from ggpfr_pm.data.gaps import Support, occupied_bins
from ggpfr_pm.data.partitioned import DaskSource
from ggpfr_pm.data.profile import LocalSource, learn
from ggpfr_pm.data.tables import is_dask, read_table
from ggpfr_pm.errors import DataWarning, check_choice, listing, warn
from ggpfr_pm.families.base import ResponseSummary
from ggpfr_pm.inference.cluster import DaskWorkers, UnheldWorkers, chunk_tasks, running_client
from ggpfr_pm.inference.rows import Rows
from ggpfr_pm.inference.space import Space
from ggpfr_pm.inference.structure import Structure
from ggpfr_pm.inference.threads import LocalWorkers, Threads, Workers
from ggpfr_pm.kernels.base import InputSummary
from ggpfr_pm.kernels.bound import BoundKernel
from ggpfr_pm.limits import require_memory
from ggpfr_pm.parameters import Parameter, element_names, typical_value
from ggpfr_pm.priors import apply_priors, checked_value, is_distribution, is_symbolic
from ggpfr_pm.specification import Specification

# A coefficient's prior sd, as the change of eta over one sd of its column, in units of the scale.
COEFFICIENT_SPREAD = 5.0


class Problem:
    def __init__(self, spec: Specification, data: Any) -> None:
        self.spec = spec
        self.source: DaskSource | LocalSource = (
            DaskSource(data, spec) if is_dask(data) else LocalSource(read_table(data, spec.columns))
        )
        self.encoder, self.profile = learn(spec, self.source)
        profile, eta = self.profile, self.profile.moments["eta"]
        self.basis = spec.basis or default_basis(profile.n_fitted, len(profile.times))
        self._check_size()
        spline = place_knots(
            self.basis,
            (profile.moments["time"].low[0], profile.moments["time"].high[0]),
            lambda knots: self.encoder.time.read(pd.Series(knots, name="knots")),
            functools.partial(self.source.time_quantiles, self.encoder),
        )
        scale = float(spec.family.latent_scale(eta.sd[0]))
        shares = profile.category_counts / profile.n_fitted
        own = spec.family.parameters(ResponseSummary(scale, self.encoder.labels, shares.tolist()))
        kernel = self._bind_kernel()
        self.structure = Structure(spec.family, tuple(p.name for p in own), kernel, spline, scale)
        fixed = [name for name, prior in spec.priors.items() if not is_distribution(prior)]
        parameters = [*self._mean_parameters(), *kernel.parameters(scale, fixed)]
        parameters += [*self._cluster_parameters(), *own]
        self._plain_space, self.prior_space = apply_priors(parameters, spec.priors)
        self.parameters = self._plain_space.parameters

    def _check_size(self) -> None:
        names, rows = self.encoder.names, self.profile.n_fitted
        width = self.basis.size * (1 + len(names(self.spec.varying))) + len(names(self.spec.linear))
        require_memory(
            20 * width**2 + 3 * width * min(rows, 60_000),
            f"A mean with {width:,} coefficients",
            "Use a smaller basis, or fewer varying columns and levels.",
        )

    def _bind_kernel(self) -> BoundKernel:
        spec, inputs = self.spec, self.profile.moments["inputs"]
        names = tuple(self.encoder.names(spec.inputs))
        kernel = BoundKernel(
            spec.kernel, InputSummary(names, inputs.mean, inputs.sd, spec.standardize)
        )
        for i in sorted({column for leaf in kernel.leaves for column in leaf.columns}):
            if inputs.constant[i]:
                warn(
                    f"The input {names[i]!r} is the same in every row, so the GP can learn "
                    "nothing from it. Leave it out of inputs.",
                    DataWarning,
                )
        return kernel

    def _mean_parameters(self) -> list[Parameter]:
        moments, size = self.profile.moments, self.basis.size
        varying, linear = moments["varying"], moments["linear"]
        spread = COEFFICIENT_SPREAD * self.structure.scale
        # The intercept must have room to cancel covariates that lie far from zero.
        room = np.sum((varying.mean / varying.sd) ** 2) + size * np.sum(
            (linear.mean / linear.sd) ** 2
        )
        spreads = spread * np.append(np.sqrt(1 + room), 1 / varying.sd)[:, None]
        centres = np.append(moments["eta"].mean, 0 * varying.sd)[:, None]
        terms = ["Intercept", *self.encoder.names(self.spec.varying)]
        dims = {"term": terms, "basis": [str(i) for i in range(size)]}
        found = [Parameter("beta", centres, spreads, lower=-np.inf, dims=dims)]
        if self.spec.linear:
            dims = {"linear_term": self.encoder.names(self.spec.linear)}
            found.append(Parameter("coef", 0.0, spread / linear.sd, lower=-np.inf, dims=dims))
        return found

    def _cluster_parameters(self) -> list[Parameter]:
        if not self.spec.cluster:
            return []
        slopes = self.profile.moments["random"]
        squares = (
            np.ones(len(slopes.sd)) if self.spec.standardize else slopes.mean**2 + slopes.sd**2
        )
        sizes = np.append(1.0, squares * len(squares))
        dims = {"cluster_term": ["Intercept", *self.encoder.names(self.spec.random)]}
        return [
            Parameter("cluster_variance", self.structure.scale**2 / (4 * sizes), 2.0, dims=dims)
        ]

    def space(self, estimate: str) -> Space:
        return self.prior_space if estimate == "map" else self._plain_space

    @property
    def is_distributed(self) -> bool:
        return isinstance(self.source, DaskSource)

    @property
    def n_curves(self) -> int:
        return int(np.count_nonzero(self.profile.rows_of_curve))

    @property
    def n_blocks(self) -> int:
        return len(np.unique(self.encoder.groups.block_of_curve[self.profile.rows_of_curve > 0]))

    @property
    def jitter(self) -> float:
        """What the PyMC model adds to the diagonal of each covariance."""
        return 1e-7 * self.structure.scale**2

    def require_local(self, what: str) -> None:
        if self.is_distributed:
            raise NotImplementedError(
                f"{what} cannot run on a Dask DataFrame; fit, summary, coefficients and predict "
                "can. Build a model on a part that fits in memory, with .compute()."
            )

    @functools.cached_property
    def table(self) -> Encoded:
        self.require_local("This")
        return self.encoder.encode(self.source.frame, with_response=True)

    @functools.cached_property
    def rows(self) -> Rows:
        """The rows that are fitted, in the table's order: the `obs` dimension."""
        rows = self.table.rows
        return rows if rows.observed.all() else rows.take(rows.observed)

    @property
    def obs(self) -> Ints:
        """Where those rows are in the table."""
        return self.table.positions(np.flatnonzero(self.table.rows.observed))

    @functools.cached_property
    def support(self) -> Support:
        spline = self.structure.spline
        parts = self.source.gather(occupied_bins, self.encoder, spline) if spline.size > 1 else []
        return Support.merge(spline, parts)

    @property
    def element_names(self) -> list[str]:
        return [name for p in self.parameters for name in element_names(p)]

    @functools.cached_property
    def curve_index(self) -> pd.Index:
        """Every curve's label."""
        columns, keys = list(self.spec.curve), list(self.encoder.groups.curves)
        if len(columns) > 1:
            return pd.MultiIndex.from_tuples(keys, names=columns)
        return pd.Index([key[0] for key in keys], name=columns[0], tupleize_cols=False)

    @functools.cached_property
    def curve_names(self) -> Any:
        """The same as text, which netCDF can hold."""
        return np.array([", ".join(map(str, key)) for key in self.encoder.groups.curves], object)

    @property
    def coords(self) -> dict[str, Any]:
        found: dict[str, Any] = {d: list(x) for p in self.parameters for d, x in p.dims.items()}
        if self.spec.cluster:
            found["cluster"] = [", ".join(map(str, key)) for key in self.encoder.groups.clusters]
        return found | {"obs": self.obs}

    @property
    def observed_name(self) -> str:
        """The response's name, made safe for PyMC and netCDF."""
        name = str(self.spec.response).replace("/", "_").replace("::", "_").strip() or "response"
        taken = {"eta", "tau", "chain", "draw", "obs", "cluster", "cluster_effect", "curve", "time"}
        taken |= {x for p in self.parameters for x in (p.name, *p.dims)}
        return f"{name}_observed" if name in taken or name.startswith("tau_") else name

    def checked_values(self, given: Mapping[str, Any], complete: bool) -> dict[str, Any]:
        """A user's parameter values. If they must be complete, the fixed ones may be left out."""
        by_name = {p.name: p for p in self.parameters}
        for name in given:
            check_choice("parameter", name, by_name)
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
        return Space(fixed, self.prior_space.densities)

    @contextlib.contextmanager
    def workers(
        self,
        threads: int | None = None,
        client: Any = None,
        width: int = 0,
        needs_cluster: bool = True,
    ) -> Iterator[Workers]:
        if client is None and not self.is_distributed:
            with Threads(threads) as pool:
                yield LocalWorkers(pool, self.structure, self.rows, width)
            return
        if client is None and not needs_cluster and isinstance(self.source, DaskSource):
            yield UnheldWorkers(self.structure, self.source.row_tasks(self.encoder), width)
            return
        client = running_client(client)
        if isinstance(self.source, DaskSource):
            pieces = self.source.row_tasks(self.encoder)
        else:
            pieces = chunk_tasks(self.structure, self.rows, width, sum(client.nthreads().values()))
        with DaskWorkers(client, self.structure, pieces, width) as workers:
            yield workers

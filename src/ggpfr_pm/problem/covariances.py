"""What the kernels take from the table: principal components' shapes, and clusters' knots."""

from collections.abc import Sequence

import numpy as np

from ggpfr_pm.data.coded_table import CodedTable
from ggpfr_pm.kernels.base import InputSummary, Kernel
from ggpfr_pm.kernels.components import PrincipalComponents
from ggpfr_pm.problem.component_shapes import learn_shapes
from ggpfr_pm.problem.resolved import Choice, Covariance
from ggpfr_pm.support.errors import DataWarning, warn
from ggpfr_pm.terms.base import Term
from ggpfr_pm.terms.splines import Spline

# Each knot of an automatic cluster curve costs a solve of every curve. A dozen follow a drift or a
# broad bump, and robust intervals allow for anything finer.
_CLUSTER_KNOTS = 12


def _components(kernel: Kernel | None) -> list[PrincipalComponents]:
    if isinstance(kernel, PrincipalComponents):
        return [kernel]
    return [found for part in getattr(kernel, "parts", ()) for found in _components(part)]


def choose_covariance(
    table: CodedTable, spline: Spline, terms: Sequence[Term], variation: float, of_clusters: bool
) -> tuple[Covariance, list[Choice]]:
    """`variation` is the typical sd of eta. Warns of an input that is constant."""
    spec, moments, times = table.spec, table.summary.moments["inputs"], table.summary.times
    names = tuple(table.encoder.names(spec.inputs))
    inputs = InputSummary(names, moments.mean, moments.sd, spec.standardize)
    kernel, prefix = (spec.cluster_kernel, "cluster_") if of_clusters else (spec.kernel, "")
    if isinstance(kernel, str):
        knots = times if len(times) <= _CLUSTER_KNOTS else table.schedule.knots(_CLUSTER_KNOTS)
        # A cycle has no first time to grow from.
        grows = spline.period is None and len(knots) > 1
        covariance = Covariance(None, prefix, spec.time, inputs, {}, knots, grows)
        reason = (
            f"a knot at each time, up to {_CLUSTER_KNOTS}, as each costs a solve of every curve"
        )
        choices = [Choice("knots of the cluster curve", len(knots), reason)]
    else:
        shapes = {
            part.n: learn_shapes(table, part, spline, terms, variation, of_clusters)
            for part in _components(kernel)
        }
        covariance = Covariance(kernel, prefix, spec.time, inputs, shapes)
        reason = "the raw curves say too little of finer shapes"
        choices = [
            Choice(f"shapes of {n} components in {prefix}kernel", len(found.start), reason)
            for n, found in shapes.items()
        ]
    used = [column for leaf in covariance.bound.leaves for column in leaf.columns]
    for i in np.intersect1d(used, np.flatnonzero(moments.constant)).astype(int):
        warn(
            f"The input {names[i]!r} is the same in every row, so the GP can learn "
            "nothing from it. Leave it out of inputs.",
            DataWarning,
        )
    return covariance, choices

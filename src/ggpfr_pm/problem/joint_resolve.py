"""The resolved models of several responses, which share the kernel's shapes."""

import copy
import itertools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ggpfr_pm.data.coded_table import CodedTable
from ggpfr_pm.data.encoder import Encoder
from ggpfr_pm.data.specification import Specification
from ggpfr_pm.families.hurdle import PARTS, Hurdle
from ggpfr_pm.kernels import PrincipalComponents, White
from ggpfr_pm.parameters.parameter import Parameter
from ggpfr_pm.problem.event import ASSOCIATION, LABEL, is_event
from ggpfr_pm.problem.names import as_variable
from ggpfr_pm.problem.resolved import Resolved
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.errors import DataError, listing
from ggpfr_pm.support.rows import Rows

FISHER_Z = "_fisher_z"
"""The ending of the parameters that hold the correlations between the responses."""
# With fewer, a response's mean, its three variances and its noise would be their priors.
FEWEST_ROWS = 10
# Of a response's changes, at least this share of the variance must not be another's.
_LEAST_OWN_SHARE = 0.005


@dataclass(frozen=True)
class PartTable:
    """That of a response, or of one part of a hurdle."""

    table: CodedTable
    label: str
    response: int
    """Its place among the user's responses."""

    @property
    def prefix(self) -> str:
        return f"{as_variable(self.label)}_"


def _check(specs: Sequence[Specification]) -> None:
    responses = [spec.response for spec in specs]
    for spec in specs:
        if spec.classes is not None:
            raise NotImplementedError(
                "classes does not work with several responses, an event or a hurdle. Find the "
                "classes of one response. For counts with many zeros, use a zero-inflated family."
            )
        if responses.count(spec.response) > 1:
            raise ValueError(
                f"The response {spec.response!r} is named twice. Give each response one formula."
            )
        if others := [column for column in spec.covariates if column in responses]:
            raise ValueError(
                f"Column {others[0]!r} is a response, so it cannot also be a covariate of "
                f"{spec.response!r}. Leave it out of that formula: the two are related through "
                "their correlations."
            )
        if spec.coded_as("groups"):
            raise NotImplementedError(
                f"Crossed effects, such as that of {spec.coded_as('groups')[0]!r}, do not work "
                "with several responses or a hurdle. Give that column constant coefficients, "
                "with C()."
            )
    if len(clusters := {spec.cluster for spec in specs} - {()}) > 1:
        named = listing(sorted(":".join(map(str, cluster)) for cluster in clusters))
        raise ValueError(f"The formulas have different clusters, {named}. Give them the same one.")
    if len({repr(spec.kernel) for spec in specs if not is_event(spec)}) > 1:
        raise ValueError(
            "One formula's random effects for each curve change the kernel, which all responses "
            "share. Write the same random effects for each curve in every formula."
        )


def with_common_cluster(specs: Sequence[Specification]) -> list[Specification]:
    """All must be cut into the same blocks. A response that names no cluster gets the others', with
    no variance."""
    _check(specs)
    cluster = max((spec.cluster for spec in specs), key=len)
    lacking = (x for spec in specs if spec.cluster != cluster for x in _labels(spec, len(specs)))
    none = {f"{as_variable(label)}_cluster_variance": 0.0 for label in lacking}
    return [replace(spec, cluster=cluster, priors={**spec.priors, **none}) for spec in specs]


def _labels(spec: Specification, count: int) -> list[str]:
    if is_event(spec):
        return [LABEL]
    if not isinstance(spec.family, Hurdle):
        return [str(spec.response)]
    return [f"{spec.response}_" * (count > 1) + part for part in PARTS]


def _counts(frame: pd.DataFrame, column: Hashable) -> tuple[int, int]:
    return int(frame[column].notna().sum()), int((frame[column] == 0).sum())


def check_counts(source: Any, spec: Specification) -> None:
    count, zeros = np.sum(source.gather(_counts, spec.response), axis=0)
    is_hurdle = isinstance(spec.family, Hurdle)
    if (used := count - zeros * is_hurdle) < FEWEST_ROWS:
        raise DataError(
            f"Column {spec.response!r} has too few {'positive ' * is_hurdle}responses: it is in "
            f"{used} of the rows, and needs at least {FEWEST_ROWS}. "
            + (
                "Model whether it is zero, with family='bernoulli'."
                if is_hurdle
                else "Leave it out."
            )
        )


def is_between_responses(name: Hashable) -> bool:
    return str(name).endswith(FISHER_Z) or name == ASSOCIATION


def _own_priors(
    priors: Mapping[str, Any], prefix: str, prefixes: Sequence[str], is_event: bool
) -> dict[str, Any]:
    """A name with no response's prefix serves all of them, but an event."""

    def owner(name: str) -> str:
        return max((x for x in prefixes if str(name).startswith(x)), key=len, default="")

    given = {name: x for name, x in priors.items() if not is_between_responses(name)}
    own = {name.removeprefix(prefix): x for name, x in given.items() if owner(name) == prefix}
    common = {name: x for name, x in given.items() if not owner(name)}
    return own if is_event else common | own


def _extreme_amounts(rows: Rows) -> Floats:
    positive = np.unique(rows.y[rows.y > 0])
    return np.append(positive[:1], positive[-1:])


def _part_of(table: CodedTable, part: str, spec: Specification) -> CodedTable:
    family = table.spec.family
    if table.summary.moments["y"].low[0] > 0:
        plain = family.name.removeprefix("hurdle_").replace("lognormal", "gamma")
        raise DataError(
            f"Column {spec.response!r} has no zeros, so it needs no hurdle. Use family={plain!r}."
        )
    amounts = np.concatenate(table.gather(_extreme_amounts))
    if amounts.min() == amounts.max():
        raise DataError(
            f"Column {spec.response!r} is either 0 or {amounts[0]:g}, so a hurdle has no sizes to "
            "model. Use family='bernoulli'."
        )
    spec = replace(spec, family=copy.copy(getattr(family, part)))
    return table.recoded(replace(table.encoder, spec=spec, part=part))


def _unshared(frame: pd.DataFrame, first: Encoder, second: Encoder) -> Floats:
    """The sums of squares and products of two responses' changes within curves, less a cubic trend.
    Too few rows give zeros."""
    y = np.transpose([x.response.read(frame[x.spec.response]) for x in (first, second)])
    time, curve = first.time.read(frame[first.spec.time]), first.groups.curve_of_rows(frame)
    both = np.isfinite(y).all(axis=1) & np.isfinite(time)
    if both.sum() - len(np.unique(curve[both])) < 2 * FEWEST_ROWS:
        return np.zeros((2, 2))
    time = (time[both] - time[both].mean()) / (np.ptp(time[both]) or 1.0)
    columns = pd.DataFrame(np.column_stack([y[both], time[:, None] ** [1, 2, 3]]))
    y, trend = np.split(
        (columns - columns.groupby(curve[both]).transform("mean")).to_numpy(), [2], 1
    )
    left = y - trend @ np.linalg.lstsq(trend, y)[0]
    return left.T @ left


def check_distinct(tables: Sequence[CodedTable]) -> None:
    """Each response has noise of its own, so none may be another in other units, or less its
    baseline. The likelihood would have no peak."""
    for first, second in itertools.combinations(tables, 2):
        sums = np.sum(first.source.gather(_unshared, first.encoder, second.encoder), axis=0)
        if sums[0, 1] ** 2 > (1 - _LEAST_OWN_SHARE) * sums[0, 0] * sums[1, 1]:
            raise DataError(
                f"Columns {first.spec.response!r} and {second.spec.response!r} change alike from "
                "row to row, as one measurement does in two units, or less its baseline. Leave one "
                "of them out. For changes from baseline, use baseline= in average() or contrast()."
            )


def with_common_units(tables: Sequence[CodedTable]) -> list[CodedTable]:
    """A curve must have one number and one weight, whichever responses it has."""
    first = tables[0].encoder
    return [
        table.recoded(replace(table.encoder, groups=first.groups, weight_unit=first.weight_unit))
        if is_event(table.spec) or table.encoder.weight_unit != first.weight_unit
        else table
        for table in tables
    ]


def part_tables(tables: Sequence[CodedTable]) -> list[PartTable]:
    """Each has the priors that are meant for it, under its own names."""
    labels = [_labels(table.spec, len(tables)) for table in tables]
    prefixes = [f"{as_variable(label)}_" for label in itertools.chain(*labels)]
    if len(set(prefixes)) < len(prefixes):
        raise ValueError(f"The names {listing(itertools.chain(*labels))} clash. Rename a response.")
    found: list[PartTable] = []
    for response, (table, own) in enumerate(zip(tables, labels, strict=True)):
        for label, part in zip(own, PARTS, strict=False):
            priors = _own_priors(
                table.spec.priors, prefixes[len(found)], prefixes, is_event(table.spec)
            )
            spec = replace(table.spec, priors=priors)
            plain = replace(table, encoder=replace(table.encoder, spec=spec))
            found.append(
                PartTable(_part_of(table, part, spec) if own[1:] else plain, label, response)
            )
    return found


def shared_names(resolved: Resolved) -> list[str]:
    """The kernel's parameters but its variances."""
    leaves = resolved.structure.kernel.leaves
    return [f"{leaf.name}_{p.name}" for leaf in leaves for p in leaf.parameters]


def with_shared_shapes(models: Sequence[Resolved]) -> list[Resolved]:
    """The same inputs' units and the same priors of the lengthscales for all. They are the medians
    of the responses' own, within the widest of their bounds."""
    if any(isinstance(x.kernel, PrincipalComponents) for x in models[0].structure.kernel.leaves):
        raise NotImplementedError(
            "PrincipalComponents does not work with several responses or a hurdle. Leave kernel= "
            "out, and call components() on each response."
        )
    summaries = [model.of_curves.inputs for model in models]
    mean, sd = np.median([(x.mean, x.sd) for x in summaries], axis=0)
    inputs, shared = replace(summaries[0], mean=mean, sd=sd), {}
    ranges: dict[str, dict[str, Any]] = {}
    for name in shared_names(models[0]):
        own = [p for model in models for p in model.latent_parameters if p.name == name]
        shared[name] = replace(own[0], typical=np.median([p.typical for p in own], axis=0))
        for end, widest in (("lower", np.min), ("upper", np.max)):
            if end in models[0].ranges.get(name, {}):
                bound = widest([model.ranges[name][end] for model in models], axis=0)
                ranges[name] = ranges.get(name, {}) | {end: bound}
    medians = {
        f"prior median of {name}": float(np.ravel(p.typical)[0]) for name, p in shared.items()
    }
    return [
        replace(
            model,
            of_curves=replace(model.of_curves, inputs=inputs),
            latent_parameters=[shared.get(p.name, p) for p in model.latent_parameters],
            ranges={**model.ranges, **ranges},
            choices=tuple(replace(x, value=medians.get(x.name, x.value)) for x in model.choices),
        )
        for model in models
    ]


def correlation_parameters(
    model: Resolved, labels: Sequence[str], has_clusters: bool
) -> list[Parameter]:
    """For each term of the kernel, and then for the clusters.

    Between two responses the prior is about uniform over the correlation. It does not narrow with
    their number, as the uniform law of a matrix does: that pulls a set of like responses apart.
    """
    if len(labels) == 1:
        return []
    kernel, dims = (
        model.structure.kernel,
        {"pair": [*map(", ".join, itertools.combinations(labels, 2))]},
    )
    # No two rows share their white noise.
    is_white = [any(type(kernel.leaves[i].kernel) is White for i in term) for term in kernel.terms]
    parts = [*zip(kernel.term_names, is_white, strict=True), *[("cluster", False)] * has_clusters]
    return [
        Parameter(
            name.replace(" * ", "_") + FISHER_Z,
            0.0,
            1.0,
            -np.inf,
            dims=dims,
            fixed=fixed,
            role="correlation",
        )
        for name, fixed in parts
    ]

"""Save the resolved model, and rebuild its `Problem` without choosing anything again."""

from dataclasses import replace
from typing import Any

import pandas as pd
import xarray as xr

from ggpfr_pm.data.coded_table import CodedTable
from ggpfr_pm.data.specification import Specification, specify
from ggpfr_pm.families.registry import is_built_in
from ggpfr_pm.parameters.parameter import with_roles
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.problem.resolved import Resolved
from ggpfr_pm.storage.labels import Json
from ggpfr_pm.storage.records import read_record, write_record
from ggpfr_pm.support.arrays import Floats


def _arguments(spec: Specification) -> dict[str, object]:
    """The resolved model refers to these, which the file holds among the model's arguments."""
    return {name: getattr(spec, name) for name in ("family", "kernel", "cluster_kernel", "basis")}


def resolved_record(problem: Problem) -> tuple[Json, Floats]:
    arguments = _arguments(problem.spec) | {"basis": problem.basis}
    parts = {"formula": problem.spec.formula, "model": problem.resolved}
    text, numbers = write_record([*parts.values()], arguments)
    return dict(zip(parts, text, strict=True)), numbers


def as_group(numbers: Floats) -> xr.Dataset:
    group = xr.Dataset({"numbers": ("number", numbers)})
    # A penalty's matrix is mostly zeros.
    group["numbers"].encoding["zlib"] = True
    return group


def read_specification(saved: Json, numbers: Floats, keywords: dict[str, Any]) -> Specification:
    return specify(**keywords | {"formula": read_record(saved["formula"], numbers, {})})


def read_resolved(saved: Json, numbers: Floats, spec: Specification) -> Resolved:
    resolved = read_record(saved["model"], numbers, _arguments(spec))
    if is_built_in(spec.family):
        return resolved
    # The user's family declares its parameters again, so that `verify` sees any change.
    declared = with_roles(spec.family.parameters(resolved.response.summary), of_kernel=False)
    return replace(resolved, response=replace(resolved.response, parameters=declared))


def read_problem(
    saved: Json, group: xr.Dataset, keywords: dict[str, Any], data: pd.DataFrame
) -> Problem:
    numbers = group["numbers"].to_numpy()
    spec = read_specification(saved, numbers, keywords)
    resolved = read_resolved(saved, numbers, spec)
    return Problem(CodedTable.restore(spec, data, resolved.units), resolved)

"""Save the model of several responses: each one's arguments, and each part's resolved model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ggpfr_pm.data.coded_table import CodedTable
from ggpfr_pm.problem.event import event_table, is_event
from ggpfr_pm.problem.joint import JointProblem
from ggpfr_pm.problem.joint_resolve import part_tables, with_common_units
from ggpfr_pm.storage.arguments import read_arguments, write_arguments
from ggpfr_pm.storage.labels import Json
from ggpfr_pm.storage.records import read_record, write_record
from ggpfr_pm.storage.resolved import as_group, read_resolved, read_specification, resolved_record


def write_joint(problem: JointProblem) -> tuple[Json, xr.Dataset]:
    """A response's formula and units are those of any of its parts."""
    records = [resolved_record(part.problem) for part in problem.parts]
    responses = [
        {
            "model": write_arguments(table.spec, problem.parts[parts[0]].problem.basis),
            "first_part": parts[0],
        }
        for table, parts in zip(problem.tables, problem.responses.values(), strict=True)
    ]
    facts = {
        "responses": responses,
        "parts": [text | {"size": len(numbers)} for text, numbers in records],
        "correlations": write_record(problem.between, {})[0],
    }
    facts |= {"grid": write_record(problem.grid, {})[0]} if problem.grid else {}
    return facts, as_group(np.concatenate([numbers for _, numbers in records]))


def _family(given: Any, place: int, count: int) -> Any:
    if given is None or count == 1:
        return given
    if not isinstance(given, list | tuple) or len(given) != count:
        raise ValueError(f"This model has {count} responses. Give family as the list that it was.")
    return given[place]


def read_joint(
    saved: Json, group: xr.Dataset, data: pd.DataFrame, code: Mapping[str, Any]
) -> JointProblem:
    """`code` has the user's arguments of `load`."""
    parts, count = saved["parts"], len(saved["responses"])
    numbers = np.split(group["numbers"].to_numpy(), np.cumsum([part["size"] for part in parts]))
    tables: list[CodedTable] = []
    grid = read_record(saved.get("grid"), np.zeros(0), {})
    for i, response in enumerate(saved["responses"]):
        first, own = (
            response["first_part"],
            {**code} | {"family": _family(code["family"], i, count)},
        )
        spec = read_specification(
            parts[first], numbers[first], read_arguments(response["model"], **own)
        )
        units = read_record(parts[first]["model"]["record"][1]["units"], numbers[first], {})
        frame = event_table(spec, tables, grid)[0] if is_event(spec) else data
        tables.append(CodedTable.restore(spec, frame, units, list(data)))
    coded = part_tables(tables := with_common_units(tables))
    resolved = [read_resolved(parts[k], numbers[k], x.table.spec) for k, x in enumerate(coded)]
    return JointProblem(
        tables, coded, resolved, read_record(saved["correlations"], np.zeros(0), {}), grid
    )

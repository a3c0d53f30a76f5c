"""One of several responses, as the `Problem` that questions about it read.

Its table, its rows and its structure are those that it would have alone, so most questions need
know no more. Its spaces, and the chunks that its `workload` makes, are of the `whole` model.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ggpfr_pm.blocks.stacking import stack
from ggpfr_pm.data.coded_table import CodedTable
from ggpfr_pm.data.encoder import Encoder
from ggpfr_pm.parallel.workload import Workload
from ggpfr_pm.problem.joint import JointProblem
from ggpfr_pm.problem.names import Names
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.support.rows import Rows, join


def _strays(
    frame: pd.DataFrame, encoders: Sequence[Encoder], own: Encoder, every: Rows | None
) -> Rows:
    """An event's rows are not in the table, so such a model gives `every` fitted row."""
    rows = own.encode(frame, with_response=True).rows
    fitted = every or stack(
        [encoder.encode(frame, with_response=True).fitted for encoder in encoders]
    )
    curves, first = np.unique(fitted.curve, return_index=True)
    rows = rows.take(np.isin(rows.curve, np.setdiff1d(curves, rows.curve[rows.observed])))
    rows = rows.take(np.lexsort((rows.time, rows.curve)))
    if "weights" not in rows.data:
        return rows
    weights = fitted.weights[first][np.searchsorted(curves, rows.curve)]
    return replace(rows, data={**rows.data, "weights": weights[None]})


class ResponseProblem(Problem):
    """For a hurdle it is of the response itself. Its terms and its times are then the zero part's,
    which has all the rows, and its parameters keep their names in the whole model."""

    def __init__(self, joint: JointProblem, focus: tuple[int, ...]) -> None:
        self._whole = whole = joint.focused(focus)
        parts = [whole.parts[k] for k in focus]
        vars(self).update(vars(parts[0].problem))
        self.structure = replace(self.structure, joint=whole.structure)
        self._plain_space, self.prior_space = whole.space("ml"), whole.prior_space
        self.own_rows = parts[0].rows
        if len(focus) > 1:
            self._as_hurdle(whole.tables[list(whole.responses.values()).index(focus)])
            names = {name for part in parts for name in part.names.values()}
            self.parameters = [
                p for p in whole.parameters if p.name in names or p.role == "correlation"
            ]
            self.names = Names(self.encoder, self.parameters)

    def _as_hurdle(self, table: CodedTable) -> None:
        self._coded, self.spec, self.source = table, table.spec, table.source
        self.encoder, self.summary = table.encoder, table.summary
        self.structure = replace(self.structure, family=table.spec.family, has_common_scale=False)
        for cached in ("table", "rows", "sample", "sudden_times"):
            vars(self).pop(cached, None)

    @property
    def whole(self) -> JointProblem:
        return self._whole

    @property
    def is_exact(self) -> bool:
        return self.whole.is_exact

    @property
    def workload(self) -> Workload:
        return self.whole.workload

    @functools.cached_property
    def strays(self) -> Rows:
        encoders = [part.problem.encoder for part in self.whole.parts]
        return join(
            self.source.gather_blocks(
                _strays, encoders, self.encoder, self.whole.rows if self.whole.grid else None
            )
        )

"""A request for one of several responses. It is answered from what all of them have shown."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ggpfr_pm.blocks.stacking import etas_of, response_of, stack
from ggpfr_pm.data.encoder import Encoded, Encoder
from ggpfr_pm.data.gaps import Support
from ggpfr_pm.data.tables import column_names, read_table
from ggpfr_pm.latents.conditional import Mixture
from ggpfr_pm.problem.event import is_event
from ggpfr_pm.problem.joint import JointProblem
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.predictions.predictors import PredictionRows
from ggpfr_pm.results.predictions.requests import Request
from ggpfr_pm.support.arrays import Flags, Floats, Ints
from ggpfr_pm.support.errors import DataError, listing
from ggpfr_pm.support.rows import Rows, join


@dataclass(frozen=True)
class JointRequest(Request):
    """For a hurdle, each target comes as its three etas, which have consecutive places."""

    focus: tuple[int, ...]
    fitted: Rows
    """Stacked, as are the rows of `observed` in `all_further`."""
    all_further: Rows

    @property
    def etas_of_target(self) -> int:
        return 2 * len(self.focus) - 1

    def seen_curves(self) -> Flags:
        seen = np.zeros(len(self.encoder.groups.curves), dtype=bool)
        seen[np.append(self.fitted.curve, self.all_further.curve)] = True
        return seen

    def moments(self, places: Ints, eta: Mixture) -> tuple[Ints, Floats, Floats]:
        if len(self.focus) == 1:
            return super().moments(places, eta)
        order = np.argsort(places).reshape(-1, 3).T
        mean, variance = eta.moments()
        return places[order[0]] // 3, mean[order], variance[order]

    def rows(self, targets: Rows | None = None) -> PredictionRows:
        fitted, target = self.fitted, np.full(len(self.fitted), -1)
        if targets is None and self.new is None and len(self.focus) == 1:
            own = self.table.rows
            target[response_of(fitted) == self.focus[0]] = np.flatnonzero(own.observed)
            places = np.flatnonzero(~own.observed)
            targets = own.take(places)
        else:
            targets = self.targets.rows if targets is None else targets
            places = np.arange(len(targets) * self.etas_of_target)
            places = places.reshape(len(targets), self.etas_of_target).T.ravel()
        further, nowhere = self.all_further, np.full(len(self.all_further), -1)
        every = PredictionRows(
            join([fitted, etas_of(fitted, targets, self.focus), further]),
            np.concatenate([target, places, nowhere]),
            np.concatenate([np.arange(len(fitted)), np.full(len(places), -1), nowhere]),
        )
        return every.take(every.blocks_with(every.target >= 0))


@dataclass(frozen=True)
class Reader:
    """What reads a request without the model's table, as a Dask partition must."""

    encoder: Encoder
    support: Support
    parts: Sequence[Encoder] = ()
    """Those of all the responses, if there are several."""
    focus: tuple[int, ...] = ()
    fitted: Rows | None = None
    """The model's stacked rows, if it has an event. No table of the user's holds those."""

    @classmethod
    def of(cls, problem: Problem) -> "Reader":
        whole = problem.whole
        if not isinstance(whole, JointProblem):
            return cls(problem.encoder, problem.support)
        parts = [part.problem.encoder for part in whole.parts]
        return cls(
            problem.encoder,
            problem.support,
            parts,
            whole.structure.focus,
            whole.rows if whole.grid else None,
        )

    def of_piece(self, piece: pd.DataFrame, new: Any, observed: Any) -> Request:
        def encoded(encoder: Encoder) -> Encoded:
            return encoder.encode(read_table(piece, encoder.spec.columns), with_response=True)

        return self.read(encoded(self.encoder), [*map(encoded, self.parts)], new, observed)

    def read(
        self,
        table: Encoded,
        tables: Sequence[Encoded],
        new: Any,
        observed: Any,
        is_scored: bool = False,
    ) -> Request:
        """`table` is the model's as this response has it, and `tables` as each of the parts has."""
        if not self.parts:
            return Request.read(self.encoder, self.support, table, new, observed, is_scored)
        columns, groups = (
            column_names(observed) if observed is not None else [],
            self.encoder.groups,
        )
        responses = dict.fromkeys(x.spec.response for x in self.parts if not is_event(x.spec))
        if columns is not None and observed is not None and not responses.keys() & set(columns):
            raise DataError(f"`observed` has none of the responses, {listing(responses)}. Add one.")
        # All the responses must give a new curve the same number.
        for name, given in {"observed": observed, "new": new}.items():
            if given is not None:
                groups = groups.with_table(read_table(given, list(groups.columns), f"`{name}`"))

        def request(encoder: Encoder, table: Encoded, new: Any, is_scored: bool) -> Request:
            shown = observed if columns is None or encoder.spec.response in columns else None
            encoder, shown = (
                replace(encoder, groups=groups),
                None if is_event(encoder.spec) else shown,
            )
            return Request.read(encoder, self.support, table, new, shown, is_scored)

        own, further = request(self.encoder, table, new, is_scored), []
        for k, (encoder, of_part) in enumerate(zip(self.parts, tables, strict=True)):
            found = (own if self.focus == (k,) else request(encoder, of_part, None, False)).further
            further.append(of_part.rows.take(np.zeros(0, int)) if found is None else found)
        stacked = self.fitted or stack([of_part.fitted for of_part in tables]), stack(further)
        return JointRequest(
            own.encoder, own.support, table, own.further, own.new, self.focus, *stacked
        )


def read_request(problem: Problem, new: Any, observed: Any, is_scored: bool) -> Request:
    tables = [part.problem.table for part in problem.whole.parts]
    return Reader.of(problem).read(problem.table, tables, new, observed, is_scored)

"""The coded covariates of the mean's plain terms: which of them move within a curve, and the
values with which each curve starts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ggpfr_pm.parallel.workers import WarmChunk, Workers
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.support.arrays import Flags, Floats
from ggpfr_pm.support.rows import Rows
from ggpfr_pm.terms.classes import CLASS_BY
from ggpfr_pm.terms.linear import LinearTerm
from ggpfr_pm.terms.varying import VaryingTerm

MEAN_PARTS = VaryingTerm.argument, LinearTerm.argument
PARTS = *MEAN_PARTS, CLASS_BY


def coded_covariates(rows: Rows, parts: Sequence[str] = PARTS) -> Floats:
    """Those of the varying effects, of the constant ones and of the classes' shares, along the
    first axis."""
    return np.vstack([rows.data[part] for part in parts])


def _of_chunk(warm: WarmChunk) -> tuple[Flags, Floats] | None:
    if (chunk := warm.chunk.focus[1]) is None:
        return None
    covariates = coded_covariates(chunk.rows)
    at_start = covariates[:, chunk.curve_start[:-1]]
    moves = (covariates != np.repeat(at_start, chunk.curve_size, axis=1)).any(axis=1)
    return moves, chunk.of_first_class(at_start)


@dataclass(frozen=True)
class CurveCovariates:
    names: list[str]
    moves: Flags
    at_start: Floats
    """A row for each name, and a column for each curve in the order of the chunks."""

    @classmethod
    def of(cls, problem: Problem, workers: Workers) -> Self:
        names = problem.encoder.names([x for part in PARTS for x in problem.spec.terms[part]])
        moves, at_start = zip(*filter(None, workers.run(_of_chunk)), strict=True)
        return cls(names, np.any(moves, axis=0), np.hstack(at_start))

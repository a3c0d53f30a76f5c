"""Each smooth effect f(x), with its bands."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ggpfr_pm.data.columns import Numbers
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.result import Result
from ggpfr_pm.support.errors import DataError, DataWarning, check_choice, warn

_GRID_SIZE = 101


def smooth_columns(problem: Problem, column: Hashable) -> Sequence[Hashable]:
    if not problem.spec.smooth:
        raise ValueError("This model has no smooth effect. Add s(x) to its formula, or smooth=.")
    if column is None:
        return problem.spec.smooth
    check_choice("smooth column", column, problem.spec.smooth)
    return [column]


def _coding(problem: Problem, column: Hashable) -> Numbers:
    coding = problem.encoder.codings[column]
    assert isinstance(coding, Numbers)
    return coding


def smooth_rug(problem: Problem, column: Hashable) -> pd.Series:
    assert problem.structure.smooth is not None
    basis = problem.structure.smooth.bases[problem.spec.smooth.index(column)]
    return pd.Series(_coding(problem, column).restore(basis.quantiles))


def smooth_table(result: Result, column: Hashable, values: Any, ci_prob: float) -> pd.DataFrame:
    problem, term = result._problem, result._problem.structure.smooth
    chosen = smooth_columns(problem, column)
    if values is not None and len(chosen) > 1:
        raise ValueError("Name the column that these values belong to.")
    assert term is not None
    sets, tables = result._parameter_sets(mean_only=True), []
    draws = np.array([own[term.coefficients.name] for own in sets.values])
    for j, (name, basis) in enumerate(zip(problem.spec.smooth, term.bases, strict=True)):
        if name not in chosen:
            continue
        coding, grid = _coding(problem, name), np.linspace(*basis.spline.span, _GRID_SIZE)
        x = grid if values is None else coding.read(pd.Series(values, name=name))
        if not (len(x) and np.isfinite(x).all()):
            raise DataError("values must hold one value or more, and no missing or infinite one.")
        if x.min() < grid[0] or x.max() > grid[-1]:
            warn(
                "Some values lie outside the fitted range, where f(x) holds its end value.",
                DataWarning,
            )
        bands = sets.bands(draws[:, j] @ basis(np.append(x, grid)).T, ci_prob, shown=slice(len(x)))
        tables.append(pd.DataFrame({"term": term.names[j], "value": coding.restore(x)} | bands))
    return pd.concat(tables, ignore_index=True)

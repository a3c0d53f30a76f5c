"""Measure what center(), scale() and curve_mean() need, so that later tables are changed alike."""

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ggpfr_pm.data import coding
from ggpfr_pm.data.columns import Levels
from ggpfr_pm.data.curve_means import CurveMeans, Shares
from ggpfr_pm.data.expressions import CURVE_MEAN, LEARNED, Expression, Formula, Learned
from ggpfr_pm.data.specification import Specification
from ggpfr_pm.data.summary import Source, check_label
from ggpfr_pm.data.weights import read_weights
from ggpfr_pm.support.errors import DataError
from ggpfr_pm.support.moments import Moments

# Values that differ by less than this share of their size differ only by rounding.
_ROUNDING = 1e-12


def _moments_of(
    frame: pd.DataFrame, expression: Expression, learned: Learned, weighted_by: Hashable | None
) -> list[Moments]:
    values, weights = expression.numbers(frame, learned), np.ones(len(frame))
    if weighted_by is not None:
        weights = read_weights(frame[weighted_by], np.zeros(len(frame), dtype=bool))
    counts = np.isfinite(values) & (weights > 0)
    return [Moments.of(values[None, counts], weights[counts])] if counts.any() else []


def _mean_and_sd(
    x: Expression, learned: Learned, source: Source, weights: Hashable | None
) -> tuple[float, float]:
    pieces = [*itertools.chain(*source.gather(_moments_of, x, learned, weights))]
    moments = Moments.merge(pieces or [Moments.of(np.zeros((1, 1)))])
    return moments.mean[0], moments.sd[0]


def _summary_of(frame: pd.DataFrame, x: Expression, learned: Learned) -> Any:
    return coding.summarise_column(x.column(frame, learned), may_be_labels=True)


def _extent(frame: pd.DataFrame, x: Expression, learned: Learned, means: CurveMeans) -> list[float]:
    """The largest size of x, and its largest distance from its curve's mean."""
    values, of_curves = means.design(x.column(frame, learned)), pd.Series(means.of_rows(frame))
    centres = Shares(x.text, means.levels).design(of_curves) if means.levels else [of_curves]
    with np.errstate(invalid="ignore"):
        sizes = np.abs([values, values - centres])
    return [part.max(initial=0.0, where=np.isfinite(part)) for part in sizes]


def _check_varies(part: Expression, means: CurveMeans, size: float, distance: float) -> None:
    """A mean that repeats its covariate, or the intercept, has no effect to estimate."""
    x, values = part.arguments[0].text, np.array([*means.by_curve.values()])
    if not (len(values) and np.isfinite(values).all()):
        # The coding of the rows names the first that lacks a label or has an infinite mean.
        return
    if distance <= _ROUNDING * size:
        raise DataError(
            f"{x!r} never changes within a curve, so {part.text} only repeats it, and its effect "
            f"is all between curves. Write {x} alone."
        )
    if np.ptp(values, axis=0).max() <= _ROUNDING * size:
        raise DataError(
            f"Every curve has the same mean of {x!r}, so {part.text} only repeats the intercept, "
            f"and the effect of {x!r} is all within curves. Leave {part.text} out."
        )


def _curve_means(
    part: Expression, curve: Sequence[Hashable], learned: Learned, source: Source
) -> CurveMeans:
    (x,) = part.arguments
    for column, label in x.label_tests:
        check_label(source, column, label)
    found = coding.merge(x.text, source.gather(_summary_of, x, learned))
    if x.operation == "C" and x.value is not None:
        found = coding.with_reference(found, x.value)
    means = CurveMeans(tuple(curve), tuple(found.levels) if isinstance(found, Levels) else ())
    totals = source.gather(part.curve_totals, {**learned, part: means})
    means = replace(means, by_curve=means.pooled(totals))
    _check_varies(part, means, *np.max(source.gather(_extent, x, learned, means), axis=0))
    return means


def learn_formula(spec: Specification, source: Source) -> Formula:
    learned: dict[Expression, Any] = {}
    for expression in spec.formula.expressions.values():
        for part in (part for part in expression.walk() if part not in learned):
            if part.operation in LEARNED:
                learned[part] = _mean_and_sd(part.arguments[0], learned, source, spec.weights)
            elif part.operation == CURVE_MEAN:
                learned[part] = _curve_means(part, spec.curve, learned, source)
    return replace(spec.formula, learned=learned)

"""Rebuild the model of a file of formats 1 to 3, which hold only its arguments and its table.

Their defaults are chosen again here. So when a default changes, its old rule moves into this file.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ggpfr_pm.data.coded_table import CodedTable
from ggpfr_pm.data.expressions import Expression, Interaction
from ggpfr_pm.data.formula_statistics import learn_formula
from ggpfr_pm.data.formula_terms import Factors, FormulaTerms
from ggpfr_pm.data.parsing import Node
from ggpfr_pm.data.specification import Specification, specify
from ggpfr_pm.data.summary import LocalSource, learn_coding
from ggpfr_pm.data.transformations import Syntax, from_left
from ggpfr_pm.data.weights import read_weights
from ggpfr_pm.data.windows import Windows
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.problem.resolve import Rules, resolve
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.moments import Moments
from ggpfr_pm.support.rows import Rows
from ggpfr_pm.terms.input_curves import Sampling
from ggpfr_pm.terms.priors import EffectPriors


def _effect_priors(table: CodedTable, size: int, is_penalised: bool, scale: float) -> EffectPriors:
    """Each coded column has a prior of its own, and the intercept's is widened to cancel them."""
    varying, linear = (table.summary.moments[part] for part in ("varying", "linear"))

    def effect_sd(x: Moments) -> Floats:
        if not is_penalised:
            return 5.0 * scale / x.sd
        step = 1.5 if table.spec.family.is_discrete else 5.0
        per_unit = step / np.where(x.is_indicator, x.high - x.low, 1)
        return scale * np.where(x.is_indicator, per_unit, 2.5 / x.sd)

    level = np.hypot(5.0 * scale, np.linalg.norm(linear.mean * effect_sd(linear)))
    sd, count = np.hstack([level, effect_sd(varying), effect_sd(linear)]), 1 + len(varying.mean)
    mixing = np.eye(len(sd))
    mixing[0, 1:count] = -varying.mean
    by_varying, by_linear = (np.sum((x.mean / x.sd) ** 2) for x in (varying, linear))
    intercept = np.sqrt(1 + (by_varying + size * by_linear))
    spread = np.append(5.0 * scale * np.append(intercept, 1 / varying.sd), sd[count:])
    return EffectPriors(mixing, sd, None, spread, np.arange(count))


_FORMAT_3 = Rules(
    effect_priors=_effect_priors, treats_levels_alike=False, steadied=lambda spline, _: spline
)
_FORMAT_2 = replace(
    _FORMAT_3,
    has_visit_means=lambda _: False,
    persistence=lambda _: None,
    with_prior_on_levels=lambda *_: None,
)


class _Syntax2(Syntax):
    def _chain(self, signs: list[str], parts: list[Expression]) -> Expression:
        """Format 2 reads 0 < x < 1 as (0 < x) < 1, and in double precision."""
        return from_left(signs, parts)


class _FormulaTerms2(FormulaTerms):
    """A formula as format 2 reads it. Brackets stay in names, a repeated offset counts twice, only
    the terms one factor short hold a part of an interaction, and names and labels go unchecked."""

    syntax_class = _Syntax2

    def _argument(self, node: Node) -> Expression:
        return self.syntax.expression(node, top=False)

    def _add_offset(self, node: Node) -> None:
        self._offsets.append(self._argument(node))

    def _interaction(self, term: Factors, earlier: list[Factors]) -> Interaction:
        margins = [x for x in earlier if set(x) < set(term) and len(x) == len(term) - 1]
        return super()._interaction(term, margins)

    def _check(self, *_: Any, **__: Any) -> None:
        pass

    def _renamed(self, name: str, kind: str) -> str:
        return name


def _weight_unit(spec: Specification, frame: pd.DataFrame) -> float:
    """Whole weights with a mean of up to 100 count repeated curves, and are not divided."""
    if spec.weights is None:
        return 1.0
    has_response = frame[spec.response].notna().to_numpy()
    weights = read_weights(frame[spec.weights], has_response)
    weights = weights[has_response & (weights > 0)]
    return float(weights.mean()) if (weights % 1).any() or weights.mean() > 100 else 1.0


def _coded_table(spec: Specification, data: pd.DataFrame) -> CodedTable:
    """Curves of weight 0 stay in the table, and center() and scale() ignore the weights."""
    source = LocalSource(data, spec)
    formula = learn_formula(replace(spec, weights=None), source)
    encoder = learn_coding(replace(spec, formula=formula), source)
    encoder = replace(encoder, weight_unit=_weight_unit(spec, source.frame), repeats_blocks=True)
    if spec.coded_as("curves"):
        # An input has no grid, and lagged() keeps lag 0 beside any other term.
        known = encoder.input_curves(source.frame, encoder.groups.curve_of_rows(source.frame))
        encoder = replace(encoder, windows=Windows.learn(spec, known, Sampling.of))
    return CodedTable.measure(encoder, source)


def _with_outliers(table: CodedTable) -> CodedTable:
    """In formats 1 and 2 the outliers of a Student's t family count towards the priors' scale."""
    family = table.spec.family

    def measure(rows: Rows) -> Moments:
        eta = family.initial_eta(rows.y, **family._data_of(rows)) - rows.offset.sum(axis=0)
        return Moments.of(eta[None])

    moments = table.summary.moments | {"eta": Moments.merge(table.gather(measure))}
    return replace(table, summary=replace(table.summary, moments=moments))


def read_earlier_problem(keywords: dict[str, Any], data: pd.DataFrame) -> Problem:
    # Formats 1 and 2 share their defaults. A model that was loaded from one kept them in format 3.
    is_before_3 = keywords.pop("defaults", 2) < 3
    if formula := keywords.get("formula"):
        terms = (_FormulaTerms2 if is_before_3 else FormulaTerms)(formula["text"], list(data))
        read = terms.arguments(keywords["time"], formula["has_trend"])["formula"]
        keywords["formula"] = replace(read, label_tests=()) if is_before_3 else read
    table = _coded_table(specify(**keywords, local_clock=not is_before_3), data)
    table, rules = (_with_outliers(table), _FORMAT_2) if is_before_3 else (table, _FORMAT_3)
    return Problem(table, replace(resolve(table, rules), population="model"))

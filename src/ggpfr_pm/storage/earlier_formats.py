"""Rebuild the model of a file of formats 1 to 3, which hold only its arguments and its table.

Their defaults are chosen again here. So when a default changes, its old rule moves into this file.
"""

from dataclasses import replace
from typing import Any

import pandas as pd

from ggpfr_pm.data.coded_table import CodedTable
from ggpfr_pm.data.formula_terms import FormulaTerms
from ggpfr_pm.data.specification import specify
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.problem.resolve import Rules, resolve
from ggpfr_pm.support.moments import Moments
from ggpfr_pm.support.rows import Rows

_FORMAT_3 = Rules()
_FORMAT_2 = replace(
    _FORMAT_3,
    has_visit_means=lambda _: False,
    persistence=lambda _: None,
    with_prior_on_levels=lambda *_: None,
)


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
        terms = FormulaTerms(formula["text"], list(data), is_legacy=is_before_3)
        keywords["formula"] = terms.arguments(keywords["time"], formula["has_trend"])["formula"]
    table = CodedTable.learn(specify(**keywords, local_clock=not is_before_3), data, is_new=False)
    table, rules = (_with_outliers(table), _FORMAT_2) if is_before_3 else (table, _FORMAT_3)
    return Problem(table, replace(resolve(table, rules), population="model"))

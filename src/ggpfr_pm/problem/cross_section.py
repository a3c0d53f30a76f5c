"""The same mean for rows that are taken as independent, which is what a new curve needs.

A covariate that moves within curves may act on the responses before and after it too, as rain
keeps people at home for hours. A model with a GP learns the effect of its change from one row to
the next, and leaves the rest to the GP. But a new curve's GP is unknown. Only a fit that takes
the rows as independent estimates E[y | x] whatever the lasting effect is (Pepe and Anderson, 1994).
"""

import copy
from dataclasses import replace

import numpy as np

from ggpfr_pm import families
from ggpfr_pm.families.base import Family
from ggpfr_pm.problem.labels import Label
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.problem.resolve import Rules, resolve
from ggpfr_pm.support.rows import Rows
from ggpfr_pm.terms.registry import TERMS

# Without the GP, a dispersion has to hold the curves' variation.
_WITH_DISPERSION: dict[type[Family], type[Family]] = {
    families.Poisson: families.NegativeBinomial,
    families.ZeroInflatedPoisson: families.ZeroInflatedNegativeBinomial,
    families.Binomial: families.BetaBinomial,
}
# The dispersion changes with labels of up to this many dummy variables.
_MOST_DUMMIES = 8


def _plain_columns(problem: Problem) -> list[Label]:
    """The mean's columns, each once, without interactions and functions of the time."""
    spec, found = problem.spec, {}
    for kind in (kind for kind in TERMS if kind.coding not in ("groups", "curves")):
        for column, places in problem.encoder.places(kind.columns_of(spec.terms[kind.argument])):
            is_plain = spec.formula.factors([column]) == [column]
            if is_plain and len(places) and spec.time not in spec.formula.sources([column]):
                moments = problem.summary.moments[kind.argument]
                found[column] = Label(column, kind.argument, places, moments)
    return list(found.values())


def _any_moves(rows: Rows, columns: list[Label]) -> bool:
    _, first, curve = np.unique(rows.curve, return_index=True, return_inverse=True)
    values = (rows.data[column.part][column.places] for column in columns)
    return any((x != x[:, first[curve]]).any() for x in values)


def cross_sectional(problem: Problem) -> Problem | None:
    """None if the model has classes, no GP, or no covariate that moves within curves."""
    spec, table, columns = problem.spec, problem._coded, _plain_columns(problem)
    if spec.has_classes or spec.kernel is None or problem.n_blocks < 2:
        return None
    if not any(table.gather(_any_moves, columns)):
        return None
    family, wider = spec.family, _WITH_DISPERSION.get(type(spec.family))
    if wider and family.link in wider.links:
        family = wider(family.link)
    spec = replace(spec, family=family, kernel=None, cluster_kernel=None, priors={})
    encoder = replace(table.encoder, spec=replace(spec, variance_by=spec.variance_by or "auto"))
    table = replace(table, source=copy.copy(table.source), encoder=encoder)
    labels = [column for column in columns if len(column.places) <= _MOST_DUMMIES]
    return Problem(table, resolve(table, Rules(), problem.structure.terms, labels))


def tempered(problem: Problem, design_effect: float) -> Problem:
    """With the likelihood to the power of one over the design effect. The rows of a curve say less
    than independent ones, and the penalties would otherwise let the mean follow single curves."""
    encoder = replace(problem.encoder, tempering=1 / design_effect)
    return Problem(replace(problem._coded, encoder=encoder), problem.resolved)

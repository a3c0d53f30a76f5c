"""Pair the rows and the effects of two models of one table, however their formulas spell them.

Where the columns of one design are combinations X T of another's, its coefficients b are T b in
the other's coding. That covers the order within an interaction, reference levels, center and scale.
"""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from ggpfr_pm.data.columns import factorize, sort_key
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.curve_covariates import MEAN_PARTS, coded_covariates
from ggpfr_pm.support.arrays import Flags, Floats, Ints

# Less than this share of a column's sd is rounding.
_ROUNDING = 1e-6


def _ranks(column: pd.Series) -> Ints:
    """By the values themselves, and not by the order of any categories."""
    codes, labels = factorize(column)
    return np.argsort(sorted(range(len(labels)), key=lambda i: sort_key(labels[i])))[codes]


def row_order(problem: Problem, shared: Sequence[Hashable]) -> Ints:
    """An order of the fitted rows that depends neither on the table's, nor on how the model codes
    these columns."""
    rows, frame = problem.rows, problem.table.frame
    ranks = (_ranks(frame[column])[problem.obs] for column in shared)
    return np.lexsort((*rows.content()[1:], *ranks, rows.y, rows.time, rows.curve))


def _sources(problem: Problem) -> list[set[Hashable]]:
    """The user's columns in the intercept, and then in each of the `coded_covariates`."""
    entries = (entry for part in MEAN_PARTS for entry in problem.spec.terms[part])
    sources = problem.spec.formula.sources
    return [set(), *(set(sources([x])) for x in entries for _ in problem.encoder.names([x]))]


def _other_terms(problem: Problem) -> dict[Hashable, set[Hashable]]:
    """The user's columns in each smooth effect and the like, and in the offset."""
    spec, sources = problem.spec, problem.spec.formula.sources
    found: dict[Hashable, set[Hashable]] = {
        (term.argument, entry): set(sources(term.columns_of([entry])))
        for term in problem.structure.terms
        if term.coding not in ("effects", "groups")
        for entry in spec.terms[term.argument]
    }
    # The intercept is the first class's curve.
    found |= {("classes", spec.classes): set()} if spec.has_classes else {}
    return found | ({} if spec.offset is None else {("offset", spec.offset): set()})


def _combinations(basis: Floats, columns: Floats) -> tuple[Floats, Flags]:
    """The weights of an intercept and of `basis` that make an intercept and each of `columns`; and
    which columns can be made so. The others get no weights. Both have a design column a row."""
    means = [x.mean(axis=1) for x in (basis, columns)]
    sds = [np.where(np.ptp(x, axis=1) > 0, x.std(axis=1), 1.0) for x in (basis, columns)]
    left, right = ((x.T - m) / s for x, m, s in zip((basis, columns), means, sds, strict=True))
    slopes = np.linalg.lstsq(left, right)[0]
    # A column stands for its own copy, even where others are collinear with it.
    for own in range(min(len(basis), len(columns))):
        if np.array_equal(basis[own], columns[own]):
            slopes[:, own] = np.arange(len(basis)) == own
    is_made = np.append(True, np.std(right - left @ slopes, axis=0) < _ROUNDING)
    slopes *= (np.abs(slopes) > _ROUNDING) * sds[1] / sds[0][:, None]
    weights = np.pad(slopes, [(1, 0), (1, 0)])
    weights[0] = np.append(1.0, means[1] - means[0] @ slopes)
    return weights * is_made, is_made


def plain_effects(problem: Problem) -> list[str]:
    """The intercept's name, and those of the `coded_covariates`."""
    names = problem.encoder.data_names()
    return [
        problem.structure.curves.names[0],
        *(name for part in MEAN_PARTS for name in names[part]),
    ]


@dataclass(frozen=True)
class Matching:
    """How to ask a model for the reference's quantities."""

    reference: Problem
    order: Ints
    """Of the model's fitted rows, as `row_order` gives it."""
    weights: Mapping[int, Floats]
    """For the place of each of the reference's `plain_effects` that means the same in the model,
    the weights of the model's own."""
    recoded: Collection[str]
    """Those of the reference's effects that are not simply the model's of the same name."""

    @classmethod
    def of(cls, problem: Problem, reference: Problem, shared: Sequence[Hashable]) -> Self:
        order = row_order(problem, shared)
        own = coded_covariates(problem.rows, MEAN_PARTS)[:, order]
        wanted = coded_covariates(reference.rows, MEAN_PARTS)[:, row_order(reference, shared)]
        weights, is_used = _combinations(wanted, own)
        is_found = _combinations(own[is_used[1:]], wanted)[1]
        # A term of only one model changes the meaning of the effects within it. Beside arm:age,
        # the effect of the arm is that at the age of 0. The intercept is within every term.
        first, second = _other_terms(problem), _other_terms(reference)
        unshared = [(first | second)[key] for key in first.keys() ^ second.keys()]
        for model, flags in ((problem, is_used), (reference, is_found)):
            unshared += [x for x, flag in zip(_sources(model), flags, strict=True) if not flag]
        kept = {
            place: weights[place]
            for place, columns in enumerate(_sources(reference))
            if not any(columns <= other for other in unshared)
        }
        names = np.array(plain_effects(problem))
        pairs = zip(plain_effects(reference), weights, strict=True)
        recoded = [name for name, row in pairs if not np.allclose(row, names == name)]
        return cls(reference, order, kept, recoded)

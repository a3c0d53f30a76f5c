"""The columns of the correction: an intercept, and the covariates of whole curves.

For the covariates that a question sets, it has the shape of the formula. For the others it changes
with the time, as a regression at each visit would, so that they cannot confound the answer. A
covariate that moves within curves gets none, as that would bring back the confounding between
curves.
"""

from collections.abc import Collection, Hashable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from ggpfr_pm.problem.labels import modifiers_of
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.completion.cells import Cells
from ggpfr_pm.results.curve_covariates import PARTS
from ggpfr_pm.support.arrays import Flags, Floats, Ints

# A direction that rests on n equal blocks has the concentration 1 / n. One or two blocks cannot
# show their spread, so there the model's error stands.
_MOST_CONCENTRATION = 0.4


def block_sums(block: Ints) -> sparse.csc_array:
    """What sums the curves of each block."""
    place = np.unique(block, return_inverse=True)[1]
    return sparse.csc_array((np.ones(len(block)), place, np.arange(len(block) + 1)))


def _orthonormal(columns: Floats, least_share: float = 1e-10) -> Floats:
    """The combinations of these columns, of at most unit length, that are orthonormal. A direction
    with less than this squared length is left out."""
    values, vectors = np.linalg.eigh(columns.T @ columns)
    return vectors[:, values > least_share] / np.sqrt(values[values > least_share])


def _concentration(columns: Floats, block: Ints) -> Floats:
    """The sum of the squares of the blocks' leverage matrices, for orthonormal columns."""
    sums = block_sums(block)
    parts = (sums @ (columns * column[:, None]) for column in columns.T)
    return sum((part.T @ part for part in parts), np.zeros((columns.shape[1],) * 2))


def held_constant(
    problem: Problem, moves: Flags, columns: Collection[Hashable] | None
) -> tuple[bool, ...]:
    """For each coded covariate: whether it comes from these columns (None stands for all), and the
    formula holds its effect constant."""
    spec, formula = problem.spec, problem.spec.formula
    entries = [(part, entry) for part in PARTS for entry in spec.terms[part]]
    coded = [(part, x) for part, x in entries for _ in problem.encoder.names([x])]
    of_curves = formula.sources([x for (_, x), flag in zip(coded, moves, strict=True) if not flag])

    def is_held(part: str, entry: Hashable) -> bool:
        sources = formula.sources([entry])
        changes = all(modifiers_of(spec, column) - set(of_curves) for column in sources)
        is_asked = columns is None or bool(set(sources) & set(columns))
        return is_asked and part == PARTS[1] and not changes

    return tuple(is_held(*pair) for pair in coded)


@dataclass(frozen=True)
class Design:
    """Over the table's curves its columns are uncorrelated, and have a mean square of 1. So no
    result depends on a covariate's units or reference level."""

    centre: Floats
    combinations: Floats
    """From the centred covariates to the columns that follow the intercept."""
    n_varying: int
    """The first columns change with the time."""
    n_supported: int
    """The columns after these rest on one or two blocks."""

    @classmethod
    def of(cls, cells: Cells, moves: Flags, held: tuple[bool, ...]) -> Self | None:
        """None if the table has too few independent blocks for any correction."""
        root = np.sqrt(cells.weight / cells.weight.sum())[:, None]
        if _concentration(root, cells.block).item() > _MOST_CONCENTRATION:
            return None
        centre = cells.covariates @ root[:, 0] ** 2
        columns = root * (cells.covariates.T - centre)
        is_used = ~moves & (np.ptp(cells.covariates, axis=1) > 0)
        units = np.diag(1 / np.maximum(np.linalg.norm(columns, axis=0), 1e-150))

        def spanning(chosen: Flags) -> Floats:
            return units[:, chosen] @ _orthonormal(columns @ units[:, chosen])

        def without(combinations: Floats, others: Floats) -> Floats:
            """Orthonormal again, and without the directions that lay mostly among the others."""
            left = combinations - others @ ((columns @ others).T @ (columns @ combinations))
            return left @ _orthonormal(columns @ left, 0.5)

        every = spanning(is_used)
        values, vectors = np.linalg.eigh(
            _concentration(np.hstack([root, columns @ every]), cells.block)
        )
        rare = every @ vectors[1:, values > _MOST_CONCENTRATION]
        rare = rare @ _orthonormal(columns @ rare)
        varying = without(spanning(is_used & ~np.array(held, dtype=bool)), rare)
        constant = without(every, np.hstack([rare, varying]))
        counts = 1 + varying.shape[1], 1 + varying.shape[1] + constant.shape[1]
        return cls(centre, np.hstack([varying, constant, rare]), *counts)

    def __call__(self, covariates: Floats) -> Floats:
        """A row for each column of these `coded_covariates`."""
        others = (covariates.T - self.centre) @ self.combinations
        return np.column_stack([np.ones(len(others)), others])

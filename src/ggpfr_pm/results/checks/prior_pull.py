"""How far the user's priors hold the effects from where the data alone would put them.

The priors' precision S is made flat along the directions U that they hold, which leaves
S - S U (U'S U)⁻¹ U'S. At the estimates they balanced the data's score g, so S U (U'S U)⁻¹ U'g of it
is then unopposed. One Newton step follows that, and no second fit is needed.
"""

from collections.abc import Collection, Hashable
from dataclasses import dataclass

import numpy as np

from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.solved_table import SolvedTable
from ggpfr_pm.support.algebra import solve_positive
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.errors import listing

# In standard errors. A smaller pull cannot be told from the data's own noise.
_LEAST_PULL = 1.0
# As multiples of the data's information, these stand for a fixed value and for a flat prior.
_FIXED, _FLAT = 1e6, 1e-9


@dataclass(frozen=True)
class Pull:
    effect: str
    size: float
    """In the standard errors of the data alone, at the fitted variances."""
    columns: Collection[Hashable]
    """The user's columns of which the effect is made. The intercept has None."""
    keys: list[str]
    """The entries of `priors` that pull."""
    is_undone: bool
    """Whether averages of the table's curves correct for it."""

    def __str__(self) -> str:
        return f"prior for {listing(self.keys)} pulls the effect {self.effect!r} from the data"


def _sizes(result: SolvedTable, held: Floats, effects: Floats) -> Floats:
    """Both have rows of weights on all the coefficients."""
    information, free = result._scores.information, result._space.free_columns
    prior = np.diag(_FIXED * information.diagonal())
    prior[np.ix_(free, free)] = result._coefficient_prior
    prior += np.diag(_FLAT * information.diagonal())
    # The crossed effects come last, and have no scores.
    score = result._scores.by_curve.sum(axis=1)
    released = solve_positive(held @ prior @ held.T, held @ prior).T
    responses = solve_positive(information + prior - released @ held @ prior, effects.T)
    shifts = responses.T @ released @ held[:, : len(score)] @ score
    return np.abs(shifts) / np.sqrt(np.sum(effects.T * responses, axis=0))


def _columns(problem: Problem, part: str) -> dict[str, list[Hashable]]:
    entries, sources = problem.spec.terms[part], problem.spec.formula.sources
    return {name: sources([x]) for x in entries for name in problem.encoder.names([x])}


def pulls(result: SolvedTable) -> list[Pull]:
    """On the constant effects and the curves' levels, the largest first."""
    problem, given = result._problem, result._problem.resolved.user_priors.of_effects
    structure, averages, levels = problem.structure, {}, {}
    columns: dict[str, list[Hashable]] = {structure.curves.names[0]: [None]}
    for term in (term for term in structure.terms if given and term.coding == "effects"):
        columns |= _columns(problem, term.argument)
        for name, effect in term.effects(problem.phases.times, problem.phases.shares).items():
            averages[name] = structure.on_all_coefficients(term, effect.average)
            if name in given:
                levels[name] = structure.on_all_coefficients(term, effect.whole.sum(axis=0))
    if not levels:
        return []
    weights = (np.vstack(list(x.values())) for x in (levels, averages))
    sizes = dict(zip(averages, _sizes(result, *weights).tolist(), strict=True))
    pulling = [name for name in levels if sizes[name] > _LEAST_PULL]
    covariates, found = result._curve_covariates, []
    moves = dict(zip(covariates.names, covariates.moves, strict=True))
    for name in sorted(sizes, key=lambda name: -sizes[name]):
        # The intercept follows any other effect, while the population's average stays.
        causes = [name] if name in pulling else pulling * (None not in columns[name])
        if causes and sizes[name] > _LEAST_PULL:
            keys = list(dict.fromkeys(given[cause] for cause in causes))
            is_undone = not all(moves.get(cause, False) for cause in causes)
            found.append(Pull(name, sizes[name], columns[name], keys, is_undone))
    return found

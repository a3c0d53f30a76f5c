"""How far robust intervals are from the model's: the ratio that a fit and its diagnosis show."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.uncertainty.base import Uncertainty
from ggpfr_pm.uncertainty.block_spread import BlockSpread
from ggpfr_pm.uncertainty.understatement import variance_ratios

_POINTS_OF_A_CURVE, _TIMES = 7, 25


@dataclass(frozen=True)
class Widening:
    term: str
    ratio: float
    """Of the reported sd to the model's."""
    p: float
    """The chance that the blocks' spread exceeds a sound model's by as much, in any term."""

    @classmethod
    def largest(
        cls, problem: Problem, reported: Uncertainty, model: Uncertainty, spread: BlockSpread
    ) -> Self:
        """Over the terms' averaged effects, and along their curves: over time, at the visits."""
        structure, schedule = problem.structure, problem.phases
        names, parts = [], []
        for term in structure.terms:
            effects = term.effects(schedule.times, schedule.shares)
            named = [(name, np.atleast_2d(effect.average)) for name, effect in effects.items()]
            for curve in term.curves():
                points = np.linspace(*curve.spline.span, _POINTS_OF_A_CURVE)
                if term is structure.curves:
                    points = np.unique(schedule.quantiles(np.linspace(0, 1, _TIMES)))
                named.append((curve.name, curve.weights(points)))
            names += [name for name, rows in named for _ in rows]
            parts += [structure.on_all_coefficients(term, rows) for _, rows in named]
        weights = np.vstack(parts)
        quantity = model.of_coefficients(weights)
        ratios = reported.moments(quantity)[1] / np.maximum(model.moments(quantity)[1], 1e-300)
        worst, p = ratios.argmax(), variance_ratios(spread, weights)[1]
        return cls(names[worst], float(ratios[worst]), min(len(set(names)) * p[worst], 1.0))

    def __str__(self) -> str:
        return f"the sd of {self.term} is up to {self.ratio:.2f} times the model's"

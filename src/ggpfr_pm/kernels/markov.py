"""A sum of kernels as a Markov process along one input (Hartikainen and Särkkä, 2010).

A Matérn kernel of order p + 1/2 has p + 1 states: the value and its derivatives, here whitened.
`Constant`, each input of `Linear` and each principal component are a state that never moves, and
`White` needs none.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag, solve_continuous_lyapunov

from ggpfr_pm.compiled.small import States
from ggpfr_pm.kernels.components import PrincipalComponents
from ggpfr_pm.kernels.leaf import Leaf
from ggpfr_pm.kernels.simple import Constant, Linear, White
from ggpfr_pm.kernels.stationary import Matern12, Matern32, Matern52
from ggpfr_pm.support.arrays import Floats, Values

# Kernels are looked up by exact type, since a user's subclass may change the formula.
_MATERN_STATES: dict[type, int] = {Matern12: 1, Matern32: 2, Matern52: 3}


def _nilpotent(size: int) -> Floats:
    """F + I, for the drift F of (d/du + 1)^size f = noise, in states of covariance I."""
    drift = np.eye(size, k=1)
    drift[-1] -= [math.comb(size, k) for k in range(size)]
    root = np.linalg.cholesky(solve_continuous_lyapunov(drift, -np.diag(np.eye(size)[-1])))
    return np.linalg.solve(root, drift @ root) + np.eye(size)


_NILPOTENT = {kind: _nilpotent(size) for kind, size in _MATERN_STATES.items()}


class MarkovForm:
    """The states of a kernel. `column` is the input along which they move, if any does."""

    def __init__(self, leaves: Sequence[Leaf], column: int | None) -> None:
        self.column = column
        self._white = [leaf for leaf in leaves if type(leaf.kernel) is White]
        self._leaves = [leaf for leaf in leaves if type(leaf.kernel) is not White]
        blocks = [self._block(leaf) for leaf in self._leaves]
        ends = np.cumsum([0, *map(len, blocks)])
        self.spans = list(map(slice, ends[:-1], ends[1:]))
        """The states of each leaf but the white ones."""
        self.components = [
            (leaf, leaf.kernel, span)
            for leaf, span in zip(self._leaves, self.spans, strict=True)
            if type(leaf.kernel) is PrincipalComponents
        ]
        """The leaves whose loadings depend on their parameters, each with its kernel and states."""
        # The compiled code needs a state, so white noise alone has one that nothing loads on.
        self.nilpotent = np.ascontiguousarray(block_diag(*blocks or [np.zeros((1, 1))]))
        self.states: States = tuple(
            0.5 if i and not self.nilpotent[:i, i:].any() else 0 for i in range(len(self.nilpotent))
        )

    @staticmethod
    def _block(leaf: Leaf) -> Floats:
        size = len(leaf.columns) if type(leaf.kernel) is Linear else getattr(leaf.kernel, "n", 1)
        return _NILPOTENT.get(type(leaf.kernel), np.zeros((size, size)))

    @classmethod
    def of_sum(cls, leaves: Sequence[Leaf]) -> "MarkovForm | None":
        """None unless every leaf has this form, and all the Matérn kernels share one input."""
        kinds = (*_NILPOTENT, Constant, Linear, White, PrincipalComponents)
        if not all(type(leaf.kernel) in kinds for leaf in leaves):
            return None
        columns = {c for leaf in leaves if type(leaf.kernel) in _NILPOTENT for c in leaf.columns}
        return cls(leaves, min(columns, default=None)) if len(columns) <= 1 else None

    def loadings(self, inputs: Floats) -> Floats:
        """What each state adds to the latent value at unit variance: one row, or all the rows.

        Those of `components` are left to be filled in.
        """
        varies = self.components or any(type(leaf.kernel) is Linear for leaf in self._leaves)
        found = np.zeros((inputs.shape[1] if varies else 1, len(self.states)))
        for leaf, span in zip(self._leaves, self.spans, strict=True):
            if type(leaf.kernel) is Linear:
                found[:, span] = leaf.points(inputs).T
            else:
                found[:, span.start] = 1.0
        return found

    def settings(self, values: Values) -> list[Any]:
        """Each state's scale, each state's rate, and the white variance; of numbers or tensors."""
        scales, rates = [0.0] * len(self.states), [0.0] * len(self.states)
        for leaf, span in zip(self._leaves, self.spans, strict=True):
            size = span.stop - span.start
            scales[span] = [values[leaf.variance] ** 0.5] * size
            if (lengthscale := leaf.arguments(values).get("lengthscale")) is not None:
                rates[span] = [math.sqrt(2 * size - 1) / lengthscale[0]] * size
        return [*scales, *rates, sum((values[leaf.variance] for leaf in self._white), 0.0)]

    def pull_back(self, values: Values, by_setting: Floats) -> dict[str, Floats]:
        """The chain rule from derivatives by the settings, a row each, to the parameters."""
        d, settings = len(self.states), self.settings(values)
        found = {leaf.variance: by_setting[-1:] for leaf in self._white}
        for leaf, span in zip(self._leaves, self.spans, strict=True):
            by_scale, by_rate = (
                slopes[span].sum(0)[None] for slopes in (by_setting, by_setting[d:])
            )
            found[leaf.variance] = by_scale / max(2 * settings[span.start], 1e-150)
            if (lengthscale := leaf.arguments(values).get("lengthscale")) is not None:
                # With several responses a leaf comes once for each.
                name, slope = f"{leaf.name}_lengthscale", -by_rate * settings[d + span.start]
                found[name] = found.get(name, 0.0) + slope / lengthscale
        return found

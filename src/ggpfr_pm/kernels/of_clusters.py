"""The kernel of ``cluster_kernel="auto"``: a Matérn 3/2 curve whose size may grow with the time."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from ggpfr_pm.kernels.base import InputSummary, Pairs, ValueAndGradients, contract
from ggpfr_pm.kernels.stationary import Matern32
from ggpfr_pm.parameters.parameter import Parameter
from ggpfr_pm.support.arrays import Floats


class GrowingMatern32(Matern32):
    """Its sd runs straight from 1 - growth at the first time to 1 + growth at the last.

    Sites that start alike often drift apart. Under one variance for all times, a baseline's
    interval would be far too wide.
    """

    def __init__(self, time: Hashable, first: float, last: float) -> None:
        super().__init__([time])
        self._middle, self._half = (first + last) / 2, (last - first) / 2

    def parameters(self, inputs: InputSummary) -> list[Parameter]:
        # This prior is about uniform over the growth's range.
        growth = Parameter("growth", 0.0, 1.7, -1.0, 1.0, role="shape")
        return [*super().parameters(inputs), growth]

    def _frame(self, inputs: InputSummary) -> tuple[Any, Any]:
        return self._middle, 1.0

    def _sizes(self, pairs: Pairs, growth: Any) -> Any:
        left, right = pairs.left[0] / self._half, pairs.right[0] / self._half
        return (1 + growth * left) * (1 + growth * right)

    def evaluate(self, pairs: Pairs, **params: Any) -> Floats:
        return super().evaluate(pairs, **params) * self._sizes(pairs, params["growth"])

    def adjoint(self, pairs: Pairs, weights: Floats, **params: Any) -> ValueAndGradients:
        growth, sizes = params["growth"], self._sizes(pairs, params["growth"])
        value, sums = super().adjoint(pairs, weights * sizes, **params)
        # The sizes are quadratic in the growth, so this difference is their exact slope.
        slope = (self._sizes(pairs, growth + 1) - self._sizes(pairs, growth - 1)) / 2
        return value * sizes, sums | {"growth": contract(weights, np.asarray(value * slope))}

    def _tensor_pairs(self, pairs: Pairs, **params: Any) -> Any:
        return super()._tensor_pairs(pairs, **params) * self._sizes(pairs, params["growth"])[0]

    def to_pymc(self, inputs: InputSummary, **params: Any) -> Any:
        import pymc as pm

        growth = params.pop("growth")
        plain = super().to_pymc(inputs, **params)
        return pm.gp.cov.ScaledCov(1, plain, lambda x, _: 1 + growth * x[:, 0] / self._half, ())

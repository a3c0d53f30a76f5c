"""Kernels whose only parameter is their variance."""

from typing import Any

import numpy as np

from ggpfr_pm.compiled import common_kernels
from ggpfr_pm.kernels.base import InputSummary, Kernel, Pairs
from ggpfr_pm.support.arrays import Floats


class Linear(Kernel):
    """variance * x . x': a random slope on each input. Its parameter is ``linear_variance``.

    The inputs are centred and scaled unless the model has ``standardize=False``.
    """

    default_name = "linear"
    _compiled_code = common_kernels.LINEAR
    smooth = True

    def _frame(self, inputs: InputSummary) -> tuple[Any, Any]:
        return (inputs.mean, inputs.sd) if inputs.standardize else (0.0, 1.0)

    def _typical_size(self, inputs: InputSummary) -> float:
        raw = float(np.sum(inputs.mean**2 + inputs.sd**2))
        return len(inputs.names) if inputs.standardize else raw

    def evaluate(self, pairs: Pairs, **_: Any) -> Floats:
        return np.einsum("dkm,dm->km", pairs.left, pairs.right[:, 0])

    def to_pymc(self, inputs: InputSummary, **_: Any) -> Any:
        import pymc as pm

        return pm.gp.cov.Linear(len(inputs.names), c=0.0)


class Constant(Kernel):
    """variance: a random intercept for each curve. Its parameter is ``constant_variance``."""

    default_name = "constant"
    _compiled_code = common_kernels.CONSTANT
    smooth = True

    def evaluate(self, pairs: Pairs, **_: Any) -> Floats:
        return np.ones(pairs.left.shape[1:])

    def to_pymc(self, inputs: InputSummary, **_: Any) -> Any:
        import pymc as pm

        return pm.gp.cov.Constant(np.float64(1.0))


class White(Kernel):
    """Independent noise in eta for each row. Its parameter is ``white_variance``.

    Each row of a new table gets fresh noise, even where its inputs repeat an observed row's.
    """

    default_name = "white"
    _compiled_code = common_kernels.WHITE

    def evaluate(self, pairs: Pairs, **_: Any) -> Floats:
        return pairs.same.astype(float)

    def to_pymc(self, inputs: InputSummary, **_: Any) -> Any:
        import pymc as pm

        return pm.gp.cov.WhiteNoise(np.float64(1.0))

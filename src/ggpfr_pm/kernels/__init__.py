"""Covariance kernels. Combine them with ``+`` and ``*``; subclass `Kernel` to add one."""

from ggpfr_pm.kernels.base import InputSummary, Kernel, Pairs
from ggpfr_pm.kernels.components import PrincipalComponents
from ggpfr_pm.kernels.from_pymc import FromPyMC
from ggpfr_pm.kernels.simple import Constant, Linear, White
from ggpfr_pm.kernels.stationary import (
    Matern12,
    Matern32,
    Matern52,
    Periodic,
    PiecewisePolynomial,
    PoweredExponential,
    RationalQuadratic,
    SquaredExponential,
)

__all__ = [
    "Constant",
    "FromPyMC",
    "InputSummary",
    "Kernel",
    "Linear",
    "Matern12",
    "Matern32",
    "Matern52",
    "Pairs",
    "Periodic",
    "PiecewisePolynomial",
    "PoweredExponential",
    "PrincipalComponents",
    "RationalQuadratic",
    "SquaredExponential",
    "White",
]

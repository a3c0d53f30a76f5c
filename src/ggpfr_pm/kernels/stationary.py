"""Kernels of the distance r, where r^2 sums ((x - x') / lengthscale)^2 over the inputs."""

import numbers
from typing import Any, ClassVar

import numpy as np

from ggpfr_pm.compiled import common_kernels
from ggpfr_pm.kernels.base import (
    InputSummary,
    Kernel,
    Pairs,
    ValueAndGradients,
    contract,
    lengthscale,
)
from ggpfr_pm.parameters.parameter import Parameter
from ggpfr_pm.support.arrays import Floats

# This replaces r^2 = 0 in a divisor. The quotient is then multiplied by a distance of zero.
_TINY = 1e-100


class Stationary(Kernel):
    """A function of r^2 alone."""

    stretch: ClassVar[float] = 1.0
    pymc_name: ClassVar[str] = ""

    def parameters(self, inputs: InputSummary) -> list[Parameter]:
        return [lengthscale(inputs, self.stretch)]

    def _frame(self, inputs: InputSummary) -> tuple[Any, Any]:
        # PyMC squares the inputs before it subtracts them, which ruins those far from zero.
        return inputs.mean, 1.0

    def _profile(self, r2: Any, xp: Any, n_inputs: int, **params: Any) -> Any:
        """The kernel, written in the array library `xp`."""
        raise NotImplementedError

    def _slope(self, r2: Floats, value: Floats, n_inputs: int, **params: Any) -> Floats:
        """-2 dk/d(r^2)."""
        raise NotImplementedError

    def _shape_derivatives(self, r2: Floats, value: Floats, **params: Any) -> dict[str, Floats]:
        return {}

    @staticmethod
    def _squares(pairs: Pairs, scales: Floats) -> tuple[Floats, Floats]:
        squares = pairs.difference
        squares *= squares
        if len(scales) == 1:
            return squares, squares[0] * scales[0] ** -2.0
        return squares, np.einsum("d,dkm->km", scales**-2.0, squares)

    def evaluate(self, pairs: Pairs, **params: Any) -> Floats:
        squares, r2 = self._squares(pairs, params["lengthscale"])
        return self._profile(r2, np, len(squares), **params)

    def adjoint(self, pairs: Pairs, weights: Floats, **params: Any) -> ValueAndGradients:
        scales = params["lengthscale"]
        squares, r2 = self._squares(pairs, scales)
        value = self._profile(r2, np, len(scales), **params)
        slope = self._slope(r2, value, len(scales), **params)
        others = self._shape_derivatives(r2, value, **params)
        sums = {name: contract(weights, other) for name, other in others.items()}
        sums["lengthscale"] = contract(weights * slope, squares) / scales[:, None] ** 3
        return value, sums

    def _tensor_pairs(self, pairs: Pairs, **params: Any) -> Any:
        import pytensor.tensor as pt

        squares, scales = pairs.difference[:, 0] ** 2, params["lengthscale"]
        # Numba compiles a dot slowly, and PyTensor 3.4 fails in ADVI on a sum over one input.
        r2 = sum(square * scales[i] ** -2.0 for i, square in enumerate(squares)) + _TINY
        return self._profile(r2, pt, len(squares), **params)

    def to_pymc(self, inputs: InputSummary, **params: Any) -> Any:
        import pymc as pm
        import pytensor.tensor as pt

        size, profile = len(inputs.names), self._profile
        if self.pymc_name:
            scales = params.pop("lengthscale")
            return getattr(pm.gp.cov, self.pymc_name)(size, ls=scales, **params)

        class Profile(pm.gp.cov.Stationary):
            def full(self, X: Any, Xs: Any = None) -> Any:
                gaps = (X[:, None] - (X if Xs is None else Xs)[None]) / params["lengthscale"]
                return profile(pt.sum(gaps**2, axis=-1) + _TINY, pt, size, **params)

        return Profile(size, ls=params["lengthscale"])


class SquaredExponential(Stationary):
    """variance * exp(-r^2 / 2). Its parameters begin with ``se``."""

    default_name = "se"
    _compiled_code = common_kernels.SQUARED_EXPONENTIAL
    pymc_name = "ExpQuad"
    smooth = True

    def _profile(self, r2: Any, xp: Any, n_inputs: int, **_: Any) -> Any:
        # Subnormal numbers would slow every later step.
        return xp.exp(xp.maximum(-0.5 * r2, -200.0))

    def _slope(self, r2: Floats, value: Floats, n_inputs: int, **_: Any) -> Floats:
        return value


class Matern12(Stationary):
    """variance * exp(-r), the Ornstein-Uhlenbeck process. Parameters begin with ``matern12``."""

    default_name = "matern12"
    _compiled_code = common_kernels.MATERN12
    pymc_name = "Matern12"
    stretch = 1.5

    def _profile(self, r2: Any, xp: Any, n_inputs: int, **_: Any) -> Any:
        return xp.exp(-xp.sqrt(r2))

    def _slope(self, r2: Floats, value: Floats, n_inputs: int, **_: Any) -> Floats:
        return value / np.sqrt(r2 + _TINY)


class Matern32(Stationary):
    """variance * (1 + s) exp(-s) with s = sqrt(3) r. Parameters begin with ``matern32``."""

    default_name = "matern32"
    _compiled_code = common_kernels.MATERN32
    pymc_name = "Matern32"

    def _profile(self, r2: Any, xp: Any, n_inputs: int, **_: Any) -> Any:
        s = xp.sqrt(3 * r2)
        return (1 + s) * xp.exp(-s)

    def _slope(self, r2: Floats, value: Floats, n_inputs: int, **_: Any) -> Floats:
        return 3 * value / (1 + np.sqrt(3 * r2))


class Matern52(Stationary):
    """variance * (1 + s + s^2/3) exp(-s) with s = sqrt(5) r. Parameters begin with ``matern52``."""

    default_name = "matern52"
    _compiled_code = common_kernels.MATERN52
    pymc_name = "Matern52"

    def _profile(self, r2: Any, xp: Any, n_inputs: int, **_: Any) -> Any:
        s = xp.sqrt(5 * r2)
        return (1 + s + r2 * (5 / 3)) * xp.exp(-s)

    def _slope(self, r2: Floats, value: Floats, n_inputs: int, **_: Any) -> Floats:
        s = np.sqrt(5 * r2)
        return 5 * value * (1 + s) / (3 + 3 * s + 5 * r2)


class RationalQuadratic(Stationary):
    """variance * (1 + r^2 / (2 alpha))^-alpha. Its parameters begin with ``rq``."""

    default_name = "rq"
    pymc_name = "RatQuad"
    smooth = True

    def parameters(self, inputs: InputSummary) -> list[Parameter]:
        return [*super().parameters(inputs), Parameter("alpha", 2.0, role="shape")]

    def _profile(self, r2: Any, xp: Any, n_inputs: int, **params: Any) -> Any:
        return xp.exp(-params["alpha"] * xp.log1p(r2 / (2 * params["alpha"])))

    def _slope(self, r2: Floats, value: Floats, n_inputs: int, **params: Any) -> Floats:
        return value / (1 + r2 / (2 * params["alpha"]))

    def _shape_derivatives(self, r2: Floats, value: Floats, **params: Any) -> dict[str, Floats]:
        ratio = r2 / (2 * params["alpha"])
        return {"alpha": value * (ratio / (1 + ratio) - np.log1p(ratio))}


class PiecewisePolynomial(Stationary):
    """variance * (1 - r)^(j + 2) ((j + 1)(j + 3) r^2 / 3 + (j + 2) r + 1), and 0 past r = 1.

    This is q = 2, with j = floor(inputs / 2) + 3. Its parameters begin with ``pp``.
    """

    default_name = "pp"
    stretch = 3.5

    def _profile(self, r2: Any, xp: Any, n_inputs: int, **_: Any) -> Any:
        j, r = n_inputs // 2 + 3, xp.sqrt(r2)
        return xp.maximum(1 - r, 0.0) ** (j + 2) * ((j + 1) * (j + 3) * r2 / 3 + (j + 2) * r + 1)

    def _slope(self, r2: Floats, value: Floats, n_inputs: int, **_: Any) -> Floats:
        j, r = n_inputs // 2 + 3, np.sqrt(r2)
        return (j + 3) * (j + 4) / 3 * np.maximum(1 - r, 0.0) ** (j + 1) * ((j + 1) * r + 1)


class PoweredExponential(Stationary):
    """variance * exp(-r^power), with power up to 2. Its parameters begin with ``powexp``."""

    default_name = "powexp"
    stretch = 1.5

    def parameters(self, inputs: InputSummary) -> list[Parameter]:
        power = Parameter("power", 1.5, spread=1.5, upper=2.0, role="shape")
        return [*super().parameters(inputs), power]

    @staticmethod
    def _powered(r2: Any, xp: Any, power: Any) -> Any:
        # A small power would lift even _TINY well above zero.
        return (r2 > _TINY) * xp.exp(power / 2 * xp.log(r2 + _TINY))

    def _profile(self, r2: Any, xp: Any, n_inputs: int, **params: Any) -> Any:
        return xp.exp(-self._powered(r2, xp, params["power"]))

    def _slope(self, r2: Floats, value: Floats, n_inputs: int, **params: Any) -> Floats:
        return value * params["power"] * self._powered(r2, np, params["power"]) / (r2 + _TINY)

    def _shape_derivatives(self, r2: Floats, value: Floats, **params: Any) -> dict[str, Floats]:
        return {"power": -0.5 * value * self._powered(r2, np, params["power"]) * np.log(r2 + _TINY)}


class Periodic(Kernel):
    """variance * exp(-r^2 / 2), where r is the chord sin(pi (x - x') / period) * period / pi.

    The chord is divided by the lengthscale, which is therefore in the input's units, like
    that of `SquaredExponential`. Its parameters begin with ``periodic``.

    Parameters
    ----------
    inputs, name
        As for `Kernel`.
    period : float, optional
        Fixes the period, in the inputs' units (days for dates). Give it if you know it: the
        likelihood of an unknown period has many peaks.
    """

    default_name = "periodic"
    smooth = True

    def __init__(
        self, inputs: Any = None, name: str | None = None, *, period: float | None = None
    ) -> None:
        super().__init__(inputs, name)
        is_number = isinstance(period, numbers.Real) and not isinstance(period, np.timedelta64)
        if period is not None and not (is_number and 0 < period < np.inf):
            raise ValueError(f"period must be a positive number (days for dates), not {period!r}.")
        self.period = None if period is None else float(period)

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | ({} if self.period is None else {"period": self.period})

    def _frame(self, inputs: InputSummary) -> tuple[Any, Any]:
        return inputs.mean, 1.0

    def parameters(self, inputs: InputSummary) -> list[Parameter]:
        period, dims = self.period or 2 * inputs.sd, {"input": inputs.names}
        return [
            Parameter("lengthscale", period / 4, dims=dims, role="lengthscale"),
            Parameter("period", period, dims=dims, fixed=self.period is not None, role="period"),
        ]

    @staticmethod
    def _chords(pairs: Pairs, params: dict[str, Any]) -> tuple[Floats, Floats]:
        radius = params["period"][:, None, None] / np.pi
        angle = pairs.difference / radius
        return angle, np.sin(angle) * (radius / params["lengthscale"][:, None, None])

    def evaluate(self, pairs: Pairs, **params: Any) -> Floats:
        return np.exp(-0.5 * (self._chords(pairs, params)[1] ** 2).sum(axis=0))

    def adjoint(self, pairs: Pairs, weights: Floats, **params: Any) -> ValueAndGradients:
        angle, chord = self._chords(pairs, params)
        value = np.exp(-0.5 * (chord**2).sum(axis=0))
        scales, period = params["lengthscale"][:, None], params["period"][:, None]
        squares = contract(weights * value, chord**2)
        turns = contract(weights * value, chord * angle * np.cos(angle)) / (np.pi * scales)
        return value, {"lengthscale": squares / scales, "period": turns - squares / period}

    def to_pymc(self, inputs: InputSummary, **params: Any) -> Any:
        import pymc as pm

        size, period = len(inputs.names), params["period"]
        scales = np.pi * params["lengthscale"] / period
        # PyMC's Periodic takes one period.
        factors = [
            pm.gp.cov.Periodic(size, period[i], scales[i], active_dims=[i]) for i in range(size)
        ]
        return pm.gp.cov.Prod(factors)

"""What a kernel must provide, and the sums and products of kernels."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ggpfr_pm.parameters.parameter import Parameter, central_differences
from ggpfr_pm.support.arrays import Flags, Floats, Ints
from ggpfr_pm.support.records import Record

# A kernel's values, and the weighted sums of its derivatives by each parameter.
ValueAndGradients = tuple[Floats, dict[str, Floats]]


@dataclass(frozen=True)
class InputSummary(Record):
    """The columns that a kernel runs over, as the training rows have them.

    Attributes
    ----------
    names : tuple of str
    mean, sd : array
        One value an input; the sd of a constant input is 1.
    standardize : bool
        The model's setting.
    """

    names: tuple[str, ...]
    mean: Floats
    sd: Floats
    standardize: bool


class Pairs:
    """Pairs of points at which a kernel is wanted.

    Attributes
    ----------
    left, right, difference : array
        The inputs lie along the first axis; the other axes broadcast against each other.
    same : array of bool
        Where both points are the same row of the table.
    """

    def __init__(self, points: Floats, left: Ints, right: Ints | slice) -> None:
        self._size, self._left, self._right = points.shape[1], left, right
        self.left = points.take(left, axis=1)
        chosen = points[:, right] if isinstance(right, slice) else points.take(right, axis=1)
        self.right = chosen[:, None]

    @property
    def difference(self) -> Floats:
        return self.left - self.right

    @functools.cached_property
    def same(self) -> Flags:
        return self._left == np.arange(self._size)[self._right]


def contract(weights: Floats, derivatives: Floats) -> Floats:
    """Sum weights * derivatives over the left points, for each element of a parameter."""
    return np.einsum("km,pkm->pm", weights, derivatives.reshape((-1, *weights.shape)))


class Kernel:
    """A covariance function, ``variance * evaluate(pairs)``. Combine kernels with ``+`` and ``*``.

    A subclass gives `default_name`, `evaluate` and, if it has any besides the variance,
    `parameters`. In a model they are called ``<name>_<parameter>``.

    Parameters
    ----------
    inputs : str or list of str, optional
        The model's inputs that this kernel runs over; by default all.
    name : str, optional
        The prefix of its parameters' names.
    """

    default_name: ClassVar[str] = "kernel"
    smooth: ClassVar[bool] = False
    """Whether its matrices have a small numerical rank. This only guides the use of memory."""
    _compiled_code: ClassVar[int]
    _pace: str | None = None
    """The parts of `several_scales` are "slow" or "fast". Read it as `Leaf.pace`."""

    def __init__(self, inputs: Any = None, name: str | None = None) -> None:
        if isinstance(inputs, int | float):
            raise ValueError(
                f"inputs takes column names, not {inputs!r}. To fix a parameter, "
                f"give the model priors={{'{self.default_name}_variance': ...}} or the like."
            )
        if name is not None and not (isinstance(name, str) and name and "/" not in name):
            raise ValueError(f"A kernel's name must be text without '/', not {name!r}.")
        listed = [inputs] if isinstance(inputs, str) else inputs
        self.inputs: tuple[Any, ...] | None = None if listed is None else tuple(listed)
        self.name = name
        if self.inputs is not None and not 0 < len(set(self.inputs)) == len(self.inputs):
            raise ValueError(f"inputs must name one column or more, each once, not {inputs!r}.")

    def parameters(self, inputs: InputSummary) -> list[Parameter]:
        """The parameters besides the variance."""
        return []

    def evaluate(self, pairs: Pairs, **params: Any) -> Floats:
        """The covariance of each pair at unit variance."""
        raise NotImplementedError(f"{type(self).__name__} must define evaluate(pairs, **params).")

    def adjoint(self, pairs: Pairs, weights: Floats, **params: Any) -> ValueAndGradients:
        """`evaluate`, and for each parameter ``(weights * derivative).sum(axis=-2)``.

        A parameter's elements lie along the first axis. The default is numerical.
        """

        def moved(name: str, value: Any) -> Floats:
            return np.broadcast_to(self.evaluate(pairs, **{**params, name: value}), weights.shape)

        return self.evaluate(pairs, **params), {
            name: contract(weights, central_differences(functools.partial(moved, name), value))
            for name, value in params.items()
        }

    def to_pymc(self, inputs: InputSummary, **params: Any) -> Any:
        """The same as a ``pm.gp.cov`` function. With None, PyMC calls `evaluate` instead."""
        return None

    def _tensor_pairs(self, pairs: Pairs, **params: Any) -> Any:
        """`evaluate` as a PyTensor graph of the parameters, or None to call back into Python."""
        return None if params else self.evaluate(pairs)[0]

    def _typical_size(self, inputs: InputSummary) -> float:
        """The mean of `evaluate` on the diagonal."""
        return 1.0

    def _frame(self, inputs: InputSummary) -> tuple[Any, Any]:
        """The origin and the unit in which `evaluate` and `to_pymc` see the inputs."""
        return 0.0, 1.0

    def _features(self, points: Floats) -> Floats:
        """What `evaluate` sees of the points, where that is worth computing once."""
        return points

    def _settings(self) -> dict[str, Any]:
        settings = {"inputs": self.inputs and list(self.inputs), "name": self.name}
        return {key: value for key, value in settings.items() if value is not None}

    def __add__(self, other: "Kernel") -> "Kernel":
        return Combination("+", self, other)

    def __mul__(self, other: "Kernel") -> "Kernel":
        return Combination("*", self, other)

    def __repr__(self) -> str:
        settings = ", ".join(f"{key}={value!r}" for key, value in self._settings().items())
        return f"{type(self).__name__}({settings})"


class Combination(Kernel):
    """The sum or the product of two kernels."""

    def __init__(self, operator: str, left: Kernel, right: Kernel) -> None:
        if not isinstance(right, Kernel):
            raise TypeError(
                f"Only kernels from gg.kernels combine, not {right!r}. Each has a variance; "
                "wrap a pm.gp.cov function in gg.kernels.FromPyMC."
            )
        super().__init__()
        self.operator, self.parts = operator, (left, right)

    def __repr__(self) -> str:
        def show(part: Kernel) -> str:
            looser = isinstance(part, Combination) and (part.operator, self.operator) == ("+", "*")
            return f"({part!r})" if looser else repr(part)

        return f" {self.operator} ".join(show(part) for part in self.parts)


def lengthscale(inputs: InputSummary, stretch: float = 1.0) -> Parameter:
    # Distances grow with the root of the number of inputs, and the prior follows them.
    typical = stretch * np.sqrt(len(inputs.names)) * inputs.sd
    dims: dict[str, Sequence[str]] = {"input": inputs.names}
    return Parameter("lengthscale", typical, dims=dims, role="lengthscale")

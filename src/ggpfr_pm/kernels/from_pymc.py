"""Any pm.gp.cov function as a kernel."""

import functools
import inspect
import threading
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ggpfr_pm.kernels.base import InputSummary, Kernel, Pairs, ValueAndGradients, lengthscale
from ggpfr_pm.parameters.parameter import Parameter
from ggpfr_pm.support.arrays import Floats, Values
from ggpfr_pm.support.compat import double_precision

# A PyTensor function keeps its inputs in itself, so two threads must not share one call.
_LOCK = threading.Lock()


class FromPyMC(Kernel):
    """variance * a ``pm.gp.cov`` function of the inputs in their original units.

    Its parameters begin with ``pymc``. PyTensor compiles it at the first fit.

    Parameters
    ----------
    cov : pm.gp.cov function, or a callable that returns one
        An instance is used as it stands. Of a class or a function, the arguments without a
        default are estimated, as positive numbers. ``input_dim`` receives the number of inputs,
        and ``ls`` or ``lengthscale`` becomes the usual lengthscale for each input.
    inputs, name
        As for `Kernel`.
    parameters : mapping, optional
        Argument -> a typical value, for any that should not start at its default of 1.

    Examples
    --------
    >>> import pymc as pm
    >>> kernel = FromPyMC(pm.gp.cov.RatQuad, parameters={"alpha": 2.0})
    """

    default_name = "pymc"

    def __init__(
        self,
        cov: Any,
        inputs: Any = None,
        name: str | None = None,
        *,
        parameters: Mapping[str, Any] | None = None,
    ) -> None:
        import pymc as pm

        super().__init__(inputs, name)
        if not callable(cov):
            raise ValueError(f"FromPyMC takes a pm.gp.cov function, class or factory, not {cov!r}.")
        self.cov, self._typical = cov, dict(parameters or {})
        self._is_instance = isinstance(cov, pm.gp.cov.BaseCovariance)
        arguments = {} if self._is_instance else inspect.signature(cov).parameters
        self._needs_size = "input_dim" in arguments
        required = [
            key
            for key, argument in arguments.items()
            if argument.kind not in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL)
            and (argument.default is argument.empty or key in ("ls", "lengthscale"))
            and key != "input_dim"
        ]
        if self._is_instance and self._typical:
            raise ValueError("To estimate parameters, give FromPyMC a function that takes them.")
        names = dict.fromkeys([*required, *self._typical])
        self._arguments = {"lengthscale" if key == "ls" else key: key for key in names}
        self._compiled: dict[int, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_compiled": {}}

    def __repr__(self) -> str:
        return f"FromPyMC({getattr(self.cov, '__name__', type(self.cov).__name__)})"

    def parameters(self, inputs: InputSummary) -> list[Parameter]:
        found = []
        for name, argument in self._arguments.items():
            usual = lengthscale(inputs) if name == "lengthscale" else Parameter(name)
            typical = self._typical.get(argument, usual.typical)
            dims = {"input": inputs.names} if np.ndim(typical) else usual.dims
            found.append(replace(usual, typical=typical, dims=dims))
        return found

    def _make(self, size: int, params: Values) -> Any:
        if self._is_instance:
            return self.cov
        arguments = {self._arguments[name]: value for name, value in params.items()}
        return self.cov(**arguments, **({"input_dim": size} if self._needs_size else {}))

    def to_pymc(self, inputs: InputSummary, **params: Any) -> Any:
        return self._make(len(inputs.names), params)

    def _frame(self, inputs: InputSummary) -> tuple[Any, Any]:
        import pymc as pm

        covs, size = pm.gp.cov, len(inputs.names)

        def is_stationary(part: Any) -> bool:
            if isinstance(part, covs.Combination):
                return all(is_stationary(factor) for factor in part._factor_list)
            return isinstance(part, covs.Stationary) or not isinstance(part, covs.Covariance)

        made = self._make(size, {p.name: p.typical for p in self.parameters(inputs)})
        if not isinstance(made, covs.BaseCovariance) or getattr(made, "input_dim", size) != size:
            raise ValueError(
                f"{self!r} must give a pm.gp.cov function with input_dim={size}, "
                f"for the inputs {list(inputs.names)}."
            )
        # PyMC's distances lose their digits far from zero, and a shift changes nothing else.
        return (inputs.mean if is_stationary(made) else 0.0), 1.0

    def _compile(self, size: int, params: Values) -> tuple[Any, Any]:
        import pytensor
        import pytensor.tensor as pt
        from pytensor.graph.replace import vectorize_graph

        symbols = {key: pt.tensor(shape=np.shape(value)) for key, value in params.items()}
        cov, x, z = self._make(size, symbols), pt.tensor(shape=(size,)), pt.tensor(shape=(size,))
        same = pt.scalar()
        value = pt.switch(same, cov(x[None])[0, 0], cov(x[None], z[None])[0, 0])
        gradients = [pt.grad(value, s, disconnected_inputs="ignore") for s in symbols.values()]
        many = {x: pt.tensor(shape=(None, size)), z: pt.tensor(shape=(None, size))}
        many[same] = pt.vector()
        outputs = vectorize_graph([value, *gradients], many)
        arguments = [*many.values(), *symbols.values()]
        function = functools.partial(pytensor.function, arguments, on_unused_input="ignore")
        return function(outputs[:1]), function(outputs)

    def _run(self, pairs: Pairs, params: Values, with_gradients: bool) -> list[Floats]:
        size, *shape = pairs.left.shape
        sides = [side.reshape(size, -1).T for side in np.broadcast_arrays(pairs.left, pairs.right)]
        with _LOCK:
            if size not in self._compiled:
                with double_precision():
                    self._compiled[size] = self._compile(size, params)
            function = self._compiled[size][with_gradients]
            outputs = function(*sides, pairs.same.ravel().astype(float), *params.values())
        return [np.reshape(output, (*shape, -1)) for output in outputs]

    def evaluate(self, pairs: Pairs, **params: Any) -> Floats:
        return self._run(pairs, params, with_gradients=False)[0][..., 0]

    def adjoint(self, pairs: Pairs, weights: Floats, **params: Any) -> ValueAndGradients:
        value, *gradients = self._run(pairs, params, with_gradients=True)
        sums = [np.einsum("km,kmp->pm", weights, gradient) for gradient in gradients]
        return value[..., 0], dict(zip(params, sums, strict=True))

"""A covariance of low rank whose components are estimated: generalized functional PCA."""

import copy
import functools
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ggpfr_pm.kernels.base import InputSummary, Kernel, Pairs, ValueAndGradients
from ggpfr_pm.parameters.parameter import Parameter
from ggpfr_pm.support.arrays import Flags, Floats, Tensor
from ggpfr_pm.support.errors import check_count
from ggpfr_pm.support.records import Record

_MOST_COMPONENTS = 12


@dataclass(frozen=True)
class Shapes(Record):
    """The smooth functions of the time that the components are sums of.

    They are scaled so that each one's weight in each component, its *loading*, has a standard
    normal prior.
    """

    edges: Floats
    """The edges of the cubic pieces. Beyond them the shapes hold their end values, or repeat."""
    powers: Floats
    """The cubics' coefficients, by piece, power and shape. Each piece runs from 0 to 1."""
    is_cyclic: bool
    start: Floats
    """Rough loadings, by shape and component."""
    is_free: Flags
    """Which loadings are estimated. Turning the components into each other leaves the covariance as
    it is, so enough loadings are held at zero to prevent that."""

    def __call__(self, time: Tensor, xp: Any = np) -> Tensor:
        """A row for each time, in NumPy or PyTensor."""
        constant = np.asarray if xp is np else xp.constant
        edges, (first, last) = constant(self.edges), self.edges[[0, -1]]
        time = first + (time - first) % (last - first) if self.is_cyclic else time
        time = xp.clip(time, first, last)
        piece = xp.sum(time[:, None] >= self.edges[1:-1], axis=1)
        share = ((time - edges[piece]) / (edges[piece + 1] - edges[piece]))[:, None]
        tables = map(constant, self.powers.swapaxes(0, 1))
        return sum(table[piece] * share**power for power, table in enumerate(tables))


class PrincipalComponents(Kernel):
    """Σ φₖ(t) φₖ(t') over `n` smooth functions of the time, which are estimated with the model.

    `components()` of a result gives them. Their spline coefficients are ``pc_loadings``, and
    ``pc_variance`` is held at 1.

    Parameters
    ----------
    n : int
        At most 12.
    name : str, optional
        The prefix of its parameters' names.
    """

    default_name = "pc"
    smooth = True
    _shapes: Shapes

    def __init__(self, n: int = 3, name: str | None = None) -> None:
        super().__init__(None, name)
        self.n = check_count("n", n)
        if self.n > _MOST_COMPONENTS:
            raise ValueError(
                f"n can be at most {_MOST_COMPONENTS}, not {n}. For many small components, add "
                "gg.kernels.Matern32() to a few large ones."
            )

    def _with_shapes(self, time: Hashable, shapes: Shapes) -> Self:
        """A copy for one model's table."""
        learnt = copy.copy(self)
        learnt.inputs, learnt._shapes = (time,), shapes
        return learnt

    def _settings(self) -> dict[str, Any]:
        return {"n": self.n} | ({"name": self.name} if self.name else {})

    def parameters(self, inputs: InputSummary) -> list[Parameter]:
        is_free = self._shapes.is_free
        labels = [f"component {k + 1}, shape {j + 1}" for j, k in np.argwhere(is_free)]
        start, dims = self._shapes.start[is_free], {"loading": labels}
        return [Parameter("loadings", 0.0, 1.0, -np.inf, dims=dims, role="loading", start=start)]

    def _features(self, points: Floats) -> Floats:
        return np.ascontiguousarray(self._shapes(points[0]).T)

    @functools.cached_property
    def _places(self) -> Any:
        """For each shape and component, the place of its loading; any, if it is held at zero."""
        is_free = self._shapes.is_free
        return (np.cumsum(is_free).reshape(is_free.shape) - 1) * is_free

    def _matrix(self, loadings: Tensor) -> Tensor:
        """The loadings by shape and component, as numbers or as a tensor."""
        return loadings[self._places] * self._shapes.is_free

    def _free(self, by_entry: Floats) -> Floats:
        """The reverse, along the first two axes."""
        return by_entry[self._shapes.is_free]

    def evaluate(self, pairs: Pairs, **params: Any) -> Floats:
        matrix = self._matrix(params["loadings"])
        left, right = (np.tensordot(matrix, side, (0, 0)) for side in (pairs.left, pairs.right))
        return np.sum(left * right, axis=0)

    def adjoint(self, pairs: Pairs, weights: Floats, **params: Any) -> ValueAndGradients:
        matrix, right = self._matrix(params["loadings"]), pairs.right[:, 0]
        left = np.einsum("km,jkm->jm", weights, pairs.left)
        by_entry = left[:, None] * (matrix.T @ right) + right[:, None] * (matrix.T @ left)
        return self.evaluate(pairs, **params), {"loadings": self._free(by_entry)}

    def _tensor_pairs(self, pairs: Pairs, **params: Any) -> Any:
        import pytensor.tensor as pt

        both = np.hstack([pairs.left[:, 0], pairs.right[:, 0]]).T
        points, place = np.unique(both, axis=0, return_inverse=True)
        components = pt.sum(
            points[:, :, None] * self._matrix(pt.as_tensor(params["loadings"])), axis=1
        )
        left, right = place.reshape(2, -1)
        return pt.sum(components[left] * components[right], axis=1)

    def to_pymc(self, inputs: InputSummary, **params: Any) -> Any:
        import pymc as pm
        import pytensor.tensor as pt

        matrix = self._matrix(pt.as_tensor(params["loadings"]))

        def components(x: Tensor, _: Any = None) -> Tensor:
            return pt.sum(self._shapes(x[:, 0], pt)[:, :, None] * matrix, axis=1)

        return pm.gp.cov.WarpedInput(1, pm.gp.cov.Linear(self.n, c=0.0), components)

"""A family at given parameters, applied to a chunk's rows."""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ggpfr_pm.blocks.chunks import Chunk
from ggpfr_pm.families.gaussian import Gaussian
from ggpfr_pm.families.registry import FAMILIES, LOG_CONCAVE
from ggpfr_pm.support.arrays import Floats, Ints, Values

_PROBED_ROWS = 200
_PROBES = np.outer([-1, 1], 2.0 ** np.arange(-6, 4)).ravel()


class Likelihood:
    """log p(y | eta) and its derivatives, which are zero in unobserved rows.

    Eta has a value for each row, or a second axis of draws.
    """

    def __init__(self, chunk: Chunk, values: Values) -> None:
        self.chunk, self.family = chunk, chunk.structure.family
        self.params = chunk.structure.family_values(values)
        if chunk.count:
            self.params = {name: chunk.spread(own, len(chunk)) for name, own in self.params.items()}
        self.is_gaussian = type(self.family) is Gaussian
        self._noise: dict[str, Floats] = {}

    def _call(
        self, method: Callable[..., Any], eta: Floats, index: Ints | slice = slice(None)
    ) -> Any:
        """Call method(y, eta, **keywords), and blank its results in the unobserved rows."""
        select = (index, None) if eta.ndim == 2 else (index,)
        rows, observed = self.chunk.rows, self.chunk.observed
        data = {name: column[select] for name, column in rows.family_data.items()}
        params = self.params
        if self.chunk.count:
            params = {name: own[..., *select] for name, own in params.items()}
        results = method(rows.y[select], eta, **data, **params, **self._noise)
        if observed is None:
            return results
        if isinstance(results, np.ndarray):
            return np.where(observed[select], results, 0.0)
        return [np.where(observed[select], result, 0.0) for result in results]

    @functools.cached_property
    def is_log_concave(self) -> bool:
        """A user's family is probed, on both sides of some responses."""
        if type(self.family) in FAMILIES.values():
            return type(self.family) in LOG_CONCAVE
        y = self.chunk.rows.y
        index = np.argsort(y)[np.linspace(0, len(y) - 1, min(len(y), _PROBED_ROWS)).astype(int)]
        eta = self.initial_eta()[index, None] + self.chunk.structure.scale * _PROBES
        curvature = np.nan_to_num(self._call(self.family.derivatives, eta, index)[1])
        return bool(curvature.min() >= -1e-9 * np.median(np.abs(curvature)))

    @functools.cached_property
    def sharpness(self) -> Floats:
        """One over the width of each row's likelihood, near its peak."""
        return np.sqrt(np.abs(self.derivatives(self.initial_eta())[1]))

    def in_units_of(self, noise: Floats) -> "Likelihood":
        """The same with this sd of noise in each row, for an eta that is divided by it."""
        widened = copy.copy(self)
        widened._noise = {"noise": noise}
        return widened

    def initial_eta(self) -> Floats:
        return self.family.initial_eta(self.chunk.rows.y, **self.chunk.rows.family_data)

    def constant(self) -> Floats:
        return self._call(lambda y, _, **own: self.family.log_constant(y, **own), self.chunk.rows.y)

    def log_density(self, eta: Floats, index: Ints | slice = slice(None)) -> Floats:
        return self._call(self.family.log_density, eta, index)

    def derivatives(self, eta: Floats) -> tuple[Floats, Floats, Floats]:
        results = self._call(self.family.derivatives, eta)
        score, curvature, slope = (_filled(result, eta.shape) for result in results)
        return score, curvature, slope

    def smoothed(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats, Floats]:
        """The like of `log_density`, the score and the curvature, over a normal eta."""
        return self._call(functools.partial(self.family._smoothed, variance=variance), mean)

    def parameter_adjoint(
        self, eta: Floats, weights: Sequence[Floats | float], index: Ints | slice = slice(None)
    ) -> dict[str, Floats]:
        """Weigh the derivatives of (log p, g, W) by each parameter: an element by a row."""
        sums = {}
        for name in self.params:

            def method(y: Floats, eta: Floats, name: str = name, **keywords: Any) -> Any:
                return self.family.parameter_derivatives(name, y, eta, len(weights), **keywords)

            terms = zip(weights, self._call(method, eta, index), strict=True)
            total = np.reshape(sum(w * term for w, term in terms), (-1, *eta.shape))
            sums[name] = total.sum(axis=2) if eta.ndim == 2 else total
        return sums


def _filled(values: Floats | float, shape: tuple[int, ...]) -> Floats:
    """Compiled code reads every element, so a user's family may not broadcast."""
    if np.shape(values) != shape:
        return np.array(np.broadcast_to(values, shape), dtype=float)
    return np.ascontiguousarray(values, dtype=float)

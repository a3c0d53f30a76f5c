"""A family at given parameters, applied to some rows. Every evaluation of a family passes here."""

import copy
import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np

from ggpfr_pm.blocks.chunks import Chunk
from ggpfr_pm.blocks.structure import Structure
from ggpfr_pm.families.base import TRIALS, Keywords, normal_quadrature
from ggpfr_pm.families.censoring import Tail
from ggpfr_pm.families.registry import is_built_in, is_gaussian, is_log_concave
from ggpfr_pm.support.arrays import Flags, Floats, Ints, Values
from ggpfr_pm.support.rows import Rows

# A user's family is tested for log-concavity at this many rows, and at these distances in eta.
_PROBED_ROWS = 200
_PROBES = np.outer([-1, 1], 2.0 ** np.arange(-6, 4)).ravel()
ALL = slice(None)
_Method: TypeAlias = Callable[[Any], Callable[..., Any]]
"""Picks a method of a family, or of a `Tail`."""
_LOG_DENSITY, _DERIVATIVES = operator.attrgetter("log_density"), operator.attrgetter("derivatives")


@dataclass(frozen=True)
class CompiledForm:
    """All that a compiled routine needs to stand in for a likelihood."""

    code: int
    y: Floats
    trials: Floats | None


class Likelihood:
    """p(y | eta) in some rows. The density and its derivatives are zero in unobserved rows.

    Eta has a value for each row, or a second axis of draws.
    """

    def __init__(
        self, structure: Structure, rows: Rows, values: Values, observed: Flags | None = None
    ) -> None:
        """With every row sharing the family's parameters. `of` and `at` allow for row factors."""
        self.family, self.rows, self._observed = structure.family, rows, observed
        self.is_censored, self._scale = rows.is_censored, structure.scale
        self.is_gaussian = is_gaussian(self.family) and not self.is_censored
        self.sizes = {name: np.size(values[name]) for name in structure.likelihood_parameters}
        """The number of elements in each parameter that it depends on."""
        self._shared = {name: values[name] for name in structure.family_parameters}
        self._by_row = self.family._data_of(rows)
        """Keywords whose last axis runs over the rows."""
        self._by_row_and_draw: dict[str, Floats] = {}
        self._factors: dict[str, tuple[str, Floats, Floats]] = {}
        """For a parameter that differs by row: its coefficients' name, their design, its factor."""

    @classmethod
    def of(cls, chunk: Chunk, values: Values) -> Self:
        """For a chunk. If it has copies, the values differ between them."""
        self = cls(chunk.structure, chunk.rows, values, chunk.observed)
        for name in list(self._shared) if chunk.count else ():
            self._by_row[name] = chunk.spread(self._shared.pop(name), len(chunk))
        for name, row_factor in chunk.structure.family_factors.items():
            factor, design = chunk.factor(row_factor, values), chunk.design_of(row_factor)
            self._by_row[name] = factor * self._shared.pop(name, self._by_row.get(name))
            self._factors[name] = row_factor.coefficients.name, design, factor
        return self

    @classmethod
    def at(cls, structure: Structure, rows: Rows, values: Values, **further: Any) -> Self:
        """For any rows. The values may have a last axis of draws, which then is eta's second."""
        self = cls(structure, rows, values)
        self._shared |= further
        for name, row_factor in structure.family_factors.items():
            log_factor = row_factor.design(rows).T @ values[row_factor.coefficients.name]
            kept = self._by_row if log_factor.ndim == 1 else self._by_row_and_draw
            kept[name] = self._shared.pop(name) * np.exp(log_factor)
        return self

    @property
    def parts(self) -> "list[tuple[Ints | slice, Likelihood]]":
        """The rows of each response, and its likelihood."""
        return [(ALL, self)]

    def keywords(self, ndim: int = 2, index: Ints | slice = ALL) -> Keywords:
        """What the family's methods take beside an eta of `ndim` dimensions, in these rows."""
        select = (index, None) if ndim == 2 else (index,)
        by_row = {name: value[..., *select] for name, value in self._by_row.items()}
        by_row |= {name: value[index] for name, value in self._by_row_and_draw.items()}
        return Keywords(self._shared | by_row, list(by_row))

    def _call(self, method: _Method, eta: Floats, index: Ints | slice = ALL) -> Any:
        """Call method(family)(y, eta, **keywords). In the censored rows a `Tail` stands for the
        family, and in the unobserved ones the results are blank."""
        select = (index, None) if eta.ndim == 2 else (index,)
        y, keywords = self.rows.y[select], self.keywords(eta.ndim, index)
        results = method(self.family)(y, eta, **keywords)
        if self.is_censored and len(cut := np.flatnonzero(side := self.rows.censored[select])):
            tail = method(Tail(self.family, side[cut]))(y[cut], eta[cut], **keywords.take(cut))
            if isinstance(results, np.ndarray):
                results = _replaced(results, cut, tail, eta.shape)
            else:
                results = [
                    _replaced(x, cut, t, eta.shape) for x, t in zip(results, tail, strict=True)
                ]
        if self._observed is None:
            return results
        if isinstance(results, np.ndarray):
            return np.where(self._observed[select], results, 0.0)
        return [np.where(self._observed[select], result, 0.0) for result in results]

    @property
    def compiled_form(self) -> CompiledForm | None:
        """None unless the compiled routines know everything that this likelihood depends on."""
        code, unknown = self.family._compiled_code, {*self._by_row, *self.sizes} - {TRIALS.keyword}
        if not code or unknown or self._observed is not None:
            return None
        return CompiledForm(code, self.rows.y, self._by_row.get(TRIALS.keyword))

    @functools.cached_property
    def is_log_concave(self) -> bool:
        """A user's family is probed, on both sides of some responses."""
        if is_built_in(self.family):
            return is_log_concave(self.family)
        y = self.rows.y
        index = np.argsort(y)[np.linspace(0, len(y) - 1, min(len(y), _PROBED_ROWS)).astype(int)]
        eta = self.initial_eta()[index, None] + self._scale * _PROBES
        curvature = np.nan_to_num(self._call(_DERIVATIVES, eta, index)[1])
        return bool(curvature.min() >= -1e-9 * np.median(np.abs(curvature)))

    @functools.cached_property
    def sharpness(self) -> Floats:
        """One over the width of each row's likelihood, near its peak."""
        return np.sqrt(np.abs(self.derivatives(self.initial_eta())[1]))

    @property
    def bend_width(self) -> Floats | float:
        width = self.family._bend_width(self.rows.y, self._scale)
        if not self.is_censored:
            return width
        of_noise = 1 / np.maximum(self.sharpness, 1e-300)
        return np.where(self.rows.censored != 0, np.minimum(width, of_noise), width)

    def in_units_of(self, noise: Floats) -> "Likelihood":
        """The same with this sd of noise in each row, for an eta that is divided by it."""
        widened = copy.copy(self)
        widened._by_row = self._by_row | {"noise": noise}
        return widened

    def with_keywords(self, **by_row: Floats) -> "Likelihood":
        """The same with further keywords for the family, whose shape is that of eta."""
        extended = copy.copy(self)
        extended._by_row_and_draw = self._by_row_and_draw | by_row
        return extended

    def initial_eta(self) -> Floats:
        return self.family.initial_eta(self.rows.y, **self.family._data_of(self.rows))

    def constant(self, eta: Floats | None = None) -> Floats:
        """The part of log p that `log_density` leaves out. Of eta, only the shape counts."""
        like = self.rows.y if eta is None else eta
        return self._call(lambda f: lambda y, _, **given: f.log_constant(y, **given), like)

    def log_density(self, eta: Floats, index: Ints | slice = ALL) -> Floats:
        return self._call(_LOG_DENSITY, eta, index)

    def derivatives(self, eta: Floats, index: Ints | slice = ALL) -> tuple[Floats, Floats, Floats]:
        found = self._call(_DERIVATIVES, eta, index)
        score, curvature, slope = (_filled(x, eta.shape) for x in found)
        if self.is_censored and self.is_log_concave:
            # Far from its limit a tail's curvature is rounding, of either sign.
            curvature = np.maximum(curvature, 0.0)
        return score, curvature, slope

    def smoothed(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats, Floats]:
        """The like of `log_density`, the score and the curvature, over a normal eta."""
        return self._call(lambda f: functools.partial(f._smoothed, variance=variance), mean)

    def mean(self, eta: Floats) -> Floats:
        return self.family.mean(eta, **self.keywords(eta.ndim))

    def variance(self, eta: Floats) -> Floats:
        return self.family.variance(eta, **self.keywords(eta.ndim))

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """The mean and variance of the response when eta is normal."""
        return self.family.moments(mean, variance, **self.keywords(mean.ndim))

    def noise_in_eta(self, eta: Floats) -> Floats:
        """The response's variance on the scale of eta, by the delta method.

        Student's t, which may have none, gives the square of its scale.
        """
        name, power = self.family._noise or ("", 0.0)
        if power == 1:
            return np.broadcast_to(self.keywords(eta.ndim)[name] ** 2, eta.shape)
        return self.variance(eta) / np.maximum(self._slope(eta) ** 2, 1e-300)

    def completed(self, mean: Floats, variance: Floats) -> Floats:
        """The responses, with each censored one's expectation given its side, for a normal eta.

        A tail's score is the mean of the density's score over that tail. That is linear in y, so
        this is exact, but for the t and beta families.
        """
        if not self.is_censored:
            return self.rows.y
        nodes, weights = normal_quadrature(16)
        eta = mean[:, None] + np.sqrt(variance)[:, None] * nodes
        gaps = self.derivatives(eta)[0] * self.noise_in_eta(eta) * self._slope(eta)
        expected, side = (self.mean(eta) + gaps) @ weights, self.rows.censored
        return self.rows.y + side * np.maximum(side * (expected - self.rows.y), 0.0)

    def _slope(self, eta: Floats) -> Floats:
        step = 1e-4 * self._scale
        return (self.mean(eta + step) - self.mean(eta - step)) / (2 * step)

    def draw(self, rng: np.random.Generator, eta: Floats) -> Floats:
        return self.family.draw(rng, eta, **self.keywords(eta.ndim))

    def parameter_adjoint(
        self, eta: Floats, weights: Sequence[Floats | float], index: Ints | slice = ALL
    ) -> dict[str, Floats]:
        """Weigh the derivatives of (log p, g, W) by each parameter: an element by a row."""
        sums = {}
        for name in self.sizes.keys() & {*self._shared, *self._by_row}:

            def method(family: Any, name: str = name) -> Callable[..., Any]:
                derivatives = functools.partial(family.parameter_derivatives, name)
                return lambda y, eta, **keywords: derivatives(y, eta, len(weights), **keywords)

            terms = zip(weights, self._call(method, eta, index), strict=True)
            total = np.reshape(sum(w * term for w, term in terms), (-1, *eta.shape))
            sums[name] = total.sum(axis=2) if eta.ndim == 2 else total
        for name, (coefficients, design, factor) in self._factors.items():
            sums[coefficients] = design[:, index] * (sums[name] * self._by_row[name][index])
            sums[name] = sums[name] * factor[index]
        return sums


def _filled(values: Floats | float, shape: tuple[int, ...]) -> Floats:
    """Compiled code reads every element, so a user's family may not broadcast."""
    if np.shape(values) != shape:
        return np.array(np.broadcast_to(values, shape), dtype=float)
    return np.ascontiguousarray(values, dtype=float)


def _replaced(values: Floats, rows: Ints, others: Floats, shape: tuple[int, ...]) -> Floats:
    values = np.array(np.broadcast_to(values, shape))
    values[rows] = others
    return values

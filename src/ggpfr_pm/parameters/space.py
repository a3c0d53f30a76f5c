"""The free parameters as one vector on the real line, with their priors."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import expit

from ggpfr_pm.parameters.densities import Density
from ggpfr_pm.parameters.parameter import (
    Parameter,
    Tied,
    constrain,
    element_names,
    free_elements,
    typical_value,
    unconstrain,
)
from ggpfr_pm.parameters.penalty import Penalty
from ggpfr_pm.parameters.recoding import Recoded
from ggpfr_pm.support.arrays import Flags, Floats, Values

# A coefficient's default prior sd moves eta by this many scales over one sd of its column.
COEFFICIENT_SPREAD = 5.0


class Space:
    """The map between named parameter values and a *point*, the unconstrained free vector.

    A parameter with neither a density nor a penalty has the prior N(centre, spread²) in this space,
    unless it is `Recoded`.
    """

    def __init__(
        self,
        parameters: Sequence[Parameter],
        densities: Mapping[str, Density],
        penalties: Sequence[Penalty] = (),
    ) -> None:
        self.parameters, self.densities = list(parameters), densities
        self.free = [p for p in parameters if not p.fixed]
        self.names = [p.name for p in self.free]
        self.penalties = [penalty for penalty in penalties if penalty.coefficients in self.names]
        self._fixed = {p.name: typical_value(p) for p in parameters if p.fixed}
        centres = [unconstrain(p, typical_value(p)) for p in self.free]
        self.centre = np.concatenate([np.zeros(0), *centres])
        self.start = self.centre.copy()
        """The point at which a search starts."""
        self.slices: dict[str, slice] = {}
        self.labels: list[str] = []
        self.spread = np.ones(len(self.centre))
        for p, centre in zip(self.free, centres, strict=True):
            entries = self.slices[p.name] = slice(len(self.labels), len(self.labels) + len(centre))
            if p.start is not None:
                # A user's prior may have bounds that leave the start out.
                with np.errstate(all="ignore"):
                    start = unconstrain(p, np.broadcast_to(p.start, p.shape))
                self.start[entries] = np.where(np.isfinite(start), start, centre)
            names, elements = element_names(p), free_elements(p)
            self.labels += [names[i] for i in elements]
            self.spread[entries] = np.broadcast_to(p.spread, p.shape).ravel()[elements]
        self.recoded = [p for p in self.free if isinstance(p, Recoded)]
        self.prior_sd = self.spread.copy()
        """The sd of each entry's default prior, after any recoding."""
        for p in self.recoded:
            self.prior_sd[self.slices[p.name]] = p.sd
        of_mean = [p for p in parameters if p.role == "coefficient"]
        in_mean = [not p.fixed for p in of_mean for _ in np.ndindex(p.shape)]
        self.free_columns = np.flatnonzero(in_mean)
        """The columns of the mean's design whose coefficients are free. They begin a point."""
        self.n_columns, self.n_coefficients = len(in_mean), len(self.free_columns)
        self.is_shrunk = self.where(
            lambda p: p.role in ("scaling", "loading") and p.name not in densities
        )
        """The entries whose default prior is part of the model, even for maximum likelihood."""
        # Nearly all parameters are mapped together, as a search would otherwise spend a quarter
        # of its time on mapping them one by one.
        self._irregular = [p for p in self.free if not _is_regular(p)]
        lower, upper = np.full((2, len(self)), np.inf)
        for p in filter(_is_regular, self.free):
            entries = self.slices[p.name]
            lower[entries], upper[entries] = np.ravel(p.lower), np.ravel(p.upper)
        self._logged = np.flatnonzero(np.isfinite(lower) & np.isinf(upper))
        self._bounded = np.flatnonzero(np.isfinite(upper))
        self._lower, self._width = lower, upper[self._bounded] - lower[self._bounded]
        self.log_normaliser = np.log(self.prior_sd * np.sqrt(2 * np.pi))
        for p in self.recoded:
            self.log_normaliser[self.slices[p.name]] -= np.log(np.diag(p.own))
        penalised = [penalty.coefficients for penalty in self.penalties]
        self._is_penalised = self.where(lambda p: p.name in penalised)

    @property
    def typical_change(self) -> Floats:
        """For each entry, the change that moves eta by its scale, or a log by one."""
        return np.where(
            np.arange(len(self)) < self.n_coefficients, self.spread / COEFFICIENT_SPREAD, 1
        )

    @property
    def random_effects(self) -> Penalty | None:
        return next((penalty for penalty in self.penalties if penalty.is_random), None)

    def penalty_of(self, p: Parameter) -> Penalty | None:
        return next((penalty for penalty in self.penalties if penalty.coefficients == p.name), None)

    def coefficient_precision(self, point: Floats, with_prior: bool) -> Floats:
        """The prior precision of the free coefficients, on their unconstrained scale."""
        precision = np.diag(with_prior * self.prior_sd[: self.n_coefficients] ** -2.0)
        values = self.flat_values(point)
        for penalty in self.penalties:
            entries = self.slices[penalty.coefficients]
            precision[entries, entries] = penalty.precision(values)
        if self.recoded:
            slopes = self.slopes(point)
            for _ in range(2):
                precision = self._chain(precision, slopes).T
        return precision

    def unsmoothed_directions(self) -> Floats:
        """As columns, the directions of the coefficients that no smoothing variance holds."""
        found, kept = np.eye(self.n_coefficients), np.ones(self.n_coefficients, dtype=bool)
        for penalty in self.penalties:
            entries = self.slices[penalty.coefficients]
            found[entries, entries], kept[entries] = penalty.loadings, penalty.group < 0
        for p in reversed([p for p in self.recoded if p.role == "coefficient"]):
            free = {name: found[entries].T for name, entries in self.slices.items()}
            if p.others.keys() <= free.keys():
                found[self.slices[p.name]] = p.decode(free[p.name], free).T
        return found[:, kept]

    def recode(self, points: Floats, flat: Values) -> Floats:
        """A copy with the entries that the default priors and penalties apply to. `flat` holds the
        points' values, with the elements along the last axis."""
        found = points.copy()
        for p in self.recoded:
            found[..., self.slices[p.name]] = p.recode(flat)
        return found

    def recoding_slopes(self, point: Floats) -> Floats:
        """The derivatives of `recode` (rows) by the point (columns)."""
        return self._chain(np.eye(len(point)), self.slopes(point))

    def _chain(self, by_recoded: Floats, slopes: Floats) -> Floats:
        """From derivatives by the result of `recode` to those by the point, along the last axis."""
        found = by_recoded.copy()
        inside = [p for p in self.recoded if self.slices[p.name].stop <= found.shape[-1]]
        for p in inside:
            found[..., self.slices[p.name]] = by_recoded[..., self.slices[p.name]] @ p.own
        for p in inside:
            for name in p.others.keys() & self.slices.keys():
                by_value = by_recoded[..., self.slices[p.name]] @ p.others[name]
                found[..., self.slices[name]] += by_value * slopes[self.slices[name]]
        return found

    def where(self, test: Callable[[Parameter], bool]) -> Flags:
        """The entries of a point whose parameter passes the test."""
        sizes = [entries.stop - entries.start for entries in self.slices.values()]
        return np.repeat(np.array([test(p) for p in self.free], dtype=bool), sizes)

    def on_free_scale(self, matrix: Floats, point: Floats) -> Floats:
        """A matrix such as X'WX, for the free coefficients on their unconstrained scale."""
        slope = self.slopes(point)[: self.n_coefficients]
        return matrix[self.free_columns][:, self.free_columns] * np.outer(slope, slope)

    def __len__(self) -> int:
        return len(self.centre)

    def variable_name(self, p: Parameter) -> str:
        """The free variable that stands for a parameter in the PyMC model."""
        if self.penalty_of(p):
            return f"{p.name}_raw"
        if p.name in self.densities:
            return f"{p.name}_free" if p.ordered else p.name
        is_plain = np.all(p.upper == np.inf) and any(np.all(p.lower == x) for x in (0, -np.inf))
        return (
            p.name
            if is_plain and not (p.ordered or isinstance(p, Tied))
            else f"{p.name}_unconstrained"
        )

    def flat_values(self, point: Floats) -> dict[str, Floats]:
        """Every parameter in its natural units, the free ones as flat arrays."""
        flat = np.array(point)
        logged, bounded = self._logged, self._bounded
        flat[logged] = self._lower[logged] + np.exp(point[logged])
        flat[bounded] = self._lower[bounded] + self._width * expit(point[bounded])
        found = {name: flat[entries] for name, entries in self.slices.items()}
        for p in self._irregular:
            found[p.name] = constrain(p, point[self.slices[p.name]])[0]
        return found | self._fixed

    def values(self, point: Floats) -> dict[str, Any]:
        """Every parameter in its natural units and shape, in the model's order."""
        found = self.flat_values(point)
        return {p.name: found[p.name].reshape(p.shape)[()] for p in self.parameters}

    def many_values(self, points: Floats) -> dict[str, Floats]:
        """`values` for each row of `points`, along a new first axis."""
        found = {p.name: constrain(p, points[:, self.slices[p.name]])[0] for p in self.free}
        found |= {
            name: np.tile(value.ravel(), (len(points), 1)) for name, value in self._fixed.items()
        }
        return {p.name: found[p.name].reshape(len(points), *p.shape) for p in self.parameters}

    def point(self, values: Values) -> Floats:
        return np.concatenate([np.zeros(0), *(unconstrain(p, values[p.name]) for p in self.free)])

    def slopes(self, point: Floats) -> Floats:
        """The derivative of each element by its entry; if ordered, that of each gap."""
        slopes, logits = np.ones(len(point)), point[self._bounded]
        slopes[self._logged] = np.exp(point[self._logged])
        slopes[self._bounded] = self._width * expit(logits) * expit(-logits)
        for p in self._irregular:
            slopes[self.slices[p.name]] = constrain(p, point[self.slices[p.name]])[1]
        return slopes

    def jacobian(self, point: Floats) -> Floats:
        """The derivatives of the free parameters' elements (rows) by the point (columns)."""
        jacobian = np.diag(self.slopes(point))
        # These have more elements than entries, which moves the later rows down.
        for p in (p for p in reversed(self._irregular) if p.ordered or isinstance(p, Tied)):
            entries = self.slices[p.name]
            rows = _elements_by_entries(p) @ jacobian[entries]
            jacobian = np.vstack([jacobian[: entries.start], rows, jacobian[entries.stop :]])
        return jacobian

    def log_prior(self, point: Floats, covariance: Floats | None = None) -> tuple[float, Floats]:
        """log p(v(u)) + log|dv/du| at the point u, and its gradient. See `log_penalty` too."""
        return self._log_density(point, covariance, with_prior=True)

    def log_penalty(self, point: Floats, covariance: Floats | None = None) -> tuple[float, Floats]:
        """The log density of the penalised coefficients given their variances and of the shrunk
        entries, and its gradient.

        With the coefficients' posterior `covariance` V, the gradient is also that of log|V| / 2.
        """
        return self._log_density(point, covariance, with_prior=False)

    def _log_density(
        self, point: Floats, covariance: Floats | None, with_prior: bool
    ) -> tuple[float, Floats]:
        values, slopes = self.flat_values(point), self.slopes(point)
        recoded = self.recode(point, values)
        is_normal = self.is_shrunk | (with_prior & ~self._is_penalised)
        distance = is_normal * (recoded - self.centre) / self.prior_sd
        terms = -0.5 * distance**2 - is_normal * self.log_normaliser
        gradient, total = -distance / self.prior_sd, 0.0
        for p in (p for p in self.free if with_prior and p.name in self.densities):
            entries = self.slices[p.name]
            value, slope, bend = constrain(p, point[entries])
            density, by_value = self.densities[p.name](value)
            terms[entries], total = np.log(np.abs(slope)), total + density
            gradient[entries] = by_value @ _elements_by_entries(p) * slope + bend
        for penalty in self.penalties:
            entries, name = self.slices[penalty.coefficients], penalty.variance.name
            # A recoding moves only what has a fixed variance, so V needs none.
            spread = None if covariance is None else covariance[entries, entries]
            given = values | {penalty.coefficients: recoded[entries]}
            density, gradient[entries], by_variance = penalty.log_density(given, spread)
            total += density
            if place := self.slices.get(name):
                variance = self.free[self.names.index(name)]
                gradient[place] += by_variance @ _elements_by_entries(variance) * slopes[place]
        return float(terms.sum() + total), self._chain(gradient, slopes)

    def log_priors(self, points: Floats) -> Floats:
        """The value of `log_prior` for each row, up to a constant."""
        found, values = np.zeros(len(points)), self.many_values(points)
        recoded = self.recode(points, {k: x.reshape(len(points), -1) for k, x in values.items()})
        terms = -0.5 * ((recoded - self.centre) / self.prior_sd) ** 2
        for p in (p for p in self.free if p.name in self.densities):
            value, slope, _ = constrain(p, points[:, self.slices[p.name]])
            terms[:, self.slices[p.name]] = np.log(np.abs(slope))
            found += self.densities[p.name].many(value)
        for penalty in self.penalties:
            entries = self.slices[penalty.coefficients]
            a = (recoded[:, entries] - penalty.centre) @ penalty.inverse.T
            variances = penalty.variances(values)
            terms[:, entries] = -0.5 * (a**2 / variances + np.log(variances))
        return found + terms.sum(axis=1)


def _is_regular(parameter: Parameter) -> bool:
    """Whether its entries of a point are its elements, their logs or their logits."""
    has_upper_alone = parameter._has_bounds == (False, True)
    has_fewer_entries = parameter.ordered or isinstance(parameter, Tied)
    return not (has_fewer_entries or parameter._mixed_ranges or has_upper_alone)


def _elements_by_entries(parameter: Parameter) -> Floats:
    """A row for each element, with a 1 for each entry whose slope it has."""
    count = len(free_elements(parameter))
    if isinstance(parameter, Tied):
        return np.eye(count)[parameter.ties]
    return np.tri(count + 1, count, -1) if parameter.ordered else np.eye(count)

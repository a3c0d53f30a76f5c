"""The error of the estimates, carried into eta by the delta method (Kass and Steffey, 1989).

With estimates θ + R z for standard normal z, the latent means move by J R z, where J is their
derivative by θ. That adds the diagonal of J R R' J' to their variance. The latent variance is an
estimate too: if its log has the variance s², it grows by 1 + s², as that of Student's t does.
And with few curves it is biased low, because the mean was fitted too, which one REML step mends.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ggpfr_pm.arrays import Flags, Floats, Values
from ggpfr_pm.inference import ep
from ggpfr_pm.inference.approximation import Approximation
from ggpfr_pm.inference.field import Field
from ggpfr_pm.inference.marginal import Method, unexplained_design
from ggpfr_pm.inference.space import MEAN_PARAMETERS, Space
from ggpfr_pm.inference.uncertainty import LEAST_PRECISION, Gaussian, invert

# On the unconstrained scale: long enough to stand above the low-rank factor's error.
_STEP = 0.01


def _is_free(space: Space) -> Flags:
    """For each of the mean's coefficients. The free ones come first in a point."""
    parts = [p for p in space.parameters if p.name in MEAN_PARAMETERS]
    return np.concatenate([np.full(p.shape, not p.fixed).ravel() for p in parts])


def mean_root(space: Space, point: Floats, information: Floats, with_prior: bool) -> Floats:
    """R from Fisher's information of the mean, the other parameters being taken as known."""
    free = _is_free(space)
    count = int(free.sum())
    slope, spread = np.diag(space.jacobian(point))[:count], space.spread[:count]
    curvature = information[np.ix_(free, free)] * np.outer(slope, slope)
    covariance = invert(curvature + with_prior * np.diag(spread**-2.0), spread)[0]
    return np.pad(Gaussian(point[:count], covariance).root, [(0, len(point) - count), (0, 0)])


def full_root(space: Space, gaussian: Gaussian) -> Floats:
    """R from the Hessian. Where that is flat its sd is only a cap, and the mean's coefficients may
    have drifted much further, so the whole drift counts as error."""
    units = np.outer(space.spread, space.spread)
    values, vectors = np.linalg.eigh(gaussian.covariance / units)
    flat = vectors[:, values > 0.999 / LEAST_PRECISION]
    in_mean = np.arange(len(space)) < _is_free(space).sum()
    drift = flat @ flat.T @ (in_mean * (gaussian.centre - space.centre) / space.spread)
    return np.column_stack([gaussian.root, in_mean * drift * space.spread])


def reml_shift(space: Space, gaussian: Gaussian, information: Callable[[Values], Floats]) -> Floats:
    """One Newton step on -log|I| / 2, where I is Fisher's information of the mean."""
    free, point = _is_free(space), gaussian.centre
    count, slope = int(free.sum()), np.zeros(len(point))
    jacobian, prior = np.diag(space.jacobian(point))[:count], np.diag(space.spread[:count] ** -2.0)

    def half_logdet(at: Floats) -> float:
        own = information(space.values(at))[np.ix_(free, free)] * np.outer(jacobian, jacobian)
        return 0.5 * np.linalg.slogdet(own + prior)[1]

    if 0 < count < len(point):
        moved = [half_logdet(point + _STEP * unit) for unit in np.eye(len(point))[count:]]
        slope[count:] = (half_logdet(point) - np.array(moved)) / _STEP
    return np.clip(np.nan_to_num(gaussian.covariance @ slope), -1.0, 1.0)


@dataclass(frozen=True)
class EstimationError:
    space: Space
    point: Floats
    root: Floats
    """R, on the unconstrained scale."""
    shift: Floats
    """From the estimates to their REML values."""

    def _mean_root(self) -> Floats:
        """The rows of R for the mean's coefficients, in their own units."""
        free = _is_free(self.space)
        root = np.zeros((len(free), self.root.shape[1]))
        root[free] = self.space.jacobian(self.point)[: free.sum()] @ self.root
        return root

    def _steps(self) -> Iterator[tuple[str, Values, Floats]]:
        """For each other coordinate: its parameter, the values a step on, and its rows of R
        and of the shift."""
        for name, own in self.space.slices.items():
            for i in range(own.start, own.stop) if name not in MEAN_PARAMETERS else ():
                if self.root[i].any():
                    moved = self.point + _STEP * (np.arange(len(self.point)) == i)
                    yield (
                        name,
                        self.space.values(moved),
                        np.append(self.root[i], self.shift[i]) / _STEP,
                    )

    def effect(
        self, state: Approximation, method: Method, left_out: bool = False
    ) -> tuple[Floats, Floats]:
        """J R, a row for each row, and the share by which the variance grows.

        With `left_out` they are without each row's own response.
        """
        field, design = state.field, unexplained_design(state)
        if left_out:
            design /= np.maximum(1 - field.marginals(state.precision)[0] * state.precision, 1e-14)
        effect, sites = design.T @ self._mean_root(), state.sites

        def moments(own: Approximation) -> Floats:
            if left_out:
                mean, variance = ep.cavities(own)
            else:
                mean = own.eta
                variance = own.field.marginals(own.precision)[0] + own.field.residual()
            return np.array([mean, np.log(variance + 1e-12 * field.chunk.structure.scale**2)])

        steps = list(self._steps())
        if not steps:
            return effect, np.zeros(len(effect))
        centre, changes = moments(state), []
        for name, values, _ in steps:
            moved = Field(field.chunk, values, field.accuracy)
            # At a mode, only the family's parameters change the sites to first order.
            in_family = name in field.likelihood.params
            own = method.gaussian(moved, sites) if in_family else ep.under_sites(moved, sites)
            changes.append(moments(own) - centre)
        by_mean, by_log = np.transpose(changes, (1, 2, 0)) @ np.array([row for *_, row in steps])
        inflation = np.sum(by_log[:, :-1] ** 2, axis=1) + np.maximum(by_log[:, -1], 0.0)
        return effect + by_mean[:, :-1], np.minimum(inflation, 1.0)

    def variances(
        self, state: Approximation, method: Method, left_out: bool = False
    ) -> tuple[Floats, Floats, Floats]:
        """The variances that are added to eta and for the band of E[y | eta], and that share.

        The first two differ where that mean depends on the family's parameters, as on thresholds.
        """
        effect, inflation = self.effect(state, method, left_out)
        likelihood = state.field.likelihood
        latent = np.einsum("nk,nk->n", effect, effect)
        if not likelihood.params:
            return latent, latent, inflation

        def mean(eta: Floats, values: Values) -> Floats:
            params = {name: values[name] for name in likelihood.params}
            return likelihood.family.mean(eta, **params, **state.field.chunk.rows.family_data)

        centre, step = mean(state.eta, likelihood.params), 1e-4 * state.field.chunk.structure.scale
        slope = (mean(state.eta + step, likelihood.params) - centre) / step
        for name, values, row in self._steps():
            if name in likelihood.params and (change := mean(state.eta, values) - centre).any():
                effect += np.outer(np.where(np.abs(slope) > 1e-9, change / slope, 0.0), row[:-1])
        return latent, np.einsum("nk,nk->n", effect, effect), inflation

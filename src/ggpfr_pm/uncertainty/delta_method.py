"""The error of the estimates, carried into eta by the delta method (Kass and Steffey, 1989).

With estimates θ + R z for standard normal z, the latent means move by J R z, where J is their
derivative by θ. That adds the diagonal of J R R' J' to their variance. The latent variance is an
estimate too: if its log has the variance s², it grows by 1 + s², as that of Student's t does.
And with few curves it is biased low, because the mean was fitted too, which one REML step mends.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ggpfr_pm.latents import ep
from ggpfr_pm.latents.approximation import Approximation
from ggpfr_pm.latents.information import unexplained
from ggpfr_pm.latents.marginal import Method
from ggpfr_pm.latents.model import LatentModel
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.support.arrays import Floats, Values

# On the unconstrained scale: long enough to stand above the low-rank factor's error.
_STEP = 0.01


@dataclass(frozen=True)
class EstimationError:
    """The error of the estimates `point`, as R z for standard normal z."""

    space: Space
    point: Floats
    root: Floats
    """R, on the unconstrained scale."""
    shift: Floats
    """From the estimates to their REML values."""

    def _mean_root(self) -> Floats:
        """The rows of R for the mean's coefficients, in their own units."""
        space, root = self.space, np.zeros((self.space.n_columns, self.root.shape[1]))
        root[space.free_columns] = space.jacobian(self.point)[: space.n_coefficients] @ self.root
        return root

    def _steps(self) -> Iterator[tuple[str, Values, Floats]]:
        """For each other coordinate: its parameter, the values a step on, and its rows of R
        and of the shift."""
        is_smoothing = self.space.where(lambda p: p.role == "smoothing")
        for name, own in self.space.slices.items():
            for i in range(max(own.start, self.space.n_coefficients), own.stop):
                if self.root[i].any() and not is_smoothing[i]:
                    moved = self.point + _STEP * (np.arange(len(self.point)) == i)
                    row = np.append(self.root[i], self.shift[i]) / _STEP
                    yield name, self.space.values(moved), row

    def effect(
        self, state: Approximation, method: Method, left_out: bool = False
    ) -> tuple[Floats, Floats]:
        """J R, a row for each row, and the share by which the variance grows.

        With `left_out` they are without each row's own response.
        """
        latent, root = state.latent, self._mean_root()
        design, levels = latent.chunk.design(), latent.chunk.levels
        if levels is not None:
            present = np.unique(levels.level[levels.is_seen])
            root = np.vstack([root[: len(design)], root[len(design) + present]])
            design = np.vstack([design, levels.indicators[present].toarray()])
        design = unexplained(state, design)
        if left_out:
            design /= np.maximum(1 - latent.solver.variance() * state.precision, 1e-14)
        effect, sites = design.T @ root, state.sites

        def moments(own: Approximation) -> Floats:
            if left_out:
                mean, variance = ep.cavities(own)
            else:
                mean = own.eta
                variance = own.latent.solver.variance() + own.latent.solver.residual_variance()
            return np.array([mean, np.log(variance + 1e-12 * latent.chunk.structure.scale**2)])

        steps = list(self._steps())
        if not steps:
            return effect, np.zeros(len(effect))
        centre, changes = moments(state), []
        for name, values, _ in steps:
            moved = LatentModel(latent.chunk, values, latent.accuracy)
            # At a mode, only the family's parameters change the sites to first order.
            in_family = name in latent.likelihood.params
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
        likelihood = state.latent.likelihood
        latent = np.einsum("nk,nk->n", effect, effect)
        if not likelihood.params:
            return latent, latent, inflation

        def mean(eta: Floats, values: Values) -> Floats:
            params = {name: values[name] for name in likelihood.params}
            return likelihood.family.mean(eta, **params, **state.latent.chunk.rows.family_data)

        centre, step = mean(state.eta, likelihood.params), 1e-4 * state.latent.chunk.structure.scale
        slope = (mean(state.eta + step, likelihood.params) - centre) / step
        for name, values, row in self._steps():
            if name in likelihood.params and (change := mean(state.eta, values) - centre).any():
                effect += np.outer(np.where(np.abs(slope) > 1e-9, change / slope, 0.0), row[:-1])
        return latent, np.einsum("nk,nk->n", effect, effect), inflation

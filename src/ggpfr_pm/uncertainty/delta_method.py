"""The error of the estimates, carried into eta by the delta method (Kass and Steffey, 1989).

With estimates θ + R z for standard normal z, the latent means move by J R z, where J is their
derivative by θ. That adds the diagonal of J R R' J' to their variance. The latent variance is an
estimate too, so it takes the correction of `small_sample.py`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri, stdtrit

from ggpfr_pm.blocks.chunks import Chunk
from ggpfr_pm.latents import ep
from ggpfr_pm.latents.approximation import Approximation
from ggpfr_pm.latents.information import unexplained
from ggpfr_pm.latents.joint_likelihood import chunk_likelihood
from ggpfr_pm.latents.marginal import Method
from ggpfr_pm.latents.model import LatentModel
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.support.arrays import Floats, Values
from ggpfr_pm.uncertainty.small_sample import degrees_of_freedom, reml_factor, student_factor

# On the unconstrained scale: long enough to stand above the low-rank factor's error.
_STEP = 0.01
# The correction may at most double a latent variance, as its slopes hold only near the estimates.
_MOST_INFLATION = 1.0


def _inflation(errors: Floats, step: Floats) -> Floats:
    """The share by which a variance grows, from its log's errors (last axis) and REML step."""
    factor = reml_factor(step)
    freedom = degrees_of_freedom(np.sum(errors**2, axis=-1), factor)
    return np.minimum(factor * student_factor(freedom) - 1, _MOST_INFLATION)


@dataclass(frozen=True)
class EstimationError:
    """The error of the estimates `point`, as R z for standard normal z."""

    space: Space
    point: Floats
    root: Floats
    """R, on the unconstrained scale."""
    shift: Floats
    """From the estimates to their REML values."""
    freedom: Callable[[Floats], Floats]
    """From errors along R's columns to their degrees of freedom. R's last column is left out, as
    it is the drift along flat directions and no axis of the covariance."""
    widening: Floats
    """Multiplies draws of z, so that they have about the intervals of Student's t."""
    whitening: Floats
    """A root of the coefficients' covariance, given the other parameters."""
    ci_prob: float = 0.95
    """The mass of the bands that `variances` is for."""

    def without_tails(self) -> "EstimationError":
        """For eta's moments alone. The bands' degrees of freedom are costly in every row."""
        return replace(self, freedom=lambda errors: np.full(errors.shape[1], np.inf))

    def _for_band(self, effect: Floats) -> Floats:
        """The variance of a normal distribution that has the interval of Student's t."""
        tail, freedom = (1 + self.ci_prob) / 2, self.freedom(effect[:, :-1].T)
        variance, is_student = np.einsum("nk,nk->n", effect, effect), np.isfinite(freedom)
        variance[is_student] *= (stdtrit(freedom[is_student], tail) / ndtri(tail)) ** 2
        return variance

    def noise_factor(self, name: str, power: float) -> float:
        """What multiplies a family's parameter, this power of its noise's sd, for the interval of
        one response. The noise's variance takes the same correction as a latent one."""
        if name not in self.space.slices:
            return 1.0
        entry, moved = self.space.slices[name].start, self.point.copy()
        moved[entry] += _STEP
        ratio = self.space.values(moved)[name] / self.space.values(self.point)[name]
        slope = 2 / power * np.log(ratio) / _STEP
        return float(_inflation(slope * self.root[entry], slope * self.shift[entry]) + 1) ** (
            power / 2
        )

    def changes_of_mean(self, chunk: Chunk, free_root: Floats | None = None) -> Floats:
        """How the mean of each row (last axis) moves along each column of R, or of another root."""
        space, count = self.space, self.space.n_coefficients
        free_root = self.root if free_root is None else free_root
        root = np.zeros((space.n_columns, free_root.shape[1]))
        root[space.free_columns] = space.slopes(self.point)[:count, None] * free_root[:count]
        return np.ascontiguousarray(root.T @ chunk.whole_design())

    def changes_of_memberships(self, state: Approximation, method: Method) -> Floats:
        """How the log probability of each class and curve moves along each column of R."""
        scores = method.differentiate(state)[1].by_elements(state.latent, self.space.names)
        along_axes = (self.space.jacobian(self.point) @ self.root).T @ scores
        return state.memberships.departures(along_axes)

    def _through_mean(self, state: Approximation, free_root: Floats, left_out: bool) -> Floats:
        """The same of each row's latent mean given its block's data, with the rows first."""
        latent = state.latent
        design = unexplained(state, self.changes_of_mean(latent.chunk, free_root))
        if left_out:
            design /= np.maximum(1 - latent.solver.variance() * state.precision, 1e-14)
        return design.T

    def of_coefficients(self, state: Approximation) -> Floats:
        """The variance that the coefficients alone add to each row's left-out mean."""
        return np.sum(self._through_mean(state, self.whitening, left_out=True) ** 2, axis=1)

    def _steps(self) -> Iterator[tuple[str, Values, Floats]]:
        """For each coordinate but the mean's: its parameter's name, all the values after a step
        in it, and its row of R with its shift appended, per unit of that step."""
        is_smoothing = self.space.where(lambda p: p.role == "smoothing")
        for name, place in self.space.slices.items():
            for i in range(max(place.start, self.space.n_coefficients), place.stop):
                if self.root[i].any() and not is_smoothing[i]:
                    moved = self.point + _STEP * (np.arange(len(self.point)) == i)
                    row = np.append(self.root[i], self.shift[i]) / _STEP
                    yield name, self.space.values(moved), row

    def moved_states(
        self, state: Approximation, method: Method
    ) -> Iterator[tuple[str, Approximation, Floats]]:
        """The same with the posterior at those values."""
        latent, sites = state.latent, state.sites
        for name, values, row in self._steps():
            # At a mode, only the family's parameters change the sites to first order.
            solve = method.gaussian if name in latent.likelihood.sizes else ep.under_sites
            yield name, solve(LatentModel(latent.chunk, values, latent.accuracy), sites), row

    def effect(
        self, state: Approximation, method: Method, left_out: bool = False
    ) -> tuple[Floats, Floats]:
        """J R, a row for each row, and the share by which the variance grows.

        With `left_out` they are without each row's response.
        """
        latent = state.latent
        effect = self._through_mean(state, self.root, left_out)

        def moments(posterior: Approximation) -> Floats:
            if left_out:
                mean, variance = ep.cavities(posterior)
            else:
                solver = posterior.latent.solver
                mean, variance = posterior.eta, solver.variance() + solver.residual_variance()
            return np.array([mean, np.log(variance + 1e-12 * latent.scale**2)])

        centre = moments(state)
        steps = [(moments(x) - centre, row) for _, x, row in self.moved_states(state, method)]
        if not steps:
            return effect, np.zeros(len(effect))
        changes, rows = zip(*steps, strict=True)
        by_mean, by_log = np.transpose(changes, (1, 2, 0)) @ np.array(rows)
        return effect + by_mean[:, :-1], _inflation(by_log[:, :-1], by_log[:, -1])

    def variances(
        self, state: Approximation, method: Method, left_out: bool = False
    ) -> tuple[Floats, Floats, Floats]:
        """The variances that are added to eta and for the band of E[y | eta], and that share.

        The second allows for Student's tails, and for the family's parameters where that mean
        depends on them, as on thresholds.
        """
        effect, inflation = self.effect(state, method, left_out)
        likelihood = state.latent.likelihood
        latent = np.einsum("nk,nk->n", effect, effect)
        if not likelihood.sizes:
            return latent, self._for_band(effect), inflation
        chunk = state.latent.chunk
        centre, step = likelihood.mean(state.eta), 1e-4 * state.latent.scale
        slope = (likelihood.mean(state.eta + step) - centre) / step
        for name, values, row in self._steps():
            if name not in likelihood.sizes:
                continue
            # The change of eta that would move the mean as much.
            if (change := chunk_likelihood(chunk, values).mean(state.eta) - centre).any():
                effect += np.outer(np.where(np.abs(slope) > 1e-9, change / slope, 0.0), row[:-1])
        return latent, self._for_band(effect), inflation

"""The log marginal likelihood, or posterior, as a function of the unconstrained parameters."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import block_diag

from ggpfr_pm.latents.marginal import Method, Totals, add_up, evaluate
from ggpfr_pm.latents.model import FINAL, HESSIAN, SEARCH, Accuracy
from ggpfr_pm.parallel.workers import Workers
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.support.algebra import positive_root, solve_positive
from ggpfr_pm.support.arrays import Floats

_MEASURED_DIRECTIONS = 8


def _differencing(method: Method) -> tuple[float, Accuracy]:
    """The step in sd. Sampling noise needs long ones; an exact gradient allows short ones."""
    return (0.3, SEARCH) if method.is_sampled else (0.02, HESSIAN)


class Objective:
    """The log marginal likelihood over a Space, with or without the log prior."""

    def __init__(
        self,
        workers: Workers,
        space: Space,
        with_prior: bool,
        on_evaluation: Callable[[float], None] = lambda _: None,
    ) -> None:
        self.workers, self.space, self.with_prior = workers, space, with_prior
        self._on_evaluation = on_evaluation

    def sample(self) -> "Objective | None":
        """The same over a part of the data. Its priors keep a sample's peak from running off."""
        if (few := self.workers.sample()) is None:
            return None
        return Objective(few, self.space, True, lambda _: self._on_evaluation(np.nan))

    def totals(
        self, point: Floats, method: Method, accuracy: Accuracy, with_scores: bool = False
    ) -> Totals:
        """One pass over the data: log Z and its gradient by the parameters in their own units."""
        arguments = (self.space.values(point), self.space.names, method, accuracy, with_scores)
        totals = add_up(self.workers.run(evaluate, *arguments))
        self._on_evaluation(totals.log_z)
        return totals

    def final(self, point: Floats, method: Method) -> Totals:
        """The value at full accuracy, with no gradient."""
        return add_up(self.workers.run(evaluate, self.space.values(point), (), method, FINAL))

    def log_prior(self, point: Floats, covariance: Floats | None = None) -> tuple[float, Floats]:
        """Maximum likelihood keeps the penalties, which are part of the model."""
        return (self.space.log_prior if self.with_prior else self.space.log_penalty)(
            point, covariance
        )

    def prior_precision(self, point: Floats) -> Floats:
        return self.space.coefficient_precision(point, self.with_prior)

    def restricted_prior(self, point: Floats, information: Floats) -> tuple[float, Floats]:
        """`log_prior` less log|I + S| / 2, which integrates the coefficients out."""
        precision = information + self.prior_precision(point)
        size = np.sqrt(np.diag(precision)) + 1e-150
        scaled = precision / np.outer(size, size) + 1e-13 * np.eye(len(size))
        value, gradient = self.log_prior(point, solve_positive(precision, np.eye(len(size))))
        value -= np.linalg.slogdet(scaled)[1] / 2 + np.log(size).sum()
        return value, gradient

    def log_density(self, point: Floats, totals: Totals) -> tuple[float, Floats]:
        """The objective, or -inf if anything is not finite, and its gradient by the point."""
        prior, by_prior = self.log_prior(point)
        value, gradient = (
            totals.log_z + prior,
            totals.gradient @ self.space.jacobian(point) + by_prior,
        )
        usable = np.isfinite(value) and np.isfinite(gradient).all()
        return (value if usable else -np.inf), gradient

    def curvature(self, point: Floats, guess: Floats, method: Method) -> Floats:
        """Minus the Hessian, by central differences along the axes of `guess`."""
        if self.space.penalties:
            return self._penalised_curvature(point, guess, method)
        spread = self.space.spread
        values, vectors = np.linalg.eigh(guess * np.outer(spread, spread))
        reach, accuracy = _differencing(method)
        steps = (vectors * reach / np.sqrt(np.maximum(values, 1.0))).T * spread

        def slope(at: Floats) -> Floats:
            return self.log_density(at, self.totals(at, method, accuracy))[1]

        changes = np.array([(slope(point - step) - slope(point + step)) / 2 for step in steps])
        along = np.nan_to_num(changes.reshape(steps.shape) @ steps.T)
        back = np.linalg.inv(steps)
        return back @ ((along + along.T) / 2) @ back.T

    def _penalised_curvature(self, point: Floats, guess: Floats, method: Method) -> Floats:
        """Of the restricted objective. The coefficients are many, so Fisher's information stands
        for their part; under importance sampling, not in the directions that are best known."""
        space, count, (reach, accuracy) = (
            self.space,
            self.space.n_coefficients,
            _differencing(method),
        )
        totals = self.totals(point, method.gaussian_method, accuracy, with_scores=True)
        information = space.on_free_scale(totals.information, point)
        precision = self.prior_precision(point)
        whitening = np.linalg.inv(positive_root(information + precision)).T
        shares, vectors = np.linalg.eigh(whitening.T @ information @ whitening)
        sd = np.maximum(np.diag(guess), space.spread**-2.0)[count:] ** -0.5
        axes = block_diag(whitening @ vectors, np.diag(sd))
        along = np.diag(np.pad(shares, (0, len(sd))))
        is_smoothing = space.where(lambda p: p.role == "smoothing")
        measured = ~is_smoothing
        measured[:count] = (shares > 0.5) & (np.arange(count) >= count - _MEASURED_DIRECTIONS)
        measured[:count] &= method.is_sampled

        def score(at: Floats) -> Floats:
            return self.totals(at, method, accuracy).gradient @ space.jacobian(at)

        here = totals.gradient @ space.jacobian(point)
        for i in np.flatnonzero(measured).tolist():
            step = reach * axes[:, i]
            before = score(point - step) if method.is_sampled else here
            change = (before - score(point + step)) / (reach * (1 + method.is_sampled))
            along[i] = along[:, i] = np.nan_to_num(change @ axes)
        back, found = (
            np.linalg.inv(axes / space.spread[:, None]) / space.spread,
            np.zeros(along.shape),
        )
        found[:count, :count] = precision
        gradient = self.restricted_prior(point, information)[1]
        for i, step in list(enumerate(1e-5 * np.eye(len(point))))[count:]:
            moved = self.restricted_prior(point + step, information)[1]
            found[i] = found[:, i] = (gradient - moved) / 1e-5
        return back.T @ along @ back + found

"""The log marginal likelihood, or posterior, as a function of the unconstrained parameters."""

from collections.abc import Callable

import numpy as np

from ggpfr_pm.latents.marginal import Method, Totals, add_up, evaluate
from ggpfr_pm.latents.model import FINAL, HESSIAN, SEARCH, Accuracy
from ggpfr_pm.parallel.workers import Workers
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.support.arrays import Floats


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

    def log_density(self, point: Floats, totals: Totals) -> tuple[float, Floats]:
        """The objective, or -inf if anything is not finite, and its gradient by the point."""
        value, gradient = totals.log_z, totals.gradient @ self.space.jacobian(point)
        if self.with_prior:
            prior, by_prior = self.space.log_prior(point)
            value, gradient = value + prior, gradient + by_prior
        usable = np.isfinite(value) and np.isfinite(gradient).all()
        return (value if usable else -np.inf), gradient

    def curvature(self, point: Floats, guess: Floats, method: Method) -> Floats:
        """Minus the Hessian, by central differences along the axes of `guess`."""
        spread = self.space.spread
        values, vectors = np.linalg.eigh(guess * np.outer(spread, spread))
        # Sampling noise needs long steps; a deterministic gradient allows short ones.
        reach, accuracy = (0.3, SEARCH) if method.is_sampled else (0.02, HESSIAN)
        steps = (vectors * reach / np.sqrt(np.maximum(values, 1.0))).T * spread

        def slope(at: Floats) -> Floats:
            return self.log_density(at, self.totals(at, method, accuracy))[1]

        changes = np.array([(slope(point - step) - slope(point + step)) / 2 for step in steps])
        along = np.nan_to_num(changes.reshape(steps.shape) @ steps.T)
        back = np.linalg.inv(steps)
        return back @ ((along + along.T) / 2) @ back.T

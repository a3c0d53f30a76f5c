"""The log marginal likelihood, or posterior, as a function of the unconstrained parameters."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ggpfr_pm.estimation.correction import LinearCorrection
from ggpfr_pm.latents.joint_likelihood import chunk_likelihood
from ggpfr_pm.latents.marginal import Method, Totals, add_up, evaluate, information_at, is_filtered
from ggpfr_pm.latents.model import FINAL, Accuracy
from ggpfr_pm.parallel.workers import WarmChunk, Workers
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.support.algebra import inverse_and_half_logdet, turned_positive
from ggpfr_pm.support.arrays import Floats, Values


def _is_log_concave(warm: WarmChunk, values: Values) -> bool:
    return chunk_likelihood(warm.chunk, values).is_log_concave


def _is_censored(warm: WarmChunk) -> bool:
    return warm.chunk.rows.is_censored


def _has_classes(warm: WarmChunk) -> bool:
    return warm.chunk.n_classes > 1


def _forget(warm: WarmChunk) -> None:
    warm.sites = None


def _pin(warm: WarmChunk) -> None:
    warm.is_pinned = True


@dataclass(frozen=True)
class Objective:
    """The log marginal likelihood over a Space, with or without the log prior."""

    workers: Workers
    space: Space
    with_prior: bool
    on_evaluation: Callable[[float], None] = lambda _: None
    before_evaluation: Callable[[Workers, Values], None] = lambda *_: None
    correction: LinearCorrection | None = None
    """Stands for the integral over any crossed effects, and counts as part of the prior."""

    @functools.cached_property
    def is_log_concave(self) -> bool:
        return all(self.workers.run(_is_log_concave, self.space.values(self.space.centre)))

    @functools.cached_property
    def is_censored(self) -> bool:
        """A limit makes the likelihood nearly a step. Laplace's curvature is then erratic."""
        return any(self.workers.run(_is_censored))

    @functools.cached_property
    def _may_be_convex(self) -> bool:
        """Whether the information of the mean can have negative eigenvalues."""
        return not self.is_log_concave or any(self.workers.run(_has_classes))

    def sample(self) -> "Objective | None":
        """The same over a part of the data. It always has priors, which keep its peak finite."""
        if (few := self.workers.sample()) is None:
            return None
        return Objective(
            few, self.space, True, lambda _: self.on_evaluation(np.nan), self.before_evaluation
        )

    def totals(
        self,
        point: Floats,
        method: Method,
        accuracy: Accuracy,
        with_information: bool = False,
        with_scores: bool = False,
    ) -> Totals:
        """One pass over the data: log Z and its gradient by the parameters in their units."""
        self.before_evaluation(self.workers, values := self.space.values(point))
        arguments = (values, self.space.names, method, accuracy, with_information, with_scores)
        totals = self._pass(*arguments)
        self.on_evaluation(totals.log_z)
        return totals

    def _pass(self, *arguments: object) -> Totals:
        totals = add_up(self.workers.run(evaluate, *arguments))
        if totals.has_information and self._may_be_convex:
            return replace(totals, information=turned_positive(totals.information))
        return totals

    def pin_warm_starts(self) -> None:
        """Begin every later pass from the solution of the last one."""
        self.workers.run(_pin)

    def is_filtered(self, point: Floats, method: Method) -> bool:
        """Whether the method takes a particle filter, whose noise is not smooth in the point."""
        return method.is_sampled and any(self.workers.run(is_filtered, self.space.values(point)))

    def final(
        self, point: Floats, method: Method, afresh: bool = False, with_information: bool = False
    ) -> Totals:
        """The value at full accuracy, with no gradient, at the modes that a prediction will see."""
        if afresh or not self.is_log_concave:
            self.workers.run(_forget)
        return self._pass(self.space.values(point), (), method, FINAL, with_information)

    def log_prior(self, point: Floats, covariance: Floats | None = None) -> tuple[float, Floats]:
        """Maximum likelihood keeps the penalties, which are part of the model."""
        density = self.space.log_prior if self.with_prior else self.space.log_penalty
        value, gradient = density(point, covariance)
        if (correction := self.correction) is None:
            return value, gradient
        return value + float(correction.value(point)), gradient + correction.gradient(point)

    def information(self, point: Floats, method: Method) -> Floats:
        """Fisher's information of the free coefficients."""
        parts = self.workers.run(information_at, self.space.values(point), method.gaussian_method)
        return self.space.on_free_scale(turned_positive(functools.reduce(np.add, parts)), point)

    @property
    def integrated(self) -> slice:
        """The coefficients that a variance's estimate integrates out. Maximum likelihood takes only
        the random effects, unless there is smoothness to estimate too."""
        space = self.space
        if space.random_effects and not self.with_prior and len(space.penalties) == 1:
            return space.slices[space.random_effects.coefficients]
        return slice(0, space.n_coefficients)

    def prior_precision(self, point: Floats) -> Floats:
        return self.space.coefficient_precision(point, self.with_prior)

    def restricted_prior(self, point: Floats, information: Floats) -> tuple[float, Floats]:
        """`log_prior` less log|I + S| / 2, which integrates the coefficients out."""
        integrated, covariance = self.integrated, np.zeros(information.shape)
        precision = (information + self.prior_precision(point))[integrated, integrated]
        inverse, half_logdet = inverse_and_half_logdet(precision)
        covariance[integrated, integrated] = inverse
        value, gradient = self.log_prior(point, covariance)
        return value - half_logdet, gradient

    def log_density(self, point: Floats, totals: Totals) -> tuple[float, Floats]:
        """The objective, or -inf if anything is not finite, and its gradient by the point."""
        prior, by_prior = self.log_prior(point)
        value, gradient = (
            totals.log_z + prior,
            totals.gradient @ self.space.jacobian(point) + by_prior,
        )
        usable = np.isfinite(value) and np.isfinite(gradient).all()
        return (value if usable else -np.inf), gradient

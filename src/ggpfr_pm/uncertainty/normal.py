"""A fit's uncertainty: the Hessian's covariance, corrected for small samples."""

import copy
import functools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from ggpfr_pm.blocks.joint_structure import JointStructure
from ggpfr_pm.blocks.structure import Structure
from ggpfr_pm.estimation.faults.warnings import Fault, flagged
from ggpfr_pm.estimation.objective import Objective
from ggpfr_pm.latents.marginal import Method
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.support.algebra import solve_positive
from ggpfr_pm.support.arrays import Flags, Floats
from ggpfr_pm.support.errors import ApproximationWarning, DegenerateFitWarning, listing
from ggpfr_pm.support.probability import NormalApproximation
from ggpfr_pm.terms.classes import LOGITS
from ggpfr_pm.uncertainty.common_scale import CommonScale
from ggpfr_pm.uncertainty.delta_method import EstimationError
from ggpfr_pm.uncertainty.hessian import LEAST_PRECISION, Curvature, measure_curvature
from ggpfr_pm.uncertainty.linear import LinearUncertainty
from ggpfr_pm.uncertainty.small_sample import SmallSample

# The derivative of a prior precision takes this step, on the unconstrained scale.
_STEP = 1e-3
# On real tables a growth of 1.05 leaves effects within 0.13 sd of NUTS's, and 1.14 within 0.26.
_MOST_GROWTH = 1.1


@dataclass(frozen=True)
class NoisePair:
    """A kernel's `variance` that resembles the noise's, which is `parameter` to the `power`."""

    variance: str
    parameter: str
    power: float


@dataclass(frozen=True)
class ResponseParameters:
    """Those of one of a model's responses, and the ways in which their posterior bends."""

    names: Collection[str] | None = None
    """None if it is the only response."""
    has_common_scale: bool = False
    noise: NoisePair | None = None

    def entries(self, space: Space) -> Flags:
        return space.where(lambda p: self.names is None or p.name in self.names)


@dataclass(frozen=True)
class Peak(NormalApproximation):
    """The normal distribution about the estimates, and the ways in which the posterior bends."""

    scale: CommonScale | None = None
    responses: Sequence[ResponseParameters] = (ResponseParameters(),)


def response_parameters(structure: Structure, with_scale: bool) -> list[ResponseParameters]:
    names = structure.names if isinstance(structure, JointStructure) else [None]
    return [
        ResponseParameters(own and list(own.values()), with_scale and part.has_common_scale)
        for part, own in zip(structure.responses, names, strict=True)
    ]


def _small_sample(
    objective: Objective,
    point: Floats,
    curvature: Curvature,
    responses: Sequence[ResponseParameters],
) -> tuple[SmallSample, list[CommonScale | None]]:
    """Over the parameters that move the information, and then any crossed effects' variances. With
    it comes each response's common scale, if it has one."""
    space, whitening = objective.space, curvature.whitening
    entries, slopes, scales = list(curvature.others), list(curvature.information_slopes), []
    precision = curvature.information + objective.prior_precision(point)
    score = -np.einsum("ab,kab->k", whitening @ whitening.T, curvature.information_slopes) / 2
    for response in responses:
        own, scale = response.entries(space), None
        if response.has_common_scale and (
            scale := CommonScale.measure(space, point, curvature, score, own)
        ):
            # The correction is of the standardised effects, whose information grows with the scale.
            # The factors of `variance_by` are only that scale's changes from row to row.
            grows = 1.0 * own[: len(precision)]
            growth = np.multiply.outer(
                scale.slopes[entries], curvature.information * (grows + grows[:, None])
            )
            is_factor = (own & space.where(lambda p: p.role == "scaling"))[entries, None, None]
            slopes = list(np.where(is_factor, 0.0, np.reshape(slopes, growth.shape) + growth))
        scales.append(scale)
    if penalty := space.random_effects:
        # The search has integrated these coefficients out, and so taken their part of the step.
        done = objective.integrated
        inverse = solve_positive(precision[done, done], np.eye(len(precision[done])))
        score += np.einsum("ab,kab->k", inverse, curvature.information_slopes[:, done, done]) / 2
        for i in np.flatnonzero(space.where(lambda p: p.name == penalty.variance.name)):
            moved = objective.prior_precision(point + _STEP * (np.arange(len(point)) == i))
            entries.append(i)
            slopes.append((moved - objective.prior_precision(point)) / _STEP)
            left = np.sum(whitening @ whitening.T * slopes[-1])
            score = np.append(score, (np.sum(inverse * slopes[-1][done, done]) - left) / 2)
    whitened = -whitening.T @ np.reshape(slopes, (len(slopes), *whitening.shape)) @ whitening
    return SmallSample.of(whitened, curvature.covariance[np.ix_(entries, entries)], score), scales


def _normal(point: Floats, curvature: Curvature, whitened: Floats) -> NormalApproximation:
    """The Hessian's, with this in place of the coefficients' V, in coordinates that whiten V."""
    whitening, count, covariance = curvature.whitening, len(whitened), curvature.covariance.copy()
    covariance[:count, :count] += whitening @ (whitened - np.eye(count)) @ whitening.T
    return NormalApproximation(point, covariance)


def _freedom(small_sample: SmallSample, by_whitened: Floats, errors: Floats) -> Floats:
    """For each column of errors along the covariance's axes."""
    return small_sample.freedom(by_whitened.T @ errors, np.sum(errors**2, axis=0))


class NormalUncertainty(LinearUncertainty):
    """Of the estimates `point`. `is_large` is for a table whose variances are as good as known."""

    def __init__(
        self,
        space: Space,
        point: Floats,
        curvature: Curvature,
        small_sample: SmallSample,
        scales: Sequence[CommonScale | None],
        is_large: bool,
        responses: Sequence[ResponseParameters],
    ) -> None:
        self._scales, self._responses, self.scale = (
            scales,
            responses,
            next(filter(None, scales), None),
        )
        if self.scale and len(scales) > 1:
            # Several responses have no scale in common, but the step to the mean is of them all.
            self.scale = replace(self.scale, slopes=0 * self.scale.slopes)
        self.curvature, self._small_sample, self._is_large = curvature, small_sample, is_large
        super().__init__(space, point, _normal(point, curvature, small_sample.corrected).root)
        # The derivative of the axes' coordinates by the whitened coefficients.
        whitening = np.pad(curvature.whitening, [(0, len(point) - space.n_coefficients), (0, 0)])
        by_whitened = self.along_axes(whitening)
        self._freedom_of = functools.partial(_freedom, small_sample, by_whitened)

    @classmethod
    def measure(
        cls,
        objective: Objective,
        point: Floats,
        guess: Floats,
        method: Method,
        is_large: bool,
        responses: Sequence[ResponseParameters],
    ) -> Self:
        with_scale = any(response.has_common_scale for response in responses)
        curvature = measure_curvature(objective, point, guess, method, is_large, with_scale)
        corrections = _small_sample(objective, point, curvature, responses)
        return cls(objective.space, point, curvature, *corrections, is_large, responses)

    def focused(self, space: Space, response: int | None) -> Self:
        """The same under the names of this space, with the common scale of this response."""
        found = copy.copy(self)
        for cached in ("_values", "estimation_error"):
            vars(found).pop(cached, None)
        found.space, found.scale = space, None if response is None else self._scales[response]
        return found

    def faults(self, warned_of: Collection[str]) -> Iterator[Fault]:
        """A flat parameter gets no warning if it is among `warned_of`, and so has had one."""
        # Weak principal components can turn into each other, which changes no answer.
        is_flat = self.curvature.flat & ~self.space.where(lambda p: p.role == "loading")
        if flat := [label for label in flagged(self.space, is_flat) if label not in warned_of]:
            message = (
                f"The likelihood is flat or not concave along {listing(flat)}, so the sd "
                "shown is a cap, twice that of the default prior. Fix or drop that "
                "parameter, give it a prior, or use model.sample()."
            )
            yield Fault(message, DegenerateFitWarning, flat)
        if failed := flagged(self.space, self.curvature.failed):
            message = (
                f"The likelihood could not be computed next to the estimate of {listing(failed)}. "
                "So its sd is not measured, and no interval has its small-sample correction. Fix "
                "that parameter with priors=, or use model.sample()."
            )
            yield Fault(message, DegenerateFitWarning, failed)
        if self._small_sample.is_capped and LOGITS in self.space.names:
            message = (
                "Some classes are too small, or overlap too much, for a normal approximation, so "
                "their intervals may be too narrow. Use fewer classes, or model.sample()."
            )
            yield Fault(message, DegenerateFitWarning)
        elif self._small_sample.is_capped:
            message = (
                "The mean has nearly as many coefficients as there are independent curves or "
                "clusters, in all or at one level of a label. So the small-sample correction was "
                "cut short, and intervals may be too narrow. Drop terms or rare levels, or use "
                "model.sample()."
            )
            yield Fault(message, DegenerateFitWarning)

    def faults_of_scale(self) -> Iterator[Fault]:
        """These concern only what rests on the model's latent scale."""
        if self.scale and self.scale.growth >= _MOST_GROWTH:
            message = (
                "These curves change too seldom to fix their latent scale, so effects on that "
                "scale may be a quarter of an sd from the posterior's. For the exact ones use "
                "fit.posterior(parameters='importance')."
            )
            yield Fault(message, ApproximationWarning)

    @functools.cached_property
    def normal(self) -> Peak:
        """A normal distribution with about the same intervals, for draws."""
        normal = _normal(self.point, self.curvature, self._small_sample.normal_stand_in())
        return Peak(normal.centre, normal.covariance, self.scale, self._responses)

    @functools.cached_property
    def estimation_error(self) -> EstimationError:
        """The covariance, as predictions take it.

        Where the Hessian is flat its sd is only a cap, and the mean's coefficients may have drifted
        much further, so their whole drift from the prior's centre counts as one more error.
        """
        space, covariance = self.space, self.curvature.covariance
        values, vectors = np.linalg.eigh(covariance / np.outer(space.spread, space.spread))
        flat = vectors[:, values > 0.999 / LEAST_PRECISION]
        in_mean = np.arange(len(space)) < space.n_coefficients
        drift = flat @ flat.T @ (in_mean * (self.point - space.centre) / space.spread)
        root = np.column_stack([self.root, in_mean * drift * space.spread])
        if self._is_large:
            # The other parameters would each cost a pass, and add nothing.
            root = root * in_mean[:, None]
        step, others = np.zeros(len(space)), self.curvature.others
        step[others] = self._small_sample.step[: len(others)]
        widening = block_diag(self.along_axes(self.normal.root), 1.0)
        # Without PyMC's densities it can travel to a Dask worker.
        plain = Space(space.parameters, {})
        errors = root, step, self._freedom_of, widening, self.curvature.whitening
        return EstimationError(plain, self.point, *errors)

    def errors(self, quantity: Floats) -> Floats:
        return self.slopes(quantity)

    def freedom(self, quantity: Floats) -> Floats:
        return self._freedom_of(self.slopes(quantity))

    def parameter_draws(self, count: int) -> dict[str, Floats]:
        return self.space.many_values(self.normal.draw(count, np.random.default_rng(0)))

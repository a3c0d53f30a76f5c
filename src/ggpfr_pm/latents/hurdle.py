"""A hurdle's two etas. Each row has three normal variables: the zero part's eta, the positive
part's, and their sum, whose variance tells the covariance of the two. They lie along a first axis.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ggpfr_pm.blocks.joint_structure import JointStructure
from ggpfr_pm.blocks.stacking import as_hurdle_parts
from ggpfr_pm.blocks.structure import Structure
from ggpfr_pm.families.hurdle import Hurdle
from ggpfr_pm.kernels.correlation import correlation_matrix
from ggpfr_pm.latents.approximation import Approximation
from ggpfr_pm.latents.conditional import gaussian_marginals
from ggpfr_pm.latents.expectation import MEAN_STEP, Expectation
from ggpfr_pm.latents.likelihood import Likelihood
from ggpfr_pm.latents.prior import RowPrior
from ggpfr_pm.support.arrays import Floats, Ints, Values
from ggpfr_pm.support.rows import Rows


def joint_of(structure: Structure) -> JointStructure:
    assert isinstance(structure.joint, JointStructure)
    return structure.joint


def likelihood_given(
    structure: Structure, rows: Rows, values: Values, mean: Floats, variance: Floats
) -> Likelihood:
    """Of the response itself, given the positive part's eta. The three have these moments."""
    joint = joint_of(structure)
    positive = replace(joint.parts[joint.focus[1]], family=structure.family)
    covariance = (variance[2] - variance[0] - variance[1]) / 2
    bound = np.sqrt(variance[0] * variance[1])
    slope = np.clip(covariance, -bound, bound) / np.maximum(variance[1], 1e-300)
    return Likelihood.at(positive, rows, joint.values_of(joint.focus[1], values)).with_keywords(
        zero_level=mean[0] - slope * mean[1],
        zero_slope=slope,
        zero_variance=np.maximum(variance[0] - slope**2 * variance[1], 0.0),
    )


class HurdlePrior(RowPrior):
    def __init__(self, structure: Structure, rows: Rows) -> None:
        self._joint = joint_of(structure)
        pairs = zip(self._joint.focus, as_hurdle_parts(rows), strict=True)
        self._parts = {k: RowPrior(self._joint.parts[k], own) for k, own in pairs}

    def _each(self, values: Values) -> list[tuple[RowPrior, Values]]:
        return [(prior, self._joint.values_of(k, values)) for k, prior in self._parts.items()]

    def mean(self, values: Values) -> Floats:
        zero, positive = (prior.mean(own) for prior, own in self._each(values))
        return np.array([zero, positive, zero + positive])

    def designs(self) -> Iterator[tuple[str, Floats, slice]]:
        for place, (k, prior) in enumerate(self._parts.items()):
            for name, design, _ in prior.designs():
                yield self._joint.name_of(k, name), design, slice(place, place + 1)

    def variance(self, values: Values) -> Floats:
        joint, each = self._joint, self._each(values)
        by_term = [list(prior.gp_variances(own).values()) for prior, own in each]
        zero, positive = (
            sum(terms, prior.cluster_variance(own))
            for terms, (prior, own) in zip(by_term, each, strict=True)
        )
        correlated = list(zip(joint.correlations, *by_term, strict=True))
        if joint.cluster_correlation:
            correlated.append(
                (joint.cluster_correlation, *(x["cluster_variance"][0] for _, x in each))
            )
        covariance = sum(
            correlation_matrix(values[name], joint.n_gps)[joint.focus] * np.sqrt(first * second)
            for name, first, second in correlated
        )
        return np.array([zero, positive, zero + positive + 2 * covariance])


class HurdleExpectation(Expectation):
    """Its slopes have a row for each of the three, in place of one for each category."""

    def __call__(self, mean: Floats, variance: Floats, values: Values) -> Floats:
        family = self._structure.family
        assert isinstance(family, Hurdle)
        keywords = likelihood_given(self._structure, self.rows, values, mean, variance).keywords(1)
        return np.minimum(family.raw_moment(1, mean[1], variance[1], **keywords), self._largest)[
            None
        ]

    def with_slopes(
        self, mean: Floats, variance: Floats, values: Values
    ) -> tuple[Floats, Floats, Floats]:
        centre, steps = (
            self(mean, variance, values),
            MEAN_STEP * np.array([[1, 0, 0], [0, 1, 0], [1, 1, 0]]),
        )
        above, below = (
            np.vstack([self(mean + step[:, None], variance, values) for step in side * steps])
            for side in (1, -1)
        )
        by_mean, bends = (
            (above - below) / (2 * MEAN_STEP),
            (above - 2 * centre + below) / MEAN_STEP**2,
        )
        by_mean[2] = 0.0
        # The slope by the covariance is the mixed second derivative by the two means.
        by_covariance = (bends[2] - bends[0] - bends[1]) / 2
        return centre, by_mean, np.array([*(bends[:2] - by_covariance), by_covariance]) / 2

    def change(self, slopes: Floats, changes: Floats) -> Floats:
        return np.sum(slopes * changes, axis=-2, keepdims=True)


def left_out_etas(state: Approximation, places: Ints) -> tuple[Floats, Floats]:
    """The moments of the three, without the sites of both parts. `places` has their rows."""
    marginals = gaussian_marginals(state)
    mean, variance = state.eta[places], (marginals.variance + marginals.residual).T.ravel()[places]
    between = (variance[2] - variance[0] - variance[1]) / 2
    covariance = np.moveaxis(np.array([[variance[0], between], [between, variance[1]]]), -1, 0)
    kept = np.eye(2) - covariance * state.precision[places[:2]].T[:, None]
    cavity = np.linalg.solve(kept, covariance)
    zero, positive = mean[:2] - np.einsum("nij,jn->in", cavity, state.score[places[:2]])
    variances = cavity[:, 0, 0], cavity[:, 1, 1], cavity.sum(axis=(1, 2))
    return np.array([zero, positive, zero + positive]), np.maximum(variances, 0.0)

"""Build the mean of eta and the GP's covariance matrices as PyTensor tensors."""

from collections.abc import Iterator, Sequence

import numpy as np
import pytensor.tensor as pt

from ggpfr_pm.blocks.joint_chunks import JointChunk, Part
from ggpfr_pm.compiled.small import States
from ggpfr_pm.graph import ragged
from ggpfr_pm.graph.correlations import term_covariances
from ggpfr_pm.graph.covariance import at_pairs
from ggpfr_pm.parameters.row_factor import RowFactor
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.draws.latent_order import LatentOrder
from ggpfr_pm.support.arrays import Floats, Ints, Tensor, Values
from ggpfr_pm.support.rows import Rows


def times_vector(matrix: Floats, vector: Tensor) -> Tensor:
    """matrix @ vector, as a product and a sum, which Numba compiles several times faster."""
    return pt.sum(matrix * vector, axis=1)


def row_factor(factor: RowFactor, rows: Rows, values: Values) -> Tensor:
    design = np.ascontiguousarray(factor.design(rows).T)
    return pt.exp(times_vector(design, values[factor.coefficients.name]))


def family_keywords(problem: Problem, values: Values) -> dict[str, Tensor]:
    """The family's parameters, by row where they differ, and its columns."""
    rows, structure = problem.rows, problem.structure
    keywords = {name: values[name] for name in structure.family_parameters}
    for name, factor in structure.family_factors.items():
        keywords[name] = keywords[name] * row_factor(factor, rows, values)
    return keywords | structure.family._data_of(rows)


def end_to_end(pieces: Sequence[Tensor]) -> Tensor:
    """From a vector for each of the model's responses to one along `obs`."""
    return pt.concatenate(list(pieces)) if pieces[1:] else pieces[0]


def gp_scale(problem: Problem, values: Values) -> Tensor | None:
    """What multiplies the GP in each row, if anything does. An event's covariance has it."""
    if problem.grid:
        return None
    structure, pieces = problem.structure, []
    for k, part in enumerate(problem.parts):
        factor, rows = part.problem.structure.gp_factor, part.problem.rows
        pieces.append(
            row_factor(factor, rows, structure.values_of(k, values))
            if factor
            else np.ones(len(rows))
        )
    return end_to_end(pieces) if any(own.gp_factor for own in structure.responses) else None


class LatentTensors(LatentOrder):
    """A `LatentOrder` that also gives the mean and the covariances as tensors."""

    def mean(self, values: Values, effects: Tensor | None) -> Tensor:
        """Everything in eta but the GP, along `obs`."""
        rows, chunk = self.problem.rows, self.along_obs
        parts = [pt.flatten(values[name]) for name in self.problem.structure.coefficient_names]
        by_level = [] if chunk.levels is None else [*map(parts.pop().take, chunk.levels.level)]
        mean = times_vector(np.ascontiguousarray(chunk.design().T), pt.concatenate(parts))
        if self.problem.grid:
            mean = mean + self._through_markers(values)
        mean = sum(by_level, mean)
        if len(rows.offset):
            mean = mean + rows.offset[0]
        if effects is not None:
            mean = mean + pt.sum(effects[rows.block] * rows.random.T, axis=1)
        return mean

    def _markers(self, values: Values) -> Iterator[tuple[Part, Values, Floats, Tensor]]:
        """Each one's included rows and parameters; which of those are the event's; its multiple."""
        joint, chunk = self.joint, self.along_obs
        assert joint and joint.association and isinstance(chunk, JointChunk)
        for part, own in list(chunk.each_included(values))[:-1]:
            multiple = values[joint.association][part.response] / joint.marker_scales[part.response]
            yield part, own, 1.0 * chunk.is_hazard[part.index], multiple

    def _through_markers(self, values: Values) -> Tensor:
        """What their means add to the log hazard, along `obs`."""
        assert self.joint
        found = 0.0
        for part, own, is_hazard, multiple in self._markers(values):
            names, at_risk = part.chunk.structure.coefficient_names, is_hazard > 0
            design = np.ascontiguousarray(part.chunk.design().T[at_risk])
            mean = times_vector(design, pt.concatenate([pt.flatten(own[name]) for name in names]))
            found = found + multiple * (mean - self.joint.marker_centres[part.response])
        return pt.concatenate([np.zeros(self.problem.parts[-1].rows.start), found])

    def _between_with_event(self, values: Values, left: Ints, right: Ints) -> list[Tensor]:
        """For each term of the kernel, what multiplies it between these points: see `Loadings`."""
        assert self.joint
        factors = []
        for part, own, is_hazard, multiple in self._markers(values):
            by_row = 1 - is_hazard + multiple * is_hazard
            if factor := part.chunk.structure.gp_factor:
                by_row = by_row * row_factor(factor, part.chunk.rows, own)
            factors.append(pt.zeros(len(self.order), "float64")[part.index].set(by_row)[self.order])
        stacked = pt.stack(factors, axis=1)
        return [
            pt.sum(pt.dot(stacked, matrix)[left] * stacked[right], axis=1)
            for matrix in term_covariances(self.joint, values)
        ]

    def _covariance(self, values: Values) -> Tensor:
        """C + jitter I: a Markov kernel's settings, or each grid's entries packed into a vector."""
        if self.markov is not None:
            *settings, white = self.markov.settings(values)
            parts = [*settings, white + self.problem.jitter]
            return pt.stack([pt.as_tensor(part, dtype="float64") for part in parts])
        left, right = self.packed_pairs()
        between = None
        if self.joint and self.problem.grid:
            between = self._between_with_event(values, left, right)
        elif self.joint:
            pair = (
                self.response_of_point[left] * len(self.joint.parts) + self.response_of_point[right]
            )
            between = [matrix.ravel()[pair] for matrix in term_covariances(self.joint, values)]
        values = self.joint.at_unit_variances(values) if self.joint else values
        packed = at_pairs(self.kernel, self.grids.points, left, right, values, between)
        return packed + self.jitter[left] * (left == right)

    def correlate(self, values: Values, z: Tensor) -> Tensor:
        """tau = L z, both in the latent values' order."""
        return ragged.correlate(self._states, self._covariance(values), z, *self.layout)

    def at_rows(self, at_points: Tensor) -> Tensor:
        """From the clusters' curves at their points to their values along `obs`."""
        pairs = zip(self.points.place, self.points.weight, strict=True)
        return pt.add(*(at_points[place] * weight for place, weight in pairs), 0.0)

    def guide(
        self, values: Values, noise: Tensor, location: Tensor, precision: Tensor
    ) -> list[Tensor]:
        """tau at the points, under sites there, and the correction of the noise's density."""
        sites = location[self.order], precision[self.order]
        covariance = self._covariance(values)
        tau, correction = ragged.guide(self._states, covariance, noise, *sites, *self.layout)
        return [tau[self.places], correction.sum()]

    @property
    def _states(self) -> States:
        return () if self.markov is None else self.markov.states
